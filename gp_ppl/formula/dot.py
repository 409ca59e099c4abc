"""A suitable term for each column that a dot stands for."""

from dataclasses import replace

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.formula import expressions
from gp_ppl.formula.expressions import FACTOR, Expression
from gp_ppl.formula.terms import Fixed, Formula, Random, Smooth, Term
from gp_ppl.inputs.columns import Column
from gp_ppl.inputs.dataset import Dataset

IDENTIFYING = 0.9  # A column with this many levels a row names the rows, and its offsets would be the noise.
_MOST_FIXED_LEVELS = 4  # From five levels on, their sd can be estimated, and rare ones gain from being pooled.
_LEAST_FIXED_ROWS = 20  # in the rarest level
# Beyond this excess kurtosis a few far values would hold most of a spline's range, and would set its slope.
_HEAVY_TAIL = 7.0


def without_dot(formula: Formula, data: Dataset, reserved: set[str]) -> Formula:
    """Return the formula with a term for each column that it does not name, and that is not `reserved`."""
    if not formula.has_dot:
        return formula
    taken = {*formula.columns(), *formula.excluded, *reserved}
    pairs = zip(data.inputs.given, data.x, strict=False)
    added = [_term_for(column, values) for column, values in pairs if column.name not in taken]
    return replace(formula, terms=(*formula.terms, *filter(None, added)), has_dot=False, excluded=())


def _term_for(column: Column, values: Floats) -> Term | None:
    variable = expressions.column(column.name)
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) == 1:
        return None
    if not column.levels:
        return (
            Fixed((variable,))
            if len(counts) == 2
            else Smooth((variable if column.in_days else _tamed(variable, values),))
        )
    if len(counts) > max(IDENTIFYING * len(values), 2):
        return None
    if len(counts) == 2 or (len(counts) <= _MOST_FIXED_LEVELS and counts.min() >= _LEAST_FIXED_ROWS):
        return Fixed((variable if column.kind == "text" else expressions.call(FACTOR, variable),))
    return Random((Fixed(),), (column.name,))


def _tamed(variable: Expression, values: Floats) -> Expression:
    """Return the variable, or under heavy tails its asinh: a logarithm that also takes 0 and negative values."""
    values = values[random_rows(len(values), 100_000)]
    if not np.ptp(values) or stats.kurtosis(values) <= _HEAVY_TAIL:
        return variable
    options = []
    for centre in (0.0, float(f"{np.median(values):.3g}")):
        distances = np.abs(values - centre)
        unit = expressions.number(float(f"{np.median(distances[distances > 0]):.1g}"))
        shifted = Expression("-+"[centre < 0], (variable, expressions.number(abs(centre)))) if centre else variable
        options.append(expressions.call("asinh", shifted if unit.value == 1 else Expression("/", (shifted, unit))))
    plain, centred = (stats.kurtosis(option.at(lambda _: values)) for option in options)
    return options[1] if plain > _HEAVY_TAIL and centred < plain else options[0]
