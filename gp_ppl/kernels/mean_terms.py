"""An estimated mean as terms of fixed, wide amplitude, so that it is integrated out with the GP."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import places_among
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import DotProduct, Factor
from gp_ppl.kernels.families.features import slope_factor
from gp_ppl.kernels.table import Term
from gp_ppl.priors.defaults import OutputScale

MEAN = "mean"
# The prior sd of an estimated mean, and of a linear mean's change over one sd of x, in sds of y.
MEAN_PRIOR_WIDTH = 2.0
MOST_FIXED_LEVELS = 200  # each is a row of the design


class Coefficients(DotProduct):
    """Features of the mean whose weights have `names`. Those without one are not shown."""

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], names: Sequence[str]) -> None:
        super().__init__(rows, columns)
        self.names = tuple(names)


def mean_terms(
    estimated_mean: str, whole: Context, scales: Sequence[OutputScale], mean_by: Sequence[int]
) -> list[Term]:
    """A constant, slopes if the mean is "linear", and the effects of levels; all of these for each output."""
    products: list[tuple[Factor, ...]] = [()]
    widths = [1.0]
    for column in whole.columns if estimated_mean == "linear" else []:
        if spread := float(np.std(whole.design.training[column])):
            products.append((slope_factor(whole, column),))
            widths.append(1 / spread)
    for column in mean_by:
        products.append((_effects(whole, column),))
        # A rare level may lie many sds of y from the others. One with a share p of the rows lies within 1/√p.
        widths.append(float(np.sqrt(len(whole.inputs.columns[column].levels))))
    spreads = [scale.required_spread() for scale in scales]
    if whole.outputs:
        products = [(_of_output(whole, code, factors),) for code in range(len(spreads)) for factors in products]
    amplitudes = [MEAN_PRIOR_WIDTH * spread * width for spread in spreads for width in widths]
    labels = [str(i) for i in range(len(products))]
    slots = whole.hyperparameters.add(
        f"{whole.prefix}mean_prior_sd", "amplitude", amplitudes, whole.output.amplitude, labels
    )
    return [Term(MEAN, slot, factors) for slot, factors in zip(slots, products, strict=True)]


def _effects(whole: Context, position: int) -> Coefficients:
    """The difference of each later level from the first, and of one that was not seen."""
    column = whole.inputs.columns[position]
    if len(column.levels) > MOST_FIXED_LEVELS:
        raise InputError(
            f"mean_by={column.name!r} has {len(column.levels):,} levels, and the limit is {MOST_FIXED_LEVELS}. "
            "Add a categorical term to the kernel instead."
        )
    rows = whole.design.add(partial(_indicators, position, whole.centred_codes(position)))
    return Coefficients(rows, (position,), [f"{column.name}={level}" for level in column.levels[1:]])


def _indicators(row: int, codes: Floats, x: Floats) -> Floats:
    return (places_among(codes, x[row]) == np.arange(1, len(codes) + 1)[:, None]).astype(float)


def _of_output(whole: Context, code: int, factors: tuple[Factor, ...]) -> Coefficients:
    """The same features in the rows of one output, and zero in the others."""
    position = len(whole.inputs.given)
    name = whole.inputs.outputs[code]
    rows = whole.design.add_masked(factors[0].rows if factors else (), position, code)
    if not factors:
        return Coefficients(rows, (position,), [name])
    own = factors[0].names if isinstance(factors[0], Coefficients) else [whole.inputs.names[factors[0].columns[0]]]
    return Coefficients(rows, (*factors[0].columns, position), [f"{name}, {label}" for label in own])
