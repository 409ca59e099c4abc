"""Incremental mixture importance sampling (Raftery and Bao 2010), for a few hyperparameters under firm priors.

Their posterior is then close to a Student-t, so two or three values of the exact density buy an independent draw,
where NUTS would spend ten gradients. Each round adds proposals where the weights are highest.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference.base import Seed, new_run
from gp_ppl.model.specification import Specification
from gp_ppl.planning.modes import Mode
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import mixing_problems
from gp_ppl.posterior.draws import Draws, Evidence
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.base import Solver

_CHAINS = 4
_ROUND = 240
_MOST_ROUNDS = 25
# Where a gradient takes under so many µs, NUTS spends its time in Python, and this many rounds still cost less.
_CHEAP_US = 2000
_MOST_CHEAP_ROUNDS = 80
# Each round has a few narrower proposals at the heaviest points.
_PATCHES = 2
_PATCH_POINTS = 30
_PATCH_VARIANCE = 0.4
_FREEDOM = 8  # This gives heavier tails than those of a posterior under log-normal priors.
_WIDER = 1.5  # The first round is this much wider than the curvature at the mode says.
_CURVATURE_DRAWS = 25  # The curvature counts for so many draws, beside the effective draws so far.
_AIM = 1.4 * TOLERANCES.least_ess  # of the weights, at which the chains usually pass


class Proposal(NamedTuple):
    """A Student-t distribution, and how much to draw from it."""

    centre: Floats
    shape: Floats
    size: float  # a number of points, or a share of a round


class WeightedSample:
    """Points from several proposals, each weighted against the mixture of them all (Owen and Zhou 2000)."""

    def __init__(self, log_densities: Callable[[Floats], ArrayLike], size: int, rng: np.random.Generator) -> None:
        self._log_densities = log_densities
        self._rng = rng
        self._proposals: list[tuple[stats.multivariate_t, float]] = []
        self._mixture = np.empty(0)
        self.points = np.empty((0, size))
        self.values = np.empty(0)

    def add(self, proposals: Sequence[Proposal]) -> None:
        """Draw from each proposal, and compute the log density there."""
        new = [(stats.multivariate_t(centre, shape, _FREEDOM), int(count)) for centre, shape, count in proposals]
        points = np.vstack([each.rvs(count, random_state=self._rng).reshape(count, -1) for each, count in new])
        if len(self.points):
            for each, count in new:
                self._mixture = np.logaddexp(self._mixture, each.logpdf(self.points) + math.log(count))
        self._proposals += new
        at_new = [each.logpdf(points) + math.log(count) for each, count in self._proposals]
        self._mixture = np.concatenate([self._mixture, np.logaddexp.reduce(at_new)])
        self.points = np.vstack([self.points, points])
        self.values = np.concatenate([self.values, self._log_densities(points)])

    @property
    def weights(self) -> Weights:
        """The points' weights against the mixture of all proposals."""
        return Weights(self.values - self._mixture + math.log(len(self.values)))

    @property
    def evidence(self) -> Evidence:
        """The log of the density's integral."""
        return Evidence(self.weights.log_mean, self.weights.log_mean_se)

    def chains(self, count: int, length: int) -> Ints:
        """Return the points in random order, repeated or dropped by weight, so that R-hat and ESS see the cost."""
        order = self._rng.permutation(len(self.values))
        return order[Weights(self.weights.logs[order]).resample(count * length)].reshape(count, length)


def log_posteriors(prior: JointPrior, solver: Solver, points: Floats) -> Floats:
    """Return the log posterior at each row. The solver gets them all at once, which may be much quicker."""
    thetas, totals, *_ = prior.evaluate_each(points)
    possible = np.isfinite(totals)
    totals[possible] += solver.values(thetas[possible])
    return np.where(np.isfinite(totals), totals, -np.inf)


def sample_near(
    specification: Specification,
    solver: Solver,
    approximation: Approximation,
    mode: Mode,
    seed: Seed,
    new_sample: Callable[..., WeightedSample] = WeightedSample,
) -> Draws | None:
    """Return draws under a solver that `approximation` describes, or None if they do not pass the usual checks."""
    run = new_run("nuts", seed)
    began = time.perf_counter()
    curvature = mode.root @ mode.root.T
    prior = specification.regression().prior
    sample = new_sample(partial(log_posteriors, prior, solver), len(mode.z), np.random.default_rng(run.seed))
    sample.add([Proposal(mode.z, _WIDER * curvature, _ROUND)])
    for _ in range(_MOST_CHEAP_ROUNDS if solver.cost < _CHEAP_US else _MOST_ROUNDS):
        weights = sample.weights
        effective = weights.effective
        exact = int(np.isfinite(sample.values).sum())
        if effective > _AIM:
            kept = sample.chains(_CHAINS, exact // _CHAINS)
            thetas = prior.evaluate_each(sample.points)[0][kept]
            series = {name: thetas[..., slot] for name, slot in zip(prior.names, prior.slots, strict=True)}
            if not mixing_problems(series, np.zeros(1)):
                break
        trust = effective / (effective + _CURVATURE_DRAWS)
        centre = trust * weights.mean(sample.points) + (1 - trust) * mode.z
        shape = trust * weights.scatter(sample.points, centre) + (1 - trust) * curvature
        patches = [
            Proposal(point, _PATCH_VARIANCE * shape, _PATCH_POINTS)
            for point in sample.points[np.argsort(-weights.shares)[:_PATCHES]]
        ]
        sample.add([Proposal(centre, 0.9 * shape, _ROUND - _PATCHES * _PATCH_POINTS), *patches])
    else:
        return None
    run.evidence = sample.evidence
    run.settings = {"draws": kept.shape[1], "chains": _CHAINS}
    run.seconds = time.perf_counter() - began
    how = f"Importance sampling took {exact:,} exact values, worth {effective:,.0f} independent draws."
    return Draws(
        specification,
        [solver],
        [replace(approximation, sampler="importance", shortcuts=[how])],
        [thetas, np.empty((*kept.shape, 0))],
        run,
        statistics={"lp": sample.values[kept], "diverging": np.zeros(kept.shape, dtype=bool)},
    )
