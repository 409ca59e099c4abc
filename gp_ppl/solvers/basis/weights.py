"""Bayesian linear regression from sufficient statistics, with the weights integrated out.

It factorises A = I + D ΦΦᵀ D with D = √(prior variances)/σ, which survives variances that underflow.
"""

import copy
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Mask
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import LOG_2PI, require_factorised, sum_of_squares

# What each level adds to the one before.
VALUE, GRADIENT, POSTERIOR = range(3)
# A function whose effect on the log likelihood is surely below this is skipped for that evaluation.
_NO_EFFECT = 1e-10


class WeightFit(NamedTuple):
    value: float
    by_log_variances: Floats
    by_noise: float  # by the noise variance
    mean: Floats  # of the weights
    # With no whitener, `root` is lower triangular and the weights have covariance rootᵀ root. With one,
    # the basis was reduced, and weights over their prior sds have covariance I − rootᵀ root.
    root: Floats
    whitener: Floats


@compiled
def gaussian_value(misfit: float, log_determinant: float, rows: float, noise: float) -> float:
    value = -0.5 * (misfit + log_determinant + rows * (LOG_2PI + np.log(noise)))
    return value if np.isfinite(value) else -np.inf


@compiled
def only_value(value: float, size: int) -> WeightFit:
    """A result with nothing but its value."""
    return WeightFit(value, np.zeros(size), 0.0, np.zeros(size), np.zeros((0, 0)), np.zeros((0, 0)))


@compiled
def regress(
    gram: Floats,
    projection: Floats,
    energy: float,
    rows: float,
    log_variances: Floats,
    noise: float,
    level: int,
) -> WeightFit:
    """From ΦΦᵀ (its lower triangle), Φy and yᵀy."""
    m = len(projection)
    active = np.empty(m, np.int64)
    scale = np.empty(m)
    size = 0
    for j in range(m):
        ratio = np.exp(log_variances[j]) / noise
        if level == POSTERIOR or not ratio * gram[j, j] * (1.0 + energy / noise) < _NO_EFFECT:
            active[size] = j
            scale[size] = np.sqrt(ratio) if ratio > 1e-100 else 0.0
            size += 1
    matrix = np.zeros((size, size))
    solved = np.empty(size)
    for i in range(size):
        row = active[i]
        here = scale[i]
        if row == i:  # nothing before it is skipped, so the loop can run straight
            for j in range(i + 1):
                matrix[i, j] = here * gram[i, j] * scale[j]
        else:
            for j in range(i + 1):
                matrix[i, j] = here * gram[row, np.uint64(active[j])] * scale[j]
        matrix[i, i] += 1.0
        solved[i] = here * projection[row]

    by_log_variances = np.zeros(m)
    mean = np.zeros(m)
    log_determinant = lapack.cholesky(matrix)
    lapack.solve_vector(matrix, solved, np.bool_(False))
    misfit = (energy - lapack.dot(solved, solved)) / noise
    value = gaussian_value(misfit, log_determinant, rows, noise)
    if level == VALUE or not np.isfinite(value):
        return only_value(value, m)

    lapack.solve_vector(matrix, solved, np.bool_(True))
    lapack.invert_lower(matrix)
    inverse_diagonal = np.zeros(size)
    for i in range(size):
        for j in range(i + 1):
            inverse_diagonal[j] += matrix[i, j] ** 2
    # Scaling all variances and the noise together has a known effect, which gives the noise's share.
    by_log_noise = 0.5 * (misfit - rows)
    for i in range(size):
        by_log_variances[active[i]] = 0.5 * (solved[i] ** 2 / noise + inverse_diagonal[i] - 1.0)
        by_log_noise -= by_log_variances[active[i]]
        mean[active[i]] = scale[i] * solved[i]
    if level == POSTERIOR:
        sd = np.sqrt(noise)
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] *= sd * scale[j]
    return WeightFit(value, by_log_variances, by_log_noise / noise, mean, matrix, np.zeros((0, 0)))


class Weights:
    """The posterior of the weights."""

    def __init__(self, fit: WeightFit, log_variances: Floats) -> None:
        require_factorised(fit.value)
        self.mean = fit.mean
        self.root = fit.root
        self._whitener = fit.whitener
        self.prior_sd = np.exp(0.5 * log_variances)

    def only(self, kept: Mask) -> "Weights":
        """The marginal posterior of some weights."""
        part = copy.copy(self)
        if not kept.all():
            part.mean = self.mean[kept]
            part.prior_sd = self.prior_sd[kept]
            part.root = self.root[:, kept]
            if not self._whitener.size:  # lower triangular again
                part.root = np.flip(np.linalg.qr(part.root[:, ::-1], mode="r")).copy()
        return part

    def variance(self, values: Floats) -> Floats:
        """Of the weighted sum down each column of `values`, which it overwrites."""
        if not self._whitener.size:
            lapack.multiply_lower(self.root, values, False)
            return sum_of_squares(values)
        values *= self.prior_sd[:, None]
        return np.maximum(sum_of_squares(values) - sum_of_squares(self.root @ values), 0.0)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        white = rng.standard_normal((count, len(self.mean)))
        if not self._whitener.size:
            return self.mean + white @ self.root
        noise = rng.standard_normal((count, len(self._whitener))) @ self._whitener.T
        return self.mean + self.prior_sd * (white - (white @ self.root.T + noise) @ self.root)
