"""The Cholesky factor as the root of an exact latent GP."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from gp_ppl.arrays import Floats, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.gram import embed, embed_pullback, fill_gram, gram, gram_pullback
from gp_ppl.kernels.table import jitter, jitter_pullback
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import Colouring, SquareRoot
from gp_ppl.solvers.observations import Observations


@compiled
def jittered_gram(arrays: Any, theta: Floats) -> tuple[Floats]:
    table = arrays[0]
    design = arrays[1]
    points = embed(table, theta, design)
    matrix = np.zeros((design.shape[1], design.shape[1]))
    fill_gram(table, theta, points, points, matrix, np.bool_(True))
    for i in range(len(matrix)):
        matrix[i, i] += jitter(table, theta)
    lapack.mirror_lower(matrix)
    return (matrix,)


@compiled
def jittered_gram_pullback(arrays: Any, theta: Floats, by_gram: Floats) -> tuple[Floats]:
    table = arrays[0]
    design = arrays[1]
    points = embed(table, theta, design)
    gradient = np.zeros(len(theta))
    folded = np.empty(by_gram.shape)
    by_jitter = 0.0
    for i in range(len(folded)):
        for j in range(i):
            folded[i, j] = by_gram[i, j] + by_gram[j, i]
        folded[i, i] = by_gram[i, i]
        by_jitter += by_gram[i, i]
    by_points = np.zeros(points.shape)
    by_others = np.zeros(points.shape)
    gram_pullback(table, theta, points, points, folded, np.bool_(True), gradient, by_points, by_others)
    embed_pullback(table, theta, design, points, by_points + by_others, gradient)
    jitter_pullback(table, theta, by_jitter, gradient)
    return (gradient,)


@compiled
def _lower_factor(arrays: Any, theta: Floats) -> Floats:
    (lower,) = jittered_gram(arrays, theta)
    fill = 0.0 if np.isfinite(lapack.cholesky(lower)) else np.nan
    for i in range(len(lower)):
        lower[i, i] += fill
        for j in range(i + 1, len(lower)):
            lower[i, j] = 0.0
    return lower


@compiled
def _factor_pullback(arrays: Any, theta: Floats, lower: Floats, projected: Floats) -> Floats:
    """The derivative by log θ, from Lᵀ times that by L."""
    inverse = lower.copy()
    lapack.invert_lower(inverse)
    return jittered_gram_pullback(arrays, theta, lapack.cholesky_pullback(inverse, projected))[0]


@compiled
def _colour(arrays: Any, theta: Floats, w: Floats, centring: Floats) -> tuple[Floats, Floats]:
    lower = _lower_factor(arrays, theta)
    places = arrays[2]
    log_sd = np.empty(len(w))
    v = np.empty(len(w))
    for j in range(len(w)):
        log_sd[j] = centring[j] * np.log(lower[j, j])
        v[j] = w[j] * np.exp(-log_sd[j])
    distinct = lapack.apply(lower, v, np.bool_(False))
    f = np.empty(len(places))
    for i in range(len(f)):
        f[i] = distinct[places[i]]
    return f, log_sd


@compiled
def _colour_pullback(
    arrays: Any, theta: Floats, w: Floats, centring: Floats, by_f: Floats, by_log_sd: Floats
) -> tuple[Floats, Floats]:
    lower = _lower_factor(arrays, theta)
    places = arrays[2]
    n = len(w)
    ordered = np.zeros(n)
    v = np.empty(n)
    by_w = np.empty(n)
    for i in range(len(places)):
        ordered[places[i]] += by_f[i]
    by_v = lapack.apply(lower, ordered, np.bool_(True))
    projected = np.zeros((n, n))
    for i in range(n):
        shrink = lower[i, i] ** -centring[i]
        v[i] = w[i] * shrink
        by_w[i] = by_v[i] * shrink
        for j in range(i + 1):
            projected[i, j] = by_v[i] * v[j]
        projected[i, i] += centring[i] * (by_log_sd[i] - by_v[i] * v[i])
    return _factor_pullback(arrays, theta, lower, projected), by_w


class CholeskyRoot(SquareRoot):
    """F = Lᵀ over the distinct points. They are put in pivot order at a typical θ, so that L changes smoothly."""

    def __init__(self, covariance: Covariance, observations: Observations, theta: Floats) -> None:
        design, inverse = np.unique(observations.design, axis=1, return_inverse=True)
        table, design, self.size = covariance.table, np.ascontiguousarray(design), design.shape[1]
        # With the jitter the matrix has full rank, so every point gets a pivot.
        matrix = gram(table, theta, design, design) + jitter(table, theta) * np.eye(self.size)
        order = dpstrf(matrix, lower=1)[1] - 1
        self._places = np.argsort(order)[inverse.ravel()]
        self._arrays = (table, take_columns(design, order), self._places)
        self.observe(observations.y, 1 / observations.known_variance)

    def observe(self, y: Floats, precision: Floats) -> None:
        self._weight, self._target = np.sqrt(self._by_point(precision)), self._by_point(y * precision)

    def quadratic(self, factor: Any, matrix: Floats) -> Floats:
        return np.einsum("ij,ij->i", factor[0] @ matrix, factor[0])[self._places]

    def _by_point(self, by_row: Floats) -> Floats:
        return np.bincount(self._places, by_row)

    def products(self, theta: Floats) -> tuple[Floats, Floats, Any]:
        lower = _lower_factor(self._arrays, theta)
        weighted = lower * self._weight[:, None]
        lapack.square_lower(weighted)
        lapack.mirror_lower(weighted)
        projection = self._target @ lower
        return weighted, projection, (lower, weighted, projection)

    def times(self, factor: Any, vector: Floats, transposed: bool) -> Floats:
        return (factor[0] @ vector)[self._places] if transposed else self._by_point(vector) @ factor[0]

    def pullback(
        self, theta: Floats, factor: Any, by_gram: Floats, by_projection: Floats, v: Floats, by_f: Floats
    ) -> Floats:
        lower, products, projection = factor
        left = np.column_stack([projection, self.times(factor, by_f, False)])
        projected = products @ (2 * by_gram) + left @ np.vstack([by_projection, v])
        return _factor_pullback(self._arrays, theta, lower, projected)

    def symbolic(self) -> Colouring:
        return Colouring(self._arrays, _colour, _colour_pullback)
