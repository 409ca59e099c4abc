"""Splines as GPs with finitely many features, whose weights are independent a priori.

A smoothing spline is the posterior mean of a GP whose second derivative is white noise (Wahba 1978). With knots at
some of the points it has a few features (Wood 2003), and its one hyperparameter is their amplitude.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import interpolate, linalg, special
from scipy.spatial.distance import cdist

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError

_CANDIDATE_KNOTS = 5000  # points among which the knots of a surface are chosen
_TRAINING_ROWS = 200_000  # These centre a spline to within 0.002 of its size.


@dataclass(frozen=True)
class Spline:
    """`slopes` and `bends` have mean 0 over the training points, and the bends hold no straight line either."""

    centre: Floats  # (inputs, 1)
    spread: Floats
    raw_bends: Callable[[Floats], Floats]
    linear_part: Floats  # (bends, 1 + inputs)
    size: float

    @classmethod
    def of(cls, points: Floats, knots: int, isotropic: bool = False) -> "Spline":
        """Return the spline for (inputs, rows) training points, none of whose inputs is constant."""
        centre = points.mean(axis=1, keepdims=True)
        spread = points.std(axis=1, keepdims=True)
        spread = np.full_like(spread, spread.max()) if isotropic else spread
        standard = (points - centre) / spread
        chosen = spread_knots(standard, knots)
        if chosen.shape[1] < len(points) + 2:
            return cls(centre, spread, _no_bends, np.empty((0, len(points) + 1)), 1.0)
        raw_bends = _cubic(chosen[0]) if len(points) == 1 else _thin_plate(chosen)
        standard = standard[:, random_rows(standard.shape[1], _TRAINING_ROWS)]
        lines = _with_ones(standard)
        raw = raw_bends(standard)
        linear_part = linalg.lstsq(lines @ lines.T, lines @ raw.T)[0].T
        size = np.sqrt(np.mean(np.sum((raw - linear_part @ lines) ** 2, axis=0)))
        return cls(centre, spread, raw_bends, linear_part, float(size))

    @property
    def count(self) -> int:
        """The number of bends."""
        return len(self.linear_part)

    def slopes(self, points: Floats) -> Floats:
        """Return each input in units of its sd."""
        return (points - self.centre) / self.spread

    def bends(self, points: Floats) -> Floats:
        """Return (count, points) features, whose squares add up to 1 on average over the training points."""
        standard = self.slopes(points)
        return (self.raw_bends(standard) - self.linear_part @ _with_ones(standard)) / self.size


def spread_knots(points: Floats, count: int) -> Floats:
    """Return up to `count` distinct points: quantiles on a line, and otherwise each the farthest from those before."""
    if len(points) == 1:
        distinct = np.unique(points)
        return distinct[np.linspace(0, len(distinct) - 1, min(count, len(distinct))).round().astype(int)][None]
    distinct = np.unique(points[:, random_rows(points.shape[1], _CANDIDATE_KNOTS)], axis=1)
    chosen = [0]
    distances = np.full(distinct.shape[1], np.inf)
    while len(chosen) < min(count, distinct.shape[1]):
        distances = np.minimum(distances, np.sum((distinct - distinct[:, [chosen[-1]]]) ** 2, axis=0))
        # Ties on a grid must break the same way on every machine, or a saved fit would get other features.
        chosen.append(int(np.argmax(distances >= distances.max() * (1 - 1e-9))))
    return distinct[:, chosen]


def _with_ones(points: Floats) -> Floats:
    return np.vstack([np.ones(points.shape[1]), points])


def _no_bends(points: Floats) -> Floats:
    return points[:0]


def _cubic(knots: Floats) -> Callable[[Floats], Floats]:
    """Return natural cubic splines whose second derivatives are orthonormal (Green and Silverman 1994, 2.1).

    Bending is measured per gap between knots. A curve then bends most where the values crowd, and cannot swing
    wildly across the sparse tail of a skewed column.
    """
    gaps = np.diff(knots)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    crowding = (gaps[:-1] + gaps[1:])[:, None] ** -1.5
    second_derivatives = np.pad(crowding * linalg.inv(linalg.cholesky(overlaps)), ((1, 1), (0, 0)))
    curves = interpolate.make_interp_spline(knots, second_derivatives, k=1).antiderivative(2)
    return partial(_continued_straight, curves, knots[0], knots[-1], curves(knots[-1], nu=1))


def _continued_straight(curves: interpolate.BSpline, low: float, high: float, slope: Floats, points: Floats) -> Floats:
    """Each curve starts flat at `low`, and leaves `high` with its `slope`."""
    values = curves(np.clip(points[0], low, high)).T
    return values + np.outer(slope, np.maximum(points[0] - high, 0.0))


def _radial(knots: Floats, points: Floats) -> Floats:
    squares = cdist(knots.T, points.T, "sqeuclidean")
    return special.xlogy(squares, squares)


def _thin_plate(knots: Floats) -> Callable[[Floats], Floats]:
    """Return surfaces that are orthonormal in their bending energy (Duchon 1977)."""
    unbent = _with_ones(knots)
    allowed = linalg.qr(unbent.T)[0][:, len(unbent) :]
    try:
        lower = linalg.cholesky(allowed.T @ _radial(knots, knots) @ allowed, lower=True)
    except linalg.LinAlgError:
        raise InputError("The points of a smooth lie too close together for so many knots. Lower k.") from None
    return partial(_combined, linalg.solve_triangular(lower, allowed.T, lower=True), knots)


def _combined(weights: Floats, knots: Floats, points: Floats) -> Floats:
    return weights @ _radial(knots, points)
