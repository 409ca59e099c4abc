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
from gp_ppl.planning.modes import Mode, climb
from gp_ppl.solvers.base import Moments, Solver

_LARGEST_STEP = 3.0  # of a GP behind a log or logit link


class Expectation(NamedTuple):
    """Of the log likelihood under normal marginals of the GPs, for each row."""

    value: Floats
    by_mean: Floats  # (latents, rows)
    by_variance: Floats
    information: Floats
    by_own: Floats  # by the log of each of the likelihood's hyperparameters, summed over rows


def expect(specification: Specification, rows: Ints, latents: Sequence[Moments], own: Floats) -> Expectation:
    """By Gauss-Hermite quadrature. `latents` include their means."""
    likelihood = specification.likelihood
    nodes, weights = (_TWO_POINTS, np.full(2, 0.5)) if specification.conjugate else normal_quadrature(len(latents))
    sds = np.sqrt([np.maximum(variance, 1e-300) for _, variance in latents])
    f = np.array([mean for mean, _ in latents])[:, None] + nodes[:, :, None] * sds[:, None]
    arguments = (specification.observation.y[rows], f, own, specification.observation.per_row[rows])
    by_f, by_own = likelihood.scores(*arguments)
    return Expectation(
        weights @ likelihood.log_density(*arguments),
        weights @ np.array(by_f),
        np.einsum("k,gk,gki->gi", weights, nodes, by_f) / (2 * sds),
        weights @ np.array(likelihood.information(*arguments)),
        np.array([(weights @ scores).sum() for scores in by_own]),
    )


_TWO_POINTS = np.array([[-1.0, 1.0]])  # exact for a normal likelihood


def sites_from(specification: Specification, expectation: Expectation, latents: Sequence[Moments]) -> list[Moments]:
    """A Fisher scoring step, as the mean and variance of a site for each row."""
    sites = []
    for g, (mean, _) in enumerate(latents):
        precision = expectation.information[g]
        if g or specification.likelihood.link != "identity":
            # Far from the optimum a row asks for a wild step; more weight shortens it and keeps its score.
            precision = np.maximum(precision, np.maximum(np.abs(expectation.by_mean[g]) / (4 * _LARGEST_STEP), 1e-6))
        sites.append(Moments(mean + expectation.by_mean[g] / precision, 1 / precision))
    return sites


def first_sites(specification: Specification) -> tuple[list[Regression], Mode]:
    """From the likelihood's rough values alone. Also a start for its own hyperparameters."""
    prior, working = (
        specification.likelihood_prior,
        specification.likelihood.working(specification.observation.y, specification.observation.per_row),
    )
    own = np.median(prior.draw(np.random.default_rng(0), 501), axis=0)
    # Begin with much noise: with little, the GP would run through the outliers and never let go.
    own[prior.slots[prior.roles == "noise"]] = np.std(working[0])
    information = specification.likelihood.information(
        specification.observation.y, np.array(working), own, specification.observation.per_row
    )
    regressions = [
        p.observing(p.observations.y, 1 / i) for p, i in zip(specification.regressions, information, strict=True)
    ]
    return regressions, Mode(prior.unconstrain(own), 0.3 * np.eye(len(prior)))


def marginals_at_rows(regression: Regression, solver: Solver, theta: Floats) -> Moments:
    mean, variance = solver.marginals(theta, regression.observations.design, range(len(regression.covariance.terms)))
    return Moments(mean + regression.mean(regression.x), variance)


def own_objective(specification: Specification, latents: Sequence[Moments]) -> Objective:
    """The expected log posterior of the likelihood's hyperparameters, as a function of their z."""
    prior, rows = specification.likelihood_prior, random_rows(len(specification.data), 5000)
    held = [Moments(mean[rows], variance[rows]) for mean, variance in latents]
    scale = len(specification.data) / len(rows)

    def expected(parameters: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            expectation = expect(specification, rows, held, parameters)
        return scale * expectation.value.sum(), scale * expectation.by_own

    return lambda z: prior.posterior(z, expected)


def improved_own(specification: Specification, latents: Sequence[Moments], own: Mode) -> Mode:
    return climb(own_objective(specification, latents), own) if len(own.z) else own


def improved_sites(
    specification: Specification,
    regressions: Sequence[Regression],
    latents: Sequence[Moments],
    own: Floats,
    step: float,
) -> list[Regression]:
    """Move each problem's sites a `step` of the way to those that `latents` imply."""
    count = len(specification.data)
    means, variances = np.empty((2, len(regressions), count))
    for chunk in chunks(count, 20_000):
        held = [Moments(mean[chunk], variance[chunk]) for mean, variance in latents]
        sites = sites_from(specification, expect(specification, np.arange(chunk.start, chunk.stop), held, own), held)
        means[:, chunk], variances[:, chunk] = np.swapaxes(sites, 0, 1)
    moved = []
    for regression, mean, variance in zip(regressions, means, variances, strict=True):
        old = (1 - step) / regression.observations.known_variance
        precision = old + step / variance
        y = (old * regression.observations.y + step * (mean - regression.mean(regression.x)) / variance) / precision
        moved.append(regression.observing(y, 1 / precision))
    return moved
