"""The evidence of a model whose weights were sampled, under any likelihood."""

from itertools import pairwise

import numpy as np
from scipy import linalg

from gp_ppl.arrays import Floats
from gp_ppl.posterior.draws import Draws
from gp_ppl.solvers.additive.solver import AdditiveSolver, WeightPosterior
from gp_ppl.solvers.base import LOG_2PI


class WhitenedPosterior:
    """The joint log density of the hyperparameters and of each GP's weights, whitened by its sites.

    Given θ those weights are then nearly standard normal, so that a normal proposal overlaps with the posterior.
    """

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        self._priors = draws.specification.priors
        self._solvers = [solver for solver in draws.solvers if isinstance(solver, AdditiveSolver)]
        sizes = [*map(len, self._priors), *(solver.features.size for solver in self._solvers)]
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self.weights = sum(sizes[len(self._priors) :])

    def point(self, draw: int) -> Floats:
        """Return one posterior draw in these coordinates."""
        thetas = [self._draws.flat(group)[draw] for group in range(len(self._priors))]
        whitened = []
        for solver, theta, weights in zip(self._solvers, thetas, self._draws.weights, strict=False):
            given_sites = solver.factorise(theta)
            standard = weights.reshape(len(self._draws), -1)[draw] / theta[solver.features.amplitudes]
            whitened.append((standard - given_sites.mean) @ given_sites.lower)
        return np.concatenate(
            [*(prior.unconstrain(t) for prior, t in zip(self._priors, thetas, strict=True)), *whitened]
        )

    def __call__(self, point: Floats) -> float:
        specification = self._draws.specification
        observation = specification.observation
        priors = [prior.evaluate(point[part]) for prior, part in zip(self._priors, self._parts, strict=False)]
        total = sum(at.log_density for at in priors)
        f = []
        for gp, (solver, part) in enumerate(zip(self._solvers, self._parts[len(priors) :], strict=True)):
            given_sites: WeightPosterior = solver.factorise(priors[gp].theta)
            if not np.isfinite(given_sites.log_likelihood):
                return -np.inf
            standard = given_sites.mean + linalg.solve_triangular(given_sites.lower, point[part], trans="T", lower=True)
            total -= (standard @ standard + len(standard) * LOG_2PI) / 2 + np.log(np.diag(given_sites.lower)).sum()
            weights = solver.features.coloured(standard, priors[gp].theta)
            f.append(solver.matrix.times(weights[None])[0] + specification.regressions[gp].mean_at_rows)
        with np.errstate(all="ignore"):
            total += observation.likelihood.log_density(observation.y, f, priors[-1].theta, observation.per_row).sum()
        return float(total) if np.isfinite(total) else -np.inf
