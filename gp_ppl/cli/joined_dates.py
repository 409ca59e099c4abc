"""One date from several columns, as in --x year+month+day."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError
from gp_ppl.tables.dates import CENTURY_PIVOT, TWO_DIGIT_YEARS, clock_seconds, month_number
from gp_ppl.tables.table import Table

_MONTH_NAME = re.compile(r"m|mm|mn|mo|mon|mth|month.*|monat|mes|mois", re.IGNORECASE)
_DAY_NAME = re.compile(r"d|dy|ddd?|doy|jd|.*day.*|julian.*|tag|jour|d[ií]a", re.IGNORECASE)
_OTHER_PERIOD = re.compile(r"q|qtr|quarter|wk|week.*|season", re.IGNORECASE)
# For each part, its least value and the least that is too large. Hour 24 is the midnight that ends a day.
_RANGES = {
    "year": (0, 10_000),
    "month": (1, 13),
    "day": (1, 32),
    "doy": (1, 367),
    "hour": (0, 24.001),
    "minute": (0, 60),
    "second": (0, 61),
}
_SECONDS = {"day": 86_400, "doy": 86_400, "hour": 3600, "minute": 60, "second": 1}
_TIME = ["hour", "minute", "second"]
_ORDER = "Join columns in the order year+month+day+hour+minute+second, year+day of year+hour, or date+time."


class Part(NamedTuple):
    label: str
    name: str  # by which the column can be found in another file
    role: str  # "month" or "doy" if the user says so, else empty


def date_parts(table: Table, name: str) -> list[Part]:
    """The columns that a name joins. Empty if it is the name of one column."""
    if "+" not in name or table.has(name):
        return []
    pieces = (re.split(r":(month|doy)$", piece) for piece in name.split("+"))
    return [
        Part(label := table.find(text), text if table.has(text) else label, "".join(role)) for text, *role in pieces
    ]


def join_date(table: Table, parts: list[Part]) -> pd.Series:
    """The dates, missing where a part is. Their name joins the same columns again, for `gp-ppl predict`."""
    name = "+".join(f"{name}:{role}" if role else name for _, name, role in parts)
    typed = table.typed([part.label for part in parts], refuse_strays=True)
    columns = [typed[part.label] for part in parts]
    roles = _roles(parts, columns)
    if len(parts) > len(roles):
        raise InputError(f"{name} has too many parts for a date. {_ORDER}")
    labelled = dict(zip(roles, zip(parts, columns, strict=True), strict=False))
    numbers = {
        role: _numbers(table, part.label, column, role) for role, (part, column) in labelled.items() if role != "date"
    }
    dates = columns[0] if "date" in roles else _days(table, numbers)
    seconds = sum((numbers[role] * _SECONDS[role] for role in _TIME if role in numbers), np.zeros(len(dates)))
    return (dates + _duration(seconds)).rename(name)


def _roles(parts: list[Part], columns: list[pd.Series]) -> list[str]:
    if columns[0].dtype.kind == "M":
        return ["date", *_TIME]
    year = parts[0].name
    label, _, role = parts[1]
    if not role and _OTHER_PERIOD.fullmatch(label):
        raise InputError(f"Column {label!r} is neither the month nor the day of the year. {_ORDER}")
    if not role and (_MONTH_NAME.fullmatch(label) or columns[1].dtype.kind not in "iuf"):
        role = "month"
    elif not role and (_DAY_NAME.fullmatch(label) or columns[1].max() > _RANGES["day"][1]):
        role = "doy"
    elif not role and columns[1].max() != 12:
        raise InputError(
            f"Column {label!r} may hold the month or the day of the year. "
            f"Write {year}+{label}:month for the first, or {year}+{label}:doy for the second."
        )
    return ["year", "doy", *_TIME] if role == "doy" else ["year", "month", "day", *_TIME]


def _numbers(table: Table, label: str, column: pd.Series, role: str) -> np.ndarray:
    """One part as numbers, each within its range."""
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(float, na_value=np.nan)
    else:
        spellings = {cell: _from_text(str(cell), role) for cell in column.dropna().unique()}
        numbers = column.map(spellings).to_numpy(float, na_value=np.nan)
    if role == "hour" and (numbers >= 100).any():  # Loggers write half past one as 130.
        table.notes.append(f"Column {label!r} was read as hours and minutes, so that 130 is 01:30.")
        numbers = np.where(numbers % 100 < 60, numbers // 100 + numbers % 100 / 60, numbers * np.inf)
    least, beyond = _RANGES[role]
    is_wrong = (numbers < least) | (numbers >= beyond)
    if role in ("year", "month"):
        is_wrong |= np.floor(numbers) < numbers
    if is_wrong.any():
        row = int(is_wrong.argmax())
        part = "day of the year" if role == "doy" else role
        raise InputError(f"In column {label!r}, {table.place(row)}, {column[row]} cannot be the {part}. {_ORDER}")
    if role == "year" and (numbers < 100).any():
        table.notes.append(f"In column {label!r}, {TWO_DIGIT_YEARS}.")
        return numbers + np.select([numbers < CENTURY_PIVOT, numbers < 100], [2000, 1900], 0)
    return numbers


def _from_text(cell: str, role: str) -> float:
    """The name of a month, or a time of day in hours. Anything else is out of range."""
    if role == "hour" and re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell):
        return clock_seconds(cell) / _SECONDS["hour"]
    return (role == "month" and month_number(cell)) or -1


def _days(table: Table, numbers: dict[str, np.ndarray]) -> pd.Series:
    months = (12 * (numbers["year"] - 1970) + numbers.get("month", 1) - 1).astype("datetime64[M]")
    day = numbers.get("day", numbers.get("doy", np.ones(len(months))))
    dates = months + _duration((day - 1) * _SECONDS["day"])
    # The 30th of February, or day 366 of a common year, would run over into the next.
    overruns = dates >= months + np.timedelta64(12 if "doy" in numbers else 1, "M")
    if overruns.any():
        row = int(overruns.argmax())
        period = months[row].astype("datetime64[Y]") if "doy" in numbers else months[row]
        raise InputError(f"In {table.place(row)}, {period} has no day {day[row]:g}. Correct the date. {_ORDER}")
    return pd.Series(dates)


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")
