"""Finding the data rows in a grid."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.tables.cells import Kind
from gp_ppl.tables.header import (
    ROWS_TO_SEARCH,
    find_names,
    names_in,
    refuse_doubtful_first_row,
    rows_before_data,
)
from gp_ppl.tables.options import Header
from gp_ppl.tables.rows import Profile


def locate(profile: Profile, header: Header) -> tuple[int | None, np.ndarray]:
    """The row of names, if there is one, and the data rows."""
    grid = profile.grid
    rows = np.flatnonzero(~profile.comments)
    names_row = None
    if isinstance(header, int):
        if header not in grid.line_numbers:
            raise InputError(f"header={header} (--header={header}) names a line that is blank or past the end.")
        names_row = int(np.searchsorted(grid.line_numbers, header))
    elif header == "auto" and rows.size:
        names_row = find_names(profile, rows)
    if names_row is None:
        rows = rows[_count_titles(profile, rows) :]
        if header == "auto" and rows.size:
            refuse_doubtful_first_row(profile, rows)
    else:
        rows = rows[rows > names_row]
        rows = _without_repeats(profile, rows[_count_descriptions(profile, rows) :])
    end = len(rows)
    while end and profile.is_footer(rows[end - 1]):
        end -= 1
    if not end:
        raise InputError(
            "The file has no data rows. If its only line is data, pass header=None (--no-header)."
            if len(grid) == 1
            else "The file has no data rows."
        )
    return names_row, rows[:end]


def doubtful_rows(
    profile: Profile, header: Header, names_row: int | None, rows: np.ndarray, left_out: list[int]
) -> set[int]:
    """Those of the rows left out that could be data or names."""
    heading = _heading(profile, rows[0])

    def is_doubtful(row: int) -> bool:
        if row < rows[0] and names_row is None and header == "auto":
            is_as_wide = len(names_in(profile, row)) == profile.width > 1
            if is_as_wide and (row == rows[0] - 1 or not profile.comments[row]):
                return True
        if profile.comments[row] or profile.is_rule(row) or row == profile.formats_row:
            return False
        if row > rows[0]:
            return tuple(profile.grid.row(row)) not in heading
        if names_row is not None and row > names_row:
            return profile.share_of_units(row) < 0.5
        return not isinstance(header, int) and profile.count(row, Kind.VALUE) > profile.count(row, Kind.TEXT)

    return set(filter(is_doubtful, left_out))


def _count_descriptions(profile: Profile, rows: np.ndarray) -> int:
    """How many rows below the names hold units or details such as 'Decimals;4'."""
    count = 0
    for offset, row in enumerate(rows[:ROWS_TO_SEARCH].tolist()):
        is_detail = profile.value_columns[:1] == [0] and profile.kinds(row)[0] is Kind.TEXT
        if profile.is_description(row):
            count = offset + 1
        elif not (is_detail and count):
            break
    return count


def _count_titles(profile: Profile, rows: np.ndarray) -> int:
    """How many rows above a table without names are not data."""
    above = rows_before_data(profile, rows) or []
    for offset, row in enumerate(above):
        values = profile.count(row, Kind.VALUE)
        texts = profile.count(row, Kind.TEXT)
        is_title = profile.grid.reaches[row] != profile.width and (
            texts > values or (not values and profile.kinds(row)[0] is Kind.TEXT)
        )
        if not (is_title or profile.is_stub(row) or profile.is_labelled(row) or profile.is_description(row)):
            return offset
    return len(above)


def _heading(profile: Profile, first_data_row: int) -> set[tuple[str, ...]]:
    above = range(min(first_data_row, ROWS_TO_SEARCH))
    # A row such as "Oslo,NA" could recur as data.
    filled = (row for row in above if profile.count(row, Kind.TEXT) or profile.count(row, Kind.VALUE) > 1)
    return {tuple(profile.grid.row(row)) for row in filled if Kind.TEXT in profile.kinds(row)}


def _without_repeats(profile: Profile, rows: np.ndarray) -> np.ndarray:
    """Long tables, and files joined end to end, repeat their names and the lines around them."""
    if not profile.value_columns or not rows.size:
        return rows
    grid = profile.grid
    heading = _heading(profile, rows[0])
    alike = pc.is_in(grid.column(0, rows), pa.array([cells[0] for cells in heading], pa.string()))
    suspects = rows[alike.to_numpy(zero_copy_only=False)]
    left_out = {row for row in suspects.tolist() if tuple(grid.row(row)) in heading}
    for row in sorted(left_out):
        while (row := row - 1) > rows[0] and row not in left_out and (profile.comments[row] or profile.is_footer(row)):
            left_out.add(row)
    return rows[~np.isin(rows, list(left_out))]
