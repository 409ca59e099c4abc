"""New observations under the categorical likelihood, whose integral is a product over its GPs."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.quadrature import Term
from gp_ppl.likelihoods.stable import log_expected_logistic
from gp_ppl.posterior.mixtures import Outcomes, integrated, tie_breakers
from gp_ppl.solvers.base import Moments


class SeparableMixture(Outcomes):
    """Of the position of the class."""

    def __init__(self, likelihood: LikelihoodFamily, latents: Sequence[Moments], per_row: Floats) -> None:
        self._per_row = per_row
        self._likelihood = likelihood
        self._latents = latents

    @cached_property
    def _cumulative(self) -> Floats:
        """(classes + 1, draws, points) probabilities of an earlier class."""
        passed = np.cumsum([log_expected_logistic(-mean, variance) for mean, variance in self._latents], axis=0)
        return np.array([np.zeros_like(passed[0]), *-np.expm1(passed), np.ones_like(passed[0])])

    def _up_to(self, values: Floats) -> Floats:
        places = np.clip(np.floor(values) + 1, 0, len(self._latents) + 1).astype(np.int64)
        return np.take_along_axis(self._cumulative, places[None, None], axis=0)[0]

    def moments(self) -> Moments:
        probabilities = np.diff(self._cumulative.mean(axis=1), axis=0)
        positions = np.arange(len(probabilities))
        mean = positions @ probabilities
        return Moments(mean, np.sum(probabilities * (positions[:, None] - mean) ** 2, axis=0))

    def quantile(self, level: float) -> Floats:
        return np.sum(self._cumulative[1:-1].mean(axis=1) < level, axis=0, dtype=float)

    def cdf(self, values: Floats) -> Floats:
        return self._up_to(values).mean(axis=0)

    def sample(self, count: int) -> Floats:
        levels = (np.arange(count)[:, None, None] + 0.5) / count
        return np.sum(self._cumulative[1:-1].mean(axis=1) < levels, axis=1, dtype=float)

    def _term(self, gp: int, y: Floats, points: slice) -> Term:
        return Term.of_part(self._likelihood, gp, y[points], self._per_row[points])

    def log_densities(self, y: Floats) -> Floats:
        total = np.zeros_like(self._latents[0].mean)
        if (self._likelihood.weights(self._per_row) != 1).any():  # A power of the logistic needs quadrature.
            for g, latent in enumerate(self._latents):
                total += integrated(partial(self._term, g, y), latent)
            return total
        for g, (mean, variance) in enumerate(self._latents):
            signs = 2 * self._likelihood.part(g, y) - 1
            told = ~np.isnan(signs)
            total[:, told] += log_expected_logistic(signs[told] * mean[:, told], variance[:, told])
        return total

    def transforms(self, y: Floats) -> Floats:
        below = self._up_to(y - 1)
        return below + tie_breakers(y) * (self._up_to(y) - below)
