"""Gaussian pseudo-observations (sites) for observations that are not normal.

With them a latent GP becomes a problem with known error bars, so the search for modes and the planning
and checking of approximations apply unchanged. Their fixed point is the best normal posterior in the
variational sense, but for Fisher's information in place of the curvature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, random_rows
from gp_ppl.likelihoods.base import normal_quadrature
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.optimise import Objective
from gp_ppl.planning.methods.base import Method, weighted_cost
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.validation_points import guessed_points
from gp_ppl.policy import PLANNING
from gp_ppl.solvers.base import Moments, Solver

# Behind a log or logit link, a site lies within this distance of the GP's mean, and has at least this precision.
_LARGEST_STEP = 12.0
_LEAST_PRECISION = 1e-6
DAMPING = 0.7  # Full steps make the sites oscillate.
_CROSSED_NODES = 3  # along each GP where several parameters have one, since the grid grows as a power of this
_PRIOR_DRAWS = 501  # The median of so many is the start for the likelihood's hyperparameters.
_FIRST_STEP = 0.3  # Their search first steps this far in z.
_OBJECTIVE_ROWS = 5000  # So many rows stand for all in that search.
_CHUNK_ROWS = 20_000  # This bounds the memory that quadrature takes.


class Expectation(NamedTuple):
    """The expected log likelihood of each row under normal marginals of the GPs, and its derivatives."""

    value: Floats
    by_mean: Floats  # (latents, rows)
    by_variance: Floats
    information: Floats
    by_parameters: Floats  # It is by the log of each of the likelihood's hyperparameters, and summed over the rows.


def expect(specification: Specification, rows: Ints, latents: Sequence[Moments], parameters: Floats) -> Expectation:
    """Integrate the likelihood, with these `parameters`, by Gauss-Hermite quadrature. `latents` include their means."""
    likelihood = specification.likelihood
    count = _CROSSED_NODES if len(likelihood.parameter_links) > 1 else likelihood.expectation_nodes
    nodes, weights = normal_quadrature(len(latents), count)
    sds = np.sqrt([np.maximum(variance, 1e-300) for _, variance in latents])
    f = np.array([mean for mean, _ in latents])[:, None] + nodes[:, :, None] * sds[:, None]
    arguments = (specification.observation.y[rows], f, parameters, specification.observation.per_row[rows])
    by_f, by_parameters = likelihood.scores(*arguments)
    return Expectation(
        weights @ likelihood.log_density(*arguments),
        weights @ np.array(by_f),
        np.einsum("k,gk,gki->gi", weights, nodes, by_f) / (2 * sds),
        weights @ np.array(likelihood.information(*arguments)),
        np.array([(weights @ scores).sum() for scores in by_parameters]),
    )


def sites_from(specification: Specification, expectation: Expectation, latents: Sequence[Moments]) -> list[Moments]:
    """Return a Fisher scoring step, as the mean and variance of a site for each row."""
    sites = []
    for g, (mean, _) in enumerate(latents):
        precision = expectation.information[g]
        if g or specification.likelihood.link != "identity":
            # Far from the optimum a row asks for a wild step; more weight shortens it and keeps its score.
            least_precision = np.maximum(np.abs(expectation.by_mean[g]) / _LARGEST_STEP, _LEAST_PRECISION)
            precision = np.maximum(precision, least_precision)
        sites.append(Moments(mean + expectation.by_mean[g] / precision, 1 / precision))
    return sites


def first_sites(specification: Specification) -> tuple[list[Regression], Mode]:
    """Return each GP's regression on sites from the data alone, and a start for the likelihood's hyperparameters."""
    prior = specification.likelihood_prior
    likelihood = specification.likelihood
    observation = specification.observation
    rough_latents = np.array(likelihood.working(observation.y, observation.per_row))
    parameters = np.median(prior.draw(np.random.default_rng(0), _PRIOR_DRAWS), axis=0)
    # Begin with much noise: with little, the GP would run through the outliers and never let go.
    parameters[prior.slots[prior.roles == "noise"]] = np.std(rough_latents[0])
    precisions = likelihood.information(observation.y, rough_latents, parameters, observation.per_row)
    regressions = [
        regression.observing(regression.observations.y, 1 / precision)
        for regression, precision in zip(specification.regressions, precisions, strict=True)
    ]
    return regressions, Mode(prior.unconstrain(parameters), _FIRST_STEP * np.eye(len(prior)))


def rough_solver(regression: Regression, methods: Sequence[Method], start: Mode) -> Solver:
    """Return a cheap solver, whose only job is to find sites."""
    validation_points = guessed_points(regression, [start])
    cheapest = min(methods, key=lambda method: weighted_cost(method, method.estimate(regression, validation_points)))
    return cheapest.sketch(regression, validation_points, PLANNING.first_sites_us).solver


def marginals_at_rows(regression: Regression, solver: Solver, theta: Floats) -> Moments:
    mean, variance = solver.marginals(theta, regression.observations.design, range(len(regression.covariance.terms)))
    return Moments(mean + regression.mean(regression.x), variance)


def likelihood_objective(specification: Specification, latents: Sequence[Moments]) -> Objective:
    """Return the expected log posterior of the likelihood's hyperparameters, as a function of their z."""
    prior = specification.likelihood_prior
    rows = random_rows(len(specification.data), _OBJECTIVE_ROWS)
    marginals = [Moments(mean[rows], variance[rows]) for mean, variance in latents]
    scale = len(specification.data) / len(rows)

    def expected(parameters: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            expectation = expect(specification, rows, marginals, parameters)
        return scale * expectation.value.sum(), scale * expectation.by_parameters

    return lambda z: prior.posterior(z, expected)


def improved_sites(
    specification: Specification,
    regressions: Sequence[Regression],
    latents: Sequence[Moments],
    parameters: Floats,
    step: float,
) -> list[Regression]:
    """Move each regression's sites a `step` of the way to those that `latents` imply."""
    count = len(specification.data)
    means = np.empty((len(regressions), count))
    variances = np.empty_like(means)
    for chunk in chunks(count, _CHUNK_ROWS):
        marginals = [Moments(mean[chunk], variance[chunk]) for mean, variance in latents]
        expectation = expect(specification, np.arange(chunk.start, chunk.stop), marginals, parameters)
        sites = sites_from(specification, expectation, marginals)
        means[:, chunk], variances[:, chunk] = np.swapaxes(sites, 0, 1)
    moved = []
    for regression, mean, variance in zip(regressions, means, variances, strict=True):
        kept_precision = (1 - step) / regression.observations.known_variance
        precision = kept_precision + step / variance
        centred = mean - regression.mean(regression.x)
        y = (kept_precision * regression.observations.y + step * centred / variance) / precision
        moved.append(regression.observing(y, 1 / precision))
    return moved
