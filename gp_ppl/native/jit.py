"""One way to compile: cached on disk, free of the GIL, and never stale."""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import platformdirs

# Fused multiply-add only. Numba optimises a callee again inside each caller, and if sums could be reordered, their
# rounding, and so the draws for a seed, would depend on which copy a process happened to load first.
_FAST_MATH = {"contract"}
_source_keys: dict[str, str] = {}


def _source_key(module_name: str) -> str:
    """A hash of a module's source and of the compiled modules that it imports.

    Numba inlines callees but only watches the caller's file, so its own check misses upgrades.
    """
    if module_name not in _source_keys:
        module = sys.modules[module_name]
        origins = {
            value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
            for value in vars(module).values()
        }
        digest = hashlib.sha256(Path(__file__).read_bytes() + Path(str(module.__file__)).read_bytes())
        for origin in sorted(origins - {module_name}):
            if origin.startswith("gp_ppl."):
                digest.update(_source_key(origin).encode())
        _source_keys[module_name] = digest.hexdigest()[:16]
    return _source_keys[module_name]


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit` with the package's settings."""
    settings = {
        "nogil": True,
        "fastmath": _FAST_MATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    } | options
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("gp_ppl")
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(root, _source_key(function.__module__)))
    try:
        return numba.njit(cache=True, **settings)(function)
    finally:
        numba.config.CACHE_DIR = previous


def uncounted(function: Callable[..., Any]) -> Any:
    """For code that allocates nothing. Counting references to its views would cost more than a short row does."""
    return compiled(function, _nrt=False)


def brief(function: Callable[..., Any]) -> Any:
    """For code so short that giving up the GIL, and queueing for it again, would take longer."""
    return compiled(function, nogil=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that becomes part of each compiled caller."""
    return numba.njit(inline="always")(function)
