"""A core that is a Kronecker product plus noise: a separable term on a grid, such as outputs by places.

Diagonalising one side leaves a small problem for each eigenvalue (Saatçi 2011).
Cells without data are projected out, which is exact. Noise may be correlated along the first side.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import ABSENT, Factor, Pairs, Profile, Pullback, no_pullback
from gp_ppl.kernels.stacked import distinct, repeats
from gp_ppl.solvers.base import draw_normal, require_storable, sum_of_squares
from gp_ppl.solvers.structured.core import Core, Cross, Factorised, Factoriser
from gp_ppl.solvers.structured.shared import Shared, columns_of
from gp_ppl.solvers.structured.slices import FEW, Slices, diagonalised, times

_Linearised = tuple[Floats, Pullback]


def _is_separable(factor: Factor) -> bool:
    """Whether it is itself a product over its inputs."""
    plain = factor.shear == ABSENT and factor.rows == factor.columns
    return plain and factor.profile in (Profile.SQUARED_EXPONENTIAL, Profile.SAME_LEVEL)


def splits(factors: Sequence[Factor]) -> list[tuple[int, ...]]:
    """The sets of columns that can be the first side of a product."""
    columns = columns_of(factors)
    options = dict.fromkeys([*((column,) for column in columns), *(tuple(sorted(f.columns)) for f in factors)])
    joint = [set(factor.columns) for factor in factors if not _is_separable(factor)]
    return [s for s in options if 0 < len(s) < len(columns) and all(c <= set(s) or c.isdisjoint(s) for c in joint)]


class _Side(NamedTuple):
    kernel: Covariance
    others: list[int]  # the columns of the other side
    first: Ints  # a row at each of its points
    places: Ints  # the point of each row

    def seen(self, design: Floats) -> Floats:
        design = design.copy()
        design[self.others] = 0.0
        return design


class Grid(Core):
    def __init__(self, covariance: Covariance, design: Floats, term: int, split: Sequence[int], shared: Shared) -> None:
        self.covariance = covariance
        self.design = design
        self.terms = [term]
        self.split = split
        self.shared = shared
        whole = covariance.terms[term]
        self.amplitude = whole.amplitude
        rest = [c for c in columns_of(whole.factors) if c not in split]
        across = distinct(design[list(split)])
        # A repeated measurement is a further point of the second side.
        cells = distinct(design[[*split, *rest]])[1]
        along = distinct(np.vstack([design[rest], repeats(cells)]))
        # The factors of correlated noise: one between outputs, and one that tells the rows of the data apart.
        self.noise: tuple[Factor, ...] = ()
        if covariance.terms[-1].is_noise:
            self.noise = covariance.terms[-1].factors
            self.terms.append(len(covariance.terms) - 1)
            along = distinct(design[list(self.noise[1].rows)])

        def side(own: Sequence[int], others: Sequence[int], points: tuple[Ints, Ints]) -> _Side:
            factors = tuple(factor for factor in whole.factors if not set(own).isdisjoint(factor.columns))
            return _Side(replace(covariance, terms=(replace(whole, factors=factors),)), list(others), *points)

        self.sides = side(split, rest, across), side(rest, split, along)
        self.shape = len(across[0]), len(along[0])
        self.cells = across[1] * self.shape[1] + along[1]
        self.gap_count = self.shape[0] * self.shape[1] - len(cells)

    @cached_property
    def gaps(self) -> Ints:
        return np.setdiff1d(np.arange(self.shape[0] * self.shape[1]), self.cells)

    @cached_property
    def points(self) -> list[Floats]:
        return [side.seen(self.design[:, side.first]) for side in self.sides]

    def noise_by_side(self, variance: Floats) -> list[Floats] | None:
        """The variances as a product of the two sides, if they follow one side."""
        if self.noise and tuple(self.split) != self.noise[0].columns:
            return None
        for i, side in enumerate(self.sides[: 1 if self.noise else 2]):
            if np.allclose(variance, variance[side.first][side.places], rtol=1e-12, atol=0):
                return [variance[side.first] if j == i else np.ones(size) for j, size in enumerate(self.shape)]
        return None

    def suited_to(self, known_variance: Floats | None) -> Core | None:
        return None if known_variance is None or self.noise_by_side(known_variance) is None else self

    @property
    def cost(self) -> float:
        p, n = map(float, self.shape)
        extra = self.gap_count + self.shared.size + 1.0
        slices = p * n**3 / 20_000 if p <= FEW else n**3 / 3000
        return 400 + p**3 / 3000 + slices + 0.02 * (p**2 + n**2) + extra * p * n * (p + n + extra) / 8000

    @property
    def width(self) -> int:
        whole_grids = 4 * math.prod(self.shape) if self.noise else 0
        return 4 * sum(self.shape) + (self.gap_count + self.shared.size) * min(self.shape) + whole_grids

    def side_thetas(self, theta: Floats) -> tuple[Floats, Floats]:
        """The first side carries the amplitude."""
        return theta, np.where(np.arange(len(theta)) == self.amplitude, 1.0, theta)

    def at(self, theta: Floats, with_gradient: bool) -> Factoriser:
        found = [
            side.kernel.linearised(own, Pairs(x, x))
            if with_gradient
            else (side.kernel.values(own, Pairs(x, x)), no_pullback)
            for side, own, x in zip(self.sides, self.side_thetas(theta), self.points, strict=True)
        ]
        noise = None
        if self.noise:
            noise = self.noise[0].linearised(theta, Pairs(self.points[0], self.points[0]).only(self.noise[0].rows))
        return partial(_Factorised, self, theta, found, noise)


class _Factorised(Factorised):
    """On the full grid, B⁻¹ = (U ⊗ I) blockdiag(Cᵢ⁻¹) (U ⊗ I)ᵀ. Stacks have the shape (count, *core.shape)."""

    def __init__(
        self, core: Grid, theta: Floats, sides: list[_Linearised], noise: _Linearised | None, variance: Floats
    ) -> None:
        self._core = core
        self._theta = theta
        self._sides = sides
        self._variance = variance
        noises = core.noise_by_side(variance)
        self._noise = noise
        if noises is None or not all(np.isfinite(matrix).all() for matrix, _ in filter(None, [*sides, noise])):
            raise np.linalg.LinAlgError("The grid's covariance is not finite.")
        if noise is None:
            scales, self._across = diagonalised(sides[0][0], noises[0])
        else:
            values, self._across = linalg.eigh(sides[0][0], noise[0] + np.diag(noises[0]), check_finite=False)
            scales = np.maximum(values, 0.0)
        self._slices = Slices.of(scales, sides[1][0], noises[1])
        self.log_determinant = self._slices.log_determinant - 2 * core.shape[1] * np.linalg.slogdet(self._across)[1]
        # An orthonormal basis of what the gaps would add, once whitened.
        self._gaps = np.empty((0, math.prod(core.shape)))
        if core.gap_count:
            i, j = np.divmod(core.gaps, core.shape[1])
            white = (self._across[i, :, None] * self._slices.columns(j)).reshape(len(i), -1)
            lower = np.linalg.cholesky(white @ white.T)
            self._gaps = lapack.dtrtri(lower, lower=1)[0] @ white
            self.log_determinant += 2 * np.log(np.diag(lower)).sum()
        self._white_weights = self._whitened(core.shared.weights.T)
        self.gram = self._white_weights @ self._white_weights.T

    def _on_grid(self, vectors: Floats) -> Floats:
        grids = np.zeros((len(vectors), self._gaps.shape[1]))
        grids[:, self._core.cells] = vectors
        return grids.reshape(-1, *self._core.shape)

    def _whitened(self, vectors: Floats) -> Floats:
        """For (count, rows) vectors, flat grids whose dot products are those under B⁻¹."""
        white = self._slices.whiten(self._across.T @ self._on_grid(vectors)).reshape(-1, self._gaps.shape[1])
        return white - (white @ self._gaps.T) @ self._gaps

    def _solved(self, white: Floats) -> Floats:
        return self._across @ self._slices.whiten(white.reshape(-1, *self._core.shape), transposed=True)

    def _roughly_solved(self, vector: Floats) -> Floats:
        return self._solved(self._whitened(vector[None])).ravel()[self._core.cells]

    def solve(self, vector: Floats) -> Floats:
        """With little noise, projecting gaps out loses digits, which solving again for the residual regains."""
        solved = self._roughly_solved(vector)
        if not self._core.gap_count:
            return solved
        grid = self._on_grid(solved[None])
        fitted = self._sides[0][0] @ times(grid, self._sides[1][0])
        if self._noise is not None:
            fitted += self._noise[0] @ grid
        return solved + self._roughly_solved(vector - fitted.ravel()[self._core.cells] - self._variance * solved)

    def precisions(self, alpha: Floats, root: Floats, gradient: Floats | None) -> Floats:
        # C⁻¹ is the full grid's B⁻¹, less the outer product of each of these with itself.
        less = self._solved(np.vstack([root.T @ self._white_weights, self._gaps]))
        diagonals = self._slices.diagonals()
        if gradient is not None:
            stack = np.concatenate([self._on_grid(alpha[None]), less])
            by_scales, by_matrix = self._slices.derivatives()
            (first, first_pullback), (second, second_pullback) = self._sides
            by_first = np.tensordot(times(stack, second), stack, ([0, 2], [0, 2]))
            first_pullback((by_first - (self._across * by_scales) @ self._across.T) / 2, gradient)
            by_amplitude = gradient[self._core.amplitude]
            second_pullback((np.tensordot(first @ stack, stack, ([0, 1], [0, 1])) - by_matrix) / 2, gradient)
            gradient[self._core.amplitude] = by_amplitude
            if self._noise is not None:
                by_noise = np.tensordot(stack, stack, ([0, 2], [0, 2]))
                self._noise[1]((by_noise - (self._across * diagonals.sum(axis=1)) @ self._across.T) / 2, gradient)
        return (self._across**2 @ diagonals - np.sum(less**2, axis=0)).ravel()[self._core.cells]

    @cached_property
    def _solved_extras(self) -> Floats:
        return self._solved(np.vstack([self._white_weights, self._gaps]))

    def cross(self, alpha: Floats, design: Floats, terms: Sequence[int], joint: bool) -> Cross:
        core = self._core
        count = design.shape[1]
        products = self._products(design, terms)
        if not products:
            return Cross(np.zeros(count), np.zeros((core.shared.size, count)), np.zeros((count,) * (1 + joint)))
        stack = np.concatenate([self._on_grid(alpha[None]), self._solved_extras])
        contracted = sum(_contracted(stack, first, second) for first, second in products)
        mean, onto_shared, onto_gaps = np.split(contracted, [1, 1 + core.shared.size])
        if joint or len(products) > 1:
            require_storable(count, 2 * math.prod(core.shape), "Draw at fewer points.")
            grids = [(first.T @ self._across)[:, :, None] * second.T[:, None, :] for first, second in products]
            white = self._slices.whiten(sum(grids[1:], grids[0])).reshape(count, -1)
            explained = white @ white.T if joint else sum_of_squares(white.T)
        else:
            ((first, second),) = products
            explained = np.sum((self._across.T @ first) ** 2 * self._slices.squared_norms(second), axis=0)
        return Cross(
            mean[0], onto_shared, explained - (onto_gaps.T @ onto_gaps if joint else sum_of_squares(onto_gaps))
        )

    def _products(self, design: Floats, terms: Sequence[int]) -> list[list[Floats]]:
        """Return each term's covariance with the points, as that of each side, unless it is zero."""
        core = self._core
        products = []
        if core.terms[0] in terms:
            sides = zip(core.sides, core.side_thetas(self._theta), core.points, strict=True)
            products.append([side.kernel.values(theta, Pairs(at, side.seen(design))) for side, theta, at in sides])
        if core.noise and core.terms[1] in terms:
            factors = zip(core.noise, core.points, strict=True)
            noise = [factor.values(self._theta, Pairs(at, design).only(factor.rows)) for factor, at in factors]
            products += [noise] if noise[1].any() else []
        return products

    def simulate(self, rng: np.random.Generator) -> Floats:
        first, second = (diagonalised(matrix, np.ones(len(matrix))) for matrix, _ in self._sides)
        grid = first[1] @ (np.sqrt(np.outer(first[0], second[0])) * rng.standard_normal(self._core.shape)) @ second[1].T
        if self._noise is not None:
            grid += draw_normal(self._noise[0], rng, self._core.shape[1]).T
        return grid.ravel()[self._core.cells] + np.sqrt(self._variance) * rng.standard_normal(len(self._variance))


def _contracted(stack: Floats, first: Floats, second: Floats) -> Floats:
    """(count, points): each grid's dot product with each point's outer product of its two sides."""
    if len(first) > len(second):
        stack, first, second = stack.transpose(0, 2, 1), second, first
    return np.einsum("kip,ip->kp", times(stack, second), first)
