"""Calls from compiled code back into Python, by which the compiled solvers serve kernels that are not compiled."""

import ctypes
import secrets
import threading
import weakref
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gp_ppl.arrays import Floats

_SYMBOL = "gp_ppl_python_call"
_WORD = ir.IntType(64)
_RECEIVERS: "weakref.WeakValueDictionary[int, Receiver]" = weakref.WeakValueDictionary()
_failure = threading.local()


class Receiver:
    """An object that compiled code reaches by its `handle`, also after both were sent to another process."""

    def __init__(self) -> None:
        self.handle = secrets.randbits(62)
        _RECEIVERS[self.handle] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Copies share a handle, so each keeps alive the one that answers for all.
        self._answering = _RECEIVERS.setdefault(self.handle, self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_answering"}

    def answer(self, request: int, *arrays: Floats) -> None:
        """Write the results into `arrays`, which are views of the caller's."""
        raise NotImplementedError


class _PassedOn(Exception):
    """Compiled code can only raise a class that it knew in advance. This one turns into what Python had raised."""

    def __new__(cls) -> Any:
        return getattr(_failure, "error", RuntimeError("A kernel's own code failed."))


def _view(address: int, rows: int, columns: int) -> Floats:
    shape = (rows,) if columns < 0 else (rows, columns)
    size = rows * abs(columns)
    if not size:
        return np.empty(shape)
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address))).reshape(shape)


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
def _entry(words: Any) -> int:
    handle, request, count = words[:3]
    try:
        with np.errstate(all="ignore"):
            _RECEIVERS[handle].answer(request, *(_view(*words[3 * i : 3 * i + 3]) for i in range(1, count + 1)))
    except BaseException as error:
        _failure.error = error
        return 1
    return 0


binding.add_symbol(_SYMBOL, ctypes.cast(_entry, ctypes.c_void_p).value)


@intrinsic
def ask(typing_context: Any, handle: Any, request: Any, arrays: Any) -> Any:
    """Call `answer(request, *arrays)` of a `Receiver`. The arrays are contiguous vectors or matrices of floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [values[0], values[1], _WORD(len(arrays))]
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, values[2]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            shape = [*cgutils.unpack_tuple(builder, array.shape), _WORD(-1)]
            words += [builder.ptrtoint(array.data, _WORD), *shape[:2]]
        packed = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        entry = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_WORD, [cgutils.voidptr_t]), _SYMBOL)
        status = builder.call(entry, [builder.bitcast(packed, cgutils.voidptr_t)])
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, status)):
            context.call_conv.return_user_exc(builder, _PassedOn, ())
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, arrays), generate
