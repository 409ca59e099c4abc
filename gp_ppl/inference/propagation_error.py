"""How far expectation propagation is from exact at one θ, and draws of the GP that are corrected for it.

The exact posterior is EP's normal times Π (1 + εᵢ(fᵢ)), where 1 + εᵢ is the ratio of row i's tilted distribution to
its marginal. In Hermite polynomials εᵢ has coefficients aₖᵢ, and the leading error of the log marginal likelihood is
Σᵢ<ⱼ Σₖ aₖᵢ aₖⱼ ρᵢⱼᵏ, for posterior correlations ρ (Opper, Paquet and Winther 2013).
"""

import math
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, normal_scores, systematic
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.propagation import Converged

_ORDERS = 5
_NEIGHBOURHOOD = 1000  # rows, at most, whose skews add up
CORRELATION_DRAWS = 256  # their noise is raised to the third power, and hardly shows


class Departure(NamedTuple):
    error: float  # exact less EP's log marginal likelihood
    skewness: float  # the largest of any row's marginal


def _coefficients(found: Converged) -> Floats:
    """(orders, rows), from order 1."""
    mean, variance = found.marginals
    u = (found.tilted.nodes - mean) / np.sqrt(variance)
    before, polynomial, coefficients = np.ones_like(u), u, []
    for order in range(1, _ORDERS + 1):
        coefficients.append(found.tilted.mean_of(polynomial))
        before, polynomial = polynomial, (u * polynomial - math.sqrt(order) * before) / math.sqrt(order + 1)
    return np.array(coefficients)


def departure(found: Converged, rows: Ints, draws: Floats) -> Departure:
    """From (draws, rows) values of EP's normal at some neighbouring `rows`, which stand for all."""
    standard = (draws - draws.mean(axis=0)).astype(np.float32)
    standard /= np.maximum(np.linalg.norm(standard, axis=0), 1e-30)
    correlation, coefficients = standard.T @ standard, _coefficients(found)[:, rows].astype(np.float32)
    power, error, skewness = correlation.copy(), 0.0, 0.0
    for order, own in enumerate(coefficients, 1):
        spread = power @ own
        error += 0.5 * float(own @ (spread - own))
        if order == 3:
            skewness = math.sqrt(6) * float(np.abs(spread).max())
        power *= correlation
    return Departure(error * len(found.sites.mean) / len(rows), skewness)


def most_skewed_row(found: Converged) -> int:
    """Return the row whose own skew is the largest for its say in its marginal, since its neighbours add theirs."""
    leverages = found.marginals.variance / found.sites.variance
    return int(np.argmax(np.abs(_coefficients(found)[2]) / (leverages + 1 / _NEIGHBOURHOOD)))


def _log_ratio(found: Converged, f: Floats) -> Floats:
    """Of the exact posterior to EP's normal, both times EP's marginal likelihood, for each row of `f`."""
    (mean, variance), cavities = found.marginals, found.cavities
    tilted = found.term.log_density(f) + normal_log_density(f, *cavities) - found.tilted.log_normaliser
    return np.nan_to_num(np.sum(tilted - normal_log_density(f, mean, variance), axis=1), nan=-np.inf)


def _moved(
    found: Converged, f: Floats, current: Floats, fresh: Floats, power: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Turn each draw towards a fresh one, which leaves EP's normal as it is, and accept by the ratio to `power`.

    This is the preconditioned Crank-Nicolson step. `current` holds the log ratios, and is returned with the draws.
    """
    mean, angle = found.marginals.mean, np.pi / 2 * rng.uniform(0.3, 1.0, (len(f), 1)) ** 2
    proposal = mean + np.cos(angle) * (f - mean) + np.sin(angle) * (fresh - mean)
    proposed = _log_ratio(found, proposal)
    accepted = np.log(rng.uniform(size=len(f))) < power * (proposed - current)
    return np.where(accepted[:, None], proposal, f), np.where(accepted, proposed, current)


def corrected(found: Converged, normal_draws: Floats, rng: np.random.Generator) -> Floats:
    """Draws from the exact posterior of the GP, given (1 + steps, count, rows) draws from EP's normal."""
    f = normal_draws[0]
    with np.errstate(all="ignore"):
        current = _log_ratio(found, f) if len(normal_draws) > 1 else np.empty(0)
        for fresh in normal_draws[1:]:
            f, current = _moved(found, f, current, fresh, 1.0, rng)
    return f


def annealed_error(found: Converged, normal_draws: Floats, rng: np.random.Generator) -> float:
    """The same error as `departure` gives but with no series, by sequential Monte Carlo."""
    f, error, count = normal_draws[0], 0.0, normal_draws.shape[1]
    powers = np.linspace(0, 1, len(normal_draws) + 1) ** 2
    with np.errstate(all="ignore"):
        current = _log_ratio(found, f)
        for stage, (before, power) in enumerate(pairwise(powers), 1):
            log_weights = (power - before) * current
            weights = special.softmax(log_weights)
            error += float(special.logsumexp(log_weights, b=1 / count))
            if stage < len(normal_draws):
                kept = systematic(weights, count, rng)
                f, current = _moved(found, f[kept], current[kept], normal_draws[stage], power, rng)
    return error


def smoothed(points: Floats, measured: Ints, errors: Floats) -> tuple[Floats, float]:
    """The error at every row of `points` from those `measured`, and the sd of what that misses out of sample."""
    ranks = normal_scores(points).clip(-2.5, 2.5)
    pairs = combinations_with_replacement(range(ranks.shape[1]), 2)
    terms = np.column_stack([ranks, *(ranks[:, i] * ranks[:, j] for i, j in pairs if i == j or ranks.shape[1] < 5)])
    terms -= terms[measured].mean(axis=0)
    known, centred = terms[measured], errors - errors.mean()
    hat = np.linalg.solve(known.T @ known + 2 * np.eye(terms.shape[1]), known.T)
    left_out = (centred - known @ hat @ centred) / (1 - np.einsum("ij,ji->i", known, hat))
    return errors.mean() + terms @ hat @ centred, float(left_out.std())
