"""Heteroscedastic noise: given the GP of the log noise, the other GP is integrated out exactly."""

from typing import Any, NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.model.latent import LatentDensity, Transported, transport, transport_pullback
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.priors.joint import chain_rule
from gp_ppl.solvers import dense
from gp_ppl.solvers.base import LOG_2PI, Solver
from gp_ppl.solvers.basis.root import BasisRoot, scaled_pullback, scaled_statistics
from gp_ppl.solvers.observations import Observations


class _Evaluation(NamedTuple):
    value: float
    by_first: Floats  # by the θ of each GP
    by_second: Floats
    by_z: Floats


@compiled
def _on_a_basis(arrays: Any, informed: Ints, first: Floats, second: Floats, z: Floats) -> _Evaluation:
    """Compute `NoiseDensity._in_steps` for the usual case in one call, so that chains do not queue for the GIL."""
    (table, design, _), residual, spectrum, (values, gram, projection), mean = arrays
    at = scaled_statistics(spectrum, second, gram, projection)
    v, log_density, lower, shift = transport(at.gram, at.projection, informed, z)
    variance = lapack.apply(values, at.sd * v, np.bool_(True))
    by_noise = np.zeros(len(mean))
    for i in range(len(mean)):
        variance[i] = np.exp(2 * (mean[i] + variance[i]))
    evaluation = dense.derivatives((table, design, variance), first, residual, np.bool_(True), by_noise)
    for i in range(len(mean)):
        by_noise[i] *= 2 * variance[i]
    by_v = at.sd * lapack.apply(values, by_noise, np.bool_(False))
    by_z, by_gram, by_projection = transport_pullback(lower, shift, informed, z, by_v - v)
    by_second = scaled_pullback(at, by_gram, by_projection, v * by_v)
    return _Evaluation(evaluation.value + log_density, evaluation.by_theta, by_second, by_z)


class NoiseDensity:
    """A `LatentDensity` without the first GP's values. Its sites being exact, those are standard normal anyway."""

    def __init__(self, whole: LatentDensity, solver: Solver) -> None:
        self._whole = whole
        self._solver = solver.compiled()
        root = whole.roots[1]
        self._regression = whole.specification.regression()
        self._first = whole.latent_parts[0]
        self._arrays: Any = None
        plain = self._solver.is_compiled and self._regression.mean_term is None
        if plain and isinstance(root, BasisRoot) and root.fixed:
            self._arrays = self._solver.arrays, whole.residual, root.spectrum, root.fixed, whole.means[1]

    @property
    def frees_the_gil(self) -> bool:
        return self._arrays is not None

    def _in_steps(self, first: Floats, second: Floats, z: Floats) -> _Evaluation:
        whole = self._whole
        root = self._whole.roots[1]
        with np.errstate(all="ignore"):
            noise = Transported(root, whole.informed[1], second, z, whole.means[1])
            variance = np.exp(2 * noise.f)
            if not np.isfinite(variance.sum() + noise.log_density):
                return _Evaluation(-np.inf, first, second, z)
            observations = Observations(self._solver.observations.design, whole.residual, variance)
            evaluation, by_variance = (
                self._regression.adjusted(self._solver.on(observations)).factorise(first).gradient()
            )
            by_noise = 2 * variance * by_variance
            by_z, by_gram, by_projection = noise.pullback(by_noise)
            by_second = root.pullback(second, noise.factor, by_gram, by_projection, noise.v, by_noise)
        return _Evaluation(evaluation.value + noise.log_density, evaluation.by_theta, by_second, by_z)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        whole = self._whole
        gradient = np.zeros(len(point))
        first, second = (whole.priors[g].evaluate(point[whole.prior_parts[g]]) for g in range(2))
        if not np.isfinite(first.log_density + second.log_density):
            return -np.inf, gradient
        arguments = first.theta, second.theta, point[self._first.start :]
        evaluation = (
            _on_a_basis(self._arrays, whole.informed[1], *arguments) if self._arrays else self._in_steps(*arguments)
        )
        if not np.isfinite(evaluation.value):
            return -np.inf, gradient
        gradient[self._first.start :] = evaluation.by_z
        for g, (at, by_theta) in enumerate([(first, evaluation.by_first), (second, evaluation.by_second)]):
            gradient[whole.prior_parts[g]] = chain_rule(at, whole.priors[g].slots, by_theta, slice(None))
        return evaluation.value + first.log_density + second.log_density, gradient

    def completed(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the points with the first GP's coordinates added to the last axis, and the log density of those."""
        start = self._first.start
        added = rng.standard_normal((*points.shape[:-1], self._whole.roots[0].size))
        whole = np.concatenate([points[..., :start], added, points[..., start:]], axis=-1)
        return whole, -0.5 * np.sum(added**2 + LOG_2PI, axis=-1)
