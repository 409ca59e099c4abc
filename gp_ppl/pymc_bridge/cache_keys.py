"""Keys for PyTensor's disk cache, so that chains in new processes load the graph that their parent compiled."""

import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numba
import numpy as np

_FROZEN_BYTES = 10**6  # Numba refers to a larger array by its address, and cannot cache the code


@functools.cache
def _sources() -> bytes:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources + f"{sys.version} {numba.__version__} {np.__version__}".encode()).digest()


def _contents(value: object) -> Iterator[bytes | None]:
    """None for what cannot be cached."""
    if isinstance(value, tuple):
        yield f"{type(value).__name__} of {len(value)}".encode()
        for item in value:
            yield from _contents(item)
    elif isinstance(value, np.ndarray):
        frozen = value.nbytes <= _FROZEN_BYTES and value.flags.c_contiguous
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes() if frozen else None
    elif hasattr(value, "py_func"):
        name = f"{value.py_func.__module__}.{value.py_func.__name__}"
        yield name.encode() if name.startswith("gp_ppl.") else None
    else:
        yield repr(value).encode() if isinstance(value, int | float | np.generic) else None


def closure_key(function: Callable[..., object]) -> str | None:
    """A hash of one of our functions, with all that it holds."""
    digest = hashlib.sha256(_sources() + str(function.__code__.co_firstlineno).encode())
    for part in _contents(tuple(cell.cell_contents for cell in function.__closure__ or ())):
        if part is None:
            return None
        digest.update(part + b";")
    return digest.hexdigest()
