"""The exact GP by Cholesky factorisation: O(n³) time, O(n²) memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.gram import embed, embed_pullback, fill_gram, gram, gram_pullback
from gp_ppl.kernels.table import noise_pullback, noise_variance
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers import base
from gp_ppl.solvers.base import LOG_2PI, Moments, Solver, SquareRoot
from gp_ppl.solvers.dense_root import CholeskyRoot
from gp_ppl.solvers.observations import Observations


@compiled
def _factorise(arrays: Any, theta: Floats) -> tuple[Floats, Floats, float]:
    """The embedded points, the Cholesky factor of C = K + noise, and log |C|."""
    table, design, known_variance = arrays
    n = design.shape[1]
    points, matrix = embed(table, theta, design), np.empty((n, n))
    fill_gram(table, theta, points, points, matrix, np.bool_(True))
    noise = noise_variance(table, theta)
    for i in range(n):
        matrix[i, i] += noise + known_variance[i]
    return points, matrix, lapack.cholesky(matrix)


@compiled
def _log_likelihood(arrays: Any, theta: Floats, y: Floats, with_gradient: bool) -> tuple[float, Floats, Floats]:
    table, design, _ = arrays
    gradient, solved = np.zeros(len(theta)), y.copy()
    points, matrix, log_determinant = _factorise(arrays, theta)
    if not np.isfinite(log_determinant):
        return -np.inf, gradient, solved
    lapack.solve_vector(matrix, solved, np.bool_(False))
    value = -0.5 * (lapack.dot(solved, solved) + log_determinant + len(y) * LOG_2PI)
    if not with_gradient:
        return value, gradient, solved

    lapack.solve_vector(matrix, solved, np.bool_(True))
    lapack.invert_lower(matrix)
    lapack.square_lower(matrix)
    # The derivative by C is (aaᵀ − C⁻¹)/2, and each entry below the diagonal stands for two.
    by_noise = 0.0
    for i in range(len(y)):
        row, here = matrix[i], solved[i]
        for j in range(i + 1):
            row[j] = here * solved[j] - row[j]
        row[i] *= 0.5
        by_noise += row[i]
    by_points = np.zeros(points.shape)
    by_others = np.zeros(points.shape)
    gram_pullback(table, theta, points, points, matrix, np.bool_(True), gradient, by_points, by_others)
    embed_pullback(table, theta, design, points, by_points + by_others, gradient)
    noise_pullback(table, theta, by_noise, gradient)
    return value, gradient, -solved


def dense_cost(rows: int, factors: int) -> float:
    return 10 + rows**3 / base.FLOPS_PER_MICROSECOND + 0.003 * (1 + factors) * rows**2


def dense_obstacle(observations: Observations) -> str | None:
    if observations.total_rows <= limits.DENSE_ROWS and not observations.on_disk:
        return None
    return (
        f"The exact method takes up to {limits.DENSE_ROWS:,} rows, not {observations.total_rows:,}. "
        'Use method="auto", which chooses among "statespace", "hsgp" and "vfe".'
    )


class DenseSolver(Solver):
    keyword = "dense"
    body = _log_likelihood

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        if obstacle := dense_obstacle(observations):
            raise InputError(obstacle)
        super().__init__(covariance, observations)
        self.arrays = (covariance.table, observations.design, observations.known_variance)

    def on(self, observations: Observations) -> Solver:
        return DenseSolver(self.covariance, observations)

    @property
    def cost(self) -> float:
        return dense_cost(len(self.observations), len(self.covariance.table.factors))

    def square_root(self, theta: Floats) -> SquareRoot:
        return CholeskyRoot(self.covariance, self.observations, theta)

    def _whitener(self, theta: Floats) -> tuple[Floats, Floats]:
        """L⁻¹ in the lower triangle, and L⁻¹y."""
        _, lower, log_determinant = _factorise(self.arrays, theta)
        base.require_factorised(log_determinant)
        white_y = self.observations.y.copy()
        lapack.solve_vector(lower, white_y, False)
        lapack.invert_lower(lower)
        return lower, white_y

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        inverse, white_y = self._whitener(theta)
        columns = np.tril(inverse)[:, rows]
        return base.leave_out(self.observations.y[rows], white_y @ columns, base.sum_of_squares(columns))

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        inverse, white_y = self._whitener(theta)
        part = self.covariance.only(terms)
        mean, variance = np.empty(design.shape[1]), part.variance(theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(white_y)):
            cross = gram(part.table, theta, self.observations.design, take_columns(design, chunk))
            lapack.multiply_lower(inverse, cross, False)
            mean[chunk] = white_y @ cross
            variance[chunk] -= base.sum_of_squares(cross)
        return Moments(mean, np.maximum(variance, 0.0))

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        part = self.covariance.only(terms)
        prior = base.prior_gram(part, theta, design)
        inverse, white_y = self._whitener(theta)
        cross = gram(part.table, theta, self.observations.design, design)
        lapack.multiply_lower(inverse, cross, False)
        return white_y @ cross + base.draw_normal(prior, rng, count, cross.T @ cross)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        prior = gram(self.covariance.table, theta, design, design) + np.diag(self.row_variance(theta))
        return base.draw_normal(prior, rng, 1)[0]
