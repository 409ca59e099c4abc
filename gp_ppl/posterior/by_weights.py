"""A GP whose weights were sampled, so that each draw is a whole function."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.paths import hashed_normals
from gp_ppl.kernels.stacked import distinct
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.posterior.paths import Paths, Recipe
from gp_ppl.solvers.additive.features import Features, ModelMatrix
from gp_ppl.solvers.additive.solver import AdditiveSolver
from gp_ppl.solvers.factorisation import Moments, Query


class _WeightedFeatures(Paths):
    """They are exact. The weights of a level that the training rows lack follow from its code."""

    def __init__(self, features: Features, weights: Floats, thetas: Floats, rng: np.random.Generator) -> None:
        self._features = features
        self._weights = weights
        self._thetas = thetas
        self._key = int(rng.integers(2**62))

    def __call__(self, query: Query) -> Floats:
        values = self._features.matrix(query.design).times(self._weights * self._features.kept(query.terms))
        for block in self._features.of_terms(query.terms):
            is_new = block.places(query.design) >= block.count
            if is_new.any():
                design = query.design[:, is_new]
                first, places = distinct(design[block.level_rows])
                levels = design[block.level_rows][:, first]
                standard = hashed_normals(levels, self._key + block.term, len(values) * block.width)
                weights = [block.root(theta) for theta in self._thetas] @ standard.reshape(len(values), block.width, -1)
                values[:, is_new] += np.einsum("dkp,kp->dp", weights[:, :, places], block.values(design))
        return values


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

    def functions(self, draws: Ints, near: Floats) -> Recipe:
        return Recipe(0.0, partial(_WeightedFeatures, self.features, self.weights[draws], self.thetas[draws]))

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        values = self.solver.matrix.at(rows).times(self.weights[draws]) + self.regression.mean_at_rows[rows]
        return Moments(values, np.zeros_like(values))


@dataclass(frozen=True)
class ByWeightsAndNoise(ByWeights):
    """Under normal noise, `leave_one_out` is the distribution of y itself."""

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        noise = self.thetas[draws, -1:] ** 2 + self.solver.observations.known_variance[rows]
        return Moments(super().leave_one_out(draws, rows).mean, noise)
