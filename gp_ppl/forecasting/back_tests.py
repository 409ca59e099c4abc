"""Forecasts from earlier dates, beside the seasonal naive forecast and what then happened.

Each is made at the posterior mode given the rows before it alone, which costs far less than the forecast itself.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Mask, take_columns
from gp_ppl.errors import InputError
from gp_ppl.forecasting.average import Average, mixed
from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.forecasting.fitting import CLIMB_GRADIENT
from gp_ppl.inference.choice import inference_for
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.modes import Mode, climb, covariance_root
from gp_ppl.posterior.draws import Draws
from gp_ppl.selection.question import in_words

COLUMNS = ["fold", "observed", "mean", "median", "lower", "upper", "naive"]
_FEWEST_FOLDS = 3
_MOST_FOLDS = 8
_WANTED_STEPS = 24  # Short horizons get more folds, until they cover so many steps.
_LEAST_TRAINING = 6
_WEEK = 7.0
_TIE = 1.05  # Errors within this ratio are a tie. On a random walk, nothing beats the naive forecast.


class BackTests(NamedTuple):
    table: pd.DataFrame  # It has `COLUMNS`, and is indexed by the rows of the fit's data.
    naive: str  # It says in words what the naive forecast does.
    centre: str  # It names the column that is scored.

    def errors(self) -> tuple[float, float]:
        """Return our error and the naive forecast's. A median is scored by absolute error, and a mean by squared."""
        power = 1 if self.centre == "median" else 2
        misses = self.table[[self.centre, "naive"]].sub(self.table["observed"], axis=0).abs()
        ours, naive = (misses**power).mean() ** (1 / power)
        return ours, naive

    def _comparison(self) -> str:
        ours, naive = self.errors()
        count = self.table["fold"].nunique()
        measure = "mean absolute" if self.centre == "median" else "root mean square"
        return (
            f"In {count} back-test{'s' * (count > 1)} the forecast's {measure} error was {ours:.3g}, "
            f"against {naive:.3g} for {self.naive}."
        )

    def record(self) -> str:
        """Say how they turned out."""
        table = self.table
        if table.empty:
            return "The series is too short for back-tests."
        inside = table["observed"].between(table["lower"], table["upper"]).mean()
        return f"{self._comparison()} The 95% intervals held {inside:.0%} of {len(table):,} observations."

    def doubts(self) -> list[str]:
        """Return a note if the naive forecast did better."""
        ours, naive = self.errors()
        if not ours > _TIE * naive:
            return []
        return [f"The naive forecast did better. {self._comparison()} Look at the report before you rely on it."]


def seasonal_naive(times: Floats, values: Floats, ahead: Floats, period: float, step: float) -> Floats:
    """Return the latest value at the same point of the cycle, or with a `period` of 0 the latest of all."""
    distinct, places = np.unique(times, return_inverse=True)
    means = np.bincount(places, values) / np.bincount(places)
    if not period:
        return np.full(len(ahead), means[-1])
    wanted = ahead - period * np.maximum(np.ceil((ahead - distinct[-1] - step / 2) / period), 1)
    return means[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted)]


def _naive_period(seasons: Mapping[str, float]) -> float:
    """A week holds the daily cycle too, and is fresher than a year."""
    return _WEEK if "weekly" in seasons else min(seasons.values(), default=0.0)


def _folds(time: Floats, reach: float, step: float, period: float) -> Iterator[tuple[Mask, Mask]]:
    """Yield training and test rows, the latest first. Each fold trains on at least half the record and one cycle."""
    span = float(np.ptp(time))
    length = max(min(reach, span / 3), step)
    for fold in range(int(np.clip(math.ceil(_WANTED_STEPS * step / length), _FEWEST_FOLDS, _MOST_FOLDS))):
        # Half a step keeps the edges clear of the dates, although months differ in length.
        origin = time.max() - (fold + 1) * length + step / 2
        train = time <= origin
        test = ~train & (time <= origin + length)
        if origin - time.min() < max(span / 2, period) or train.sum() < _LEAST_TRAINING:
            return
        if test.any():
            yield train, test


def _at_mode(draws: Draws, train: Mask) -> Draws:
    """Return the fit to the training rows alone, as one draw at its posterior mode."""
    specification = draws.specification
    if draws.marginal_solver is None:
        earlier = specification.on(specification.data.subset(train))
        return inference_for(earlier, None).optimise("map", 0, draws.run.seed, progress=False)
    regression = specification.regression()
    prior = regression.prior
    solver = draws.solvers[0].on(draws.solvers[0].observations.subset(train))
    points = prior.unconstrain(draws.flat(0))
    start = Mode(points.mean(axis=0), covariance_root(np.atleast_2d(np.cov(points.T))))
    theta = prior.theta(climb(regression.density(solver), start, CLIMB_GRADIENT).z)
    return replace(draws, solvers=[solver], thetas=[theta[None, None], np.empty((1, 1, 0))], statistics={})


def back_test(average: Average, calendar: Calendar, seasons: Mapping[str, float], reach: float) -> BackTests:
    specification = average.posteriors[0].specification
    data = specification.data
    time = data.x[0]
    period = _naive_period(seasons)
    tables: list[pd.DataFrame] = []
    for train, test in _folds(time, reach, calendar.step, period):
        try:
            with single_blas_thread():
                earlier = [_at_mode(fit.draws, train) for fit in average.posteriors]
        except InputError:  # The early rows cannot be fitted by themselves, as where all are zero.
            break
        per_row = specification.observation.per_row[test]
        x = take_columns(data.x, test)
        parts = [draws.predictive.outcomes(x, per_row, np.zeros(1, dtype=int)) for draws in earlier]
        mean, _, lower, upper, median = mixed(parts, average.weights.values()).summary(0.95, median=True).T
        naive = seasonal_naive(time[train], data.y[train], time[test], period, calendar.step)
        columns = [len(tables), data.y[test], mean, median, lower, upper, naive]
        tables.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), data.rows[test]))
    table = pd.concat(tables) if tables else pd.DataFrame(columns=COLUMNS, index=pd.Index([], dtype=int), dtype=float)
    table["fold"] = len(tables) - 1 - table["fold"]
    cycle = in_words(period) if calendar.dated else f"{period:g}"
    naive_words = f"repeating the last cycle of {cycle}" if period else "repeating the last value"
    # Where most values are zero so is the median, and only the mean says anything.
    return BackTests(table.sort_index(), naive_words, "median" if np.median(data.y) else "mean")
