"""WeightFit on a basis whose functions span few dimensions over the data.

A long lengthscale needs a wide domain, on which many sines look alike where the data are. Then Φ = RᵀU for
r ≪ m orthonormal rows U, and the same likelihood follows from B = I + R W Rᵀ/σ² in O(r²m), not O(m³).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from gp_ppl.arrays import Floats, Ints
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.basis.weights import VALUE, WeightFit, gaussian_value, only_value

# As signal-to-noise ratios: what may be left out of a function, and the most that rounding allows.
_LEFT_OUT = 1e-9
_LARGEST = 1e10
LEAST_FUNCTIONS = 120
NOT_REDUCED = np.empty((0, 0))


class Reduction(NamedTuple):
    loadings: Floats  # R, (r, m)
    pivots: Ints

    def coordinates(self, per_function: Floats) -> Floats:
        """U from Φ, or Uy from Φy."""
        triangle = self.loadings[:, self.pivots]
        return np.ascontiguousarray(solve_triangular(triangle, per_function[self.pivots], trans="T"))


def reduce(gram: Floats, ratios: Floats, largest_share: float) -> Reduction | None:
    """From the lower triangle of ΦΦᵀ and typical prior variances over the noise's, if r is small enough."""
    strengths = ratios * np.diag(gram)
    if len(gram) < LEAST_FUNCTIONS or not 0 < strengths.max() < _LARGEST:
        return None
    # Other values of θ give weight to functions that have none at the typical one.
    scale = np.sqrt(np.maximum(ratios, 1 / np.diag(gram).max()))
    scaled = gram * scale * scale[:, None]
    tolerance = max(_LEFT_OUT, 1e-14 * np.diag(scaled).max())
    factor, order, rank, _ = dpstrf(scaled.T, tol=tolerance, lower=0, overwrite_a=1)
    if rank > largest_share * len(gram):
        return None
    loadings = np.empty((rank, len(gram)))
    loadings[:, order - 1] = np.triu(factor[:rank])
    return Reduction(loadings / scale, order[:rank] - 1)


@compiled
def regress_reduced(
    loadings: Floats,
    projection: Floats,
    energy: float,
    rows: float,
    log_variances: Floats,
    noise: float,
    level: int,
) -> WeightFit:
    """From R, Uy and yᵀy."""
    r, m = loadings.shape
    scale = np.empty(m)
    scaled = np.empty((r, m))
    matrix = np.zeros((r, r))
    for j in range(m):
        ratio = np.exp(log_variances[j]) / noise
        scale[j] = np.sqrt(ratio) if ratio > 1e-100 else 0.0
    for i in range(r):
        matrix[i, i] = 1.0
        for j in range(m):
            scaled[i, j] = loadings[i, j] * scale[j]
    lapack.add_outer(scaled, matrix, np.bool_(False))
    log_determinant = lapack.cholesky(matrix)
    solved = projection.copy()
    lapack.solve_vector(matrix, solved, np.bool_(False))
    misfit = (energy - lapack.dot(projection, projection) + lapack.dot(solved, solved)) / noise
    value = gaussian_value(misfit, log_determinant, rows, noise)
    if level == VALUE or not np.isfinite(value):
        return only_value(value, m)

    lapack.invert_lower(matrix)
    lapack.multiply_lower(matrix, scaled, np.bool_(False))
    mean = lapack.apply(scaled, solved, np.bool_(True))
    by_log_variances = np.zeros(m)
    for i in range(r):
        for j in range(m):
            by_log_variances[j] -= 0.5 * scaled[i, j] ** 2
    by_log_noise = 0.5 * (misfit - rows)
    for j in range(m):
        by_log_variances[j] += 0.5 * mean[j] ** 2 / noise
        by_log_noise -= by_log_variances[j]
        mean[j] *= scale[j]
    return WeightFit(value, by_log_variances, by_log_noise / noise, mean, scaled, matrix)


@compiled
def regress_whitened(
    loadings: Floats, gram: Floats, projection: Floats, energy: float, rows: float, log_variances: Floats
) -> tuple[WeightFit, Floats, Floats]:
    """The same for rows U that have been whitened, and so have the given `gram` and unit noise.

    Also returns the posterior mean of Rw, and a root of its covariance.
    """
    r = len(gram)
    lower = gram.copy()
    white = projection.copy()
    mixed = loadings.copy()
    if not np.isfinite(lapack.cholesky(lower)):
        return only_value(-np.inf, len(log_variances)), white, lower
    lapack.solve_vector(lower, white, np.bool_(False))
    lapack.multiply_lower(lower, mixed, np.bool_(True))
    fit = regress_reduced(mixed, white, energy, rows, log_variances, 1.0, np.int64(VALUE + 1))
    if not np.isfinite(fit.value):
        return fit, white, lower
    inverse = fit.whitener.copy()
    lapack.square_lower(inverse)
    # I − B⁻¹ is the covariance in whitened coordinates; rounding can make it slightly indefinite.
    explained = np.zeros((r, r))
    lift = 1e-13
    while lift < 1.0:
        for i in range(r):
            for j in range(i + 1):
                explained[i, j] = (1.0 + lift if i == j else 0.0) - inverse[i, j]
        lift = 2.0 if np.isfinite(lapack.cholesky(explained)) else 30.0 * lift
    lapack.invert_lower(lower)
    lapack.multiply_lower(explained, lower, np.bool_(True))
    return fit, lapack.apply(loadings, fit.mean, np.bool_(False)), lower
