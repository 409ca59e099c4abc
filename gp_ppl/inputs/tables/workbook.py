"""The cells of an xlsx sheet."""

import datetime
import io
import unicodedata
import warnings
import zipfile
from typing import Any

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.tables.cells import Kind, kind_of
from gp_ppl.inputs.tables.grid import Grid
from gp_ppl.inputs.tables.source import MAX_BYTES

_ROWS_TO_INSPECT = 200


def read_sheet(content: bytes, sheet: str | int | None) -> Grid:
    """The sheet asked for, or else the only one that holds data."""
    import openpyxl  # Slow to import, and rarely needed.

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise InputError("The workbook unpacks to more than the limit of 1 GB. Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            rows = _rows(_choose({page.title: page for page in book.worksheets}, sheet))
    except InputError:
        raise
    except Exception as error:  # A damaged archive can fail anywhere in zipfile, the XML parser or openpyxl.
        raise InputError(
            "The file is a damaged workbook or another kind of zip archive. Save the table as xlsx or CSV."
        ) from error
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    return Grid.from_rows((number, row[margin:]) for number, row in enumerate(rows, 1))


def _choose(sheets: dict[str, Any], wanted: str | int | None) -> Any:
    if wanted is None:
        visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"] or list(sheets)
        tops = {title: _rows(sheets[title], _ROWS_TO_INSPECT) for title in visible}
        tables = [title for title, rows in tops.items() if _holds_data(rows)]
        tables = tables or [title for title, rows in tops.items() if any(map(any, rows))] or visible[:1]
        if len(tables) > 1:
            raise InputError(
                f"Several sheets hold data: {', '.join(map(repr, tables))}. "
                f"Choose one, as in sheet={tables[0]!r} (--sheet={tables[0]!r})."
            )
        return sheets[tables[0]]
    if isinstance(wanted, str):
        for title, sheet in sheets.items():
            if title.strip().casefold() == wanted.strip().casefold():
                return sheet
    by_position = {str(position): sheet for position, sheet in enumerate(sheets.values(), 1)}
    if str(wanted) in by_position:
        return by_position[str(wanted)]
    raise unknown_name("sheet", wanted, sheets)


def _holds_data(rows: list[list[str]]) -> bool:
    return sum(Kind.VALUE in map(kind_of, row) for row in rows) > 1


def _rows(sheet: Any, limit: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return [[_text(value) for value in row] for row in sheet.iter_rows(max_row=limit, values_only=True)]


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = unicodedata.normalize("NFC", str(value))
    # A stored 1.234 is certain; a fourth decimal keeps it from being read as thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text
