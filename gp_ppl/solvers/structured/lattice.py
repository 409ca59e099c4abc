"""A core that is a Toeplitz matrix: stationary terms of one evenly spaced input, plus noise.

Steps without data are projected out, which is exact.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Pairs, Pullback, no_pullback
from gp_ppl.solvers.base import draw_normal
from gp_ppl.solvers.structured.core import Core, Cross, Factorised, Factoriser
from gp_ppl.solvers.structured.shared import Shared
from gp_ppl.solvers.structured.toeplitz import Toeplitz

MOST_GAPS = 1_000
_UNEVEN = 1e-9  # of a step: as much as rounding explains
_ILL_CONDITIONED = 1e8


def stationary_terms(covariance: Covariance, column: int) -> list[int]:
    """Those that depend on nothing but the difference in this column."""
    return [
        t
        for t, term in enumerate(covariance.terms)
        if term.factors and all(factor.is_stationary and factor.rows == (column,) for factor in term.factors)
    ]


def steps_of(x: Floats) -> Ints | None:
    """The place of each value among evenly spaced ones, if they are distinct and leave few enough gaps."""
    shortest = np.diff(np.sort(x)).min(initial=np.inf)
    span = np.ptp(x)
    if not 0 < span < (len(x) + MOST_GAPS - 0.5) * shortest:
        return None
    steps = (x - x.min()) * (round(span / shortest) / span)
    return np.rint(steps).astype(np.int64) if np.abs(steps - np.rint(steps)).max() < _UNEVEN else None


class Lattice(Core):
    def __init__(self, covariance: Covariance, design: Floats, column: int, steps: Ints, shared: Shared) -> None:
        self.covariance = covariance
        self.column = column
        self.steps = steps
        self.shared = shared
        self.terms = stationary_terms(covariance, column)
        self.size = int(steps.max()) + 1
        self.gaps = np.setdiff1d(np.arange(self.size), steps)
        self.points = np.zeros((len(design), self.size))
        self.points[column] = np.linspace(design[column].min(), design[column].max(), self.size)
        self._kernel = covariance.only(self.terms)
        self._lags = Pairs(self.points[:, :1], self.points)

    def suited_to(self, known_variance: Floats | None) -> Core | None:
        return None if known_variance is None or np.ptp(known_variance) else self

    @property
    def cost(self) -> float:
        size = float(self.size)
        extra = len(self.gaps) + 4.0 * self.shared.size
        return 700 + size * (0.3 + 0.05 * len(self._kernel.factors) + 0.0006 * size + extra * (0.02 + extra / 10_000))

    @property
    def width(self) -> int:
        return 32 * self.size  # more than it holds, so that the transforms of a chunk stay in the cache

    def at(self, theta: Floats, with_gradient: bool) -> Factoriser:
        kernel = self._kernel
        lags = self._lags
        values, pullback = (
            kernel.linearised(theta, lags) if with_gradient else (kernel.values(theta, lags), no_pullback)
        )
        return partial(_Factorised, self, theta, values[0], pullback)


class _Factorised(Factorised):
    """Over all steps, B⁻¹ = T⁻¹ − GᵀG, where G has a row for each gap. Vectors lie along the last axis."""

    def __init__(self, core: Lattice, theta: Floats, by_lag: Floats, pullback: Pullback, variance: Floats) -> None:
        self._core = core
        self._theta = theta
        self._pullback = pullback
        self._column = np.append(by_lag[0] + variance[0], by_lag[1:])
        self._matrix = Toeplitz(self._column)
        self._corrections = int(np.abs(by_lag).sum() > _ILL_CONDITIONED * variance[0])
        self.log_determinant = self._matrix.log_determinant
        self._gaps = np.empty((0, core.size))
        if len(core.gaps):
            rows = self._matrix.inverse_rows(core.gaps)
            lower = np.linalg.cholesky(rows[:, core.gaps])
            self._gaps = lapack.dtrtri(lower, lower=1)[0] @ rows
            self.log_determinant += 2 * np.log(np.diag(lower)).sum()
        self.gram = self._solved_weights[:, core.steps] @ core.shared.weights

    def _at_all_steps(self, vectors: Floats) -> Floats:
        filled = np.zeros((*vectors.shape[:-1], self._core.size))
        filled[..., self._core.steps] = vectors
        return filled

    def _solved(self, filled: Floats, corrections: int) -> Floats:
        """Zero at the gaps. Solving again for the residual regains the digits that the differences lose."""
        solved = self._roughly_solved(filled)
        for _ in range(corrections):
            residual = filled - self._matrix.times(solved)
            residual[..., self._core.gaps] = 0.0
            solved += self._roughly_solved(residual)
        return solved

    def _roughly_solved(self, filled: Floats) -> Floats:
        solved = self._matrix.solve(filled) - filled @ self._gaps.T @ self._gaps
        solved[..., self._core.gaps] = 0.0
        return solved

    @cached_property
    def _solved_weights(self) -> Floats:
        return self._solved(self._at_all_steps(self._core.shared.weights.T), 1 + self._corrections)

    def solve(self, vector: Floats) -> Floats:
        return self._solved(self._at_all_steps(vector), 1 + self._corrections)[self._core.steps]

    def precisions(self, alpha: Floats, root: Floats, gradient: Floats | None) -> Floats:
        # C⁻¹ is T⁻¹, less the outer product of each of these with itself.
        less = np.vstack([root.T @ self._solved_weights, self._gaps])
        if gradient is not None:
            by_lag = self._matrix.lag_sums(np.vstack([self._at_all_steps(alpha), less]))
            by_lag[0] /= 2  # the derivative by C is (ααᵀ − C⁻¹)/2, and every other lag has two diagonals
            self._pullback(by_lag[None], gradient)
        return (self._matrix.inverse_diagonal() - np.einsum("ij,ij->j", less, less))[self._core.steps]

    def cross(self, alpha: Floats, design: Floats, terms: Sequence[int], joint: bool) -> Cross:
        cross = self._core.covariance.only(terms).values(self._theta, Pairs(design, self._core.points))
        # 2kᵀs − sᵀBs is at its peak where s = B⁻¹k, so an error in s counts only by its square.
        solved = self._solved(cross, self._corrections)
        other = 2 * cross - self._matrix.times(solved)
        explained = solved @ other.T if joint else np.einsum("ij,ij->i", solved, other)
        return Cross(cross @ self._at_all_steps(alpha), self._solved_weights @ cross.T, (explained + explained.T) / 2)

    def simulate(self, rng: np.random.Generator) -> Floats:
        steps = self._core.steps
        return draw_normal(self._column[np.abs(steps[:, None] - steps)], rng, 1)[0]
