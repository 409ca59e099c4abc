"""Integrals of a likelihood against a normal distribution of its latent GP.

The likelihood may be a narrow peak or a sharp step inside a normal that is thousands of times wider. So the nodes
are even in asinh((f − centre)/width): dense where the likelihood turns, and ever sparser away from there. The
trapezoid rule on them converges geometrically.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows
from gp_ppl.likelihoods.bernoulli import Bernoulli
from gp_ppl.solvers.base import LOG_2PI, Moments

_REACH = 7.0  # The nodes reach so many sds, or the next number if the likelihood has heavy tails.
_HEAVY_REACH = 9.0
_SPACING = 0.9  # Nodes are at most so many sds apart,
_LONGEST_STEP = 0.5  # and this far in the asinh.
_FEWEST_NODES = 16
_MOST_NODES = 96
_SPILT = 1e-6  # a weight on the last node that shows there is mass beyond it
_SECTIONS = 25  # of a ternary search, which narrow its bracket 25,000-fold
_WIDEST_TURN = 1.5  # behind a log or logit link


class Term(NamedTuple):
    """The likelihood of each row as a function of one GP."""

    log_density: Callable[[Floats], Floats]
    centre: Floats  # of its peak or its step
    width: Floats
    log_concave: bool

    @classmethod
    def of(
        cls, likelihood: LikelihoodFamily, y: Floats, parameters: Rows, per_row: Floats, others: Rows = ()
    ) -> "Term":
        """`others` holds the values of any further GPs."""
        centre = likelihood.sharpest_at(y, parameters, per_row)
        width = likelihood.information(y, [centre, *others], parameters, per_row)[0] ** -0.5
        return cls(
            lambda f: likelihood.log_density(y, [f, *others], parameters, per_row),
            centre,
            width if likelihood.link == "identity" else np.minimum(width, _WIDEST_TURN),
            likelihood.log_concave,
        )

    @classmethod
    def of_part(cls, likelihood: LikelihoodFamily, gp: int, y: Floats, per_row: Floats) -> "Term":
        """For one GP of a separable likelihood."""
        part = likelihood.part(gp, y)
        whole = cls.of(Bernoulli(), np.nan_to_num(part), (), np.ones(len(y)))
        weights = likelihood.weights(per_row) * ~np.isnan(part)
        return whole._replace(log_density=lambda f: weights * whole.log_density(f))


class Tilted(NamedTuple):
    """The normal times the likelihood."""

    log_normaliser: Floats
    nodes: Floats  # along a new leading axis
    weights: Floats  # which sum to 1 along it

    def mean_of(self, values: Floats) -> Floats:
        return np.einsum("i...,i...->...", self.weights, values)

    def moments(self) -> Moments:
        mean = self.mean_of(self.nodes)
        return Moments(mean, self.mean_of((self.nodes - mean) ** 2))


def tilt(term: Term, normal: Moments, guess: Moments) -> Tilted:
    """`guess` says roughly where the product lies. With heavy tails it can lie wherever the normal does."""
    middle, variance = guess if term.log_concave else normal
    sd = np.sqrt(variance)
    offset = middle - term.centre
    reach = (_REACH if term.log_concave else _HEAVY_REACH) * sd
    low = np.arcsinh((offset - reach) / term.width)
    high = np.arcsinh((offset + reach) / term.width)
    step = np.minimum(_SPACING * sd / np.hypot(term.width, np.abs(offset) + 2.5 * sd), _LONGEST_STEP)
    count = int(np.minimum(np.fmax(np.max((high - low) / step), _FEWEST_NODES), _MOST_NODES))
    # EP spends most of its time here, so the (nodes, ...) arrays are reused.
    growth = np.multiply.outer(np.arange(count) / (count - 1), high - low)
    growth += low
    np.exp(growth, out=growth)
    shrinkage = 1 / growth
    nodes = growth - shrinkage
    nodes *= 0.5 * term.width
    nodes += term.centre
    heights = nodes - normal.mean
    heights *= heights
    heights = term.log_density(nodes) - heights * (0.5 / normal.variance)
    top = heights.max(axis=0)
    heights -= top
    weights = np.exp(np.maximum(heights, -100.0, out=heights), out=heights)
    growth += shrinkage
    weights *= growth
    total = weights.sum(axis=0)
    weights /= total
    constant = np.log(0.5 * term.width * (high - low) / (count - 1)) - 0.5 * (LOG_2PI + np.log(normal.variance))
    return Tilted(top + np.log(total) + constant, nodes, weights)


def log_integral(term: Term, normal: Moments) -> Floats:
    """log ∫ p(y | f) N(f) df, with no guess at where the product lies."""
    found = tilt(term, normal, normal)
    if not term.log_concave or np.all(np.maximum(found.weights[0], found.weights[-1]) < _SPILT):
        return found.log_normaliser
    # An observation far from what was expected: the product peaks between the two, and is narrower than the normal.
    low = np.minimum(normal.mean, term.centre)
    high = np.maximum(normal.mean, term.centre)
    low = low - np.sqrt(normal.variance)
    high = high + np.sqrt(normal.variance)
    for _ in range(_SECTIONS):
        inner = np.array([(2 * low + high) / 3, (low + 2 * high) / 3])
        left, right = term.log_density(inner) - 0.5 * (inner - normal.mean) ** 2 / normal.variance
        low = np.where(left < right, inner[0], low)
        high = np.where(left < right, high, inner[1])
    found = tilt(term, normal, Moments((low + high) / 2, normal.variance))
    mean, variance = found.moments()
    return tilt(
        term, normal, Moments(mean, np.clip(4 * variance, 0.01 * normal.variance, normal.variance))
    ).log_normaliser
