"""Columns of text as numbers."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.tables.notes import CellError, OddCell, Remark
from gp_ppl.tables.units import attached_unit

# These patterns must mean the same to Python and to Arrow.
_WITH_POINT = (
    r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|[1-9]\d{0,2}(?:[ '’]\d{3})+)"
    r"(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
)
_WITH_COMMA = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+|[1-9]\d{0,2}(?:[ '’]\d{3})+)(?:,\d+)?|,\d+)(?:[eE][-+]?\d+)?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_FLAGGED = r"^(.*\d) [bcdefnprsuz]{1,3}$"  # Eurostat's letters for a break, an estimate and so on
# Each has a pattern, its replacement, and what to tell the user if that is more than a matter of type.
_RESPELLINGS = [
    ("[−–]", "-", None),
    ("[\u00a0\u2007\u2009\u202f]", " ", None),
    (r"^(.*\d)[*#†]+$", r"\1", "footnote marks were dropped"),
    (_FLAGGED, r"\1", "flag letters were dropped"),
    (r"^\(([\d., ]+)\)$", r"-\1", "numbers in brackets were read as negative"),
    (r"^([\d., ]+)-$", r"-\1", "numbers with a dash after them were read as negative"),
    (r"^([-+]?\d*\.\d+)[dD]([-+]\d+)$", r"\1e\2", None),  # Fortran's exponent
]
_RESPELLABLE = re.compile("|".join(pattern for pattern, _, _ in _RESPELLINGS))
_TIME_NAME = re.compile(r"^\d+$|day|doy|ddd|jd|julian|time|hour|hr|hh|utc|gmt|zeit|hora", re.IGNORECASE)
_TRIAL_CELLS = 100  # A cast that fails on every cell is slow, so a few are tried first.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_NUMBER = re.compile(f"{_WITH_POINT}|{_WITH_COMMA}", re.ASCII)


def is_number(cell: str) -> bool:
    if len(cell) > 400:
        return False
    if _NUMBER.fullmatch(cell):
        return True
    unit = attached_unit(cell)
    cell = cell.removeprefix(unit).removesuffix(unit).strip()
    if _RESPELLABLE.search(cell):
        for pattern, replacement, _ in _RESPELLINGS:
            cell = re.sub(pattern, replacement, cell)
    return _NUMBER.fullmatch(cell.translate(_FULL_WIDTH)) is not None


def number_spellings(cells: pa.Array, remarks: list[Remark]) -> pa.Array:
    """The cells with plain signs and no units or footnote marks. Raises `OddCell` unless all are numbers."""
    if cast_or_none(cells, pa.float64()) is not None:
        return cells
    written = cells
    first = cells.drop_null()[0].as_py()
    if not is_number(first):
        raise OddCell(first)
    all_flagged = pc.all(pc.match_substring_regex(cells, _FLAGGED)).as_py()
    if (unit := attached_unit(first)) and (all_flagged or not re.match(_FLAGGED, first)):
        beside = f"^{re.escape(unit)}|{re.escape(unit)}$"
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, beside, ""))
        remarks.append(Remark(f"the unit {unit!r} was dropped", first))
    if all_flagged and (odd := _first(written, pc.match_substring_regex(cells, _FLAGGED))):
        raise OddCell(odd)  # With a letter in every cell, they are mixed units or names.
    # Only the few cells that need it are respelled.
    unusual = pc.invert(_matches(cells, _NUMBER.pattern)).fill_null(False)
    written = written.filter(unusual)
    respelled = cells.filter(unusual)
    for pattern, replacement, message in _RESPELLINGS:
        if message and (example := _first(written, pc.match_substring_regex(respelled, pattern))):
            remarks.append(Remark(message, example))
        respelled = pc.replace_substring_regex(respelled, pattern, replacement)
    if pc.any(pc.match_substring_regex(respelled, "[０-９]")).as_py():
        respelled = pa.array([cell.translate(_FULL_WIDTH) for cell in respelled.to_pylist()], pa.string())
    if odd := _first(written, pc.invert(_matches(respelled, _NUMBER.pattern))):
        raise OddCell(odd)
    return pc.replace_with_mask(cells, unusual, respelled)


def padded_code(cells: pa.Array, label: str) -> str | None:
    """Return a cell near the top such as 007, unless it may be a month, a day of the year or a time of day."""
    pattern = r"0\d{4,}" if _TIME_NAME.search(label) else r"0\d{2,}"
    return _first(cells[:_TRIAL_CELLS], _matches(cells[:_TRIAL_CELLS], pattern))


def decimal_marks(spellings: pa.Array) -> set[str]:
    """The decimal marks proven by cells that can be read in only one way."""
    proofs = {".": _WITH_COMMA + "|.*[a-zA-Z]", ",": _WITH_POINT}
    return {mark for mark, other in proofs.items() if pc.all(_matches(spellings, other)).as_py() is False}


def to_numbers(
    spellings: pa.Array, decimal: str | None, usual_mark: Callable[[str], str | None], remarks: list[Remark]
) -> pa.Array:
    """Integers or floats. `usual_mark` says what the rest of the file makes of a cell such as 1.234."""
    mark = decimal or "."
    if decimal is None and (example := _first(spellings, _matches(spellings, _EITHER))):
        proven = decimal_marks(spellings[:1000]) or decimal_marks(spellings)
        from_other_columns = not proven
        settled = proven.pop() if len(proven) == 1 else None if proven else usual_mark(example)
        if settled is None:
            written, other = (".", ",") if "." in example else (",", ".")
            raise CellError(
                f"{example!r} may mean {example.replace(',', '.')} or {example.replace(written, '')}. "
                f"Pass decimal='{written}' (--decimal={written}) for the first, "
                f"or decimal='{other}' (--decimal={other}) for the second.",
                example,
            )
        mark = settled
        if from_other_columns and mark not in example:
            remarks.append(Remark("separators were read as marking thousands, as the other columns suggest", example))
    if mark == "," or cast_or_none(spellings, pa.float64()) is None:
        has_comma = _matches(spellings, _WITH_COMMA)
        if mark == ".":
            has_comma = pc.and_not(has_comma, _matches(spellings, _WITH_POINT))
        pointed = pc.replace_substring(pc.replace_substring(spellings, ".", ""), ",", ".")
        spellings = pc.replace_substring_regex(pc.if_else(has_comma, pointed, spellings), "[, '’]", "")
    whole = cast_or_none(spellings, pa.int64())
    return spellings.cast(pa.float64()) if whole is None else whole


def as_float(text: object) -> float:
    """A value of an option as a number, or NaN."""
    try:
        return float(str(text).replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _first(cells: pa.Array, chosen: pa.Array) -> str | None:
    row = pc.index(chosen, True).as_py()
    return cells[row].as_py() if row >= 0 else None


def cast_or_none(cells: pa.Array, to: pa.DataType) -> pa.Array | None:
    try:
        cells[:_TRIAL_CELLS].cast(to)
        return cells.cast(to)
    except pa.ArrowInvalid:
        return None
