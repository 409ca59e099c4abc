"""Columns of text as numbers."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.inputs.tables.units import attached_unit

# These patterns must mean the same to Python and to Arrow.
_WITH_POINT = (
    r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|[1-9]\d{0,2}(?:[ '’]\d{3})+)"
    r"(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
)
_WITH_COMMA = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+|[1-9]\d{0,2}(?:[ '’]\d{3})+)(?:,\d+)?|,\d+)(?:[eE][-+]?\d+)?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        ("[−–]", "-"),
        ("[\u00a0\u2009\u202f]", " "),
        (r"^(.*\d)[*#†]+$", r"\1"),  # a footnote mark
        (r"^\(([\d., ]+)\)$", r"-\1"),  # an accountant's negative
        (r"^([\d., ]+)-$", r"-\1"),
        (r"^([-+]?\d*\.\d+)[dD]([-+]\d+)$", r"\1e\2"),  # Fortran's exponent
    ]
]
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_NUMBER = re.compile(f"{_WITH_POINT}|{_WITH_COMMA}", re.ASCII)


def is_number(cell: str) -> bool:
    if len(cell) > 400:
        return False
    if _NUMBER.fullmatch(cell):
        return True
    cell = cell.removeprefix(attached_unit(cell)).removesuffix(attached_unit(cell)).strip()
    for pattern, replacement in _RESPELLINGS:
        cell = pattern.sub(replacement, cell)
    return _NUMBER.fullmatch(cell.translate(_FULL_WIDTH)) is not None


def number_spellings(cells: pa.Array) -> pa.Array | None:
    """The cells with plain signs and no units or footnote marks; None unless all are numbers."""
    if _cast(cells, pa.float64()) is not None:
        return cells
    first = cells.drop_null()[0].as_py()
    if not is_number(first):
        return None
    if unit := attached_unit(first):
        beside = f"^{re.escape(unit)}|{re.escape(unit)}$"
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, beside, ""))
    if _all_numbers(cells):
        return cells
    for pattern, replacement in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, pattern.pattern, replacement)
    if pc.any(pc.match_substring_regex(cells, "[０-９]")).as_py():
        cells = pa.array([cell and cell.translate(_FULL_WIDTH) for cell in cells.to_pylist()], pa.string())
    return cells if _all_numbers(cells) else None


def decimal_marks(spellings: pa.Array) -> set[str]:
    """The decimal marks proven by cells that can be read in only one way."""
    proofs = {".": _WITH_COMMA + "|.*[a-zA-Z]", ",": _WITH_POINT}
    return {mark for mark, other in proofs.items() if pc.all(_matches(spellings, other)).as_py() is False}


def to_numbers(spellings: pa.Array, decimal: str | None, usual_mark: Callable[[str], str | None]) -> pa.Array:
    """Integers or floats. `usual_mark` says what the rest of the file makes of a cell such as 1.234."""
    mark = decimal or "."
    if decimal is None and len(doubtful := spellings.filter(_matches(spellings, _EITHER))):
        example = doubtful[0].as_py()
        proven = decimal_marks(spellings[:1000]) or decimal_marks(spellings)
        settled = proven.pop() if len(proven) == 1 else None if proven else usual_mark(example)
        if settled is None:
            written, other = (".", ",") if "." in example else (",", ".")
            raise InputError(
                f"{example!r} may mean {example.replace(',', '.')} or {example.replace(written, '')}. "
                f"Pass decimal='{written}' (--decimal={written}) for the first, "
                f"or decimal='{other}' (--decimal={other}) for the second."
            )
        mark = settled
    if mark == "," or _cast(spellings, pa.float64()) is None:
        has_comma = _matches(spellings, _WITH_COMMA)
        if mark == ".":
            has_comma = pc.and_not(has_comma, _matches(spellings, _WITH_POINT))
        pointed = pc.replace_substring(pc.replace_substring(spellings, ".", ""), ",", ".")
        spellings = pc.replace_substring_regex(pc.if_else(has_comma, pointed, spellings), "[, '’]", "")
    whole = _cast(spellings, pa.int64())
    return spellings.cast(pa.float64()) if whole is None else whole


def as_float(text: object) -> float:
    """A value of an option as a number, or NaN."""
    try:
        return float(str(text).replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _all_numbers(cells: pa.Array) -> bool:
    return bool(pc.all(_matches(cells, _NUMBER.pattern)).as_py())


def _cast(cells: pa.Array, to: pa.DataType) -> pa.Array | None:
    try:
        cells[:100].cast(to)  # A cast that fails on every cell is slow.
        return cells.cast(to)
    except pa.ArrowInvalid:
        return None
