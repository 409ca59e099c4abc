"""Which draws to use for each purpose, given that each one costs a factorisation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.policy import MIXING, TOLERANCES
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.posterior.mixing import Mixing, balanced

_USUAL_POINTS = 300  # A solver's cost of prediction is for about so many points.
_FEWEST_FOR_PLOT = 4
_PLOT_GROWTH = 8  # A plot's draws may grow so many times, where their error shows.


class Subsets:
    """`points` holds the hyperparameters that each draw predicts with, whitened by the posterior."""

    def __init__(self, gps: Sequence[LatentPosterior], points: Floats) -> None:
        self._gps = gps
        self._points = points
        self._count = len(points)
        self._is_sampled = gps[0].is_sampled
        self._cheap = gps[0].cheap_draws
        self._balanced_subsets: dict[tuple[int, int], Ints] = {}

    def affordable(self, usual: int) -> int:
        """Return `usual`, or fewer draws if each needs a costly factorisation."""
        return _within_budget(usual, max(gp.solver.cost for gp in self._gps), MIXING.fewest_draws)

    def cheap(self, most: int) -> Ints:
        """Return evenly spaced draws, from among those that have sites of their own if any have."""
        pool = np.arange(self._count) if self._cheap is None else self._cheap
        return pool[evenly_spaced(len(pool), most)]

    def representative(self, count: int | None) -> Ints:
        """Return `count` draws that stand for all, or as many as a prediction starts from."""
        if self._is_sampled:
            return evenly_spaced(self._count, count or MIXING.sampled_draws)
        if count is not None:
            return self._balanced(count, cheap_only=False)
        count = _within_budget(MIXING.usual_draws, self._prediction_cost, MIXING.fewest_draws)
        # So many seldom need balancing, and saved fits then predict as they always did.
        return self.cheap(count) if count == MIXING.usual_draws else self._balanced(count, cheap_only=True)

    def for_plot(self, usual: int, points: int) -> Ints:
        """Return the draws for a plot or a sentence at so many points, which need less precision than a prediction."""
        if self._is_sampled:
            return self.representative(usual)
        cost = self._prediction_cost * max(points / _USUAL_POINTS, 1.0)
        return self._balanced(_within_budget(usual, cost, _FEWEST_FOR_PLOT), cheap_only=True)

    def for_functions(self, count: int, rng: np.random.Generator) -> Ints:
        """Return `count` draws at random. If they are many, they repeat a balanced subset."""
        if self._is_sampled:
            return np.resize(rng.permutation(self._count)[: MIXING.population], count)
        affordable = len(self.representative(None))
        pool = self._balanced(affordable, cheap_only=True) if count > affordable else self.cheap(self._count)
        return np.resize(rng.permutation(pool)[:affordable], count)

    def mixing(self, count: int | None) -> Mixing:
        """Return how predictions mix the draws: `count` of them, or as many as each point turns out to need."""
        if count is None:
            return self._measured_mixing
        return Mixing(self._points, self.representative(count), count, tolerance=np.inf)

    def plot_mixing(self, usual: int, usual_if_sampled: int, points: int) -> Mixing:
        """Return the mixing for a plot, which starts from fewer draws and allows more error."""
        if self._gps[0].has_free_draws:
            return self.mixing(MIXING.sampled_draws)
        first = self.for_plot(usual_if_sampled if self._is_sampled else usual, points)
        return Mixing(self._points, first, _PLOT_GROWTH * len(first), TOLERANCES.plot_sds, warns=False)

    @property
    def _prediction_cost(self) -> float:
        return max(gp.solver.prediction_cost for gp in self._gps)

    @cached_property
    def _measured_mixing(self) -> Mixing:
        if self._gps[0].has_free_draws:
            return self.mixing(MIXING.population)
        first = self.representative(None)
        cost = sum(gp.solver.prediction_cost + gp.extra_cost for gp in self._gps)
        most = (
            self._count if self._is_sampled else max(MIXING.least_growth * len(first), int(MIXING.refining_us / cost))
        )
        return Mixing(self._points, first, min(most, self._count, MIXING.population))

    def _balanced(self, count: int, cheap_only: bool) -> Ints:
        """Return a subset with the means and covariances of all draws. It is of cheap draws if there are enough."""
        pool = evenly_spaced(self._count, max(count, MIXING.population))
        if self._cheap is not None and (cheap_only or count <= len(self._cheap)):
            pool = self._cheap
        key = count, len(pool)
        if key not in self._balanced_subsets:
            self._balanced_subsets[key] = balanced(self._points, pool, count)
        return self._balanced_subsets[key]


def _within_budget(usual: int, cost: float, fewest: int) -> int:
    return min(usual, max(int(MIXING.first_us / cost), fewest))
