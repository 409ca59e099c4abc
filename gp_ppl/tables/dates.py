"""Columns of text as dates and times."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.tables.notes import CellError, OddCell, Remark
from gp_ppl.tables.numbers import cast_or_none

# English, German, French and Spanish. Any start of three letters or more names the month.
_MONTH_NAMES = [
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
]
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_YEAR = r"(?P<year>\d{4})"
_SHORT_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY_PATTERNS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{pattern}")
    for pattern in [
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_YEAR}[-/m](?P<month>\d\d?)",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}年(?P<month>\d\d?)月(?:{_DAY}日)?",
        rf"(?P<day>\d\d?)(?P<mark>[-/.])(?P<swappable>\d\d?)(?P=mark){_SHORT_YEAR}",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_SHORT_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_SHORT_YEAR}",
        rf"{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}-(?P<year>\d\d)",
        rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]{_YEAR}",
    ]
]
# Shared by Python and Arrow.
_STAMP = (
    r"(?i)^(?P<day>.*?)(?:(?:T|,?[ \xa0]+)(?P<clock>\d\d?:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d{1,9}))?"
    "[ \xa0\u202f]?"
    r"(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?$"
)
CENTURY_PIVOT = 69  # POSIX: 69 to 99 are in the 1900s.
TWO_DIGIT_YEARS = f"two-digit years were read as {1900 + CENTURY_PIVOT} to {1999 + CENTURY_PIVOT}"
ISO_TYPES = (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns"))


class _Day(NamedTuple):
    year: int
    month: int
    day: int
    swappable: bool
    short_year: bool

    def date(self, dayfirst: bool) -> datetime.date | None:
        month, day = (self.day, self.month) if self.swappable and not dayfirst else (self.month, self.day)
        try:
            return datetime.date(self.year, month, day)
        except ValueError:
            return None


def is_date(cell: str) -> bool:
    stamp = re.match(_STAMP, cell) if len(cell) < 70 else None
    return stamp is not None and _read_day(stamp["day"]) is not None


def month_number(name: str) -> int | None:
    """1 for "Jan" or "janvier", and so on."""
    return _MONTHS.get(name.lower().removesuffix("."))


def to_dates(cells: pa.Array, dayfirst: bool | None, remarks: list[Remark]) -> pd.Series:
    """Datetimes, in UTC if the cells name zones. Raises `OddCell` unless every cell is a date."""
    filled = cells.drop_null()
    if not is_date(filled[0].as_py()):
        raise OddCell(filled[0].as_py())
    for iso_type in ISO_TYPES:
        if (moments := cast_or_none(cells, iso_type)) is not None:
            return moments.to_pandas()
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    stamps = pc.extract_regex(filled, _STAMP)
    if stamps.null_count:
        raise OddCell(filled.filter(stamps.is_null())[0].as_py())
    # Days, clock times and zones repeat, so each distinct one is read only once.
    days, clocks, zones = (stamps.field(part).dictionary_encode() for part in ("day", "clock", "zone"))
    dates = _read_days(days.dictionary.to_pylist(), dayfirst, remarks)
    times = np.array([clock_seconds(clock) for clock in clocks.dictionary.to_pylist()])[clocks.indices]
    if (times < 0).any():
        raise OddCell(filled[times.argmin()].as_py())
    half = pc.utf8_lower(stamps.field("half")).to_numpy(zero_copy_only=False)
    times = np.where(half == "", times, times % 43_200 + 43_200 * (half == "pm"))
    zone_names = zones.dictionary.to_pylist()
    if any(zone_names) and not all(zone_names):
        unlike = filled[pc.index(zones.indices, zone_names.index("") or 1).as_py()].as_py()
        raise CellError("some times have a time zone and others have none. Give all of them one, or none.", unlike)
    times -= np.array([_zone_seconds(zone) for zone in zone_names])[zones.indices]
    nanoseconds = pc.utf8_rpad(stamps.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()
    moments = np.full(len(cells), np.datetime64("NaT", "us"))
    moments[present] = dates[days.indices] + (times * 10**6 + nanoseconds // 1000).astype("timedelta64[us]")
    series = pd.Series(moments)
    return series.dt.tz_localize("UTC") if any(zone_names) else series


def _read_day(text: str) -> _Day | None:
    text = " ".join(text.lower().split())
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DAY_PATTERNS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "name" in parts:
        month = month_number(parts["name"])
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    else:
        month = int(parts.get("month") or parts["swappable"])
    year = int(parts["year"])
    short_year = len(parts["year"]) == 2
    if short_year:
        year += 1900 if year >= CENTURY_PIVOT else 2000
    return _Day(year, month, int(parts.get("day") or 1), "swappable" in parts, short_year) if month else None


def _read_days(texts: list[str], dayfirst: bool | None, remarks: list[Remark]) -> np.ndarray:
    days = []
    for text in texts:
        if (day := _read_day(text)) is None or not (day.date(True) or day.date(False)):
            raise OddCell(text)
        days.append(day)
    if {1900 + CENTURY_PIVOT, 1999 + CENTURY_PIVOT} <= {day.year for day in days if day.short_year}:
        raise CellError(f"the century of dates such as {texts[0]!r} is unclear. Write four-digit years.", texts[0])
    readings = {order: [day.date(order) for day in days] for order in (True, False)}
    possible = [order for order, dates in readings.items() if all(dates) and dayfirst in (None, order)]
    if not possible:
        if dayfirst is None:
            first, second = (texts[dates.index(None)] for dates in readings.values())
            raise CellError(
                f"{first!r} has the month first and {second!r} the day. Write all in one order.",
                max(first, second, key=texts.index),
            )
        impossible = texts[readings[dayfirst].index(None)]
        raise CellError(
            f"{impossible!r} is not a date with the "
            f"{'day' if dayfirst else 'month'} first. Check dayfirst= (--dayfirst or --monthfirst).",
            impossible,
        )
    if len(possible) == 2 and readings[True] != readings[False]:
        example = next(text for text, day in zip(texts, days, strict=True) if day.date(True) != day.date(False))
        raise CellError(
            f"{example!r} may have the day or the month first. "
            "Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst).",
            example,
        )
    if dayfirst is None and possible[0] and all(map(_could_begin_with_year, texts)):
        raise CellError(
            f"{texts[0]!r} may have the day or the year first. "
            "Pass dayfirst=True (--dayfirst), or write four-digit years.",
            texts[0],
        )
    if short := next((text for text, day in zip(texts, days, strict=True) if day.short_year), None):
        remarks.append(Remark(TWO_DIGIT_YEARS, short))
    return np.array(readings[possible[0]], dtype="datetime64[D]")


def _could_begin_with_year(text: str) -> bool:
    return re.fullmatch(r"\d\d[-/]\d\d[-/](0[1-9]|[12]\d|3[01])", text) is not None


def clock_seconds(clock: str) -> int:
    """Seconds since midnight; negative for an impossible time."""
    hours, minutes, seconds, *_ = (int(part or 0) for part in f"{clock}::".split(":"))
    total = 3600 * hours + 60 * minutes + seconds
    return total if minutes < 60 and seconds <= 60 and total <= 86_400 else -1


def _zone_seconds(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if "-" in zone else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
