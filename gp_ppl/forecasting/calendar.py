"""The spacing of a series, the times that follow it, and the seasons that it can show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.durations import DAYS, Duration, as_duration, is_duration
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.selection.question import Horizon, in_words

MOST_STEPS = 100_000
_DAY = pd.Timedelta(days=1)
# Each season, with the longest spacing in days that resolves it.
_SEASONS = {"daily": (1.0, 0.4), "weekly": (7.0, 2.5), "yearly": (DAYS["y"], 0.55 * DAYS["y"])}
_LEAST_CYCLES = 1.95  # two, give or take the lengths of months
_SLACK = 0.15  # of a step, by which the last date may overshoot a duration: months differ in length
_DEFAULT_STEPS = 12


@dataclass(frozen=True)
class Calendar:
    times: pd.Index  # distinct and in order: dates or numbers

    @property
    def dated(self) -> bool:
        return isinstance(self.times, pd.DatetimeIndex)

    def _length(self, difference: Setting) -> Setting:
        return difference / _DAY if self.dated else difference

    @cached_property
    def step(self) -> float:
        """The usual gap: in days, for dates."""
        return float(np.quantile(self._length(self.times[1:] - self.times[:-1]), 0.5, method="lower"))

    @cached_property
    def span(self) -> float:
        return float(self._length(self.times[-1] - self.times[0]))

    def reach(self, future: pd.Index) -> float:
        return float(self._length(future[-1] - self.times[-1]))

    def future(self, horizon: Horizon) -> pd.Index:
        if not is_duration(horizon):
            return self._next(whole_number("horizon", _DEFAULT_STEPS if horizon is None else horizon, 1, MOST_STEPS))
        if not self.dated:
            raise InputError(f"horizon is {horizon!r}, but the times are numbers, not dates. Give a number of steps.")
        days = float(as_duration(horizon)) + _SLACK * self.step  # type: ignore[arg-type]
        if days / self.step > MOST_STEPS:
            raise InputError(f"horizon is {horizon!r}, which is over {MOST_STEPS:,} steps. Give a shorter one.")
        future = self._next(int(max(1.1 * days / self.step, 0)) + 2)
        future = future[(future - self.times[-1]) / _DAY <= days]
        if future.empty:
            raise InputError(f"horizon is {horizon!r}, which reaches no date. The usual step is {in_words(self.step)}.")
        return future

    def _next(self, count: int) -> pd.Index:
        if not self.dated:
            steps = self.step * np.arange(1, count + 1)
            return pd.Index(self.times[-1] + steps.astype(self.times.dtype), name=self.times.name)
        times = self.times.as_unit("us")  # which reaches further than nanoseconds do
        try:
            if self.step < 0.9:
                gap = (times[1:] - times[:-1]).sort_values()[(len(times) - 2) // 2]
                return pd.date_range(times[-1], periods=count + 1, freq=gap, name=times.name, unit="us")[1:]
            # Days and months follow the clock on the wall, through changes of daylight saving.
            future = _next_on_the_wall(times.tz_localize(None), count).rename(times.name)
        except (OverflowError, ValueError) as error:
            raise InputError(f"{count:,} steps lead past the last date that pandas holds. Give fewer.") from error
        return future.tz_localize(times.tz, ambiguous=np.ones(count, dtype=bool), nonexistent="shift_forward")

    def seasons(self, given: Setting, reach: float) -> tuple[dict[str, float], list[str]]:
        """The periods to model, by name, and a note for each that matters but that the series is too short for."""
        wanted: dict[str, float]
        if given is None:
            wanted = {
                name: Duration(days) for name, (days, most) in _SEASONS.items() if self.dated and self.step <= most
            }
        else:
            periods = [self._period(each) for each in (given if isinstance(given, list | tuple) else [given])]
            wanted = {f"season{i + 1 if len(periods) > 1 else ''}": days for i, days in enumerate(sorted(set(periods)))}
        kept = {name: period for name, period in wanted.items() if self.span + self.step >= _LEAST_CYCLES * period}
        notes = [
            f"The series is shorter than two cycles of {in_words(period) if self.dated else f'{period:g}'}, so the "
            "model is a simpler one without that season."
            for place, (name, period) in enumerate(wanted.items())
            if name not in kept and (given is not None or not place or reach >= period / 12)
        ]
        return kept, notes

    def _period(self, season: Setting) -> float:
        period = checked_setting("seasons", season)
        if not isinstance(period, float) or (isinstance(period, Duration) and not self.dated):
            raise InputError(f'A season is {season!r}. Give a number of steps, or for dates a duration such as "1y".')
        if isinstance(period, Duration):
            return period
        months = _whole_months(self.step) if self.dated else 0
        return Duration(period * months * DAYS["mo"]) if months else period * self.step


def _whole_months(days: float) -> int:
    months = round(days / DAYS["mo"])
    return months if abs(days - months * DAYS["mo"]) <= 2.5 and days != 28 else 0


def _next_on_the_wall(times: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    last, gaps = times[-1], (times[1:] - times[:-1]).sort_values()
    gap, steps = gaps[(len(gaps) - 1) // 2], range(1, count + 1)
    months = _whole_months(gap / _DAY)
    if months and (times.day == times.days_in_month).all():
        return pd.DatetimeIndex([last + pd.offsets.MonthEnd(months * step) for step in steps])
    if months and times.day.nunique() == 1:
        return pd.DatetimeIndex([last + pd.DateOffset(months=months * step) for step in steps])
    for business in (pd.offsets.BMonthBegin, pd.offsets.BMonthEnd) if months else ():
        if all(map(business().is_on_offset, times)):
            return pd.DatetimeIndex([last + business(months * step) for step in steps])
    if months and gaps[0] != gaps[-1]:
        return pd.DatetimeIndex([last + pd.DateOffset(months=months * step) for step in steps])
    open_days: Sequence[int] = times.day_of_week.unique() if gap == _DAY and len(times) >= 15 else range(7)
    future = pd.date_range(last, periods=1 + 7 * (count // len(open_days) + 1), freq=gap, unit="us")[1:]
    return future[future.day_of_week.isin(open_days)][:count]
