"""Observations given the latent GPs, always in the user's units.

A prediction takes two steps. The costly one conditions each GP at some draws, and gives normal *parts*. The cheap one
turns those into `Outcomes`, which can summarise, score and invert a new y.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.likelihoods.base import Rows
from gp_ppl.model.observation import ObservationModel
from gp_ppl.model.row_noise import RowNoise
from gp_ppl.posterior.latent import CHUNK_CELLS, LatentPosterior
from gp_ppl.posterior.mixtures import LikelihoodMixture, NormalMixture, Outcomes
from gp_ppl.posterior.separable import SeparableMixture
from gp_ppl.posterior.transformed import Transformed
from gp_ppl.solvers.base import Moments

_BLOCK_VALUES = 2**18  # Simulating more values at once would only take more memory.


@dataclass(frozen=True)
class Predictive(ABC):
    """`likelihood_thetas` holds the likelihood's own hyperparameters, with shape (draws, slots)."""

    observation: ObservationModel
    gps: Sequence[LatentPosterior]
    likelihood_thetas: Floats

    @abstractmethod
    def parts(self, x: Floats, per_row: Floats, draws: Ints) -> list[Moments]:
        """Return the (draws, points) normal distributions from which a new observation at x follows."""

    @abstractmethod
    def _modelled(self, parts: Sequence[Moments], parameters: Floats, per_row: Floats) -> Outcomes:
        """Return the observations as the likelihood sees them."""

    @abstractmethod
    def simulate(self, functions: Sequence[Floats], rng: np.random.Generator) -> Floats:
        """Return one y for each draw and training row, given (draws, rows) values of each GP there."""

    @abstractmethod
    def simulate_left_out(self, rng: np.random.Generator) -> Floats:
        """Return one y for each draw and training row, given the other rows: what PSIS-LOO's weights go with."""

    def log_likelihood(self, functions: Sequence[Floats], draws: Ints) -> Floats:
        """Return each draw's log density of the modelled y, given (draws, rows) values of each GP at the rows."""
        observation = self.observation
        parameters = self.likelihood_thetas[draws].T[:, :, None]
        return observation.likelihood.log_density(observation.y, functions, parameters, observation.per_row).sum(axis=1)

    def leverage(self, functions: Sequence[Floats]) -> float:
        """Return how much say a row has in its own fit on average, where LOO's weights cannot undo that."""
        return 0.0

    def parameters(self, draws: Ints) -> Floats:
        """Return the likelihood's hyperparameters that go with what the GPs predict at these draws."""
        twins = self.gps[0].twins
        return self.likelihood_thetas[draws if twins is None else twins[draws]]

    def parameters_at(self, x: Floats, draws: Ints) -> Rows:
        """Return the same as the likelihood's methods take them, each broadcast over (draws, points)."""
        return self.parameters(draws).T[:, :, None]

    def outcomes(self, x: Floats, per_row: Floats, draws: Ints) -> Outcomes:
        """Return new observations at x."""
        return self.outcomes_from(self.parts(x, per_row, draws), self.parameters(draws), per_row)

    def outcomes_from(self, parts: Sequence[Moments], parameters: Floats, per_row: Floats) -> Outcomes:
        """Return the observations that follow from some `parts`."""
        modelled = self._modelled(parts, parameters, per_row)
        transform = self.observation.transform
        if transform is None:
            return modelled
        return Transformed(modelled, transform, self.observation.jacobian_powers(per_row))

    def left_out(self, draws: Ints, rows: Ints) -> Iterator[tuple[slice, Outcomes]]:
        """Yield for chunks of `rows` what each draw predicts there without that row, which PSIS-LOO needs."""
        parts = [gp.leave_one_out(draws, rows) for gp in self.gps]
        for chunk in chunks(len(rows), CHUNK_CELLS // max(len(draws), 100)):
            here = [Moments(mean[:, chunk], variance[:, chunk]) for mean, variance in parts]
            yield chunk, self.outcomes_from(here, self.likelihood_thetas[draws], self.observation.per_row[rows[chunk]])

    def _left_out_values(self, rng: np.random.Generator) -> list[Floats]:
        draws = np.arange(len(self.likelihood_thetas))
        parts = [gp.leave_one_out(draws, np.arange(len(self.observation.data))) for gp in self.gps]
        return [rng.normal(mean, np.sqrt(variance)) for mean, variance in parts]


class NormalNoise(Predictive):
    """Given the hyperparameters, y is normal. Its one part is that distribution, and `per_row` is its known error."""

    def _noise_variances(self, design: Floats, per_row: Floats, draws: Ints | slice) -> Floats:
        (gp,) = self.gps
        by_draw = [
            gp.solver.noise_variance(theta) + gp.regression.level_noise(theta, design) for theta in gp.thetas[draws]
        ]
        return np.array(by_draw).reshape(len(by_draw), -1) + per_row**2

    def _noise_variances_at_rows(self) -> Floats:
        return self._noise_variances(self.gps[0].regression.observations.design, self.observation.per_row, slice(None))

    def parameters_at(self, x: Floats, draws: Ints) -> Rows:
        """Return the sd of the noise, which is part of the GP's θ here, and may differ by level."""
        distinct, places = np.unique(draws, return_inverse=True)
        design = self.gps[0].regression.covariance.design.at(x)
        return [np.sqrt(self._noise_variances(design, np.zeros(1), distinct))[places]]

    def parts(self, x: Floats, per_row: Floats, draws: Ints) -> list[Moments]:
        (gp,) = self.gps
        mean, variance = gp.marginals(x, draws)
        variance += self._noise_variances(gp.regression.covariance.design.at(x), per_row, draws)
        return [Moments(mean, variance)]

    def _modelled(self, parts: Sequence[Moments], parameters: Floats, per_row: Floats) -> Outcomes:
        return NormalMixture(parts[0])

    def simulate(self, functions: Sequence[Floats], rng: np.random.Generator) -> Floats:
        return self.observation.in_user_units(rng.normal(functions[0], np.sqrt(self._noise_variances_at_rows())))

    def simulate_left_out(self, rng: np.random.Generator) -> Floats:
        return self.observation.in_user_units(self._left_out_values(rng)[0])

    def log_likelihood(self, functions: Sequence[Floats], draws: Ints) -> Floats:
        variances = self._noise_variances(self.gps[0].regression.observations.design, self.observation.per_row, draws)
        return -0.5 * np.sum((self.observation.y - functions[0]) ** 2 / variances + np.log(2 * np.pi * variances), 1)

    def leverage(self, functions: Sequence[Floats]) -> float:
        return float(np.mean(np.minimum(functions[0].var(axis=0) / self._noise_variances_at_rows().mean(axis=0), 1.0)))


class CorrelatedNoise(NormalNoise):
    """The noise is a term of the covariance, so the other outputs of a row also tell of the noise in its gaps."""

    @property
    def _noise(self) -> RowNoise:
        noise = self.gps[0].regression.row_noise
        assert noise is not None
        return noise

    def _known_variance(self, theta: Floats) -> Floats:
        return self.gps[0].solver.row_variance(theta)

    def parts(self, x: Floats, per_row: Floats, draws: Ints) -> list[Moments]:
        (gp,) = self.gps
        query = gp.query(x)
        mean, variance = gp.marginals_of(query._replace(design=self._noise.of_new(query.design, x)), draws)
        return [Moments(mean + gp.regression.mean_at(x, gp.thetas[draws]), variance + per_row**2)]

    def simulate(self, functions: Sequence[Floats], rng: np.random.Generator) -> Floats:
        noise = [self._noise.simulate(theta, self._known_variance(theta), rng) for theta in self.gps[0].thetas]
        return self.observation.in_user_units(functions[0] + np.array(noise))

    def log_likelihood(self, functions: Sequence[Floats], draws: Ints) -> Floats:
        pairs = zip(self.gps[0].thetas[draws], self.observation.y - functions[0], strict=True)
        return np.array([self._noise.log_density(theta, self._known_variance(theta), left) for theta, left in pairs])


class ThroughLikelihood(Predictive):
    """The parts are the distributions of the GPs, against which the likelihood is integrated."""

    def parts(self, x: Floats, per_row: Floats, draws: Ints) -> list[Moments]:
        return [gp.marginals(x, draws) for gp in self.gps]

    def _modelled(self, parts: Sequence[Moments], parameters: Floats, per_row: Floats) -> Outcomes:
        likelihood = self.observation.likelihood
        if likelihood.separable:
            return SeparableMixture(likelihood, parts, per_row)
        return LikelihoodMixture(likelihood, parts, parameters, per_row)

    def simulate(self, functions: Sequence[Floats], rng: np.random.Generator) -> Floats:
        observation = self.observation
        draws, rows = functions[0].shape
        y = np.empty((draws, rows))
        for chunk in chunks(draws, _BLOCK_VALUES // rows):
            f = np.array([values[chunk] for values in functions])
            parameters = self.likelihood_thetas[chunk].T[:, :, None]
            with np.errstate(over="ignore"):
                y[chunk] = observation.likelihood.random(f, parameters, observation.per_row, rng)
        return observation.in_user_units(y)

    def simulate_left_out(self, rng: np.random.Generator) -> Floats:
        return self.simulate(self._left_out_values(rng), rng)
