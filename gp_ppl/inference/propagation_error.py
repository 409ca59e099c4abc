"""How far expectation propagation is from exact at one θ, and draws of the GP that are corrected for it.

The exact posterior is EP's normal times Π (1 + εᵢ(fᵢ)), where 1 + εᵢ is the ratio of row i's tilted distribution to
its marginal. In Hermite polynomials εᵢ has coefficients aₖᵢ, and the leading error of the log marginal likelihood is
Σᵢ<ⱼ Σₖ aₖᵢ aₖⱼ ρᵢⱼᵏ, for posterior correlations ρ (Opper, Paquet and Winther 2013).
"""

import math
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.model.propagation import Converged

_ORDERS = 5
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


def corrected(found: Converged, normal_draws: Floats, rng: np.random.Generator) -> Floats:
    """Draws from the exact posterior of the GP, given (1 + steps, count, rows) draws from EP's normal.

    Each step turns the draw towards a fresh one, which leaves EP's normal as it is, and is accepted by the ratio
    of the likelihood to the sites (preconditioned Crank-Nicolson).
    """
    mean, sites = found.marginals.mean, found.sites

    def log_ratio(f: Floats) -> Floats:
        centred = f - mean
        site = centred * (0.5 * centred + mean - sites.mean) / sites.variance  # less a constant, which can be huge
        return np.nan_to_num(np.sum(found.term.log_density(f) + site, axis=1), nan=-np.inf)

    f = normal_draws[0]
    with np.errstate(all="ignore"):
        current = log_ratio(f) if len(normal_draws) > 1 else np.empty(0)
        for fresh in normal_draws[1:]:
            angle = np.pi / 2 * rng.uniform(0.3, 1.0, (len(f), 1)) ** 2
            proposal = mean + np.cos(angle) * (f - mean) + np.sin(angle) * (fresh - mean)
            proposed = log_ratio(proposal)
            accepted = np.log(rng.uniform(size=len(f))) < proposed - current
            f, current = np.where(accepted[:, None], proposal, f), np.where(accepted, proposed, current)
    return f
