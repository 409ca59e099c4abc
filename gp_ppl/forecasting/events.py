"""Holidays and other events, as a column for each that counts its days."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gp_ppl.arrays import Table
from gp_ppl.errors import InputError
from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.forecasting.schedules import on_the_wall, whole_months
from gp_ppl.inputs.frames import as_frame, typed_column

MOST_EVENTS = 100
_UNNAMED = "event"
_SUNDAY = 6
_FORMS = "Give a list of dates, a dict of them by name, or a table with a column of dates and one of names."


@dataclass(frozen=True)
class Events:
    listed: pd.DataFrame  # It has a `date` and a `name` for each day of an event.
    country: str | None

    @classmethod
    def of(cls, events: Table, holidays: str | None) -> "Events | None":
        """Check the user's arguments."""
        if holidays is not None:
            _public_holidays(holidays, range(0))
        return None if events is None and holidays is None else cls(_listed(events), holidays)

    def columns(self, past: pd.Index, future: pd.Index, calendar: Calendar, yearly: bool) -> pd.DataFrame:
        """Return a row for each past and future time, and a column for each event that falls on any of them."""
        if not calendar.dated:
            raise InputError("Events and holidays need dates, but the times are numbers. Give them as covariates.")
        wall = on_the_wall(past.append(future))
        listed = [self.listed] if len(self.listed) else []
        if self.country is not None:
            listed.append(_public_holidays(self.country, range(wall.min().year - 1, wall.max().year + 2)))
        first, stop = _days_covered(wall.normalize(), calendar)
        counts = {}
        for name, rows in pd.concat(listed or [self.listed]).groupby("name"):
            dates = pd.DatetimeIndex([_day_of(date, past) for date in rows["date"]]).unique().sort_values()
            count = dates.searchsorted(stop) - dates.searchsorted(first)
            if count.any() and not (yearly and whole_months(calendar.step) and _repeats_yearly(count, wall)):
                counts[name] = count.astype(float)
        if len(counts) > MOST_EVENTS:
            raise InputError(f"There are {len(counts):,} kinds of event, and the limit is {MOST_EVENTS}. Merge some.")
        return pd.DataFrame(counts, pd.RangeIndex(len(wall)))

    def doubts(self, past: pd.Index, future: pd.Index) -> list[str]:
        """Return a note if the table seems to stop short of the forecast, or to miss the series altogether."""
        if self.listed.empty:
            return []
        dates = pd.DatetimeIndex([_day_of(date, past) for date in self.listed["date"]]).unique().sort_values()
        start = _day_of(past.min(), past)
        end = _day_of(future[-1], past)
        if dates[-1] < start or dates[0] > end:
            return ["No event falls within the series or its forecast. Check their dates."]
        if len(dates) > 2 and dates[-1] < _day_of(future[0], past) and end - dates[-1] > (dates[1:] - dates[:-1]).max():
            return [f"The last event is on {dates[-1]:%Y-%m-%d}, so the forecast has none. List any that are to come."]
        return []


def _day_of(date: pd.Timestamp, times: pd.Index) -> pd.Timestamp:
    local = date.tz_convert(times.tz) if date.tz and times.tz else date
    return local.tz_localize(None).normalize()


def _repeats_yearly(count: np.ndarray, wall: pd.DatetimeIndex) -> bool:
    """Return whether the yearly season already holds this event, as it holds Christmas in a monthly series."""
    return bool((pd.Series(count).groupby(wall.month.to_numpy()).nunique() == 1).all())


def _days_covered(days: pd.DatetimeIndex, calendar: Calendar) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return each row's first day, and the day after its last. Month ends and weekly Sundays close their periods."""
    day = pd.Timedelta(days=1)
    if months := whole_months(calendar.step):
        starts = days - pd.to_timedelta(days.day - 1, "D")
        if (days.days_in_month - days.day <= 3).all():
            starts -= pd.DateOffset(months=months - 1)
        return starts, starts + pd.DateOffset(months=months)
    length = day * (round(calendar.step) if calendar.step >= 7 else 1)
    starts = days + day - length if (days.day_of_week == _SUNDAY).all() else days
    return starts, starts + length


def _dates_in(values: Table) -> pd.Series | None:
    column = pd.Series(values).reset_index(drop=True)
    try:
        typed = typed_column(column, "events")
    except InputError:
        return None
    return typed if typed.dtype.kind == "M" else None


def _listed(events: Table) -> pd.DataFrame:
    if events is None or (hasattr(events, "__len__") and not len(events)):
        return pd.DataFrame({"date": pd.DatetimeIndex([]), "name": []})
    if isinstance(events, str):
        raise InputError(f"events is {events!r}. {_FORMS} For a country, use holidays=.")
    if isinstance(events, Mapping):
        pairs = [(key, item) for key, items in events.items() for item in (items if np.ndim(items) else [items])]
        table = pd.DataFrame(pairs, columns=["key", "item"])
    elif (
        isinstance(getattr(events, "index", None), pd.DatetimeIndex)
        and _dates_in(pd.DataFrame(events).iloc[:, 0]) is None
    ):
        table = pd.DataFrame(events).reset_index()
    else:
        table = as_frame(events, "events").table.reset_index(drop=True)
    dated = {name: dates for name, column in table.items() if (dates := _dates_in(column)) is not None}
    if len(dated) != 1 or table.shape[1] > 2:
        raise InputError(f"events has {table.shape[1]} column(s), of which {len(dated)} hold only dates. {_FORMS}")
    ((date_column, dates),) = dated.items()
    names = table.drop(columns=date_column)
    if dates.isna().any() or names.isna().to_numpy().any():
        raise InputError("events has a row without a date or a name. Fill it in, or drop it.")
    return pd.DataFrame({"date": dates, "name": names.iloc[:, 0].astype(str) if names.shape[1] else _UNNAMED})


def _public_holidays(code: str, years: range) -> pd.DataFrame:
    if not isinstance(code, str):
        raise InputError('holidays takes the code of a country, such as "US" or "DE-BY". Give dates as events=.')
    try:
        import holidays
    except ImportError:
        raise InputError("holidays= needs the holidays package: pip install holidays. Or give events=.") from None
    country, _, region = code.upper().partition("-")
    try:
        # A fixed language keeps the names of the columns the same on every computer.
        found = holidays.country_holidays(country, region or None, years, language="en_US")
    except NotImplementedError:
        raise InputError(
            f'holidays is {code!r}, which is no known place. Give a code such as "US" or "DE-BY".'
        ) from None
    rows = [(pd.Timestamp(date), name) for date in sorted(found) for name in found.get_list(date)]
    return pd.DataFrame(rows, columns=["date", "name"])
