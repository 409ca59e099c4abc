"""Predictions where y is one of several classes."""

import numpy as np
import pandas as pd
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.classes import Classes
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import Mixture
from gp_ppl.solvers.base import Moments

CLASSES = "classes"  # in place of a link: the response is a probability for each class
SAMPLES = 2000  # of the latent GPs at a point; being stratified, they give a mean to about 0.001
AVERAGE = -1  # in place of a class: the average of their values


def by_class(likelihood: LikelihoodFamily) -> Classes | None:
    """The likelihood, if its response is a probability for each class."""
    return likelihood if isinstance(likelihood, Classes) and likelihood.by_class else None


def for_each_class(likelihood: Classes, x: Floats, index: pd.Index) -> tuple[Floats, pd.Index, Floats]:
    """The points once for each class, their labels under an outer index, and the class of each."""
    count = len(likelihood.classes)
    labels = pd.concat([pd.Series(0, index)] * count, keys=likelihood.classes, names=["class"]).index
    return np.tile(x, count), labels, np.repeat(np.arange(count, dtype=float), len(index))


class SampledMixture(Mixture):
    """Equally likely (samples, points) values."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def moments(self) -> Moments:
        return Moments(self.values.mean(axis=0), self.values.var(axis=0))

    def quantile(self, level: float) -> Floats:
        return np.quantile(self.values, level, axis=0)

    def cdf(self, values: Floats) -> Floats:
        return (self.values <= values).mean(axis=0)

    def sample(self, count: int) -> Floats:
        return self.values[np.resize(np.random.default_rng(0).permutation(len(self.values)), count)]


def _strata(repeats: int, draws: int, stream: int) -> Floats:
    """(repeats, draws, 1) standard normal values that are evenly spread within each draw, and over all."""
    rng = np.random.default_rng(stream)
    strata = rng.permuted(np.tile(np.arange(repeats)[:, None], draws), axis=0)
    within = rng.permuted(np.tile(np.arange(draws), (repeats, 1)), axis=1)
    return special.ndtri((strata + (within + 0.5) / draws) / repeats)[..., None]


def class_response(likelihood: Classes, draws: Draws, x: Floats, classes: Floats, used: Ints) -> Mixture:
    """At each point the probability of its one of `classes`, or the `AVERAGE`."""
    points, places = np.unique(x, axis=1, return_inverse=True)
    latents = [gp.marginals(np.ascontiguousarray(points), used) for gp in draws.gps]
    repeats, parameters = -(-SAMPLES // len(used)), draws.flat(-1)[used].T[:, :, None]
    f = [
        mean[:, places] + np.sqrt(variance[:, places]) * _strata(repeats, len(used), g)
        for g, (mean, variance) in enumerate(latents)
    ]

    def probability(y: Floats) -> Floats:
        return np.exp(likelihood.log_density(y, f, parameters, np.ones(len(y)))).reshape(-1, len(y))

    if (classes != AVERAGE).all():
        return SampledMixture(probability(classes))
    parts = (value * probability(np.full(len(classes), k)) for k, value in enumerate(likelihood.values))
    return SampledMixture(sum(parts, np.zeros(1)))


class InValues(Mixture):
    """A new observation as the number that labels its class, such as a rating from 1 to 5."""

    def __init__(self, positions: Mixture, values: Floats, points: int) -> None:
        self.values = values
        self._cumulative = np.array([positions.cdf(np.full(points, float(k))) for k in range(len(values))])

    def moments(self) -> Moments:
        probabilities = np.diff(self._cumulative, axis=0, prepend=0.0)
        mean = self.values @ probabilities
        return Moments(mean, np.sum(probabilities * (self.values[:, None] - mean) ** 2, axis=0))

    def quantile(self, level: float) -> Floats:
        return self.values[np.sum(self._cumulative[:-1] < level, axis=0)]

    def cdf(self, values: Floats) -> Floats:
        return np.where(self.values[:, None] <= values, self._cumulative, 0.0).max(axis=0)

    def sample(self, count: int) -> Floats:
        return np.array([self.quantile((i + 0.5) / count) for i in range(count)])
