"""Parallel work without oversubscription: one task a core, one BLAS thread a task."""

import functools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from gp_ppl.native import accelerate

Item = TypeVar("Item")
Result = TypeVar("Result")

# Threads with tasks this short spend longer queueing for the GIL than they save.
_MANY = 100
_BRIEF_SECONDS = 5e-4

_lock = threading.Lock()
_limits: list[Any] = []
_pool = threading.local()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _limit_blas() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Also makes results independent of the number of cores. The last user out restores the setting.

    threadpoolctl 3.8 ignores every thread but the one that set a limit, until that one leaves a `with` block.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _limit_blas())
    try:
        with _limit_blas(), accelerate.limited():
            yield
    finally:
        with _lock:
            first = _limits.pop()
            if not _limits:
                with first:  # leaving it restores the setting, and frees it for other threads
                    pass


def limit_new_thread() -> None:
    """Limit a thread that started within `single_blas_thread`: MKL, OpenMP and Accelerate keep a limit for each."""
    accelerate.limit_this_thread()
    _controller().select(internal_api="mkl", threading_layer="openmp").limit(limits=1)


def _join_pool() -> None:
    _pool.inside = True
    limit_new_thread()


@contextmanager
def one_thread(only: bool = True) -> Iterator[None]:
    """Within it `parallel_map` uses no threads: tasks of many small NumPy calls only slow each other at the GIL."""
    before = getattr(_pool, "inside", False)
    _pool.inside = before or only
    try:
        yield
    finally:
        _pool.inside = before


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads, in order. Compiled code releases the GIL, so the threads run side by side.

    Within a task of another `parallel_map`, whose threads already fill the cores, it runs one item at a time.
    """
    waiting = list(items)
    results: list[Result] = []
    with single_blas_thread():
        threads = 1 if getattr(_pool, "inside", False) else min(available_cores(), len(waiting))
        if len(waiting) > _MANY:
            results.append(function(waiting[0]))  # this one may load compiled code
            began = time.perf_counter()
            results.append(function(waiting[1]))
            threads = 1 if time.perf_counter() - began < _BRIEF_SECONDS else threads
        if threads < 2:
            return [*results, *map(function, waiting[len(results) :])]
        pool = ThreadPoolExecutor(threads, initializer=_join_pool)
        try:
            return [*results, *pool.map(function, waiting[len(results) :])]
        finally:
            pool.shutdown(cancel_futures=True)
