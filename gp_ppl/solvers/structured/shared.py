"""Terms that all groups share, as W A Wᵀ: their covariance A at a few points, and fixed weights W onto the rows.

That is exact for features, for levels, and for inputs with few distinct values, such as the days of a study.
Along any other input, W is a cubic spline through evenly spaced knots (Wilson and Nickisch 2015).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import ABSENT, DotProduct, Factor, Pairs, Pullback
from gp_ppl.kernels.families.features import CorrelatedLine
from gp_ppl.kernels.stacked import distinct

Knots = Mapping[int, int]  # by column. Any other column keeps all its distinct values.
_RANK_TOLERANCE = 1e-14  # of a variance: what is left below it is rounding error


def columns_of(factors: Sequence[Factor]) -> tuple[int, ...]:
    return tuple(sorted({column for factor in factors for column in factor.columns}))


def is_straight(factors: Sequence[Factor], column: int) -> bool:
    own = [factor for factor in factors if column in factor.columns]
    return len(own) == 1 and (isinstance(own[0], CorrelatedLine) or getattr(own[0], "linear_in", ABSENT) != ABSENT)


class _Features:
    """A dot product. At a point whose features are a unit vector, the term is that feature's weight."""

    is_exact = True

    def __init__(self, terms: list[int], rows: Sequence[int], design: Floats) -> None:
        self.terms = terms
        self.size = max(len(rows), 1)
        self._rows = list(rows)
        self._design = design

    def build(self, covariance: Covariance) -> tuple[Floats, Floats]:
        points = np.zeros((len(self._design), self.size))
        points[self._rows, np.arange(len(self._rows))] = 1.0
        return points, self._design[self._rows].T if self._rows else np.ones((self._design.shape[1], 1))


class _Points:
    """Terms of the same columns, at their distinct values or, if those are fewer, at knots."""

    def __init__(
        self, terms: list[int], columns: Sequence[int], straight: Sequence[int], knots: Knots, design: Floats
    ) -> None:
        self.terms = terms
        self._design = design
        wanted = {c: 2 if c in straight else knots.get(c, design.shape[1]) for c in columns}
        self._knots = {c: count for c, count in wanted.items() if count < len(np.unique(design[c]))}
        self._first, self._places = distinct(design[[c for c in columns if c not in self._knots]])
        self.size = len(self._first) * math.prod(self._knots.values())
        if self._knots and len((every := distinct(design[list(columns)]))[0]) <= self.size:
            self._knots = {}
            self._first, self._places = every
            self.size = len(every[0])
        self.is_exact = set(self._knots) <= set(straight)

    def build(self, covariance: Covariance) -> tuple[Floats, Floats]:
        design = self._design
        rows = self._design.shape[1]
        points = design[:, self._first]
        weights = np.zeros((rows, len(self._first)))
        weights[np.arange(rows), self._places] = 1.0
        for column, count in self._knots.items():
            knots = np.linspace(design[column].min(), design[column].max(), count)
            spline = CubicSpline(knots, np.eye(count))(design[column])
            weights = (weights[:, :, None] * spline[:, None, :]).reshape(rows, -1)
            points = np.repeat(points, count, axis=1)
            points[column] = np.resize(knots, points.shape[1])
        return covariance.design.at_centred(points[: covariance.design.inputs]) if self._knots else points, weights


class Root(NamedTuple):
    """A = R Rᵀ. The rows `pivots` of R are a lower triangle."""

    matrix: Floats
    pivots: Ints

    def whiten(self, cross: Floats) -> Floats:
        """From covariances with the points, to those with the standard normal weights of R."""
        if not len(self.pivots):
            return cross[:0]
        return linalg.solve_triangular(self.matrix[self.pivots], cross[self.pivots], lower=True, check_finite=False)


class Shared:
    def __init__(self, covariance: Covariance, terms: Sequence[int], design: Floats, knots: Knots) -> None:
        self.covariance = covariance
        self.terms = list(terms)
        self.knots = dict(knots)
        self._rows = design.shape[1]
        self._parts: list[_Features | _Points] = []
        alike = defaultdict(list)
        for t in terms:
            factors = covariance.terms[t].factors
            if len(factors) <= 1 and all(isinstance(factor, DotProduct) for factor in factors):
                self._parts.append(_Features([t], [row for factor in factors for row in factor.rows], design))
            else:
                columns = columns_of(factors)
                alike[columns, tuple(c for c in columns if is_straight(factors, c))].append(t)
        self._parts += [_Points(own, *key, knots, design) for key, own in alike.items()]
        self.size = sum(part.size for part in self._parts)
        self.is_exact = all(part.is_exact for part in self._parts)

    @cached_property
    def _built(self) -> tuple[list[tuple[list[int], slice, Floats]], Floats]:
        parts = []
        weights = np.empty((self._rows, self.size))
        first = 0
        for part in self._parts:
            span = slice(first, first + part.size)
            first = first + part.size
            points, weights[:, span] = part.build(self.covariance)
            parts.append((part.terms, span, points))
        return parts, weights

    @cached_property
    def _kernels(self) -> list[tuple[Covariance, slice, Pairs]]:
        return [(self.covariance.only(terms), span, Pairs(points, points)) for terms, span, points in self._built[0]]

    @property
    def weights(self) -> Floats:
        """W, of shape (rows, points)."""
        return self._built[1]

    @property
    def cost(self) -> float:
        size = float(self.size)
        return sum(60 + 0.04 * part.size**2 for part in self._parts) + size**3 / 3000 + 0.002 * self._rows * size

    def at(self, theta: Floats, with_gradient: bool) -> tuple[Root | None, Callable[[Floats, Floats], None]]:
        """The root of A, if A is finite, and the pullback from the derivative by A."""
        matrix = np.zeros((self.size, self.size))
        pullbacks: list[tuple[slice, Pullback]] = []
        for kernel, span, pairs in self._kernels:
            if with_gradient:
                matrix[span, span], own = kernel.linearised(theta, pairs)
                pullbacks.append((span, own))
            else:
                matrix[span, span] = kernel.values(theta, pairs)

        def pullback(by_matrix: Floats, gradient: Floats) -> None:
            for span, own in pullbacks:
                own(by_matrix[span, span], gradient)

        return _root(matrix) if np.isfinite(matrix).all() else None, pullback

    def cross(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Floats:
        """The covariance of the points with the sum of `terms` at others."""
        cross = np.zeros((self.size, design.shape[1]))
        for own, span, points in self._built[0]:
            if chosen := [t for t in own if t in terms]:
                cross[span] = self.covariance.only(chosen).values(theta, Pairs(points, design))
        return cross


def _root(matrix: Floats) -> Root:
    if not len(matrix):
        return Root(matrix, np.empty(0, dtype=np.int64))
    sd = np.sqrt(np.diag(matrix))
    scale = np.where(sd > 0, sd, 1.0)
    factor, pivots, rank, _ = lapack.dpstrf(matrix / np.outer(scale, scale), tol=_RANK_TOLERANCE, lower=1)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return Root(root * sd[:, None], pivots[:rank] - 1)
