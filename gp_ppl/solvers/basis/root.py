"""The scaled basis, F = √(prior variances) Φ, as the root of a latent GP."""

from typing import Any, NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.table import ABSENT
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers import base
from gp_ppl.solvers.base import Colouring, SquareRoot
from gp_ppl.solvers.basis.functions import Basis, evaluate, log_variances, period_pullback
from gp_ppl.solvers.observations import Observations


@compiled
def _colour(arrays: Any, theta: Floats, w: Floats, centring: Floats) -> tuple[Floats, Floats]:
    table, functions, design, static = arrays
    moving = evaluate(table, functions, len(static), theta, design, np.int64(ABSENT))
    variances = log_variances(table, functions, theta)[0]
    f = np.zeros(design.shape[1])
    log_sd = np.empty(len(w))
    for b in range(len(w)):
        log_sd[b] = 0.5 * centring[b] * variances[b]
        weight = w[b] * np.exp(0.5 * variances[b] - log_sd[b])
        values = static[b] if b < len(static) else moving[b - len(static)]
        for i in range(len(f)):
            f[i] += weight * values[i]
    return f, log_sd


@compiled
def _colour_pullback(
    arrays: Any, theta: Floats, w: Floats, centring: Floats, by_f: Floats, by_log_sd: Floats
) -> tuple[Floats, Floats]:
    table, functions, design, static = arrays
    moving = evaluate(table, functions, len(static), theta, design, np.int64(ABSENT))
    variances, jacobian = log_variances(table, functions, theta)
    by_w = np.empty(len(w))
    by_variances = np.empty(len(w))
    by_moving = np.empty(moving.shape)
    for b in range(len(w)):
        scale = np.exp(0.5 * (1.0 - centring[b]) * variances[b])
        by_w[b] = scale * lapack.dot(static[b] if b < len(static) else moving[b - len(static)], by_f)
        by_variances[b] = 0.5 * (centring[b] * by_log_sd[b] + (1.0 - centring[b]) * by_w[b] * w[b])
        for i in range(len(by_f) if b >= len(static) else 0):
            by_moving[b - len(static), i] = scale * w[b] * by_f[i]
    gradient = lapack.apply(jacobian, by_variances, np.bool_(True))
    period_pullback(table, functions, len(static), theta, design, by_moving, gradient)
    return gradient, by_w


class Scaled(NamedTuple):
    """The weights' prior sds and the Jacobian of their log variances; and ΦΛΦᵀ and ΦΛy in units of those sds."""

    sd: Floats
    jacobian: Floats
    gram: Floats
    projection: Floats


@compiled
def scaled_statistics(arrays: Any, theta: Floats, gram: Floats, projection: Floats) -> Scaled:
    variances, jacobian = log_variances(arrays[0], arrays[1], theta)
    sd = np.empty(len(gram))
    scaled = np.empty(gram.shape)
    least = variances.max() - 200  # This keeps clear of subnormal numbers.
    for i in range(len(sd)):
        sd[i] = np.exp(0.5 * max(variances[i], least))
    for i in range(len(sd)):
        row = scaled[i]
        source = gram[i]
        here = sd[i]
        for j in range(len(sd)):
            row[j] = source[j] * here * sd[j]
    return Scaled(sd, jacobian, scaled, projection * sd)


@compiled
def scaled_pullback(at: Scaled, by_gram: Floats, by_projection: Floats, by_log_sd: Floats) -> Floats:
    """The derivative by log θ, from those by the two statistics and any further one by each log sd."""
    by_log_variances = np.empty(len(at.sd))
    for i in range(len(at.sd)):
        by_log_variances[i] = (
            lapack.dot(by_gram[i], at.gram[i]) + (by_projection[i] * at.projection[i] + by_log_sd[i]) / 2
        )
    return lapack.apply(at.jacobian, by_log_variances, np.bool_(True))


class BasisRoot(SquareRoot):
    def __init__(self, basis: Basis, observations: Observations) -> None:
        base.require_storable(len(observations), len(basis), 'Use method="svgp".')
        self._basis = basis
        self._design = observations.design
        self.size = len(basis)
        self._static = basis.static_values(self._design)
        self.spectrum = basis.covariance.table, basis.functions
        self._moves = basis.static < len(basis)
        self.observe(observations.y, 1 / observations.known_variance)

    def observe(self, y: Floats, precision: Floats) -> None:
        self._precision = precision
        self._target = y * precision
        # Φ and both statistics, unless a free period moves the functions.
        self.fixed = None if self._moves else self._statistics(self._static)

    def quadratic(self, factor: Any, matrix: Floats) -> Floats:
        values = factor[0]
        sd = factor[1].sd
        return np.einsum("ij,ij->j", (matrix * sd * sd[:, None]) @ values, values)

    def _statistics(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        return values, (values * self._precision) @ values.T, values @ self._target

    def products(self, theta: Floats) -> tuple[Floats, Floats, Any]:
        values, gram, projection = self.fixed or self._statistics(self._basis.values(theta, self._design))
        at = scaled_statistics(self.spectrum, theta, gram, projection)
        return at.gram, at.projection, (values, at)

    def times(self, factor: Any, vector: Floats, transposed: bool) -> Floats:
        values = factor[0]
        sd = factor[1].sd
        return (sd * vector) @ values if transposed else sd * (values @ vector)

    def pullback(
        self, theta: Floats, factor: Any, by_gram: Floats, by_projection: Floats, v: Floats, by_f: Floats
    ) -> Floats:
        values = factor[0]
        sd = factor[1].sd
        gradient = scaled_pullback(factor[1], by_gram, by_projection, v * self.times(factor, by_f, False))
        if self._moves:
            basis = self._basis
            moving = slice(self._basis.static, None)
            by_root = 2 * (by_gram[moving] * sd) @ values * self._precision
            by_root += np.outer(by_projection[moving], self._target) + np.outer(v[moving], by_f)
            by_values = sd[moving, None] * by_root
            period_pullback(
                basis.covariance.table,
                basis.functions,
                basis.static,
                theta,
                self._design,
                by_values,
                gradient,
            )
        return gradient

    def symbolic(self) -> Colouring:
        arrays = (self._basis.covariance.table, self._basis.functions, self._design, self._static)
        return Colouring(arrays, _colour, _colour_pullback)
