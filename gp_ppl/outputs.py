"""Writing files safely."""

import os
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from gp_ppl.errors import InputError

PathLike = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def writable(path: PathLike) -> Path:
    """The path, or an error if a file cannot be written there."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")
    return target


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """A kill or a full disk leaves any earlier file whole."""
    target = writable(path).resolve()
    if target.exists() and not target.is_file():  # a pipe or a device must be written to, not replaced
        target.write_bytes(content)
        return
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def csv_text(table: pd.DataFrame, index: bool = True) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = (table.reset_index() if index else table).rename(columns=_inert)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufMm":
            safe.isetitem(position, safe.iloc[:, position].map(_inert))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def write_csv(table: pd.DataFrame, path: PathLike, index: bool = True) -> None:
    write_atomically(path, csv_text(table, index).encode())


def write_json(table: pd.DataFrame, path: PathLike) -> None:
    """A list with an object for each row; what is missing is null."""
    write_atomically(path, table.reset_index().to_json(orient="records", double_precision=15, indent=2).encode())
