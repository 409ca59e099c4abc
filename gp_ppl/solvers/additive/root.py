"""Features times their amplitudes, as the root of a latent GP that NUTS samples."""

from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import Colouring, SquareRoot
from gp_ppl.solvers.observations import Observations


@compiled
def _colour(arrays: Any, theta: Floats, w: Floats, centring: Floats) -> tuple[Floats, Floats]:
    values, amplitudes = arrays
    log_sd = np.empty(len(w))
    weights = np.empty(len(w))
    for j in range(len(w)):
        log_sd[j] = centring[j] * np.log(theta[amplitudes[j]])
        weights[j] = w[j] * theta[amplitudes[j]] ** (1 - centring[j])
    return lapack.apply(values, weights, np.bool_(True)), log_sd


@compiled
def _colour_pullback(
    arrays: Any, theta: Floats, w: Floats, centring: Floats, by_f: Floats, by_log_sd: Floats
) -> tuple[Floats, Floats]:
    values, amplitudes = arrays
    by_w = lapack.apply(values, by_f, np.bool_(False))
    gradient = np.zeros(len(theta))
    for j in range(len(w)):
        by_w[j] *= theta[amplitudes[j]] ** (1 - centring[j])
        gradient[amplitudes[j]] += (1 - centring[j]) * w[j] * by_w[j] + centring[j] * by_log_sd[j]
    return gradient, by_w


class FeatureRoot(SquareRoot):
    """F = diag(sd) Φ. Its factor is the vector of those sds."""

    def __init__(self, values: Floats, amplitudes: Ints, observations: Observations) -> None:
        self._values = np.ascontiguousarray(values)
        self._amplitudes = amplitudes
        self.size = len(values)
        self.observe(observations.y, 1 / observations.known_variance)

    def observe(self, y: Floats, precision: Floats) -> None:
        weighted = self._values * precision
        self._gram = weighted @ self._values.T
        self._projection = weighted @ y

    def products(self, theta: Floats) -> tuple[Floats, Floats, Any]:
        sd = theta[self._amplitudes]
        return self._gram * np.outer(sd, sd), self._projection * sd, sd

    def quadratic(self, factor: Any, matrix: Floats) -> Floats:
        return np.einsum("ij,ij->j", (matrix * np.outer(factor, factor)) @ self._values, self._values)

    def times(self, factor: Any, vector: Floats, transposed: bool) -> Floats:
        return (factor * vector) @ self._values if transposed else factor * (self._values @ vector)

    def pullback(
        self, theta: Floats, factor: Any, by_gram: Floats, by_projection: Floats, v: Floats, by_f: Floats
    ) -> Floats:
        by_sd = 2 * (by_gram * self._gram) @ factor + by_projection * self._projection + v * (self._values @ by_f)
        return np.bincount(self._amplitudes, factor * by_sd, len(theta))

    def symbolic(self) -> Colouring:
        return Colouring((self._values, self._amplitudes), _colour, _colour_pullback)
