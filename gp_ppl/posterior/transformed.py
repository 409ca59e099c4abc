"""Predictions of a transformed y, in the user's units."""

from functools import cached_property

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Mask
from gp_ppl.likelihoods.base import normal_quadrature
from gp_ppl.model.transforms import Transform
from gp_ppl.posterior.mixtures import LinkedMixture, NormalMixture, Outcomes
from gp_ppl.solvers.base import Moments

_SAMPLES = 1000  # stratified, for the moments under a likelihood that is not normal
_FAR_TAIL = 0.95  # a mean above this quantile describes hardly any outcome


class Transformed(Outcomes):
    """`powers` says how often the transform's slope counts in each score: never for a bound, else by its weight."""

    def __init__(self, inner: Outcomes, transform: Transform, powers: Floats | float = 1.0) -> None:
        self.inner = inner
        self.transform = transform
        self.powers = powers

    def moments(self) -> Moments:
        return self._moments

    @cached_property
    def _moments(self) -> Moments:
        inner = self.inner
        inverse = self.transform.inverse
        if not isinstance(inner, NormalMixture):
            values = self.sample(_SAMPLES)
            return Moments(values.mean(axis=0), values.var(axis=0))
        if self.transform.power == 0:
            shifted = Moments(inner.mean + np.log(self.transform.unit), inner.variance)
            return LinkedMixture(shifted, "log").moments()
        (nodes,), weights = normal_quadrature(1)
        sd = np.sqrt(inner.variance)
        centre = inverse(inner.mean.mean(axis=0))
        first, second = np.zeros((2, len(centre)))
        for node, weight in zip(nodes, weights, strict=True):
            away = inverse(inner.mean + node * sd) - centre
            first = first + weight * away.mean(axis=0)
            second = second + weight * np.mean(away**2, axis=0)
        return Moments(centre + first, np.maximum(second - first**2, 0.0))

    def far_tailed(self) -> Mask:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = self._moments
            return (variance > mean**2) & (self.cdf(mean) > _FAR_TAIL) | ~np.isfinite(mean)

    def quantile(self, level: float) -> Floats:
        return self.transform.inverse(self.inner.quantile(level))

    def cdf(self, values: Floats) -> Floats:
        with special.errstate(all="ignore"):
            return self.inner.cdf(self.transform.forward(values))

    def sample(self, count: int) -> Floats:
        return self.transform.inverse(self.inner.sample(count))

    def log_densities(self, y: Floats) -> Floats:
        return self.inner.log_densities(self.transform.forward(y)) + self.powers * self.transform.log_slope(y)

    def transforms(self, y: Floats) -> Floats:
        return self.inner.transforms(self.transform.forward(y))
