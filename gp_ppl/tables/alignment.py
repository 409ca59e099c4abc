"""Putting each name over its column, and refusing rows whose cells may have slipped."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.tables.cells import Kind, kind_of
from gp_ppl.tables.dates import is_date
from gp_ppl.tables.grid import WHITESPACE, Grid
from gp_ppl.tables.header import names_in
from gp_ppl.tables.rows import Profile


def named_columns(profile: Profile, names_row: int | None, rows: np.ndarray) -> tuple[list[str], list[pa.Array]]:
    """The names, empty where there is none, and the cells below each."""
    grid = profile.grid
    names = [] if names_row is None else names_in(profile, names_row)
    columns = [grid.column(position, rows) for position in range(max(len(names), grid.reaches[rows].max()))]
    named_width = len(names)
    if names_row is not None and grid.lines and len(names) == profile.width - 1:
        named_width += 1
        clock = _time_after_date(columns) if grid.delimiter == WHITESPACE else None
        if clock is not None:
            stamps = pc.binary_join_element_wise(columns[clock - 1], columns[clock], " ")
            columns[clock - 1 : clock + 1] = [stamps]
        elif _has_row_names(grid, names_row, rows, columns[0]):
            names.insert(0, "")
        elif _first_or_last_is_unnamed(grid, columns):
            raise InputError(
                f"Line {grid.line_numbers[names_row]} has {len(names)} names for {profile.width} columns. "
                "Add the missing name, quote cells that contain the delimiter, "
                "or pass header=None (--no-header) and choose columns by position."
            )
    if grid.delimiter == WHITESPACE:
        _refuse_slipped_rows(grid, rows, max(named_width, profile.width), may_be_short=False)
    elif grid.lines and (names or grid.delimiter == ","):
        _refuse_slipped_rows(grid, rows, named_width or profile.width, may_be_short=True)
    return names + [""] * (len(columns) - len(names)), columns


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _time_after_date(columns: list[pa.Array]) -> int | None:
    for position in range(1, len(columns)):
        if is_date(columns[position - 1][0].as_py()) and _all_match(columns[position], r"^\d\d?:\d\d"):
            return position
    return None


def _counts_rows(cells: pa.Array) -> bool:
    top = cells[:50].to_pylist()
    return any(top == [str(start + offset) for offset in range(len(top))] for start in (0, 1))


def _has_row_names(grid: Grid, names_row: int, rows: np.ndarray, first_column: pa.Array) -> bool:
    """R quotes its row names and printed frames indent their names; neither names the first column."""
    names_line = grid.raw_line(names_row)
    data_line = grid.raw_line(rows[0])
    if names_line[:1] == data_line[:1] == '"' and not data_line.endswith('"'):
        return len(first_column.unique()) == len(first_column)
    is_indented = grid.delimiter == WHITESPACE and names_line[:1] == " " and data_line[:1] != " "
    return (is_indented or names_line[:1] == data_line[:1] == '"') and _counts_rows(first_column)


def _first_or_last_is_unnamed(grid: Grid, columns: list[pa.Array]) -> bool:
    """Whether the spare column could be anything but a last one that lacks its name."""
    if grid.delimiter == WHITESPACE or _counts_rows(columns[0]):
        return True
    if kind_of(columns[0][0].as_py()) is Kind.TEXT and len(columns[0].unique()) == len(columns[0]):
        return True
    if grid.delimiter != ",":
        return False
    # An unquoted 12,5 or 1,234.5 falls into two cells.
    has_points = any(_all_match(cells, r"^-?\d*\.\d+$") for cells in columns)
    tail = r"^\d{3}(\.\d+)?$" if has_points else r"^\d*$"
    head = r"^-?\d{1,3}$" if has_points else r"^-?\d*$"
    return any(_all_match(left, head) and _all_match(right, tail) for left, right in pairwise(columns))


def _refuse_slipped_rows(grid: Grid, rows: np.ndarray, width: int, may_be_short: bool) -> None:
    reaches = grid.reaches[rows]
    long = rows[reaches > width]
    # Words after the last column are remarks, but a number there was pushed out of its place.
    is_value = pc.match_substring_regex(grid.column(width, long), r"^[-+−]?[.,]?\d")
    slipped = long[is_value.to_numpy(zero_copy_only=False)]
    if not may_be_short:
        slipped = np.union1d(slipped, rows[reaches < width])
    if slipped.size:
        raise InputError(
            f"Line {grid.line_numbers[slipped[0]]} has {grid.reaches[slipped[0]]} cells where the table has "
            f"{width}. Write NA in gaps and quote cells that contain the delimiter, "
            "or name the right one, as in delimiter=';' (--delimiter=';')."
        )
