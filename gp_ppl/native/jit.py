"""One way to compile: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

from gp_ppl.native.cache import SharedCache
from gp_ppl.native.interrupts import uninterrupted

Compiled: TypeAlias = Any  # a Numba dispatcher, which has no usable static type
Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-add only. Numba optimises a callee again inside each caller, and if sums could be reordered, their
# rounding, and so the draws for a seed, would depend on which copy a process happened to load first.
_ARITHMETIC = {"fastmath": {"contract"}, "error_model": "numpy"}


class _Dispatcher(CPUDispatcher):
    """A compiled function that Ctrl-C cannot crash when Python calls it."""

    def __call__(self, *arguments: object, **options: object) -> object:
        return uninterrupted(super().__call__, *arguments, **options)


def _interruptible(dispatcher: Compiled) -> Compiled:
    if type(dispatcher) is CPUDispatcher:  # With NUMBA_DISABLE_JIT it is a plain function.
        dispatcher.__class__ = _Dispatcher
    return dispatcher


def compiled(function: Callable[..., object], **options: object) -> Compiled:
    """`numba.njit` with the package's settings."""
    dispatcher = numba.njit(**(_ARITHMETIC | {"nogil": True, "no_cfunc_wrapper": True} | options))(function)
    dispatcher._cache = SharedCache(function, options)
    return _interruptible(dispatcher)


def uncounted(function: Callable[..., object]) -> Compiled:
    """For code that allocates nothing. Counting references to its views would cost more than a short row does."""
    return compiled(function, _nrt=False)


def brief(function: Callable[..., object]) -> Compiled:
    """For code so short that giving up the GIL, and queueing for it again, would take longer."""
    return compiled(function, nogil=False)


def inlined(function: Callable[..., object]) -> Compiled:
    """A helper that becomes part of each compiled caller."""
    return _interruptible(numba.njit(inline="always")(function))


def either(function: Function) -> Function:
    """A formula that NumPy runs on arrays when Python calls it, and that compiled code can call on numbers."""
    register_jitable(**_ARITHMETIC, forceinline=True)(function)
    return function
