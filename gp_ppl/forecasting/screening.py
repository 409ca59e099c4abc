"""Importance sampling that spends its exact values where a rough density says that they will count.

Each harmonic or event adds a column to the filter, so an exact value for years of days is slow. With those terms held
at their fit, a value is some thirty times quicker. It only sets each point's chance of an exact value, by which the
weight is then divided. So a poor guess costs efficiency, which the weights show, and adds no bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.forecasting.structure import LINE
from gp_ppl.inference.importance import Proposal, WeightedSample
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.solvers.statespace.solver import StateSpaceSolver

LogDensities = Callable[[Floats], Floats]
_SCREENED = 10  # So many points are drawn for each exact value.
_BLIND_SHARE = 0.1  # This share of the exact values ignores the guess, which bounds the weights where it is wrong.


def held_at_fit(solver: StateSpaceSolver, theta: Floats) -> StateSpaceSolver:
    """Return a filter for what the seasons, events and covariates of the basis leave of y at this θ."""
    components = solver.covariance.components()
    free = [*components.get(MEAN, ()), *components[LINE]]
    held = [term for term in solver.basis.terms if term not in free]
    observations = solver.observations
    residuals = observations.y - solver.marginals(theta, observations.design, held).mean
    return StateSpaceSolver(
        solver.basis.only(solver.basis.within(free)), replace(observations, y=residuals), solver.markov
    )


def _chances(log_weights: Floats, total: float) -> Floats:
    """Return chances that add up to `total`, and are in proportion to the weights where they are below 1."""
    descending = -np.sort(-log_weights)
    certain = np.arange(int(total))
    # If so many of the heaviest are certain, the others share what is left.
    thresholds = np.logaddexp.accumulate(descending[::-1])[::-1][certain] - np.log(total - certain)
    return np.exp(np.minimum(log_weights - thresholds.min(), 0.0))


class ScreenedSample(WeightedSample):
    """Points that got no exact value have no weight. The first round is not screened, and calibrates `rough`."""

    def __init__(self, rough: LogDensities, exact: LogDensities, size: int, rng: np.random.Generator) -> None:
        super().__init__(self._screened, size, rng)
        self._rough = rough
        self._exact = exact
        self._rough_values = np.empty(0)
        self._log_chances = np.empty(0)

    def add(self, proposals: Sequence[Proposal]) -> None:
        factor = _SCREENED if len(self.points) else 1
        super().add([proposal._replace(size=factor * proposal.size) for proposal in proposals])

    @property
    def weights(self) -> Weights:
        return Weights(super().weights.logs - self._log_chances)

    def _guesses(self) -> Floats:
        """Return the rough values plus a parabola in each coordinate, fitted to their errors near the summit."""
        standard = (self.points - self.points.mean(axis=0)) / self.points.std(axis=0)
        features = np.column_stack([np.ones(len(standard)), standard, standard**2])
        # Half of the known points are fitted, so that the far tails do not bend the parabolas.
        known = np.flatnonzero(self.values >= np.median(self.values[np.isfinite(self.values)]))
        errors = self.values[known] - self._rough_values[known]
        return self._rough_values + features @ np.linalg.lstsq(features[known], errors)[0]

    def _screened(self, points: Floats) -> Floats:
        count = len(points)
        self._rough_values = np.append(self._rough_values, self._rough(points))
        chances = np.ones(count)
        if len(self.values):
            by_guess = _chances((self._guesses() - self._mixture)[-count:], count / _SCREENED)
            chances = (1 - _BLIND_SHARE) * by_guess + _BLIND_SHARE / _SCREENED
        self._log_chances = np.append(self._log_chances, np.log(chances))
        is_chosen = self._rng.random(count) < chances
        values = np.full(count, -np.inf)
        values[is_chosen] = self._exact(points[is_chosen])
        return values
