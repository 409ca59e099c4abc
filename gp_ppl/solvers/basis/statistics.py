"""Reducing the rows to ΦΦᵀ, Φy and yᵀy.

In one input, every product of two basis functions is a polynomial to rounding error on a short
interval. So the rows of each interval are replaced by a few weighted Chebyshev nodes, in O(n), and
nothing later depends on n.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, chunks, take_columns
from gp_ppl.kernels.factors import DotProduct
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import CHUNK_VALUES
from gp_ppl.solvers.basis.functions import Basis
from gp_ppl.solvers.observations import Observations

# 32 nodes interpolate a wave to 1e-16 if its phase runs over at most 16 radians.
_NODES = 32
_PHASE = 16.0
_LANES = 256


class Nodes(NamedTuple):
    """Points with Σ weight·g = Σᵢ pᵢ g(xᵢ) and Σ target·g = Σᵢ pᵢ yᵢ g(xᵢ), for row precisions pᵢ."""

    design: Floats
    weight: Floats
    target: Floats


def precisions(observations: Observations) -> Floats:
    """Relative to the noise; or absolute, where known variances stand in for it."""
    return 1 / observations.known_variance if observations.has_known_variance else np.ones(len(observations))


def rows_as_nodes(observations: Observations) -> Nodes:
    weight = precisions(observations)
    return Nodes(observations.design, weight, weight * observations.y)


def totals(observations: Observations) -> tuple[float, ...]:
    """yᵀy, weighted, and the sum of the log precisions."""
    return tuple(map(float, observations.summed(_totals, "totals", keep=True)))


def _totals(part: Observations) -> tuple[float, float]:
    weight = precisions(part)
    return float((weight * part.y) @ part.y), float(np.log(weight).sum()) if part.has_known_variance else 0.0


def compressed_nodes(basis: Basis, observations: Observations) -> Nodes | None:
    """Fewer nodes than rows that give the same statistics, if there are such."""
    factors = [factor for t in basis.terms for factor in basis.covariance.terms[t].factors]
    read = {row for f in factors for row in ([f.linear_in] if isinstance(f, DotProduct) else f.rows)}
    if len(read) != 1 or min(read) < 0 or any(factor.on_levels for factor in factors):
        return None
    column = read.pop()
    reach = float(basis.covariance.design.half_ranges[column])
    # Powers of two let the bases that refinement tries share one pass over the data.
    least = 8 if observations.on_disk else 4
    intervals = 2 ** max(least, int(np.ceil(np.log2(1 + 4 * basis.top_frequency() * reach / _PHASE))))
    if reach == 0 or 2 * intervals * _NODES > observations.total_rows:
        return None
    (moments,) = observations.summed(
        partial(_part_moments, column, reach, intervals), f"moments-{column}-{intervals}", keep=True
    )
    angles = (np.arange(_NODES) + 0.5) * np.pi / _NODES
    to_nodes = np.cos(np.outer(np.arange(_NODES), angles)) * 2 / _NODES
    to_nodes[0] /= 2
    weight, target = (moments @ to_nodes).reshape(2, -1)
    x = np.zeros((basis.covariance.design.inputs, len(weight)))
    x[column] = ((np.arange(intervals)[:, None] + (1 + np.cos(angles)) / 2) * 2 / intervals - 1).ravel() * reach
    return Nodes(basis.covariance.design.at_centred(x), weight, target)


def _part_moments(column: int, reach: float, intervals: int, part: Observations) -> tuple[Floats]:
    return (_chebyshev_moments(part.design[column], precisions(part), part.y, reach, intervals),)


@compiled
def _chebyshev_moments(x: Floats, weight: Floats, y: Floats, reach: float, intervals: int) -> Floats:
    """(2, intervals, degree) sums of weight·T(x) and weight·y·T(x)."""
    moments = np.zeros((2, intervals, _NODES))
    terms = np.empty((_NODES, _LANES))
    home = np.empty(_LANES, np.int64)
    for start in range(0, len(x), _LANES):
        count = min(_LANES, len(x) - start)
        for i in range(count):
            position = 0.5 * (x[start + i] / reach + 1.0) * intervals
            home[i] = min(max(int(position), 0), intervals - 1)
            terms[0, i] = 1.0
            terms[1, i] = 2.0 * (position - home[i]) - 1.0
        for k in range(2, _NODES):
            new = terms[k]
            last = terms[k - 1]
            before = terms[k - 2]
            local = terms[1]
            for i in range(count):
                new[i] = 2.0 * local[i] * last[i] - before[i]
        for i in range(count):
            plain = weight[start + i]
            weighted = weight[start + i] * y[start + i]
            for k in range(_NODES):
                moments[0, home[i], k] += plain * terms[k, i]
                moments[1, home[i], k] += weighted * terms[k, i]
    return moments


def static_statistics(basis: Basis, nodes: Nodes) -> tuple[Floats, Floats]:
    """ΦΦᵀ (lower triangle) and Φy for all functions, filled in for those that do not move."""
    gram = np.zeros((len(basis), len(basis)))
    projection = np.zeros(len(basis))
    static = basis.static
    block = np.zeros((static, static))
    for chunk in chunks(len(nodes.weight) if static else 0, max(CHUNK_VALUES // max(static, 1), 512)):
        values = basis.static_values(take_columns(nodes.design, chunk))
        weight = nodes.weight[chunk]
        projection[:static] += values @ nodes.target[chunk]
        if weight.min() < 0:
            block += (values * weight) @ values.T
        else:
            values *= np.sqrt(weight)
            lapack.add_outer(values, block, False)
    gram[:static, :static] = block
    return gram, projection


def part_statistics(basis: Basis, part: Observations) -> tuple[Floats, Floats]:
    return static_statistics(basis, rows_as_nodes(part))
