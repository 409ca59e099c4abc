"""A thread limit for Apple's Accelerate, which threadpoolctl does not know.

NumPy's and SciPy's wheels use it on macOS. From macOS 15 it has a setting for each thread. Earlier versions read only
the variable VECLIB_MAXIMUM_THREADS, as they load.
"""

import ctypes
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_FRAMEWORK = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # BLAS_THREADING_SINGLE_THREADED


@functools.cache
def _library() -> ctypes.CDLL | None:
    """Return Accelerate, if this system has a version with the setting."""
    try:
        library = ctypes.CDLL(_FRAMEWORK) if sys.platform == "darwin" else None
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


def limit_this_thread() -> None:
    """Keep the calling thread's BLAS calls on that thread from now on."""
    if library := _library():
        library.BLASSetThreading(_SINGLE_THREADED)


@contextmanager
def limited() -> Iterator[None]:
    """Keep the calling thread's BLAS calls on that thread within the block."""
    library = _library()
    before = library.BLASGetThreading() if library else None
    limit_this_thread()
    try:
        yield
    finally:
        if library:
            library.BLASSetThreading(before)
