"""Coefficients by name, as linear functions of a GP's weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Mask
from gp_ppl.formula.fixed_effects import FixedEffects
from gp_ppl.formula.variables import INTERCEPT
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.covariance import MEAN, Covariance
from gp_ppl.kernels.factors import ABSENT, DotProduct
from gp_ppl.kernels.mean_terms import Coefficients
from gp_ppl.kernels.table import Term
from gp_ppl.model.mean import KnownMean
from gp_ppl.solvers.factorisation import Query


class Readout(NamedTuple):
    """Each coefficient is the value of some terms at a made-up point, plus a known part.

    The last point of `query` has no features. A slope is measured from the value there, which is a constant term's.
    """

    names: list[str]
    query: Query
    is_slope: Mask
    shift: Floats
    slots: Sequence[int] = ()  # of coefficients that are sampled with θ
    loadings: Floats = np.empty((0, 0))  # (coefficients, slots)

    def values(self, at_points: Floats, thetas: Floats) -> Floats:
        """Return (draws, coefficients) values, given (draws, points) joint draws of the query and their θ."""
        values = at_points[:, :-1] - self.is_slope * at_points[:, -1:] + self.shift
        return values + thetas[:, list(self.slots)] @ self.loadings.T if self.slots else values


def of_formula(effects: FixedEffects, covariance: Covariance, sampled_slots: Sequence[int]) -> Readout:
    """Return the readout of a formula's fixed effects, whose term comes first."""
    count = len(effects.regressors)
    design = np.zeros((len(covariance.design.training), count + 1))
    terms = [0] if effects.root.size else []
    if terms:
        design[list(covariance.terms[0].factors[0].rows), :count] = effects.root.T
    return Readout(
        effects.names, Query(design, terms), np.ones(count, bool), effects.means, sampled_slots, effects.loadings
    )


def of_kernel(inputs: Inputs, covariance: Covariance, mean: KnownMean) -> Readout:
    """Return the readout of an estimated mean, and of the slopes of plain linear terms."""
    terms = [t for t, term in enumerate(covariance.terms) if term.component == MEAN or _is_slope(term)]
    rows: dict[str, list[int]] = {}
    for factor in (factor for t in terms for factor in covariance.terms[t].factors):
        for name, row in zip(_names(factor, inputs), factor.rows, strict=False):
            rows.setdefault(name, []).append(row)  # Two slopes of one column add up.
    for output in inputs.outputs:
        rows.pop(output, None)
    slopes = np.zeros((len(covariance.design.training), len(rows) + 1))
    for place, own_rows in enumerate(rows.values()):
        slopes[own_rows, place] = 1.0

    has_intercept = any(term.component == MEAN for term in covariance.terms)
    origins = _origins(inputs)[:, : has_intercept * max(len(inputs.outputs), 1)]
    used = [row for t in terms for factor in covariance.terms[t].factors for row in factor.rows]
    intercepts = np.zeros((len(slopes), origins.shape[1]))
    intercepts[used] = covariance.design.rows_at(origins, used)
    names = [f"{output}, {INTERCEPT.name}" for output in inputs.outputs] or [INTERCEPT.name]
    is_slope = np.arange(origins.shape[1] + len(rows)) >= origins.shape[1]
    shift = np.append(mean(origins) if has_intercept else [], np.zeros(len(rows)))
    return Readout([*names[: origins.shape[1]], *rows], Query(np.hstack([intercepts, slopes]), terms), is_slope, shift)


def _is_slope(term: Term) -> bool:
    return len(term.factors) == 1 and isinstance(term.factors[0], DotProduct) and term.factors[0].linear_in != ABSENT


def _names(factor: object, inputs: Inputs) -> list[str]:
    assert isinstance(factor, DotProduct)
    if not isinstance(factor, Coefficients):
        return [inputs.names[factor.linear_in]]
    column = inputs.columns[factor.columns[0]]
    parts = [name.partition(f"{column.name}=") for name in factor.names]
    return [f"{before}{column.name}[{level}]" if sign else before for before, sign, level in parts]


def _origins(inputs: Inputs) -> Floats:
    """Return for each output the point at which every number is 0, and every factor at its first level."""
    origin = [column.codes[0] if column.levels else column.middle - column.offset for column in inputs.columns]
    origins = np.repeat(np.array(origin)[:, None], max(len(inputs.outputs), 1), axis=1)
    if inputs.outputs:
        origins[-1] = np.arange(len(inputs.outputs))
    return origins
