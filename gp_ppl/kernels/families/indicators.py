"""An offset for each of a few levels, as features."""

from functools import partial

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import places_among
from gp_ppl.kernels.base import Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Wording
from gp_ppl.kernels.families.categorical import Categorical
from gp_ppl.kernels.mean_terms import MOST_FIXED_LEVELS, Coefficients


class _Offsets(Coefficients):
    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{'' if wording.follows else 'an offset '}for each {wording.inputs(self.columns)}"


class Indicators(Categorical):
    """`Categorical` for one column of few levels, as features that a Kalman filter or a basis can carry.

    All levels that were not seen share one further offset.
    """

    keyword = "indicators"

    def expand(self, context: Context) -> Products:
        position = context.columns[0]
        column = context.inputs.columns[position]
        if len(context.columns) > 1 or len(column.levels) > MOST_FIXED_LEVELS:
            raise InputError(f"indicators takes one column of up to {MOST_FIXED_LEVELS} levels. Use categorical.")
        rows = context.design.add(partial(_one_hot, position, context.centred_codes(position)))
        return {"": (_Offsets(rows, (position,), [f"{column.name}={level}" for level in column.levels]),)}


def _one_hot(row: int, codes: Floats, x: Floats) -> Floats:
    return (places_among(codes, x[row]) == np.arange(len(codes) + 1)[:, None]).astype(float)
