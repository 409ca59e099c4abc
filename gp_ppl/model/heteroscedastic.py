"""Heteroscedastic noise: given the GP of the log noise, the other GP is integrated out exactly."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.model.latent import LatentDensity, Transported
from gp_ppl.priors.joint import chain_rule
from gp_ppl.solvers.base import LOG_2PI, Solver
from gp_ppl.solvers.observations import Observations


class NoiseDensity:
    """A `LatentDensity` without the first GP's values. Its sites being exact, those are standard normal anyway."""

    def __init__(self, whole: LatentDensity, solver: Solver) -> None:
        self._whole, self._solver = whole, solver.compiled()
        self._regression, self._first = whole.specification.regressions[0], whole.latent_parts[0]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        whole, gradient = self._whole, np.zeros(len(point))
        first, second = (
            prior.evaluate(point[part]) for prior, part in zip(whole.priors[:2], whole.prior_parts, strict=False)
        )
        if not np.isfinite(first.log_density + second.log_density):
            return -np.inf, gradient
        with np.errstate(all="ignore"):
            root, z = whole.roots[1], point[self._first.start :]
            noise = Transported(root, whole.informed[1], second.theta, z, whole.means[1])
            variance = np.exp(2 * noise.f)
            if not np.isfinite(variance.sum() + noise.log_density):
                return -np.inf, gradient
            held = Observations(self._solver.observations.design, whole.residual, variance)
            found, by_variance = self._regression.adjusted(self._solver.on(held)).with_variance_gradient(first.theta)
            by_noise = 2 * variance * by_variance
            gradient[self._first.start :], by_gram, by_projection = noise.pullback(by_noise)
            by_second = root.pullback(second.theta, noise.factor, by_gram, by_projection, noise.v, by_noise)
        for g, (at, by_theta) in enumerate([(first, found.by_theta), (second, by_second)]):
            gradient[whole.prior_parts[g]] = chain_rule(at, whole.priors[g].slots, by_theta, slice(None))
        return found.value + noise.log_density + first.log_density + second.log_density, gradient

    def completed(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points of the whole density along the last axis, and the log density of what was added to each."""
        start, added = self._first.start, rng.standard_normal((*points.shape[:-1], self._whole.roots[0].size))
        whole = np.concatenate([points[..., :start], added, points[..., start:]], axis=-1)
        return whole, -0.5 * np.sum(added**2 + LOG_2PI, axis=-1)
