"""A GP whose weights were sampled, so that each draw is a whole function."""

from dataclasses import dataclass

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.solvers.additive.features import Features, ModelMatrix
from gp_ppl.solvers.additive.solver import AdditiveSolver
from gp_ppl.solvers.factorisation import Moments, Query


@dataclass(frozen=True)
class ByWeights(LatentPosterior):
    """A draw has no variance left, except at levels that the training rows lack."""

    solver: AdditiveSolver
    weights: Floats  # (draws, weights)

    is_sampled = True
    has_free_draws = True

    @property
    def integrated(self) -> None:
        return None

    @property
    def features(self) -> Features:
        return self.solver.features

    def joint_draws(self) -> Ints:
        return np.arange(len(self.weights))

    def _values(self, query: Query, draws: Ints) -> Floats:
        matrix: ModelMatrix = self.features.matrix(query.design)
        return matrix.times(self.weights[draws] * self.features.kept(query.terms))

    def marginals_of(self, query: Query, draws: Ints) -> Moments:
        return Moments(self._values(query, draws), self.features.new_level_variance(query, self.thetas[draws]))

    def sample_of(self, query: Query, draws: Ints, rng: np.random.Generator) -> Floats:
        return self._values(query, draws) + self.features.new_level_draws(query, self.thetas[draws], rng)

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        values = self.solver.matrix.at(rows).times(self.weights[draws]) + self.regression.mean_at_rows[rows]
        return Moments(values, np.zeros_like(values))


@dataclass(frozen=True)
class ByWeightsAndNoise(ByWeights):
    """Under normal noise, `leave_one_out` is the distribution of y itself."""

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        noise = self.thetas[draws, -1:] ** 2 + self.solver.observations.known_variance[rows]
        return Moments(super().leave_one_out(draws, rows).mean, noise)
