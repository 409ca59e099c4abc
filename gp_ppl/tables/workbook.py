"""The cells of a sheet in an xlsx or xls workbook."""

import datetime
import io
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.tables.cells import Kind, kind_of
from gp_ppl.tables.grid import Grid
from gp_ppl.tables.source import ZIP, refuse_oversize

if TYPE_CHECKING:
    from xlrd.sheet import Cell

XLS = b"\xd0\xcf\x11\xe0"
_ROWS_TO_INSPECT = 200  # to tell a sheet of data from one of notes


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    values: Callable[[], Iterator[Sequence[object]]]

    def rows(self, limit: int | None = None) -> list[list[str]]:
        return [[_text(value) for value in row] for row in islice(self.values(), limit)]


def read_sheet(content: bytes, wanted: str | int | None) -> tuple[str, Grid]:
    """The title and cells of the sheet asked for, or else of the only one that holds data."""
    try:
        sheets = list(_xlsx_sheets(content) if content.startswith(ZIP) else _xls_sheets(content))
        sheet = _only_table(sheets) if wanted is None else _find(sheets, wanted)
        rows = sheet.rows()
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in zipfile, the XML parser or the readers.
        raise InputError(
            "The file is a damaged or password-protected workbook, or another kind of document. "
            "Save the table as xlsx or CSV."
        ) from error
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    return sheet.title, Grid.from_rows((number, row[margin:]) for number, row in enumerate(rows, 1))


def _xlsx_sheets(content: bytes) -> Iterator[_Sheet]:
    import openpyxl  # Slow to import, and rarely needed.

    refuse_oversize(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()))
    for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        yield _Sheet(sheet.title, sheet.sheet_state == "visible", partial(sheet.iter_rows, values_only=True))


def _xls_sheets(content: bytes) -> Iterator[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(index: int) -> Iterator[Sequence[object]]:
        return ([value(cell) for cell in row] for row in book.sheet_by_index(index).get_rows())

    for index, sheet in enumerate(book.sheets()):
        yield _Sheet(sheet.name, not sheet.visibility, partial(values, index))


def _only_table(sheets: list[_Sheet]) -> _Sheet:
    visible = [sheet for sheet in sheets if sheet.is_visible] or sheets
    tops = {sheet: sheet.rows(_ROWS_TO_INSPECT) for sheet in visible}
    tables = [sheet for sheet, rows in tops.items() if sum(Kind.VALUE in map(kind_of, row) for row in rows) > 1]
    first, *others = tables or [sheet for sheet, rows in tops.items() if any(map(any, rows))] or visible[:1]
    if others:
        raise InputError(
            f"Several sheets hold data: {', '.join(repr(sheet.title) for sheet in (first, *others))}. "
            f"Choose one, as in sheet={first.title!r} (--sheet={first.title!r})."
        )
    return first


def _find(sheets: list[_Sheet], wanted: str | int) -> _Sheet:
    by_title = {sheet.title.strip().casefold(): sheet for sheet in sheets} if isinstance(wanted, str) else {}
    by_position = {str(position): sheet for position, sheet in enumerate(sheets, 1)}
    if sheet := (by_position | by_title).get(str(wanted).strip().casefold()):
        return sheet
    raise unknown_name("sheet", wanted, [sheet.title for sheet in sheets])


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = unicodedata.normalize("NFC", str(value))
    # A stored 1.234 is certain; a fourth decimal keeps it from being read as thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text
