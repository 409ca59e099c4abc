"""Cumulative probabilities of new observations, and the quantiles that invert them."""

from collections.abc import Callable

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Support
from gp_ppl.optimise import bisect
from gp_ppl.solvers.base import Moments

_REACH = 8.0  # sds of the GP, beyond which it has no mass
_HALVINGS = 30  # of the GP's range, which place a step a billion times narrower
_NORMAL_IQR = 1.349
_TOLERANCE = 1e-5  # of a quantile's probability, as a normal score
_MOST_STEPS = 300  # Halving the range of all floats takes 64.
_TINY = 1e-300


def averaged_probability(
    probability: Callable[[Floats], Floats],
    typical: Callable[[Floats], Floats],
    latent: Moments,
    nodes: Floats,
    weights: Floats,
) -> Floats:
    """Return the (draws, points) averages of a probability over normal distributions of the GP.

    `probability` takes (nodes, draws, points) values of the GP, and `typical` takes (any, 1, points) values for one
    typical draw. `nodes` and `weights` are a rule for the standard normal, with a column for each draw or one for all.

    P(Y ≤ y | f) is a step in f, and the GP can be thousands of times wider than that step. So a probit curve of the
    same place and width is integrated exactly, and the nodes gather at the step to integrate what that curve misses.
    """
    mean = latent.mean
    sd = np.sqrt(np.maximum(latent.variance, _TINY))
    ends = np.array([np.min(mean - _REACH * sd, axis=0), np.max(mean + _REACH * sd, axis=0)])[:, None]
    centre, width = _step_of(typical, ends)
    below = probability(ends[:1]).mean(axis=0)
    rise = probability(ends[1:]).mean(axis=0) - below

    # The nodes follow the product of the GP and a normal twice as wide as the step, stretched to reach heavy tails.
    both = np.hypot(sd, 2 * width)
    share = (sd / both) ** 2
    stretch = 0.5 * share + 1e-6
    z = nodes[..., None]
    scores = sd / both * (centre - mean) / both + 2 * width / both * np.sinh(stretch * z) / stretch
    density_ratio = 2 * width / both * np.cosh(stretch * z) * np.exp(0.5 * (z**2 - scores**2))
    f = mean + sd * scores
    missed = np.nan_to_num(probability(f) - below - rise * special.ndtr((f - centre) / width))
    exact = below + rise * special.ndtr((mean - centre) / np.hypot(sd, width))
    return np.clip(exact + np.tensordot(weights, missed * density_ratio, 1), 0.0, 1.0)


def _step_of(typical: Callable[[Floats], Floats], ends: Floats) -> tuple[Floats, Floats]:
    """Return the middle and the sd of the step that `typical` makes between two `ends`, from its quartiles."""
    first, last = typical(ends)
    targets = first + np.array([0.25, 0.5, 0.75])[:, None, None] * (last - first)
    lower, upper = (np.broadcast_to(end, targets.shape) for end in ends)
    quartiles = bisect(lambda f: (typical(f) - targets) * (last - first) > 0, lower, upper, _HALVINGS)
    span = ends[1] - ends[0] + _TINY
    is_flat = ~(np.abs(last - first) > 1e-12)
    width = np.maximum((quartiles[2] - quartiles[0]) / _NORMAL_IQR, span * 0.5**_HALVINGS)
    return np.where(is_flat, ends.mean(axis=0), quartiles[1]), np.where(is_flat, span, width)


def invert(cdf: Callable[[Floats], Floats], level: float, lower: Floats, upper: Floats, support: Support) -> Floats:
    """Return for each point the least value whose probability reaches `level`. The two ends are only a first guess.

    It is the Illinois method on normal scores, which bisects whenever that fails to gain.
    """

    def excess(values: Floats) -> Floats:
        return special.ndtri(np.clip(cdf(values), 1e-16, 1 - 1e-16)) - special.ndtri(level)

    discrete = support.discrete
    with np.errstate(all="ignore"):
        lower, upper, at_lower, at_upper = _bracket(excess, lower - discrete, upper)
        last = np.full(len(lower), np.inf)
        bisects = np.zeros(len(lower), dtype=bool)
        is_found = np.zeros(len(lower), dtype=bool)
        for atom in support.atoms:
            is_at_atom = (excess(np.full(len(lower), atom)) >= 0) & (excess(np.full(len(lower), _before(atom))) < 0)
            upper = np.where(is_at_atom, atom, upper)
            is_found |= is_at_atom
        for _ in range(_MOST_STEPS):
            is_found |= ~(upper - lower > np.maximum(1e-14 * np.abs(upper), 1.0 if discrete else 1e-290))
            if is_found.all():
                break
            guess = _between(lower, upper, np.where(bisects, 0.5, at_lower / (at_lower - at_upper)), bisects, discrete)
            at_guess = excess(guess)
            is_close = ~is_found & (np.abs(at_guess) < _TOLERANCE) & (not discrete)
            falls = ~is_found & ((at_guess >= 0) | is_close)
            rises = ~is_found & ~falls
            damping = np.where(at_guess * last > 0, 0.5, 1.0)
            at_lower = np.where(rises, at_guess, at_lower * damping)
            at_upper = np.where(falls, at_guess, at_upper * damping)
            lower = np.where(rises, guess, lower)
            upper = np.where(falls, guess, upper)
            bisects = ~bisects & (np.abs(at_guess) > np.abs(last) / 2)
            is_found |= is_close
            last = at_guess
    return upper


def _before(value: float) -> float:
    """Return a number just below this one, which is not so small that it could be rounded to zero."""
    return min(float(np.nextafter(value, -np.inf)), value - _TINY)


def _bracket(excess: Callable[[Floats], Floats], lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return ends that hold the root of `excess` between them, and its values there."""
    largest = np.finfo(float).max / 4
    lower, upper = np.clip([lower, upper], -largest, largest)
    for step in range(50):
        at_lower = excess(lower)
        at_upper = excess(upper)
        if not ((at_lower >= 0) | (at_upper < 0)).any():
            break
        further = 2.0**step * np.maximum(upper - lower, np.maximum(1e-12 * np.abs(upper), _TINY))
        lower = np.where(at_lower >= 0, np.maximum(lower - further, -largest), lower)
        upper = np.where(at_upper < 0, np.minimum(upper + further, largest), upper)
    return lower, upper, at_lower, at_upper


def _between(lower: Floats, upper: Floats, share: Floats, bisects: Floats, discrete: bool) -> Floats:
    """Return the point at a `share` of the way: in logs where the ends differ in magnitude."""
    least = 0.5 if discrete else _TINY
    sign = np.where(upper > 0, 1.0, -1.0)
    start, stop = (np.log(np.maximum(sign * end, least)) for end in (lower, upper))
    in_logs = (np.abs(stop - start) > 1) & ((lower > 0) | (upper < 0) | bisects)
    guess = np.where(in_logs, sign * np.exp(start + share * (stop - start)), lower + share * (upper - lower))
    guess = np.where(bisects & (lower < 0) & (upper > 0), 0.0, guess)
    return np.clip(np.round(guess), lower + 1, upper - 1) if discrete else guess
