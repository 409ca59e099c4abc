"""Finding the row that holds the column names."""

import re
from itertools import pairwise

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.tables.cells import Kind, kind_of
from gp_ppl.tables.dates import is_date
from gp_ppl.tables.grid import WHITESPACE
from gp_ppl.tables.prose import is_prose, is_sentence_case
from gp_ppl.tables.rows import Profile
from gp_ppl.tables.units import is_unit

ROWS_TO_SEARCH = 1000  # longer than any preamble
YEAR = re.compile(r"(1[5-9]|2[01])[0-9][0-9]")
_KEYWORD = re.compile(r"\S+ = |[^\s:]+: [^:]*$|\\\w")  # as in "RA = 10.68" or "Station: Oslo"
# Fewer could be data by chance.
_FEWEST_PERIODS = 3
_FEWEST_UNEVEN_YEARS = 5


def names_in(profile: Profile, row: int) -> list[str]:
    """The cells of a row of names, without a comment mark."""
    grid = profile.grid
    names = grid.row(row)
    if profile.comments[row] or (grid.lines and re.match(r"#[^\W\d]", names[0])):
        names[0] = names[0].lstrip("#/% ")
        if grid.delimiter == WHITESPACE and not names[0]:
            del names[0]
    if grid.delimiter != WHITESPACE:
        return names
    if len(names) == profile.width + 1 and re.fullmatch(r"(?i)(columns?|fields|names|variables):", names[0]):
        del names[0]
    if len(names) == profile.width:
        return [name.removesuffix(",") for name in names]
    # Names with spaces inside them are set apart by wider gaps or by commas.
    text = grid.text(row).lstrip("#/% " if profile.comments[row] else "#")
    gaps = [r",?(?:\s{2,}|\t)", r",\s*"] if profile.width > 2 else [r"\s{2,}|\t"]
    splits = (re.split(gap, text) for gap in gaps + [r"\s+"] * ("\xa0" in text))
    return next((phrases for phrases in splits if len(phrases) == profile.width), names)


def may_be_title(profile: Profile, row: int) -> bool:
    """Whether the names could as well be a title with one word for each column."""
    grid = profile.grid
    is_first = profile.comments[row] or profile.comments[:row].all()
    return bool(grid.delimiter == WHITESPACE and is_first and is_sentence_case(grid.text(row)))


def rows_before_data(profile: Profile, rows: np.ndarray) -> list[int] | None:
    """The rows above the first that is data beyond doubt; None if there is no such row."""
    for offset, row in enumerate(rows[:ROWS_TO_SEARCH].tolist()):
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
    is_spaced = profile.grid.delimiter == WHITESPACE
    if is_spaced and _KEYWORD.match(" ".join(names)):
        return False
    are_single_words = is_spaced and " " not in "".join(names)
    if (is_spaced or profile.comments[row]) and is_prose(profile.grid.text(row), are_single_words):
        return False
    kinds = [kind_of(name) for name in names]
    over_values = [kinds[position] for position in profile.value_columns if position < len(kinds)]
    if not over_values:
        return Kind.TEXT in kinds
    if Kind.VALUE not in over_values and any(name.isalpha() for name in names):
        return Kind.TEXT in kinds
    return over_values.count(Kind.TEXT) > over_values.count(Kind.VALUE)


def find_names(profile: Profile, rows: np.ndarray) -> int | None:
    above = rows_before_data(profile, rows)
    if above is None:
        return next((row for row in rows[:ROWS_TO_SEARCH].tolist() if _could_be_names(profile, row)), None)
    candidates = [row for row in above if _could_be_names(profile, row)]
    for row, next_row in pairwise(rows[: len(above) + 2].tolist()):
        is_fullest = all(profile.grid.reaches[rival] < profile.grid.reaches[row] for rival in candidates)
        if is_fullest and _names_periods(profile, row, next_row):
            return row
    comment = _names_in_comments(profile, int(rows[len(above)]))
    if not candidates:
        return comment
    # A blank line sets titles apart from the names.
    gaps = [row for row in above if row <= candidates[-1] and profile.grid.follows_gap(row)]
    top = max((row for row in gaps if _opens_table(profile, row)), default=0)
    best, *others = (row for row in candidates if row >= top)
    for row in others:
        if _are_better_names(profile, row, best):
            best = row
    if comment is None or _are_units(names_in(profile, comment)):
        return best
    # Names in a comment beat a title above them, and a row such as "Oslo,NA" below.
    is_beaten = may_be_title(profile, best) if best < comment else not profile.count(best, Kind.TEXT)
    return comment if is_beaten else best


def _names_periods(profile: Profile, row: int, next_row: int) -> bool:
    """Whether years or dates run across a row, as the names of a wide table."""

    def are_periods(row: int) -> bool:
        cells = [cell for cell in profile.grid.row(row) if kind_of(cell) is Kind.VALUE]
        if len(cells) < _FEWEST_PERIODS or not all(map(YEAR.fullmatch, cells)):
            return len(set(cells)) >= _FEWEST_PERIODS and all(map(is_date, cells))
        steps = set(np.diff([int(cell) for cell in cells]).tolist())
        return (min(steps) > 0 or max(steps) < 0) and (len(steps) == 1 or len(cells) >= _FEWEST_UNEVEN_YEARS)

    return are_periods(row) and not are_periods(next_row) and sum(map(is_date, profile.grid.row(next_row))) < 2


def _names_in_comments(profile: Profile, first_row: int) -> int | None:
    """The last comment with words in it, or the one before if the last holds units."""
    comments = np.flatnonzero(profile.comments[:first_row]).tolist()
    worded = [row for row in comments if re.search(r"[^\W_]", profile.grid.text(row))][-2:]
    fitting = [row for row in worded if len(names_in(profile, row)) == profile.width and _could_be_names(profile, row)]
    if not fitting or fitting[-1] != worded[-1]:
        return None
    return fitting[0] if _are_units(names_in(profile, fitting[-1])) else fitting[-1]


def _are_units(cells: list[str]) -> bool:
    """Names such as "t h" or "year month day" are units too, but not here."""
    are_letters = len(set(cells)) == len("".join(cells))
    is_calendar = any(cell.lower() in ("year", "month", "day", "date") for cell in cells)
    return 2 * sum(map(is_unit, cells)) > len(cells) and not are_letters and not is_calendar


def _opens_table(profile: Profile, row: int) -> bool:
    """Whether a row after a blank line starts afresh, and is not faulty data under the names above."""
    has_several_values = len(profile.value_columns) > 1
    follows_names = _could_be_names(profile, row - 1) and not profile.is_labelled(row - 1)
    return has_several_values or not follows_names or profile.is_description(row)


def _are_better_names(profile: Profile, row: int, earlier: int) -> bool:
    def fullness(names: list[str]) -> tuple[int, int]:
        # The first name is often left out, above an index or dates.
        return sum(map(bool, names[1 : profile.widest])), sum(map(bool, names[: profile.widest]))

    names = names_in(profile, row)
    rivals = names_in(profile, earlier)
    # A logger's line about itself has serial numbers where names would have none.
    has_numbers = Kind.VALUE in profile.kinds(earlier)
    is_all_words = set(profile.kinds(row)) == {Kind.TEXT}
    if has_numbers and is_all_words and len(set(names)) >= profile.width and profile.share_of_units(row) < 0.5:
        return profile.is_description(row) or fullness(names) > fullness(rivals)
    if fullness(names) != fullness(rivals):
        is_data = not profile.is_description(row) and fullness(rivals)[0] >= fullness(names)[0]
        return fullness(names) > fullness(rivals) and not is_data
    if profile.is_labelled(earlier) and (len(rivals) <= 2 or rivals[0].endswith(":")):
        return True
    are_abbreviations = 2 * sum(name.isupper() for name in rivals) > len(rivals) and "year" not in names
    if profile.share_of_units(row) >= (0.5 if are_abbreviations else 1):
        return False
    if len(set(names)) != len(set(rivals)):
        return len(set(names)) > len(set(rivals))
    # A title can have as many words as the table has columns, or one comma.
    return profile.is_description(row) and (profile.grid.delimiter == WHITESPACE or profile.width == 2)


def refuse_doubtful_first_row(profile: Profile, rows: np.ndarray) -> None:
    """Names that are numbers, such as years, look like data."""
    cells = profile.grid.row(rows[0])
    steps = set(np.diff([int(cell) for cell in cells[1:] if re.fullmatch(r"\d{1,9}", cell)]).tolist())
    counts_up = len(steps) == 1 and min(steps) > 0 and all(cell.isdecimal() for cell in cells[1:])
    values = [cell for cell in cells if kind_of(cell) is Kind.VALUE]
    are_years = len(values) > 1 and all(map(YEAR.fullmatch, values)) and values == sorted(set(values))
    has_corner = not cells[0] and (cells[1:] == ["0"] or counts_up)
    over_decimals = len(rows) > 1 and all("." in cell for cell in profile.grid.row(rows[1]))
    are_positions = over_decimals and len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
    are_years = are_years and (not cells[0] or kind_of(cells[0]) is Kind.TEXT)
    if profile.count(rows[0], Kind.TEXT) or has_corner or are_years or are_positions:
        line = profile.grid.line_numbers[rows[0]]
        raise InputError(
            f"Line {line}, {profile.grid.text(rows[0])[:50]!r}, may hold column names or data. "
            f"Pass header={line} (--header={line}) "
            "for names, or header=None (--no-header) for data."
        )
