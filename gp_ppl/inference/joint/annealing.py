"""Draws of the GPs given their sites, weighted for the exact likelihood by annealed importance sampling (Neal 2001).

With one stage these are plain importance weights. Further stages move each draw towards the exact posterior by
Metropolis steps, which evens the weights out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.inference.joint.base import Task, square_root_of
from gp_ppl.inference.joint.proposals import Ellipsoid
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.latent import transport
from gp_ppl.native import lapack
from gp_ppl.planning.prepare import Prepared
from gp_ppl.progress import tracked
from gp_ppl.solvers.factorisation import Query

_LEAST_TURN = 0.2  # of a quarter turn, which would forget the draw
_IMPOSSIBLE = -1e100  # This log weight keeps the arithmetic finite.

# From θ and a count, to the mean of the GP at the rows and (count, rows) deviations from it.
_Normal = Callable[[Floats, int, np.random.Generator], tuple[Floats, Floats]]


def _given_sites(gp: Prepared) -> _Normal:
    solver = gp.plan.solver

    def by_solver(theta: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        query = Query(solver.observations.design, range(len(solver.covariance.terms)))
        factorisation = solver.factorise(theta)
        mean = factorisation.marginals(query).mean
        return mean, factorisation.sample(query, rng, count) - mean

    if not gp.plan.method.takes_latent:
        return by_solver
    root = square_root_of(gp)

    def by_root(theta: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw through the square root, which is quicker because it has summed its rows already."""
        gram, projection, factor = root.products(theta)
        mean, _, lower, _ = transport(gram, projection, np.arange(root.size), np.zeros(root.size))
        deviations = rng.standard_normal((count, root.size))
        for deviation in deviations:
            lapack.solve_vector(lower, deviation, True)
        return root.times(factor, mean, True), np.array([root.times(factor, each, True) for each in deviations])

    return by_root


class _Point(NamedTuple):
    deviations: Floats  # (GPs, rows), from the means given the sites
    of_likelihood: Floats  # its unconstrained hyperparameters
    log_ratio: float  # of the exact posterior to the proposal


class Weighted(NamedTuple):
    functions: Floats  # (GPs, draws, rows), with the known means
    of_likelihood: Floats  # (draws, free hyperparameters)
    log_weights: Floats


class Annealer:
    """Completes draws of the GPs' hyperparameters to weighted draws of everything."""

    def __init__(self, task: Task, plans: Sequence[Prepared]) -> None:
        self._task = task
        self._normals = list(map(_given_sites, plans))
        self._known_means = np.array([gp.regression.mean_at_rows for gp in plans])
        self._site_means = np.array([gp.plan.solver.observations.y for gp in plans])
        self._site_variances = np.array([gp.plan.solver.observations.known_variance for gp in plans])

    def weighted(self, thetas: Sequence[Floats], stages: int) -> Weighted:
        """Return a weighted draw of everything for each row of the (draws, slots) `thetas` of each GP."""
        task = self._task
        count = len(thetas[0])
        functions = np.empty((len(thetas), count, task.rows))
        of_likelihood = np.empty((count, len(task.plan.likelihood_mode.z)))

        def weigh(draw: int) -> float:
            rng = np.random.default_rng([task.run.seed, draw, stages])
            normals = [normal(values[draw], stages, rng) for normal, values in zip(self._normals, thetas, strict=True)]
            means, fresh = map(np.array, zip(*normals, strict=True))
            with np.errstate(all="ignore"):
                point, log_weight = self._annealed(means, np.swapaxes(fresh, 0, 1), rng)
            functions[:, draw] = self._known_means + means + point.deviations
            of_likelihood[draw] = point.of_likelihood
            return log_weight

        log_weights = tracked("Weighting the draws", weigh, range(count), task.settings.progress)
        return Weighted(functions, of_likelihood, np.array(log_weights))

    def _annealed(self, means: Floats, fresh: Floats, rng: np.random.Generator) -> tuple[_Point, float]:
        """Return one draw and its log weight, given (stages, GPs, rows) independent deviations."""
        stages = len(fresh)
        point = self._point(means, fresh[0], rng)
        log_weight = point.log_ratio / stages
        for stage in range(1, stages):
            # Turning towards a fresh draw leaves the proposal as it is, so the tempered ratio alone decides.
            angle = math.pi / 2 * rng.uniform(_LEAST_TURN, 1)
            proposed = self._point(means, math.cos(angle) * point.deviations + math.sin(angle) * fresh[stage], rng)
            if -rng.exponential() < stage / stages * (proposed.log_ratio - point.log_ratio):
                point = proposed
            log_weight += point.log_ratio / stages
        return point, log_weight

    def _point(self, means: Floats, deviations: Floats, rng: np.random.Generator) -> _Point:
        """Draw the likelihood's hyperparameters for these values of the GPs, and compare with the exact posterior."""
        specification = self._task.specification
        observation = specification.observation
        f = self._known_means + means + deviations
        log_ratio = -normal_log_density(self._site_means, means + deviations, self._site_variances).sum()
        of_likelihood = np.empty(0)
        if len(specification.likelihood_prior):
            proposal = self._following(f)
            of_likelihood = proposal.draw(rng)
            log_ratio -= proposal.log_density(of_likelihood)
        at = specification.likelihood_prior.evaluate(of_likelihood)
        log_ratio += (
            at.log_density + observation.likelihood.log_density(observation.y, f, at.theta, observation.per_row).sum()
        )
        return _Point(deviations, of_likelihood, float(log_ratio) if np.isfinite(log_ratio) else _IMPOSSIBLE)

    def _following(self, f: Floats) -> Ellipsoid:
        """Return a proposal for the likelihood's hyperparameters, one Newton step from their mode towards `f`."""
        observation = self._task.specification.observation
        mode = self._task.plan.likelihood_mode

        def only_slopes(parameters: Floats) -> tuple[float, Floats]:
            scores = observation.likelihood.scores(observation.y, f, parameters, observation.per_row)
            return 0.0, np.array([each.sum() for each in scores.by_parameters])

        _, gradient = self._task.specification.likelihood_prior.posterior(mode.z, only_slopes)
        return Ellipsoid(mode.z + mode.root @ (np.nan_to_num(gradient) @ mode.root), mode.root)
