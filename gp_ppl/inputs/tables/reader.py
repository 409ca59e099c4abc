"""`read_table`: its options, and the steps from a path to a DataFrame."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.inputs.tables.alignment import named_columns
from gp_ppl.inputs.tables.conversion import Converter
from gp_ppl.inputs.tables.delimited import split_lines
from gp_ppl.inputs.tables.grid import WHITESPACE
from gp_ppl.inputs.tables.layout import Header, locate
from gp_ppl.inputs.tables.missing import refuse_codes
from gp_ppl.inputs.tables.names import POSITIONS, find_label, unique_labels
from gp_ppl.inputs.tables.numbers import as_float
from gp_ppl.inputs.tables.parquet import read_parquet
from gp_ppl.inputs.tables.rows import Profile
from gp_ppl.inputs.tables.source import decode_lines, read_bytes
from gp_ppl.inputs.tables.workbook import read_sheet

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str | int] | str | int | None = None,
    na_values: Iterable[str | float] | str | float | None = None,
    real_values: Iterable[str | float] | str | float | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: Header = "auto",
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace, xlsx or Parquet table as people save it.

    A column becomes numeric or datetime if every cell that is present allows it, and is text otherwise.
    Titles, comments, units and footers are left out.

    Parameters
    ----------
    columns
        Names or positions (from 1) of the columns to return. Doubts about the others are ignored.
    na_values
        Numbers or words that mean "missing", besides the usual markers. An empty list says that every
        number is real.
    real_values
        Numbers such as -999 that look like codes for "missing" but are data.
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

    Raises
    ------
    InputError
        If the file is not a table, or is ambiguous. The message names the option that settles it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    delimiter = _DELIMITER_NAMES.get(str(delimiter), delimiter)
    _check_options(dayfirst, decimal, delimiter, encoding, header)
    markers = [str(value).strip() for value in _as_list(na_values)]
    real_numbers = [as_float(value) for value in _as_list(real_values)]
    if any(map(math.isnan, real_numbers)):
        raise InputError(f"real_values (--real-values) takes numbers, not {real_values!r}.")
    try:
        content = read_bytes(Path(os.path.expanduser(path)))  # noqa: PTH111 (Path's version can raise)
        is_workbook = content.startswith(b"PK\x03\x04")
        if sheet is not None and not is_workbook:
            raise InputError("The file is not an xlsx workbook. Leave out sheet= (--sheet).")
        if content.startswith(b"PAR1") and b"\x00" in content:
            names, cells = _stored_columns(read_parquet(content))
        else:
            if is_workbook:
                grid = read_sheet(content, sheet)
            else:
                grid = split_lines(decode_lines(content, encoding), delimiter, decimal)
            profile = Profile(grid, [marker for marker in markers if math.isnan(as_float(marker))])
            names, cells = named_columns(profile, *locate(profile, header))
            delimiter = grid.delimiter
        frame = _select(names, Converter(cells, delimiter, markers, decimal, dayfirst), columns)
        if na_values is None or markers:
            refuse_codes(frame, markers, real_numbers)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    return frame


def _check_options(dayfirst: object, decimal: object, delimiter: object, encoding: object, header: object) -> None:
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True (--dayfirst) or False (--monthfirst), not {dayfirst!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal (--decimal) must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'):
        raise InputError(f"delimiter (--delimiter) must be one character, 'tab' or 'space', not {delimiter!r}.")
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding (--encoding) must be a name such as 'cp1252', not {encoding!r}.")
    if header not in ("auto", None) and not (type(header) is int and header >= 1):
        raise InputError(
            f"header (--header) must be a line number counted from 1, or None (--no-header), not {header!r}."
        )


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, dict):
        raise InputError("Give a list, not a dict: options apply to every column that is read.")
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _stored_columns(frame: pd.DataFrame) -> tuple[list[str], list[pa.Array | pd.Series]]:
    """Typed columns stay as they are; text is read like that of any other file."""
    cells = [
        pc.utf8_trim_whitespace(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
        if pd.api.types.infer_dtype(column) == "string"
        else column
        for _, column in frame.items()
    ]
    return [str(name) for name in frame.columns], cells


def _select(names: list[str], converter: Converter, columns: object) -> pd.DataFrame:
    labels = dict(enumerate(unique_labels(names), 1))
    positions = {label: position for position, label in labels.items()}
    if columns is not None:
        wanted = [str(find_label(labels, name)) for name in _as_list(columns)]
        if not wanted:
            raise InputError("columns is empty. Name at least one column, or leave it out.")
        positions = {label: positions[label] for label in wanted}
    frame = pd.DataFrame({label: converter.convert(position - 1, label) for label, position in positions.items()})
    if columns is not None:
        frame.attrs[POSITIONS] = positions
    return frame
