"""Predictions where y is one of several classes."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gp_ppl.arrays import Floats, Ints, take_columns
from gp_ppl.errors import InputError
from gp_ppl.inputs.labels import Label
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.categorical import StickBreaking
from gp_ppl.likelihoods.classes import Classes, SeveralClasses
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import Mixture
from gp_ppl.solvers.base import Moments

CLASS = "class"  # the name of the outer index
CLASSES = "classes"  # in place of a link: the response is a probability for each class
CLASS_GPS = "class GPs"  # likewise: the latent function is a GP for each class
SAMPLES = 2000  # of the latent GPs at a point; being stratified, they give a mean to about 0.001
AVERAGE = -1  # in place of a class: the average of their values


def is_nominal(likelihood: LikelihoodFamily) -> bool:
    """Say whether y names classes without an order. Each but the last then has a GP, and they have no average."""
    return isinstance(likelihood.plain, StickBreaking)


def by_class(likelihood: LikelihoodFamily, scale: str = "response") -> SeveralClasses | None:
    """Return the likelihood if on this scale it predicts for each class, and otherwise None."""
    if isinstance(plain := likelihood.plain, SeveralClasses) and (scale == "response" or is_nominal(plain)):
        return plain
    return None


def for_each_class(
    likelihood: SeveralClasses, x: Floats, index: pd.Index, scale: str = "response"
) -> tuple[Floats, pd.Index, Floats]:
    """Return the points once for each class, their labels under an outer index, and the class of each.

    On the latent scale only the classes that have a GP count.
    """
    count = len(likelihood.classes if scale == "response" else likelihood.latent_names)
    labels = pd.concat([pd.Series(0, index)] * count, keys=likelihood.classes[:count], names=[CLASS]).index
    return np.tile(x, count), labels, np.repeat(np.arange(count, dtype=float), len(index))


class SampledMixture(Mixture):
    """A distribution given by equally likely (samples, points) values."""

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
    """Return (repeats, draws, 1) standard normal values, evenly spread within each draw and over all."""
    rng = np.random.default_rng(stream)
    strata = rng.permuted(np.tile(np.arange(repeats)[:, None], draws), axis=0)
    within = rng.permuted(np.tile(np.arange(draws), (repeats, 1)), axis=1)
    return special.ndtri((strata + (within + 0.5) / draws) / repeats)[..., None]


def class_latents(draws: Draws, x: Floats, used: Ints) -> list[Moments]:
    """Return each GP at points that stand once for each class, computing each distinct one once."""
    points, places = np.unique(x, axis=1, return_inverse=True)
    latents = [gp.marginals(np.ascontiguousarray(points), used) for gp in draws.gps]
    return [Moments(mean[:, places.ravel()], variance[:, places.ravel()]) for mean, variance in latents]


def class_response(
    likelihood: LikelihoodFamily, latents: list[Moments], thetas: Floats, classes: Floats, values: Floats | None
) -> Mixture:
    """Return at each point the probability of its one of `classes`, or the `AVERAGE` of the classes' `values`."""
    repeats = math.ceil(SAMPLES / len(thetas))
    parameters = thetas.T[:, :, None]
    f = [mean + np.sqrt(variance) * _strata(repeats, len(thetas), g) for g, (mean, variance) in enumerate(latents)]

    def probability(y: Floats) -> Floats:
        return np.exp(likelihood.plain.log_density(y, f, parameters, np.ones(len(y)))).reshape(-1, len(y))

    if values is None:
        return SampledMixture(probability(classes))
    if is_nominal(likelihood):
        raise InputError("Classes without an order have no average to plot. Use Fit.plot or gp.plots.probabilities.")
    parts = (value * probability(np.full(len(classes), k)) for k, value in enumerate(values))
    return SampledMixture(sum(parts, np.zeros(1)))


def class_latent(draws: Draws, x: Floats, classes: Floats, used: Ints) -> Moments:
    """Return at each point the GP of its one of `classes`."""
    mean, variance = np.empty((2, len(used), len(classes)))
    for g in np.unique(classes).astype(int):
        in_class = classes == g
        mean[:, in_class], variance[:, in_class] = draws.gps[g].marginals(take_columns(x, in_class), used)
    return Moments(mean, variance)


def class_functions(
    likelihood: SeveralClasses,
    draws: Draws,
    x: Floats,
    chosen: Ints,
    rng: np.random.Generator,
    scale: str,
    component: str | None,
) -> Floats:
    """Draw (draws, classes, points) functions: each class's probability, or on the latent scale each GP."""
    if scale == "response" and component is not None:
        raise InputError('A component adds to the log odds, and has no probabilities. Drop scale="response".')
    f = [gp.sample(x, chosen, rng, component) for gp in draws.gps]
    if scale != "response":
        return np.stack(f, axis=1)
    parameters = draws.predictive.parameters(chosen).T[:, :, None]
    ones = np.ones(x.shape[1])
    logs = [likelihood.log_density(k * ones, f, parameters, ones) for k in range(len(likelihood.classes))]
    return np.exp(np.stack(logs, axis=1))


def binary_fits(draws: Draws) -> dict[Label, Draws]:
    """Split a fit of classes without an order into a two-class fit for each GP. Other fits give none."""
    whole = draws.specification
    if not is_nominal(whole.likelihood):
        return {}
    fits = {}
    for gp, label in enumerate(whole.data.classes[:-1]):
        fits[label] = replace(draws, specification=whole.of_class(gp), thetas=[draws.thetas[gp], draws.thetas[-1]])
        fits[label].gps = [draws.gps[gp]]
    return fits


def label_values(likelihood: LikelihoodFamily) -> Floats | None:
    """Return each class's label if all are numbers, and else its position. Other likelihoods have none."""
    if not isinstance(plain := likelihood.plain, Classes):
        return None
    labels = plain.classes
    are_numbers = len(labels) > 1 and not any(isinstance(label, str) for label in labels)
    return np.array(labels if are_numbers else range(max(len(labels), 2)), dtype=float)


class InValues(Mixture):
    """A new observation as the number that labels its class, such as a rating from 1 to 5."""

    def __init__(self, values: Floats, probabilities: Floats) -> None:
        """Take (classes,) values in any order, and their (classes, points) probabilities."""
        order = np.argsort(values)
        self.values = values[order]
        self._cumulative = np.cumsum(probabilities[order], axis=0)

    @classmethod
    def of(cls, positions: Mixture, values: Floats, points: int) -> "InValues":
        """Relabel a mixture of the classes' positions."""
        cumulative = [positions.cdf(np.full(points, float(k))) for k in range(len(values) - 1)]
        return cls(values, np.diff(cumulative, axis=0, prepend=0.0, append=1.0))

    @property
    def atoms(self) -> Floats:
        return self.values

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
