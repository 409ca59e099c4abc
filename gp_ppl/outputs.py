"""Writing files safely."""

import os
import re
import stat
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

import pandas as pd

from gp_ppl.errors import InputError, whole_number

PathLike = str | os.PathLike[str]
_UNLOCKED_SECONDS = 60  # far longer than a writer takes from creating its file to locking it
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKDOWN = str.maketrans(
    {character: f"\\{character}" for character in "*_[]"}
    | {character: f"&#{ord(character)};" for character in "\\`<>|&~$"}
)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_DESCRIPTOR = re.compile(r"/dev/std(?P<name>out|err)|/(?:dev|proc/self)/fd/(?P<number>\d+)")


def _descriptor(target: Path) -> int | None:
    """The open file of this process that the path names, if it names one."""
    match = _DESCRIPTOR.fullmatch(target.as_posix())
    return int(match["number"] or 1 + (match["name"] == "err")) if match else None


def is_stream(target: Path) -> bool:
    """Whether it is a pipe, a device or an open file, which must be written to and not replaced."""
    return target.exists() and (_descriptor(target) is not None or not (target.is_file() or target.is_dir()))


def as_path(path: PathLike) -> Path:
    """Return the path with any ~ expanded, or raise an error if no file can have it."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{path!r} cannot be the name of a file. Give a path, without NUL characters.")
    return Path(path).expanduser()


def writable(path: PathLike) -> Path:
    """The path, or an error if a file cannot be written there."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if is_stream(target):
        return target
    folder = (target.resolve() if target.is_symlink() else target).parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {target}: the folder {folder} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")
    return target


def _write_stream(target: Path, content: bytes | memoryview) -> None:
    descriptor = _descriptor(target)
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()
    # Opening the path anew would empty a file that the shell has redirected the output to.
    with target.open("wb") if descriptor is None else open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)


def _copy_permissions(earlier: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):  # only root may give a file away
                os.chown(path, *owner)
    with suppress(OSError):  # some file systems have no modes
        path.chmod(stat.S_IMODE(earlier.st_mode))


def _lock(file: IO[bytes]) -> None:
    """Claim a file until it is closed, or raise OSError. Windows needs no lock, as it removes no open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(folder: Path) -> None:
    """Remove the temporary files that killed writers left. A live writer holds a lock on its own."""
    for path in folder.glob(f".{'[0-9a-f]' * 12}.part"):
        with suppress(OSError):
            status = path.lstat()
            may_be_new = not status.st_size and time.time() - status.st_mtime < _UNLOCKED_SECONDS
            if stat.S_ISREG(status.st_mode) and not may_be_new:
                with path.open("r+b") as file:
                    _lock(file)
                path.unlink()


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """A kill or a full disk leaves any earlier file whole. The new one keeps its permissions."""
    target = writable(path)
    if is_stream(target):
        _write_stream(target, content)
        return
    target = target.resolve()
    earlier = target.stat() if target.exists() else None
    _remove_abandoned(target.parent)
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=0o600 if earlier else 0o666)) as file:
            with suppress(OSError):  # Some file systems have no locks, and then nothing is removed either.
                _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if earlier:
                _copy_permissions(earlier, temporary)
            if sys.platform == "win32":  # It renames no open file.
                file.close()
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _inert(cell: object) -> object:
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


def _cells(table: pd.DataFrame, digits: int, escaped: Callable[[str], str]) -> tuple[list[list[str]], list[bool]]:
    """Return the heading and each row as text, and for each column whether it holds numbers."""
    names = [*("" if name is None else str(name) for name in table.index.names), *map(str, table.columns)]
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    columns = [*levels, *(table.iloc[:, position] for position in range(table.shape[1]))]

    def texts(column: pd.Index | pd.Series, digits: int) -> list[str]:
        if column.dtype.kind == "f":
            return ["" if pd.isna(value) else f"{float(f'{value:.{digits}g}'):.15g}" for value in column]
        return [escaped(" ".join(str(text).split())) for text in column.astype(str)]

    # A label keeps its digits, or the years 2001 and 2002 could both become 2000.
    body = [texts(column, 12 if place < len(levels) else digits) for place, column in enumerate(columns)]
    rows = [[escaped(" ".join(name.split())) for name in names], *map(list, zip(*body, strict=True))]
    return rows, [column.dtype.kind in "iuf" for column in columns]


def markdown_text(table: pd.DataFrame, digits: int) -> str:
    rows, are_numbers = _cells(table, digits, lambda text: text.translate(_MARKDOWN))
    rows.insert(1, ["---:" if is_number else "---" for is_number in are_numbers])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex_text(table: pd.DataFrame, digits: int) -> str:
    rows, are_numbers = _cells(table, digits, lambda text: text.translate(_LATEX))
    for row in rows[1:]:
        row[:] = [
            f"${_in_powers(cell)}$" if cell and is_number else cell
            for cell, is_number in zip(row, are_numbers, strict=True)
        ]
    # The braces keep a row's first bracket or star from being read as part of the line break before it.
    heading, *body = ("{}" * row[0].startswith(("[", "*")) + " & ".join(row) + r" \\" for row in rows)
    alignment = "".join("r" if is_number else "l" for is_number in are_numbers)
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def _in_powers(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else number.replace("inf", r"\infty")


def table_format(path: PathLike) -> str:
    """Return the ending of a file's name, or raise an error unless it names a format of tables."""
    target = writable(path)
    suffix = target.suffix.lower() or ".csv" * is_stream(target)
    if suffix not in (".csv", ".json", ".md", ".tex"):
        raise InputError(
            f"The name {target.name!r} does not say which format to write. End it in .csv, .json, .md or .tex."
        )
    return suffix


def write_table(table: pd.DataFrame, path: PathLike, digits: int = 4) -> None:
    """Write a table, such as that of `Fit.coefficients`, as CSV, JSON, Markdown or LaTeX. Names stay plain text.

    Parameters
    ----------
    table : DataFrame
        What to write, with its index.
    path : str or Path
        The file. Its ending sets the format: .csv, .json, .md or .tex.
    digits : int
        The significant digits in Markdown and LaTeX. The other formats keep all.
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"write_table takes a DataFrame, such as fit.coefficients(), not a {type(table).__name__}.")
    digits = whole_number("digits", digits, 1, 15)
    suffix = table_format(path)
    if suffix in (".csv", ".json"):
        # A column of X may be called "mean", and its values then need another heading.
        names = [f"{name}_" if name in table.columns else name for name in table.index.names]
        (write_csv if suffix == ".csv" else write_json)(table.rename_axis(names), path)
    else:
        write_atomically(path, (markdown_text if suffix == ".md" else latex_text)(table, digits).encode())
