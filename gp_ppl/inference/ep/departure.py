"""How far expectation propagation is from exact at one θ, and draws of the GP that are corrected for it.

The exact posterior is EP's normal times Π (1 + εᵢ(fᵢ)), where 1 + εᵢ is the ratio of row i's tilted distribution to
its marginal. In Hermite polynomials εᵢ has coefficients aₖᵢ, and the leading error of the log marginal likelihood is
Σᵢ<ⱼ Σₖ aₖᵢ aₖⱼ ρᵢⱼᵏ, for posterior correlations ρ (Opper, Paquet and Winther 2013).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, take_columns
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.propagation import Converged, NotConverged, Propagation
from gp_ppl.posterior.importance_weights import Weights

_ORDERS = 5
_NEIGHBOURHOOD = 1000  # The skews of at most so many rows add up.
SHIFT_PER_SKEWNESS = (1.96**2 - 1) / 6  # A skew moves the ends of a 95% interval so many sds (Cornish and Fisher).
_SHIFT_PER_VARIANCE = 1.96 / 2  # So does a variance that is too small by some share of itself.
CORRELATION_DRAWS = 256  # These estimate ρ. Their noise is raised to the third power, and hardly shows.


class Departure(NamedTuple):
    """What the series says at one θ."""

    error: float  # the exact log marginal likelihood less EP's
    # This is the largest of any row's marginal. A site cannot widen a marginal as an outlier may, so a variance that
    # is too small counts as the skewness that moves an interval as far.
    skewness: float


def converged(propagation: Propagation, theta: Floats) -> Converged:
    """Return EP's state at a posterior draw, where failing to converge is an error."""
    state = propagation.converge(theta)
    if state is None:
        raise NotConverged('Expectation propagation failed at a posterior draw. Use sampler="nuts".')
    return state


def normal_draws(
    propagation: Propagation, theta: Floats, state: Converged, rows: Ints, count: int, rng: np.random.Generator
) -> Floats:
    """Return (count, rows) draws from EP's normal at some sorted `rows`, less the known mean."""
    regression = propagation.regression
    of_kernel, _ = propagation.prior.split(theta)
    solver = regression.adjusted(propagation.given(state.sites))
    design = take_columns(solver.observations.design, rows)
    if len(rows) == len(solver.observations):
        draws = solver.factorise(of_kernel).sample_at_rows(rng, count)
    else:
        draws = solver.draw(of_kernel, design, range(len(solver.covariance.terms)), rng, count)
    return draws + regression.mean_shift(of_kernel, design)


def _coefficients(state: Converged) -> Floats:
    """Return the (orders, rows) coefficients aₖᵢ, from order 1."""
    mean, variance = state.marginals
    nodes = (state.tilted.nodes - mean) / np.sqrt(variance)
    polynomials = [np.ones_like(nodes), nodes]
    for order in range(1, _ORDERS):
        polynomials.append((nodes * polynomials[-1] - math.sqrt(order) * polynomials[-2]) / math.sqrt(order + 1))
    return np.array([state.tilted.mean_of(polynomial) for polynomial in polynomials[1:]])


def departure(state: Converged, rows: Ints, draws: Floats) -> Departure:
    """Sum the series, given (draws, rows) values of EP's normal at some neighbouring `rows`, which stand for all."""
    standard = (draws - draws.mean(axis=0)).astype(np.float32)
    standard /= np.maximum(np.linalg.norm(standard, axis=0), 1e-30)
    correlation = standard.T @ standard
    power = correlation.copy()
    error = 0.0
    skewness = 0.0
    for order, coefficients in enumerate(_coefficients(state)[:, rows].astype(np.float32), 1):
        # These are the coefficients of each row's exact marginal, to which its neighbours add theirs.
        of_marginals = power @ coefficients
        error += 0.5 * float(coefficients @ (of_marginals - coefficients))
        if order == 2:
            skewness = math.sqrt(2) * float(of_marginals.max()) * _SHIFT_PER_VARIANCE / SHIFT_PER_SKEWNESS
        if order == 3:
            skewness = max(skewness, math.sqrt(6) * float(np.abs(of_marginals).max()))
        power *= correlation
    return Departure(error * len(state.sites.mean) / len(rows), skewness)


def most_skewed_row(state: Converged) -> int:
    """Return the row whose own skew is the largest for its say in its marginal, since its neighbours add theirs."""
    leverages = state.marginals.variance / state.sites.variance
    return int(np.argmax(np.abs(_coefficients(state)[2]) / (leverages + 1 / _NEIGHBOURHOOD)))


def _log_ratios(state: Converged, f: Floats) -> Floats:
    """Return log Π (1 + εᵢ(fᵢ)) for each of (draws, rows) values of the GP, less a constant."""
    # The cavity over the marginal is a constant over the site.
    log_ratios = np.sum(state.term.log_density(f) + (f - state.sites.mean) ** 2 * (0.5 / state.sites.variance), axis=1)
    return np.where(np.isnan(log_ratios), -np.inf, log_ratios)


def _metropolis_step(
    state: Converged, f: Floats, log_ratios: Floats, fresh: Floats, power: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the draws and their log ratios after a preconditioned Crank-Nicolson step (Cotter and others 2013).

    Turning each draw towards a `fresh` one leaves EP's normal as it is, so the ratio to `power` alone decides.
    """
    mean = state.marginals.mean
    angle = np.pi / 2 * rng.uniform(0.3, 1.0, (len(f), 1)) ** 2
    proposal = mean + np.cos(angle) * (f - mean) + np.sin(angle) * (fresh - mean)
    proposed = _log_ratios(state, proposal)
    accepted = np.log(rng.uniform(size=len(f))) < power * (proposed - log_ratios)
    return np.where(accepted[:, None], proposal, f), np.where(accepted, proposed, log_ratios)


def corrected(state: Converged, pool: Floats, count: int, steps: int, rng: np.random.Generator) -> Floats:
    """Return `count` draws from the exact posterior of the GP, each after so many Metropolis steps.

    The chains share a `pool` of draws from EP's normal, which are costly. No chain uses one twice, so each is valid
    by itself, and random signs leave the chains uncorrelated.
    """
    f = pool[:count]
    mean = state.marginals.mean
    with np.errstate(all="ignore"):
        log_ratios = _log_ratios(state, f) if steps else np.empty(0)
        for shift in 1 + rng.permutation(len(pool) - 1)[:steps]:
            signs = rng.choice([-1.0, 1.0], (count, 1))
            fresh = mean + signs * (pool[(np.arange(count) + shift) % len(pool)] - mean)
            f, log_ratios = _metropolis_step(state, f, log_ratios, fresh, 1.0, rng)
    return f


def annealed_error(state: Converged, proposals: Floats, rng: np.random.Generator) -> float:
    """Return the error without the series, by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

    `proposals` holds (stages, particles, rows) draws from EP's normal.
    """
    f = proposals[0]
    centre = state.marginals.mean
    at_centre = normal_log_density(centre, *state.cavities) - normal_log_density(centre, *state.marginals)
    at_centre += state.term.log_density(centre[None])[0] - state.tilted.log_normaliser
    # The powers below rise by 1 in all, so the constant that the ratios lack counts once.
    error = float(at_centre.sum() - _log_ratios(state, centre[None])[0])
    powers = np.linspace(0, 1, len(proposals) + 1) ** 2
    with np.errstate(all="ignore"):
        log_ratios = _log_ratios(state, f)
        for stage, (before, power) in enumerate(pairwise(powers), 1):
            weights = Weights((power - before) * log_ratios)
            error += weights.log_mean
            if stage < len(proposals):
                kept = weights.resample(len(f), rng)
                f, log_ratios = _metropolis_step(state, f[kept], log_ratios[kept], proposals[stage], power, rng)
    return error
