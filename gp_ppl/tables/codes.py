"""Numbers such as -999 that stand for missing values."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError
from gp_ppl.tables.grid import spread
from gp_ppl.tables.notes import listed
from gp_ppl.tables.options import Options

_USUAL_CODE = re.compile(r"(-99|-?9{3,})(\.0|\.9+)|99\.99+|-32768\.0")
# These are often data, so they count only when they recur.
_RARER_CODE = re.compile(r"99\.[09]|9\.999+|-9\.(0|9+)|-0\.99+|-?(32767|[67]999|8888)\.0|-?1e\+[23]\d|9\.969\d*e\+36")
_RECURRING = 3
_BEYOND_CHANCE = 5  # times that a code must occur to be taken as missing unasked
_MANY_VALUES = 10  # fewer may be a scale, such as -1, 0 and 1
_SMALLEST_LARGE_CODE = 99  # a column of nothing but -9 may be a latitude
_SMALLEST_FILL_VALUE = 1e20  # netCDF and GSLIB fill gaps with such numbers, and even one ruins a fit
_SAMPLE = 10_000  # values: ample to find one that fills much of a column


class _Code(NamedTuple):
    """The evidence on one such number in one column."""

    number: float
    is_usual: bool
    is_apart: bool  # from the other values, by a clear gap
    is_certain: bool  # and fills most of the column
    is_suspect: bool  # enough to ask about
    recurs: bool


def screen_codes(columns: dict[str, pd.Series], options: Options, notes: list[str]) -> dict[str, pd.Series]:
    """The columns with certain codes as missing values. Likely codes are refused, and possible ones noted."""
    if options.all_numbers_are_real:
        return columns
    found = [
        (label, code)
        for label, column in columns.items()
        for code in _codes(column)
        if code.number not in options.real_numbers
    ]
    certain = {code.number for _, code in found if code.is_certain and code.number != -1}  # It is data too often.
    missing = []
    likely = []
    possible = []
    for label, code in found:
        # One certain code shows that the publisher uses codes, which settles the other columns.
        stands_out = code.is_suspect or (code.is_apart and code.recurs)
        if code.is_certain or (code.is_apart and code.number in certain) or (certain and code.is_usual and stands_out):
            missing.append((label, code.number))
            columns = columns | {label: columns[label].mask((columns[label] == code.number).fillna(False))}
        elif code.is_suspect:
            likely.append((label, code.number))
        elif stands_out or (code.is_apart and abs(code.number) >= _SMALLEST_FILL_VALUE):
            possible.append((label, code.number))
    if likely:
        raise InputError(_question(likely, options))
    if possible:
        notes.append(f"{_question(possible, options)} Meanwhile it is read as a number.")
    for number in sorted({number for _, number in missing}):
        where = listed("column", [repr(label) for label, code in missing if code == number])
        remedy = _option("real_values", [f"{real:.15g}" for real in (*options.real_numbers, number)])
        notes.append(f"In {where}, {number:.15g} was read as a missing value. If it is data, pass {remedy}.")
    return columns


def _codes(column: pd.Series) -> Iterator[_Code]:
    if column.dtype.kind not in "if":
        return
    values = (column if isinstance(column.dtype, np.dtype) else column.dropna()).to_numpy()
    rest = values if (finite := np.isfinite(values)).all() else values[finite]
    present = rest.size
    counts = {}
    yield from _minus_one(rest)
    for pick in (np.min, np.max, lambda values: _commonest(values)[0]):
        # Going through text gives -99.99 for its nearest float32 too.
        while rest.size and _is_code(number := float(str(value := pick(rest)))):
            before = rest.size
            rest = rest[rest != value]
            counts[number] = before - rest.size
    for number, count in counts.items():
        is_usual = bool(_USUAL_CODE.fullmatch(repr(number)))
        recurs = count >= _RECURRING
        fills_most = count >= _BEYOND_CHANCE and 2 * count >= present
        if not rest.size:
            # A constant 999 may be the number of a station, but a 999.0 hardly is.
            is_apart = abs(number) >= _SMALLEST_LARGE_CODE
            is_certain = is_apart and fills_most and (number < 0 or values.dtype.kind == "f")
            yield _Code(number, is_usual, is_apart, is_certain, is_usual and number < 0, recurs)
            continue
        low = float(rest.min())
        high = float(rest.max())
        width = high - low
        is_apart = number < 0 <= low or max(low - number, number - high) > max(abs(number), width) / 4
        is_far = number < 0 <= low or number < low - width / 4 or number > high + 2 * width
        if is_usual:
            is_suspect = is_far or count > 3 * _commonest(rest)[1]
        else:
            is_suspect = is_far and is_apart and recurs and abs(number) >= _SMALLEST_LARGE_CODE
        yield _Code(number, is_usual, is_apart, is_apart and fills_most, is_suspect, recurs)


def _minus_one(values: np.ndarray) -> Iterator[_Code]:
    """Yield −1 if it is the one negative value among many, and far more common than the values next to it."""
    if not values.size or values.min() != -1:
        return
    others, counts = np.unique(values[values != -1][:_SAMPLE], return_counts=True)
    count = np.sum(values == -1)
    if len(others) >= _MANY_VALUES and others[0] >= 0:
        lowest = counts[:_RECURRING].max() * (values.size - count) / counts.sum()
        is_certain = count >= _BEYOND_CHANCE and count > 3 * lowest
        if is_certain or others[0] > 1 or (others % 1).any():
            yield _Code(-1.0, False, True, bool(is_certain), False, True)


def _is_code(number: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(repr(number)) or _RARER_CODE.fullmatch(repr(number)))


def _commonest(values: np.ndarray) -> tuple[np.number, float]:
    """The commonest value, and about how often it occurs."""
    sample = values[spread(len(values), _SAMPLE)]
    distinct, counts = np.unique(sample, return_counts=True)
    return distinct[counts.argmax()], counts.max() * len(values) / len(sample)


def _question(found: list[tuple[str, float]], options: Options) -> str:
    """Asks about every code at once, so that one answer settles the file."""
    where = listed("column", dict.fromkeys(repr(label) for label, _ in found))
    codes = [f"{number:.15g}" for number in sorted({number for _, number in found})]
    real = [*(f"{value:.15g}" for value in options.real_numbers), *codes]
    return (
        f"In {where}, {' and '.join(codes)} may be a code for a missing value. If so, pass "
        f"{_option('na_values', [*options.own_markers, *codes])}; if not, {_option('real_values', real)}."
    )


def _option(name: str, values: list[str]) -> str:
    literals = ", ".join(value if re.fullmatch(r"-?\d+(\.\d+)?", value) else repr(value) for value in values)
    flags = " ".join(f"--{name.replace('_', '-')}={value}" for value in values)
    return f"{name}=[{literals}] ({flags})"
