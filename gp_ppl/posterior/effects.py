"""Slices through a fitted function, for people to look at."""

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.kernels.factors import Expansion, Factor
from gp_ppl.posterior.draws import Draws

_POINTS_PER_CYCLE = 16
_FUNCTIONS, _DRAWS = 300, 50


def _factors(draws: Draws, component: str | None) -> list[Factor]:
    terms = draws.specification.regression().covariance.terms
    return [factor for term in terms if component in (None, term.component) for factor in term.factors]


def columns_of(draws: Draws, component: str) -> list[int]:
    """The inputs on which a component depends, with levels last."""
    columns = draws.specification.data.inputs.columns
    found = {column for factor in _factors(draws, component) for column in factor.columns}
    return sorted(found, key=lambda column: (bool(columns[column].levels), column))


def at_medians(draws: Draws, count: int, rows: Ints | Mask | None = None) -> Floats:
    """Of some rows, by default those of the first output. A column of levels stands at its commonest one."""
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
    """Points along one input, close enough to follow the function, with the others at their medians over `rows`."""
    theta, steps = np.median(draws.flat(0), axis=0), [np.inf]
    for factor in (factor for factor in _factors(draws, component) if column in factor.rows):
        i = factor.rows.index(column)
        length = theta[factor.lengthscales[i]] if factor.lengthscales else np.inf
        has_period = i < len(factor.periods)
        steps.append(theta[factor.periods[i]] * min(length, 1) / _POINTS_PER_CYCLE if has_period else length / 8)
    x = at_medians(draws, int(np.clip((upper - lower) / min(steps), least, most)), rows)
    x[column] = np.linspace(lower, upper, x.shape[1])
    return x


def centred_component(draws: Draws, name: str, prob: float) -> tuple[int, Floats, Floats]:
    """Its first input, a grid along that, and the mean, sd and interval of the component about its average.

    Terms can trade a constant among themselves, and that uncertainty would hide what is known of their shapes.
    """
    column, factors = columns_of(draws, name)[0], _factors(draws, name)
    values = draws.specification.data.x[column]
    lower, upper = values.min(), values.max()
    if len(factors) == 1 and factors[0].expansion is Expansion.HARMONICS:
        period = np.median(draws.flat(0)[:, factors[0].periods[factors[0].rows.index(column)]])
        lower = max(lower, upper - 2 * period)
    x = grid(draws, column, lower, upper, name, most=800)
    used = draws.subsets.for_plot(_DRAWS, x.shape[1])
    functions = draws.latent().sample(x, np.resize(used, _FUNCTIONS), 0, name)
    functions -= functions.mean(axis=1, keepdims=True)
    bounds = np.quantile(functions, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return column, x[column], np.column_stack([functions.mean(axis=0), functions.std(axis=0), *bounds])
