"""The compiled passes over blocks. Each writes only to its own blocks' entries, so that threads need no locks.

A block's covariance is LLᵀ, and B is the last rows of L⁻¹, one for each of its own rows. Then Bz are their
standardised residuals given the neighbours, and the sum of BᵀB over blocks is the approximate precision matrix.
"""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.gram import embed, embed_pullback, fill_gram, gram_pullback
from gp_ppl.kernels.table import KernelTable
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.vecchia import panels
from gp_ppl.solvers.vecchia.ordering import Blocks


class NoisyGP(NamedTuple):
    table: KernelTable
    theta: Floats
    design: Floats
    variance: Floats  # added to each row's own


@compiled
def gathered(matrix: Floats, columns: Ints) -> Floats:
    out = np.empty((len(matrix), len(columns)))
    for i in range(len(matrix)):
        for j in range(len(columns)):
            out[i, j] = matrix[i, columns[j]]
    return out


@compiled
def factorised(gp: NoisyGP, rows: Ints) -> tuple[Floats, Floats, bool]:
    """The embedded points, L, and whether it could be computed."""
    points = embed(gp.table, gp.theta, gathered(gp.design, rows))
    lower = np.empty((len(rows), len(rows)))
    fill_gram(gp.table, gp.theta, points, points, lower, np.bool_(True))
    noise = 1.0
    for i in range(len(rows)):
        lower[i, i] += gp.variance[rows[i]]
        noise = min(noise, gp.variance[rows[i]] / lower[i, i])
    return points, lower, panels.cholesky(lower, noise)


@compiled
def whitened(lower: Floats, columns: Floats, rows: Ints) -> Floats:
    """L⁻¹z for each z among the (count, n) `columns`."""
    white = gathered(columns, rows)
    lapack.solve_rows(lower, white, np.bool_(False))
    return white


@compiled
def whiten(gp: NoisyGP, blocks: Blocks, first: int, stop: int, columns: Floats, out: Floats) -> float:
    """out ← the residuals of each of `columns`. Returns the blocks' part of the log determinant, NaN on failure."""
    total = 0.0
    for block in range(first, stop):
        rows = blocks.rows[blocks.starts[block] : blocks.starts[block + 1]]
        _, lower, worked = factorised(gp, rows)
        if not worked:
            return np.nan
        white = whitened(lower, columns, rows)
        for i in range(len(rows) - blocks.sizes[block], len(rows)):
            total += 2.0 * np.log(lower[i, i])
            for c in range(len(white)):
                out[c, rows[i]] = white[c, i]
    return total


@compiled
def differentiate(
    gp: NoisyGP, blocks: Blocks, first: int, stop: int, columns: Floats, out: Floats, gradient: Floats
) -> None:
    """For each entry of `blocks.rows` from the first block's on, `out` gets BᵀBz for each z among `columns`, and
    in its last row twice the derivative of −log p by that row's variance. Here log p has one log determinant,
    and the quadratic forms of all the columns. Unless `gradient` is empty, the derivative by θ is taken from it.
    """
    count = len(columns)
    for block in range(first, stop):
        start = blocks.starts[block] - blocks.starts[first]
        rows = blocks.rows[blocks.starts[block] : blocks.starts[block + 1]]
        length = len(rows)
        given = len(rows) - blocks.sizes[block]
        points, lower, _ = factorised(gp, rows)
        last = panels.last_rows_of_inverse(lower, length - given)
        # C⁻¹z = a + d, where a comes from the neighbours alone and d = BᵀBz. `half` becomes a + d/2.
        half = whitened(lower, columns, rows)
        own = np.empty((count, length))
        lapack.multiply(half[:, given:], last, own, np.bool_(False), 0.0)
        lapack.solve_rows(lower, half, np.bool_(True))
        diagonal = out[count, start : start + length]
        for j in range(length):
            diagonal[j] = 0.0
        for i in range(len(last)):
            for j in range(length):
                diagonal[j] += last[i, j] ** 2
        for c in range(count):
            for j in range(length):
                half[c, j] -= 0.5 * own[c, j]
                out[c, start + j] = own[c, j]
        if len(gradient):
            _pull_back(gp, rows, points, last, own, half, gradient)
            for c in range(count):
                for j in range(length):
                    diagonal[j] -= 2.0 * own[c, j] * half[c, j]


@compiled
def _pull_back(
    gp: NoisyGP, rows: Ints, points: Floats, last: Floats, own: Floats, half: Floats, gradient: Floats
) -> None:
    """Twice the derivative of −log p by C is BᵀB + aaᵀ − (a + d)(a + d)ᵀ. An entry off the diagonal stands for two."""
    weight = np.zeros((len(rows), len(rows)))
    lapack.add_outer(last, weight, np.bool_(True))
    lapack.subtract_products(own, half, weight)
    for i in range(len(rows)):
        weight[i, i] *= 0.5
    by_points = np.zeros(points.shape)
    by_theta = np.zeros(len(gradient))
    gram_pullback(gp.table, gp.theta, points, points, weight, np.bool_(True), by_theta, by_points, by_points)
    embed_pullback(gp.table, gp.theta, gathered(gp.design, rows), points, by_points, by_theta)
    for slot in range(len(gradient)):
        gradient[slot] -= by_theta[slot]


@compiled
def colour(gp: NoisyGP, blocks: Blocks, values: Floats) -> bool:
    """Turn (count, n) standard normal values into draws, in place. Returns whether that worked."""
    for block in range(len(blocks.sizes)):
        rows = blocks.rows[blocks.starts[block] : blocks.starts[block + 1]]
        _, lower, worked = factorised(gp, rows)
        if not worked:
            return False
        white = whitened(lower, values, rows)
        given = len(rows) - blocks.sizes[block]
        for c in range(len(values)):
            for i in range(given, len(rows)):
                white[c, i] = values[c, rows[i]]
                values[c, rows[i]] = lapack.dot(lower[i, : i + 1], white[c])
    return True
