"""The model behind `gp.forecast`: a line, a damped trend, a wandering level, drifting seasons and short departures.

As in Corani, Benavoli and Zaffalon (2021), firm log-normal priors, relative to the spread of the series, let one model
serve short series with no search. They were set on the series that `benchmarks/series.py` leaves out.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.inputs.durations import DAYS
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.families.categorical import Categorical
from gp_ppl.kernels.families.features import Linear
from gp_ppl.kernels.families.indicators import Indicators
from gp_ppl.kernels.families.matern import Matern12, Matern32
from gp_ppl.kernels.families.periodic import Periodic
from gp_ppl.kernels.families.seasonal import Seasonal
from gp_ppl.kernels.mean_terms import MEAN, MOST_FIXED_LEVELS
from gp_ppl.priors.prior import Prior

EVENTS = "events"
LINE = "line"
# Each pair is the median of an sd, as a share of the series' own, and the sd of its log.
_TREND = (0.4, 1.2)
_LEVEL = (0.55, 1.0)
_LOCAL = (0.1, 1.0)
_SEASON = (0.18, 1.5)
_DRIFT = (0.05, 1.0)
_NOISE = (0.14, 1.35)
# The other hyperparameters have pairs of the same kind.
_ROUGHNESS = (1.1, 0.6)
_MEMORY_CYCLES = (80.0, 1.2)
_SHAPE = (0.7, 0.6)
_LOCAL_STEPS = (4.0, 1.0)
_COURSE_LOG_SD = 0.7

_SLOPE = 0.6  # This is the sd of the line's change across one sd of the times, as a share of the series' own.
_COURSE_DAYS = 5 * DAYS["y"]  # A trend keeps its course for about a business cycle,
_COURSE_STEPS = 8  # and for at least so many steps.
_LEVEL_COURSES = 4  # The level takes so many times longer to return, and so is nearly a random walk.
_DRIFTING_HARMONICS = 6  # All seasons share these. They give twelve months any shape, and each costs two states.
_DRIFT_CYCLES = 10
# The shape of a year of days is no finer than about a fortnight. Single days are left to events, since a long record
# would otherwise spend hundreds of harmonics on them.
_YEAR_SHAPE = Prior("Uniform", lower=0.25, upper=1.5)
_RATE_SLOPE = 0.5  # Behind a log link a line is exponential growth, so its prior is narrower by this factor.
_MOST_RATE_SPREAD = 0.7  # The logs of counts spread further than this by noise, which says nothing of their rate.


@dataclass(frozen=True)
class _Sizes:
    spread: float
    linked: bool

    @property
    def ahead(self) -> float:
        """The spread for terms that carry on into the forecast with nothing to hold them."""
        return min(self.spread, _MOST_RATE_SPREAD) if self.linked else self.spread

    def prior(self, setting: tuple[float, float], spread: float) -> Prior:
        """Behind a log link, a log-normal amplitude would make the forecast's mean infinite."""
        median, log_sd = setting
        if self.linked:
            return Prior("HalfNormal", sigma=float(f"{median * math.exp(log_sd / 2) * spread:.9g}"))
        return _around(median, log_sd, spread)

    def trend(self, setting: tuple[float, float]) -> Prior:
        return self.prior(setting, self.ahead)

    def season(self, setting: tuple[float, float]) -> Prior:
        return self.prior(setting, self.spread)


@dataclass(frozen=True)
class Structure:
    """X holds the times, then any covariates and `events`. `future` holds the same columns for the forecast."""

    X: pd.DataFrame
    future: pd.DataFrame
    calendar: Calendar
    seasons: Mapping[str, float]
    events: Sequence[str]

    def kernel(self, spread: float, linked: bool) -> Kernel:
        """Return the sum of terms. `spread` is the sd of the series on the scale of the GP."""
        sizes = _Sizes(spread, linked)
        terms = [*self._trend(sizes), *self._seasons(sizes)]
        terms += self._covariates(sizes, {MEAN, EVENTS, *(str(term.name) for term in terms)})
        if self.events:
            terms.append(Linear(spread, center=0, columns=list(self.events), name=EVENTS))
        return sum(terms[1:], terms[0])

    @property
    def _time(self) -> str | None:
        return None if self.X.shape[1] == 1 else self.X.columns[0]

    def _trend(self, sizes: _Sizes) -> list[Kernel]:
        calendar = self.calendar
        course = min(_COURSE_DAYS, calendar.span) if calendar.dated else calendar.span / 2
        course = max(course, _COURSE_STEPS * calendar.step)
        per_time = (_RATE_SLOPE if sizes.linked else 1.0) * math.sqrt(12) / calendar.span
        # Months and longer steps have the reaches that were tuned for them. Others have to tell their own.
        is_tuned = calendar.dated and calendar.step >= 28
        trend_reach = course if is_tuned else _around(course, _COURSE_LOG_SD)
        local_reach = _LOCAL_STEPS[0] * calendar.step if is_tuned else _around(*_LOCAL_STEPS, calendar.step)
        return [
            Linear(_SLOPE * sizes.ahead * per_time, columns=self._time, name=LINE),
            Matern32(trend_reach, sizes.trend(_TREND), columns=self._time, name="trend"),
            Matern12(_LEVEL_COURSES * course, sizes.trend(_LEVEL), columns=self._time, name="level"),
            Matern12(local_reach, sizes.trend(_LOCAL), columns=self._time, name="local"),
        ]

    def _seasons(self, sizes: _Sizes) -> Iterator[Kernel]:
        """A season with too many harmonics for the filter repeats exactly, beside a drift in its first few."""
        left = _DRIFTING_HARMONICS
        for name, period in self.seasons.items():
            resolved = max(round(period / self.calendar.step) // 2, 1)
            harmonics = min(resolved, left)
            left -= harmonics
            if harmonics == resolved:
                yield Seasonal(
                    period,
                    harmonics,
                    amplitude=sizes.season(_SEASON),
                    memory=_around(*_MEMORY_CYCLES),
                    roughness=_around(*_ROUGHNESS) if harmonics > 1 else _ROUGHNESS[0],
                    columns=self._time,
                    name=name,
                )
                continue
            yield Periodic(self._shape(period), sizes.season(_SEASON), period=period, columns=self._time, name=name)
            if harmonics:
                yield Seasonal(
                    period,
                    harmonics,
                    amplitude=sizes.season(_DRIFT),
                    memory=_DRIFT_CYCLES,
                    roughness=_ROUGHNESS[0],
                    columns=self._time,
                    name=f"{name}_drift",
                )

    def _shape(self, period: float) -> Prior:
        """A week of hours has to be as fine as its days, whose shape differs at weekends."""
        calendar = self.calendar
        if calendar.dated and period >= 365 and calendar.step < 7:
            return _YEAR_SHAPE
        holds_days = calendar.dated and period == 7 and 1 in self.seasons.values()
        return _around(*_SHAPE, 1 / 7 if holds_days else 1.0)

    def _covariates(self, sizes: _Sizes, taken: set[str]) -> Iterator[Kernel]:
        for place, (name, values) in enumerate(self.X.iloc[:, 1:].drop(columns=self.events).items()):
            label = f"covariate{place + 1}" if "/" in name or name in taken else name
            if values.dtype.kind not in "biuf":
                family = Indicators if values.nunique() <= MOST_FIXED_LEVELS else Categorical
                yield family(amplitude=sizes.spread, columns=name, name=label)
            elif values.nunique() > 1:
                yield Linear(2 * sizes.spread / float(np.std(values.astype(float))), columns=name, name=label)
            elif change := _largest_change(values, self.future[name]):
                yield Linear(sizes.spread / change, columns=name, name=label)

    def doubts(self) -> list[str]:
        """Return a note for each column that takes a value ahead of which the past says nothing."""
        notes = []
        for name, values in self.X.iloc[:, 1:].items():
            if values.dtype.kind not in "biuf":
                new = sorted(set(self.future[name].dropna().astype(str)) - set(values.astype(str)))
                cause = f"{name} is {new[0]!r} in the forecast, and never was before" if new else ""
            elif values.nunique() == 1 and _largest_change(values, self.future[name]):
                changes = "falls in the forecast" if name in self.events else "changes in the forecast"
                cause = f"{name} {changes}, and never did before"
            else:
                continue
            if cause:
                notes.append(f"{cause}. Its effect is unknown, so it only widens the interval.")
        return notes


def _largest_change(past: pd.Series, future: pd.Series) -> float:
    return float((pd.to_numeric(future, errors="coerce").astype(float) - float(past.iloc[0])).abs().fillna(0).max())


def _around(median: float, log_sd: float, unit: float = 1.0) -> Prior:
    return Prior("LogNormal", mu=round(math.log(median * unit), 9), sigma=log_sd)


def noise_prior(spread: float) -> Prior:
    return _around(*_NOISE, spread)
