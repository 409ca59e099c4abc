"""Levels in a row, such as years, of which each resembles the one before."""

import re

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.columns import Column, places_among
from gp_ppl.inputs.durations import Duration
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor, Pairs, Pullback, Wording
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.priors.prior import Prior

_OFF_STEP = 0.1  # of a step. The first days of months lie up to 0.08 from an even grid.


class AR1(Kernel):
    """amplitude² `correlation`^k for levels that are k steps apart. Times a map, it lets that change over the years.

    Numbers and dates keep their gaps, so a year without data counts as a step, and later years can be predicted. A time
    between two steps counts as the nearer. Text is taken in the order of its categories.

    Parameters
    ----------
    columns : str or int, optional
        The column of levels. It may be left out if X has one column of text or categories.
    correlation : float or Prior, optional
        Of neighbouring steps. By default it is uniform from −1 to 1.
    step : float or duration, optional
        By default, the longest that puts every level on a step.
    amplitude : float, Prior or None
        The sd at any one step. None takes the default prior, and a number fixes it.
    variance, name, by
        As in `Kernel`.

    Examples
    --------
    >>> gp.Matern32(columns=["x", "y"]) * gp.AR1(columns="year")
    matern32(columns=[x, y]) * ar1(columns=year)
    """

    keyword = "ar1"
    reads_levels = True
    hyperparameters = {"correlation": Prior("Uniform", lower=-1.0, upper=1.0)}

    def __init__(
        self,
        columns: ColumnChoice = None,
        *,
        correlation: Setting = None,
        step: Setting = None,
        amplitude: Setting = None,
        variance: Setting = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(
            amplitude=amplitude, variance=variance, columns=columns, name=name, by=by, correlation=correlation
        )
        if self.columns is not None and len(self.columns) > 1:
            raise InputError("ar1 runs along one column. For a series in each group, name the groups in by=.")
        self.settings["step"] = checked_setting("step", step)
        if not isinstance(self.settings["step"], float | None):
            raise InputError(f"step is {step!r}. Give one number, or a duration.")

    def expand(self, context: Context) -> Products:
        name = "correlation"
        slot = context.declared(name, self.settings[name], self.hyperparameters[name], self.support_of(name))
        assert isinstance(slot, int)
        column = context.inputs.columns[context.columns[0]]
        return {"": (BetweenSteps(context, slot, _step_of(column, self.settings["step"])),)}


class BetweenSteps(Factor):
    on_levels = unit_diagonal = True
    smoothness = np.inf

    def __init__(self, context: Context, slot: int, step: float) -> None:
        (column,) = context.columns
        super().__init__((column,), (column,), "ar1")
        self.shapes = self.real = (slot,)
        self._step = step
        self._codes = context.centred_codes(column)
        self._is_text = context.inputs.columns[column].kind == "text"

    def lags(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """Return the number of steps between points, and whether that is known. New text has no place in the order."""
        left, right = (side[0] for side in pairs.sides())
        here, there = (np.round((side - self._codes[0]) / self._step) for side in (left, right))
        lags = np.abs(here - there)
        if not self._is_text:
            return lags, np.ones((), dtype=bool)
        is_seen = [places_among(self._codes, side) < len(self._codes) for side in (left, right)]
        return lags, (is_seen[0] & is_seen[1]) | (lags == 0)

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        lags, is_known = self.lags(pairs)
        correlation = theta[self.shapes[0]]

        def pullback(weight: Floats, gradient: Floats) -> None:
            gradient[self.shapes[0]] += np.vdot(weight, is_known * lags * _powers(correlation, np.maximum(lags - 1, 0)))

        return is_known * _powers(correlation, lags), pullback

    def phrase(self, theta: Floats, wording: Wording) -> str:
        start = "" if wording.follows else "an offset "
        distance = "one step" if self._is_text else f"{wording.distances(self.columns, np.array([self._step]), 3)}"
        return (
            f"{start}for each {wording.inputs(self.columns)} (correlation {theta[self.shapes[0]]:.2f} over {distance})"
        )


def _powers(base: float, exponents: Floats) -> Floats:
    """Raise to whole powers. They are usually few, and a table of them is then many times quicker."""
    highest = exponents.max(initial=0)
    return (base ** np.arange(highest + 1))[exponents.astype(np.intp)] if highest < exponents.size else base**exponents


def _step_of(column: Column, stated: float | None) -> float:
    """Return the length of a step, after checking that every level lies on one."""
    if stated is not None and (column.kind == "text" or (isinstance(stated, Duration) and not column.in_days)):
        raise InputError(f"step is {stated!r}, but column {column.name!r} holds {column.kind}. Drop step.")
    if column.kind == "text":
        _warn_of_alphabetical_order(column)
        return 1.0
    distances = np.array(column.codes) - column.codes[0]
    gaps = np.diff(distances)
    if not len(gaps):
        raise InputError(f"Column {column.name!r} has one level, so it has no steps for ar1. Drop the term.")
    is_whole = np.array_equal(gaps, np.round(gaps))
    whole_step = [float(np.gcd.reduce(gaps.astype(np.int64)))] if is_whole and gaps.max() < 2**53 else []
    # Months and years differ in length, so for dates their average comes first.
    options = [_average_step(gaps), *whole_step] if column.in_days else whole_step or [_average_step(gaps)]
    for step in options if stated is None else [stated]:
        steps = distances / step
        if np.abs(steps - np.round(steps)).max() <= _OFF_STEP and np.diff(np.round(steps)).all():
            return float(step)
    raise InputError(
        f"The levels of {column.name!r} do not lie on even steps{f' of {stated!r}' if stated else ''}, as ar1 needs. "
        "Give a shorter step, or use matern12, which is the same process at any spacing."
    )


def _average_step(gaps: Floats) -> float:
    single = gaps[np.round(gaps / gaps.min()) == 1].mean()
    return float(gaps.sum() / np.round(gaps / single).sum())


def _warn_of_alphabetical_order(column: Column) -> None:
    """Names that differ only in digits of equal length sort rightly. Others may not have been put in order."""
    names = list(map(str, column.levels))
    if len(names) > 2 and names == sorted(names) and len({re.sub(r"\d", "0", name) for name in names}) > 1:
        warn(
            f"ar1 takes the levels of {column.name!r} in alphabetical order: {', '.join(names[:4])}"
            f"{', ...' * (len(names) > 4)}. If that is wrong, give numbers, or a pandas Categorical in their order."
        )
