"""Predictions at very many points along one input, from predictions at some of them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.kernels.factors import ABSENT, DotProduct, SameLevel
from gp_ppl.kernels.stationary import Radial
from gp_ppl.posterior import effects
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.requests import Request

_FEWEST_POINTS = 8_000  # Below this, little would be saved.
_FIRST_KNOTS = 512
_TOLERANCE_SDS = 0.005  # a tenth of the Monte Carlo error that a prediction may have


def interpolated_table(draws: Draws, request: Request, table_of: Callable[[Request], pd.DataFrame]) -> pd.DataFrame:
    """Return `table_of(request)`. Where the points lie close on one line, most rows are interpolated.

    Each gap between knots is tested at its middle point, and split until a straight line is close enough.
    """
    column = _only_varying_column(draws, request)
    if column is None:
        return table_of(request)
    line, first, places = np.unique(request.x[column], return_index=True, return_inverse=True)
    knots = _first_knots(draws, column, line)
    table = table_of(request.within(first[knots]))
    sd = table.columns.get_loc("sd")
    rows = np.full((len(line), table.shape[1]), np.nan)
    rows[knots] = table.to_numpy()
    left = knots[:-1]
    right = knots[1:]
    while (has_inside := right - left > 1).any():
        left = left[has_inside]
        right = right[has_inside]
        middle = np.clip(np.searchsorted(line, (line[left] + line[right]) / 2), left + 1, right - 1)
        rows[middle] = table_of(request.within(first[middle])).to_numpy()
        knots = np.union1d(knots, middle)
        errors = np.abs(_between(line, rows, left, middle, right) - rows[middle]).max(axis=1)
        # A point near one end of its gap tests little of that gap.
        shares = (line[middle] - line[left]) / (line[right] - line[left])
        fails = ~(errors <= _TOLERANCE_SDS * rows[middle, sd] * 4 * shares * (1 - shares))
        left = np.concatenate([left[fails], middle[fails]])
        right = np.concatenate([middle[fails], right[fails]])
    others = np.setdiff1d(np.arange(len(line)), knots)
    after = np.searchsorted(knots, others)
    rows[others] = _between(line, rows, knots[after - 1], others, knots[after])
    return pd.DataFrame(rows[places], request.labels, table.columns)


def _between(line: Floats, rows: Floats, left: Ints, inside: Ints, right: Ints) -> Floats:
    shares = (line[inside] - line[left]) / (line[right] - line[left])
    return rows[left] + shares[:, None] * (rows[right] - rows[left])


def _only_varying_column(draws: Draws, request: Request) -> int | None:
    """Return the one column in which the points differ, if they are many and the prediction is continuous in it."""
    specification = draws.specification
    if len(request.labels) < _FEWEST_POINTS or len(draws) == 1 or (request.per_row != request.per_row[0]).any():
        return None
    varying = np.flatnonzero(np.ptp(request.x, axis=1))
    if len(varying) != 1 or varying[0] not in specification.data.inputs.numeric:
        return None
    if request.noise and specification.likelihood.support.has_probabilities:
        return None
    if request.noise and specification.statement.correlated_noise:  # A gap in the data differs from its neighbours.
        return None
    for regression in specification.regressions:
        # A user's function may have a spike between any two knots.
        if callable(regression.mean.known) or regression.mean_term:
            return None
        for factor in (factor for factor in regression.covariance.factors if varying[0] in factor.columns):
            is_line = isinstance(factor, DotProduct) and factor.linear_in != ABSENT
            if isinstance(factor, SameLevel) or not (is_line or isinstance(factor, Radial)):
                return None
    return int(varying[0])


def _first_knots(draws: Draws, column: int, line: Floats) -> Ints:
    """Return places on the line that follow every lengthscale and cycle, and stand beside each training point."""
    grid = effects.grid(draws, column, line[0], line[-1], most=len(line), least=_FIRST_KNOTS)[column]
    is_rough = any(factor.smoothness < 1 for gp in draws.gps for factor in gp.regression.covariance.factors)
    # Only a rough function has a corner at each training point.
    after = np.searchsorted(line, np.concatenate([grid, draws.specification.data.x[column] if is_rough else []]))
    places = np.concatenate([after, after[len(grid) :] - 1, evenly_spaced(len(line), 2), [0, len(line) - 1]])
    return np.unique(np.clip(places, 0, len(line) - 1))
