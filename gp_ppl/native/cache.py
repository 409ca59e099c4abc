"""A disk cache for compiled code that is never stale, and that many processes can share.

Numba's own cache watches only the caller's file although it inlines callees, lets two writers take the same file
name, and fails where it cannot write. Here a file is named by a hash of everything that went into it.
"""

import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs


def folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("gp_ppl"))


@functools.cache
def _platform_key() -> bytes:
    """Intrinsics and compiler settings cannot be traced through bytecode, and all live in this folder."""
    files = ("cache", "callbacks", "exponential", "jit", "lapack", "python_calls")
    sources = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in files)
    return hashlib.sha256(sources + f"{sys.version} {numba.__version__} {np.__version__}".encode()).digest()


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _value_key(value: object) -> str:
    """Of a global that compiled code freezes."""
    function = getattr(value, "py_func", value)
    if isinstance(function, FunctionType):
        return _function_key(function) if function.__module__.startswith("gp_ppl.") else ""
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    return repr(value) if isinstance(value, int | float | str | tuple) else repr(getattr(value, "_fields", ""))


@functools.cache
def _function_key(function: FunctionType) -> str:
    """A hash of its bytecode, and of the functions and constants that it reaches."""
    parts: list[object] = [function.__module__, function.__qualname__, function.__defaults__]
    for code in _code_objects(function.__code__):
        parts += [code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]]
        found = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
        ours = [vars(m) for m in found if isinstance(m, ModuleType) and m.__name__.startswith("gp_ppl.")]
        found += [module[name] for module in ours for name in code.co_names if name in module]
        parts += [_value_key(value) for value in found if getattr(value, "py_func", value) is not function]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _type_key(kind: object) -> object:
    """A named tuple's text leaves out its fields, whose order compiled code relies on."""
    if not isinstance(kind, tuple | numba.types.BaseTuple):
        return str(kind)
    return str(getattr(kind, "instance_class", "")), getattr(kind, "fields", ()), [_type_key(part) for part in kind]


class SharedCache:
    """Stands in for a dispatcher's own cache. Whatever cannot be read or written is compiled again.

    Numba has no public way to store compiled code. If the private one changes, any error here costs only time.
    """

    cache_path = None  # Numba's statistics ask for it.

    def __init__(self, function: Callable[..., object], options: dict[str, object]) -> None:
        self._function = function
        self._options = options

    def _path(self, signature: object, processor: object) -> Path:
        key = _platform_key(), _value_key(self._function), self._options, _type_key(signature), processor
        return folder() / f"{self._function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, sig: object, target_context: Any) -> Any:
        """Return Numba's compile result for these argument types, or None."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            target_context.refresh()
            payload = pickle.loads(self._path(sig, target_context.codegen().magic_tuple()).read_bytes())
            return CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: object, cres: Any) -> None:
        """Store a compile result, unless it holds addresses that only this process knows."""
        with suppress(Exception):
            from numba.core.serialize import dumps

            if not cres.library.has_dynamic_globals:
                _write(self._path(sig, cres.codegen.magic_tuple()), dumps(cres._reduce()))

    def flush(self) -> None:
        """Do nothing: a file's name changes with its content, so none is ever stale."""


def _write(path: Path, content: bytes) -> None:
    temporary = path.with_suffix(f".{uuid.uuid4().hex}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
