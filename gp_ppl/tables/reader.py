"""`read_table`, and the steps from a path to a table."""

import io
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Literal

import pandas as pd

from gp_ppl.errors import InputError
from gp_ppl.tables.bulk import read_in_bulk
from gp_ppl.tables.names import POSITIONS
from gp_ppl.tables.notes import ReadWarning, listed
from gp_ppl.tables.options import Header, Options, Values, as_list
from gp_ppl.tables.source import ZIP, Source, opened, signature
from gp_ppl.tables.table import Table
from gp_ppl.tables.text import read_grid, read_text
from gp_ppl.tables.typed_files import STATA, read_parquet, read_stata
from gp_ppl.tables.workbook import XLS, read_sheet

_MOST_SEPARATE_COLUMNS = 90  # pandas complains of a frame in over 100 pieces


def read_table(
    path: Source,
    *,
    columns: Iterable[str | int] | str | int | None = None,
    na_values: Values = None,
    real_values: Values = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: Header = "auto",
    sheet: str | int | None = None,
    member: str | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet or Stata table as people save and publish it.

    A column becomes numeric or datetime if every cell that is present allows it, and is text otherwise.
    Titles, comments, units and footers are left out.

    Parameters
    ----------
    path
        A path, or a file opened in binary mode. The content may be packed with gzip, zip, bzip2 or xz.
    columns
        Names or positions (from 1) of the columns to return. Doubts about the others are ignored.
    na_values
        Numbers or words that mean "missing", besides the usual markers. An empty list says that every
        number is real.
    real_values
        Numbers such as -999 that look like codes for "missing" but are data, or "-" if a dash means zero.
    dayfirst
        Whether 01/02/2024 is in February.
    decimal
        The decimal mark, for numbers such as 1,234 that can be read in two ways.
    delimiter
        One character, "tab", or "space" for any run of spaces and tabs.
    encoding
        The name of a Python codec.
    header
        The number (from 1) of the line with the column names, or None if there is none.
    sheet
        The name or position (from 1) of a sheet in a workbook.
    member
        The name of a file in a zip archive.

    Returns
    -------
    pandas.DataFrame
        One row for each row of data, numbered from 0.

    Raises
    ------
    InputError
        If the file is not a table, or is ambiguous. The message names the option that settles it.

    Warns
    -----
    ReadWarning
        For each guess that leaves out or changes a value.

    Examples
    --------
    >>> import io
    >>> import gp_ppl as gp
    >>> file = io.BytesIO(b"Lake levels\\n\\nyear;level\\n2020;3,25\\n2021;-999\\n")
    >>> gp.read_table(file, na_values=[-999])
       year  level
    0  2020   3.25
    1  2021    NaN
    """
    options = Options(na_values, real_values, dayfirst, decimal, delimiter, encoding, header, sheet, member)
    with reading(path, options) as table:
        labels = list(table.cells) if columns is None else [table.find(name) for name in as_list(columns)]
        if not labels:
            raise InputError("columns is empty. Name at least one column, or leave it out.")
        frame = pd.DataFrame(table.read(labels), copy=len(labels) > _MOST_SEPARATE_COLUMNS)
    if columns is not None:
        positions = {label: position for position, label in enumerate(table.cells, 1)}
        frame.attrs[POSITIONS] = {label: positions[label] for label in labels}
    for note in table.notes:
        warnings.warn(f"{source_name(path)}: {note}", ReadWarning, stacklevel=2)
    return frame


def source_name(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "<stream>"))


@contextmanager
def reading(source: Source, options: Options) -> Iterator[Table]:
    """The table in a file. Errors raised while it is in use are given the name of the file."""
    if isinstance(source, io.TextIOBase) or not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        raise InputError(f"read_table takes a path, or a file opened in binary mode, not {type(source).__name__}.")
    notes: list[str] = []
    try:
        with opened(source, options.member, notes) as file:
            table = _read_format(file, options)
        table.notes = notes + _left_out(table) + table.notes
        yield table
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from error.__cause__


def _read_format(file: IO[bytes], options: Options) -> Table:
    start = signature(file)
    if start.startswith((ZIP, XLS)):
        title, grid = read_sheet(file.read(), options.sheet)
        return read_grid(grid, options.header, options, f"sheet {title!r} of a workbook")
    if options.sheet is not None:
        raise InputError("The file is not a workbook. Leave out sheet= (--sheet).")
    if start.startswith(b"PAR1") and b"\x00" in start:
        return read_parquet(file, options)
    if STATA.match(start):
        return read_stata(file, options)
    if not options.keeps_text and (table := read_in_bulk(file, options)):
        return table
    file.seek(0)
    return read_text(file.read(), options)


def _left_out(table: Table) -> list[str]:
    if not (doubtful := [skipped for skipped in table.skipped if skipped.is_doubtful]):
        return []
    where = listed(str(table.lines.name), [skipped.line for skipped in doubtful])
    return [
        f"Left out {where}, starting {doubtful[0].text[:50]!r}, as not data. "
        "gp-ppl inspect lists all that is left out, and header= (--header) sets the line with the names."
    ]
