"""Slices through a fitted function, for people to look at."""

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.kernels.factors import Expansion, Factor
from gp_ppl.posterior.draws import Draws

# A line through so many points looks smooth.
_POINTS_PER_CYCLE = 16
_POINTS_PER_LENGTHSCALE = 8


def _factors(draws: Draws, component: str | None) -> list[Factor]:
    terms = draws.specification.regression().covariance.terms
    return [factor for term in terms if component in (None, term.component) for factor in term.factors]


def columns_of(draws: Draws, component: str) -> list[int]:
    """Return the inputs on which a component depends, with levels last."""
    columns = draws.specification.data.inputs.columns
    used = {column for factor in _factors(draws, component) for column in factor.columns}
    return sorted(used, key=lambda column: (bool(columns[column].levels), column))


def at_medians(draws: Draws, count: int, rows: Ints | Mask | None = None) -> Floats:
    """Repeat the median point of some rows, by default those of the first output. Levels take their commonest."""
    data = draws.specification.data
    x = data.x[:, data.output_rows[0] if rows is None else rows]
    typical = np.median(x, axis=1, keepdims=True)
    for position, column in enumerate(data.inputs.columns):
        if column.levels:
            typical[position] = column.codes[np.bincount(column.places(x[position])).argmax()]
    return np.repeat(typical, count, axis=1)


def grid(
    draws: Draws,
    column: int,
    lower: float,
    upper: float,
    component: str | None = None,
    most: int = 1600,
    least: int = 200,
    rows: Ints | Mask | None = None,
) -> Floats:
    """Return points along one input, close enough to follow the function. The others stay at their medians."""
    theta = np.median(draws.flat(0), axis=0)
    steps = [np.inf]
    for factor in (factor for factor in _factors(draws, component) if column in factor.rows):
        i = factor.rows.index(column)
        length = theta[factor.lengthscales[i]] if factor.lengthscales else np.inf
        has_period = i < len(factor.periods)
        steps.append(
            theta[factor.periods[i]] * min(length, 1) / _POINTS_PER_CYCLE
            if has_period
            else length / _POINTS_PER_LENGTHSCALE
        )
    x = at_medians(draws, int(np.clip((upper - lower) / min(steps), least, most)), rows)
    x[column] = np.linspace(lower, upper, x.shape[1])
    return x


def shown_range(draws: Draws, name: str, column: int) -> tuple[float, float]:
    """Return the ends between which to show a component: those of the data, or the last two turns of a strict cycle."""
    factors = _factors(draws, name)
    values = draws.specification.data.x[column]
    if len(factors) == 1 and factors[0].expansion is Expansion.HARMONICS:
        period = np.median(draws.flat(0)[:, factors[0].periods[factors[0].rows.index(column)]])
        return max(values.min(), values.max() - 2 * period), values.max()
    return values.min(), values.max()
