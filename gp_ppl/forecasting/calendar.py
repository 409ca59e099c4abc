"""The spacing of a series, the times that follow it, and the seasons that it can show."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, whole_number
from gp_ppl.forecasting.schedules import Schedule, on_the_wall, schedule_of, whole_months
from gp_ppl.inputs.durations import DAYS, Duration, as_duration, is_duration
from gp_ppl.inputs.frames import typed_column
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.selection.question import in_words

Ahead: TypeAlias = Table  # A number of steps, a duration, or the times themselves.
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

    def steps_in(self, period: float) -> int:
        """Return how many steps a period holds on average. A week holds five business days."""
        return round(period * (len(self.times) - 1) / self.span)

    def reach(self, future: pd.Index) -> float:
        return float(self._length(future[-1] - self.times[-1]))

    @cached_property
    def _schedule(self) -> Schedule:
        return schedule_of(self.times)

    def future(self, horizon: Ahead) -> pd.Index:
        """Return the times to forecast: those that are given, or those that continue the pattern of the past."""
        if np.ndim(horizon):
            return self._checked(horizon)
        if not is_duration(horizon):
            return self._next(whole_number("horizon", _DEFAULT_STEPS if horizon is None else horizon, 1, MOST_STEPS))
        if not self.dated:
            raise InputError(f"horizon is {horizon!r}, but the times are numbers, not dates. Give a number of steps.")
        days = float(as_duration(horizon)) + _SLACK * self.step
        if days / self.step > MOST_STEPS:
            raise InputError(f"horizon is {horizon!r}, which is over {MOST_STEPS:,} steps. Give a shorter one.")
        future = self._next(int(max(1.1 * days / self.step, 0)) + 2)
        while self.reach(future) <= days:  # The steps to come are shorter than the usual one.
            future = self._next(2 * len(future))
        future = future[(future - self.times[-1]) / _DAY <= days]
        if future.empty:
            raise InputError(f"horizon is {horizon!r}, which reaches no date. The usual step is {in_words(self.step)}.")
        return future

    def doubts(self, horizon: Ahead) -> list[str]:
        """Return a note if the future dates had to be guessed."""
        if np.ndim(horizon) or not self.dated or self._schedule.is_found:
            return []
        return [
            f"The dates follow no pattern that could be continued, so the forecast is for steps of about "
            f"{in_words(self.step)}. Give the dates that you want as the horizon."
        ]

    def _checked(self, given: Table) -> pd.Index:
        if np.ndim(given) != 1 or not 1 <= len(given) <= MOST_STEPS:
            raise InputError(f"horizon must be a number of steps, a duration, or a list of 1 to {MOST_STEPS:,} times.")
        column = pd.Series(given)
        future = pd.Index(column if column.dtype.kind == "i" else typed_column(column, "horizon"))
        if future.hasnans or future.dtype.kind not in ("M" if self.dated else "if"):
            raise InputError(f"horizon must hold {'dates' if self.dated else 'numbers'}, with none missing.")
        if self.dated:
            future = in_zone(future, self.times.tz)
            if future.hasnans:
                raise InputError("horizon holds a time that a change of clocks skips or repeats. Give it a time zone.")
        if future.min() <= self.times[-1]:
            raise InputError(
                f"horizon holds {future.min()}, but the series runs to {self.times[-1]}. Give later times, "
                "or use the fit's predict for earlier ones."
            )
        return future.unique().sort_values().rename(self.times.name)

    def _next(self, count: int) -> pd.Index:
        if not self.dated:
            steps = self.step * np.arange(1, count + 1)
            return pd.Index(self.times[-1] + steps.astype(self.times.dtype), name=self.times.name)
        try:
            future = self._schedule.following(count).rename(self.times.name)
        except (OverflowError, ValueError) as error:
            raise InputError(f"{count:,} steps lead past the last date that pandas holds. Give fewer.") from error
        try:
            return future.as_unit(self.times.unit)
        except pd.errors.OutOfBoundsDatetime:  # Nanoseconds end in 2262.
            return future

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
        months = whole_months(self.step) if self.dated else 0
        if months:
            return Duration(period * months * DAYS["mo"])
        if not self.dated or not period.is_integer() or period > len(self.times):
            return period * self.step
        # Five steps of business days make a week, and 24 of a twice-monthly series a year.
        steps = int(period)
        future = on_the_wall(self._next(3 * steps))
        days = float(np.median((future[steps:] - future[:-steps]) / _DAY))
        return Duration(DAYS["y"] if 365 <= days <= 366 and self.step > 7 else days)


def in_zone(dates: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Return dates in the zone of a series. If only one of the two has a zone, the clock on the wall is kept."""
    if (dates.tz is None) != (zone is None):
        return dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return dates if zone is None else dates.tz_convert(zone)
