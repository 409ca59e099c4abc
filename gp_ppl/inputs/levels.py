"""Which columns hold levels, such as subjects or sites, and what their levels are called."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError
from gp_ppl.inputs.frames import describe_row, typed_column

Level = str | int | float
EXACT_INTEGERS = 2**53  # a float tells larger ones apart no longer
_NUMBER = r"[-+−]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Numbers and dates as people write them: 1,5 or $3.50 or <0.1 or 12% or 01/02/2024 or 10:30 or 5 Jan 2020.
_WRITTEN = re.compile(
    rf"[<>~$€£]?\s*{_NUMBER}\s*[%€]?|\d{{1,4}}([/.-])\w{{1,3}}\1\d{{1,4}}\b.*|\d{{4}}-\d\d|\d\d?:\d\d.*"
    r"|(\d\d? )?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? (\d\d?,? )?\d{4}",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(rf"{_NUMBER}\s*(\D{{1,8}})")
_MOST_DOSES = 20  # "10 mg" is a level among a few, and a measurement among many


def level_name(value: object) -> Level:
    """308.0, 308 and np.int64(308) are one level."""
    value = value.item() if isinstance(value, np.number) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def spelling_key(level: Level) -> Level:
    """Return what stays the same when a name loses its leading zeros, or changes its spaces or letter case."""
    text = re.sub(r"[\s_]+", "", str(level)).casefold()
    with suppress(ValueError):
        if abs(float(text)) <= EXACT_INTEGERS:
            return float(text)
    return re.sub(r"(?<!\d)0+(?=\d)", "", text)


def nearest_level(name: Level, levels: Sequence[Level]) -> Level:
    """Return the level that is closest to `name`: in value among numbers, and otherwise in spelling."""
    if not isinstance(name, str) and not any(isinstance(level, str) for level in levels):
        return min(levels, key=lambda level: abs(float(level) - name))
    return max(levels, key=lambda level: difflib.SequenceMatcher(None, str(level), str(name)).ratio())


def _is_zero_padded(column: pd.Series) -> bool:
    """Return whether it holds whole numbers as text with leading zeros, which is how codes are written."""
    if pd.api.types.infer_dtype(column) != "string":
        return False
    distinct = pd.Series(column.dropna().unique(), dtype=object).str.strip()
    return bool(distinct.str.fullmatch(r"[0-9]+").all() and distinct.str.match(r"0[0-9]").any())


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_text(column: pd.Series) -> pd.Series:
    """A categorical of the levels that occur, as text: in the user's order if there is one, and else sorted."""
    if is_categorical(column):
        used = column.cat.remove_unused_categories()
        codes = used.cat.codes.to_numpy()
        found = used.cat.categories
    else:
        codes, found = pd.factorize(column.astype(object))
    names = [str(level_name(value)) for value in found]
    order = pd.Index(list(dict.fromkeys(names)) if is_categorical(column) else sorted(set(names)), dtype=object)
    places = np.append(order.get_indexer(pd.Index(names, dtype=object)), -1)
    return pd.Series(pd.Categorical.from_codes(places[codes], order), column.index)


def typed_input(column: pd.Series, what: str, is_named_level: bool) -> pd.Series:
    """A column of X as numbers, dates, durations or, for levels that are none of these, a categorical of text."""
    if is_categorical(column) or is_named_level:
        values = column.cat.categories if is_categorical(column) else column
        if values.dtype.kind in "fMm" or (values.dtype.kind in "iu" and not (abs(values) > EXACT_INTEGERS).any()):
            return typed_column(column, what)
        if is_categorical(column) or values.dtype.kind != "O":
            return as_text(column)
    if not is_named_level and _is_zero_padded(column):
        return as_text(column)
    try:
        typed = typed_column(column, what)
    except (InputError, TypeError) as error:
        distinct = column.dropna().astype(object)
        if column.dtype.kind not in "OUS" or not distinct.map(pd.api.types.is_scalar).all():
            raise InputError(str(error)) from None
        if not is_named_level:
            _refuse_measurements(column, what, str(error))
        return as_text(column)
    return as_text(column) if is_named_level and typed.nunique() < column.nunique() else typed


def _refuse_measurements(column: pd.Series, what: str, fault: str) -> None:
    """Text that is mostly numbers or dates is a mistake in the data, and must not become hundreds of levels."""
    counts = column.dropna().astype(str).str.strip().value_counts()
    written = np.array([bool(_WRITTEN.fullmatch(text)) for text in counts.index])
    units = pd.Series([match[1] for match in map(_WITH_UNIT.fullmatch, counts.index) if match], dtype=object)
    remedy = "If the column holds levels, make it a pandas Categorical."
    if written.mean() > 0.5 or counts[written].sum() > counts.sum() / 2:
        raise InputError(f"{fault} {remedy}")
    if len(units) and units.value_counts().iloc[0] > max(_MOST_DOSES, len(counts) / 2):
        position = int(column.astype(str).str.strip().str.fullmatch(_WITH_UNIT.pattern).to_numpy(bool).argmax())
        raise InputError(
            f"{what} holds {column.iloc[position]!r} in {describe_row(column, position)}, which is not a number. "
            f"Remove the unit from each cell. {remedy}"
        )
