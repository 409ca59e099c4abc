"""Finding the names and the data rows in a grid."""

import re
from typing import Literal

import numpy as np
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.inputs.tables.cells import Kind, kind_of
from gp_ppl.inputs.tables.grid import WHITESPACE
from gp_ppl.inputs.tables.rows import Profile

Header = int | Literal["auto"] | None
_ROWS_TO_SEARCH = 1000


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
        names_row = _find_names(profile, rows)
    if names_row is None:
        rows = rows[_count_titles(profile, rows) :]
        if header == "auto" and rows.size:
            _refuse_doubtful_first_row(profile, rows)
    else:
        rows = rows[rows > names_row]
        rows = _without_repeats(profile, names_row, rows[_count_descriptions(profile, rows) :])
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


def names_in(profile: Profile, row: int) -> list[str]:
    """The cells of a row of names, without a comment mark."""
    grid = profile.grid
    names = grid.row(row)
    if profile.comments[row] or (grid.lines and re.match(r"#[^\W\d]", names[0])):
        names[0] = names[0].lstrip("#/% ")
        if grid.delimiter == WHITESPACE and not names[0]:
            del names[0]
    if grid.delimiter == WHITESPACE and len(names) > profile.width:
        # Names with spaces inside them are set apart by wider gaps.
        phrases = re.split(r"\s{2,}|\t", grid.raw_line(row).lstrip("#").strip())
        if len(phrases) == profile.width:
            return phrases
    return names


def _rows_before_data(profile: Profile, rows: np.ndarray) -> list[int] | None:
    """The rows above the first that is data beyond doubt; None if there is no such row."""
    for offset, row in enumerate(rows[:_ROWS_TO_SEARCH].tolist()):
        is_full = 2 * profile.count(row, Kind.VALUE) > len(profile.value_columns)
        if is_full and profile.is_clean(row) and not profile.is_labelled(row):
            return rows[:offset].tolist()
    return None


def _could_be_names(profile: Profile, row: int) -> bool:
    names = names_in(profile, row)
    filled = sum(map(bool, names))
    if profile.grid.delimiter == WHITESPACE and len(names) > profile.widest:
        return False
    if len(names) < max(profile.width - 1, min(profile.width, 2)) or 2 * filled < profile.width:
        return False
    kinds = [kind_of(name) for name in names]
    over_values = [kinds[position] for position in profile.value_columns if position < len(kinds)]
    if not over_values:
        return Kind.TEXT in kinds
    if Kind.VALUE not in over_values and any(name.isalpha() for name in names):
        return Kind.TEXT in kinds
    return over_values.count(Kind.TEXT) > over_values.count(Kind.VALUE)


def _find_names(profile: Profile, rows: np.ndarray) -> int | None:
    above = _rows_before_data(profile, rows)
    if above is None:
        return next((row for row in rows[:_ROWS_TO_SEARCH].tolist() if _could_be_names(profile, row)), None)
    candidates = [row for row in above if _could_be_names(profile, row)]
    if not candidates:
        comment = int(rows[0]) - 1
        fits = comment >= 0 and len(names_in(profile, comment)) == profile.width
        return comment if fits and _could_be_names(profile, comment) else None
    # A blank line sets titles apart from the names.
    gaps = [row for row in above if row <= candidates[-1] and profile.grid.follows_gap(row)]
    top = max((row for row in gaps if _opens_table(profile, row)), default=0)
    best, *others = (row for row in candidates if row >= top)
    for row in others:
        if _are_better_names(profile, row, best):
            best = row
    return best


def _opens_table(profile: Profile, row: int) -> bool:
    """Whether a row after a blank line starts afresh, and is not faulty data under the names above."""
    has_several_values = len(profile.value_columns) > 1
    follows_names = _could_be_names(profile, row - 1) and not profile.is_labelled(row - 1)
    return has_several_values or not follows_names or profile.is_description(row)


def _are_better_names(profile: Profile, row: int, earlier: int) -> bool:
    def fullness(names: list[str]) -> tuple[int, int]:
        # The first name is often left out, above an index or dates.
        return sum(map(bool, names[1 : profile.widest])), sum(map(bool, names[: profile.widest]))

    names, rivals = names_in(profile, row), names_in(profile, earlier)
    if fullness(names) != fullness(rivals):
        is_data = not profile.is_description(row) and fullness(rivals)[0] >= fullness(names)[0]
        return fullness(names) > fullness(rivals) and not is_data
    if profile.is_labelled(earlier) and (len(rivals) <= 2 or rivals[0].endswith(":")):
        return True
    if profile.share_of_units(row) == 1:
        return False
    if len(set(names)) != len(set(rivals)):
        return len(set(names)) > len(set(rivals))
    # A title can have as many words as the table has columns, or one comma.
    return profile.is_description(row) and (profile.grid.delimiter == WHITESPACE or profile.width == 2)


def _count_descriptions(profile: Profile, rows: np.ndarray) -> int:
    """How many rows below the names hold units or details such as 'Decimals;4'."""
    count = 0
    for offset, row in enumerate(rows[:_ROWS_TO_SEARCH].tolist()):
        is_detail = profile.value_columns[:1] == [0] and profile.kinds(row)[0] is Kind.TEXT
        if profile.is_description(row):
            count = offset + 1
        elif not (is_detail and count):
            break
    return count


def _count_titles(profile: Profile, rows: np.ndarray) -> int:
    """How many rows above a table without names are not data."""
    above = _rows_before_data(profile, rows) or []
    for offset, row in enumerate(above):
        values, texts = profile.count(row, Kind.VALUE), profile.count(row, Kind.TEXT)
        is_title = profile.grid.reaches[row] != profile.width and (
            texts > values or (not values and profile.kinds(row)[0] is Kind.TEXT)
        )
        if not (is_title or profile.is_labelled(row) or profile.is_description(row)):
            return offset
    return len(above)


def _refuse_doubtful_first_row(profile: Profile, rows: np.ndarray) -> None:
    """Names that are numbers, such as years, look like data."""
    cells = profile.grid.row(rows[0])
    steps = set(np.diff([int(cell) for cell in cells[1:] if re.fullmatch(r"\d{1,9}", cell)]).tolist())
    counts_up = len(steps) == 1 and min(steps) > 0 and all(cell.isdecimal() for cell in cells[1:])
    are_years = counts_up and all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells[1:])
    has_corner = not cells[0] and (cells[1:] == ["0"] or counts_up)
    over_decimals = len(rows) > 1 and all("." in cell for cell in profile.grid.row(rows[1]))
    are_positions = over_decimals and len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
    are_years = are_years and not cells[0].isdecimal()
    if profile.count(rows[0], Kind.TEXT) or has_corner or are_years or are_positions:
        line = profile.grid.line_numbers[rows[0]]
        raise InputError(
            f"Line {line} may hold column names or data. Pass header={line} (--header={line}) "
            "for names, or header=None (--no-header) for data."
        )


def _without_repeats(profile: Profile, names_row: int, rows: np.ndarray) -> np.ndarray:
    """Files joined end to end repeat their names."""
    if not profile.value_columns:
        return rows
    grid, names = profile.grid, profile.grid.row(names_row)
    position = min(profile.value_columns[0], len(names) - 1)
    if kind_of(names[position]) is not Kind.TEXT:
        return rows
    alike = rows[pc.equal(grid.column(position, rows), names[position]).to_numpy(zero_copy_only=False)]
    return rows[~np.isin(rows, [row for row in alike if grid.row(row) == names])]
