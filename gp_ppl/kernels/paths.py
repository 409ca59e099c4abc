"""Functions from a GP's prior that can be evaluated anywhere.

Each factor offers random features whose products have its covariance on average. The elementwise product of those is
such a set for a term, and a weighted sum of them is a path (Rahimi and Recht 2007).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg, special

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import DotProduct, Factor, Pairs, Profile, SameLevel
from gp_ppl.kernels.gram import embed
from gp_ppl.kernels.stacked import distinct
from gp_ppl.kernels.table import FIRST_COORDINATE, FIRST_FACTOR, STOP_COORDINATE, STOP_FACTOR, KernelTable
from gp_ppl.native.jit import compiled

Features = Callable[[Floats], Floats]  # from a design to (features, points)

_MATERN_SMOOTHNESS = {Profile.MATERN12: 0.5, Profile.MATERN32: 1.5, Profile.MATERN52: 2.5}
# Data pin the low frequencies down, so a posterior lives in the tail of the spectrum. A frequency's tail probability
# is this power of a uniform value, which spreads them over many decades.
_TAIL_POWER = 5
_MOST_KNOTS = 600  # of a factor whose spectrum is unknown
_RANK_TOLERANCE = 1e-11  # as a share of the largest variance, a little above what rounding leaves
_SINE_SERIES = tuple((-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1))


class PriorPaths:
    """`count` paths of each term at one θ. They share `size` features, which is a multiple of 64.

    A factor whose spectrum is unknown is interpolated between `knots`, a design. What that leaves is white noise.
    """

    def __init__(
        self, covariance: Covariance, theta: Floats, count: int, size: int, knots: Floats, rng: np.random.Generator
    ) -> None:
        self._count = count
        self._terms: list[tuple[Features, Floats]] = []
        for position, term in enumerate(covariance.terms):
            if len(term.factors) <= 1 and all(isinstance(factor, DotProduct) for factor in term.factors):
                features: Features = partial(_own_features, term.factors)
                weights = rng.standard_normal((count, len(features(knots[:, :1]))))
            else:
                places = range(*covariance.table.terms[position, [FIRST_FACTOR, STOP_FACTOR]])
                parts = [
                    _random_features(factor, covariance.table, place, theta, size, knots, rng)
                    for factor, place in zip(term.factors, places, strict=True)
                ]
                features = partial(_product, parts)
                weights = rng.standard_normal((count, size)) / math.sqrt(size)
            self._terms.append((features, theta[term.amplitude] * weights))

    def __call__(self, design: Floats, terms: Sequence[int]) -> Floats:
        """Return the (count, points) sum of some terms."""
        total = np.zeros((self._count, design.shape[1]))
        for features, weights in (self._terms[term] for term in terms):
            total += weights @ features(design)
        return total


def pivoted_cholesky(matrix: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """Return the points that leave the others less variance than `tolerance`, and their own Cholesky factor."""
    tolerance = max(tolerance, _RANK_TOLERANCE * np.diag(matrix).max())
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=tolerance, lower=1)
    return pivots[:rank] - 1, np.tril(factor[:rank, :rank])


def hashed_normals(values: Floats, key: int, count: int) -> Floats:
    """Return (count, points) standard normals that depend only on `key` and on each point's (rows, points) values."""
    words = _hashed_words(values, key, count)
    return special.ndtri(((words >> np.uint64(12)) + 0.5) / 2.0**52).T


def _own_features(factors: Sequence[Factor], design: Floats) -> Floats:
    return design[list(factors[0].rows)] if factors else np.ones((1, design.shape[1]))


def _product(parts: Sequence[Features], design: Floats) -> Floats:
    values = parts[0](design)
    for part in parts[1:]:
        values *= part(design)
    return values


def _random_features(
    factor: Factor, table: KernelTable, place: int, theta: Floats, size: int, knots: Floats, rng: np.random.Generator
) -> Features:
    """Return the features of the factor that stands at `place` in the table."""
    rows = list(factor.rows)
    key = int(rng.integers(2**63))
    if isinstance(factor, SameLevel):
        return partial(_signs, rows, key, size)
    if isinstance(factor, DotProduct):
        return partial(_projections, rows, rng.choice([-1.0, 1.0], (size, len(rows))))
    if factor.profile == Profile.IN_PYTHON:
        points = knots[rows]
        first = np.sort(distinct(points)[0])
        points = points[:, first[evenly_spaced(len(first), _MOST_KNOTS)]]
        return _Interpolated(factor, theta, points, key, rng.standard_normal((points.shape[1], size)))
    coordinates = slice(*table.factors[place, [FIRST_COORDINATE, STOP_COORDINATE]])
    levels = (rng.permutation(size) + rng.uniform(1e-3, 1.0, size)) / size
    directions = rng.standard_normal((size, coordinates.stop - coordinates.start))
    radii = np.sqrt(_squared_radii(factor, theta, levels**_TAIL_POWER, directions.shape[1], rng))
    frequencies = directions * (radii / np.linalg.norm(directions, axis=1) / (2 * np.pi))[:, None]
    importances = levels ** (_TAIL_POWER - 1)
    heights = np.sqrt(2 * importances / importances.mean())
    return partial(_waves, table, np.array(theta), coordinates, frequencies, rng.uniform(size=size), heights)


def _squared_radii(factor: Factor, theta: Floats, tails: Floats, inputs: int, rng: np.random.Generator) -> Floats:
    """Return the squared lengths of angular frequencies that the spectrum exceeds with these probabilities."""
    if factor.profile in _MATERN_SMOOTHNESS:
        smoothness = _MATERN_SMOOTHNESS[factor.profile]
        return 2 * smoothness * (1 / special.betaincinv(smoothness, inputs / 2, tails) - 1)
    squares = special.chdtri(inputs, tails)
    if factor.profile == Profile.SQUARED_EXPONENTIAL:
        return squares
    # The rational quadratic is a mixture of squared exponentials, whose precisions have a gamma distribution.
    shape = theta[factor.shapes[0]]
    return squares * rng.gamma(shape, 1 / shape, len(tails))


def _waves(
    table: KernelTable,
    theta: Floats,
    coordinates: slice,
    frequencies: Floats,
    phases: Floats,
    heights: Floats,
    design: Floats,
) -> Floats:
    turns = frequencies @ embed(table, theta, design)[coordinates]
    _to_sines(turns, phases, heights)
    return turns


@compiled
def _to_sines(turns: Floats, phases: Floats, heights: Floats) -> None:
    """Replace each value by height · sin(2π (value + phase)). A series vectorises, and calls to libm do not."""
    for i in range(len(turns)):
        row = turns[i]
        phase = phases[i]
        height = heights[i]
        for j in range(len(row)):
            turn = row[j] + phase
            turn -= np.floor(turn + 0.5)
            square = turn * turn
            series = 0.0
            for coefficient in _SINE_SERIES:
                series = series * square + coefficient
            row[j] = height * turn * series


def _projections(rows: list[int], directions: Floats, design: Floats) -> Floats:
    return directions @ design[rows]


def _scrambled(words: Ints) -> Ints:
    """Apply the finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _hashed_words(values: Floats, key: int, count: int) -> Ints:
    """Return (points, count) random words, which are the same wherever the values are."""
    state = _scrambled(np.full(values.shape[1], key, dtype=np.uint64))
    for row in values:
        state = _scrambled(state ^ (row + 0.0).view(np.uint64))  # Adding zero turns −0 into 0.
    return _scrambled(state[:, None] + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))


def _signs(rows: list[int], key: int, size: int, design: Floats) -> Floats:
    """Return (size, points) values of ±1, which are independent between points that differ in `rows`."""
    bits = np.unpackbits(_hashed_words(design[rows], key, size // 64).view(np.uint8), axis=1)
    return 2.0 * bits.T - 1.0


class _Interpolated:
    """Nyström's features of any factor, with noise for the variance that they lack."""

    def __init__(self, factor: Factor, theta: Floats, knots: Floats, key: int, normals: Floats) -> None:
        kept, self._lower = pivoted_cholesky(factor.values(theta, Pairs(knots, knots)), 0.0)
        self._factor = factor
        self._theta = theta
        self._knots = knots[:, kept]
        self._key = key
        self._directions = np.sign(normals[: len(kept)].T)

    def __call__(self, design: Floats) -> Floats:
        rows = list(self._factor.rows)
        points = design[rows]
        cross = self._factor.values(self._theta, Pairs(self._knots, points))
        white = linalg.solve_triangular(self._lower, cross, lower=True, check_finite=False) if len(cross) else cross
        variance = self._factor.values(self._theta, Pairs(points, points, paired=True))
        lacking = variance - np.sum(white**2, axis=0)
        lacking[lacking < 100 * _RANK_TOLERANCE * variance] = 0.0
        return self._directions @ white + np.sqrt(lacking) * _signs(rows, self._key, len(self._directions), design)
