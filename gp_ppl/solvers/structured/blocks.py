"""A core with one block for each group. Blocks of one size are solved side by side, and equal blocks only once."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.columns import places_among
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import ABSENT, Pairs, Pullback, SameLevel
from gp_ppl.kernels.stacked import distinct
from gp_ppl.solvers.structured.core import Core, Cross, Factorised, Factoriser
from gp_ppl.solvers.structured.shared import Shared
from gp_ppl.solvers.structured.triangles import Triangles

_LEAST_COPIES = 4  # of a block, for which a batch of its own pays
_SMALL_BLOCK = 32  # rows; up to here it is quicker to gather a matrix for each point than to loop over blocks


def _separated_by(covariance: Covariance, term: int) -> set[int]:
    return {c for factor in covariance.terms[term].factors if isinstance(factor, SameLevel) for c in factor.columns}


def separating_columns(covariance: Covariance) -> list[int]:
    """Those between whose levels some term is zero."""
    return sorted({column for t in range(len(covariance.terms)) for column in _separated_by(covariance, t)})


def terms_within(covariance: Covariance, design: Floats, column: int) -> dict[int, int]:
    """The terms that are zero between the levels of `column`, each with the column that makes it so.

    That may be another one, whose levels are nested in these.
    """
    if column == ABSENT:
        return {}
    others = [c for c in separating_columns(covariance) if c != column]
    nested = [column, *(c for c in others if len(distinct(design[[c, column]])[0]) == len(np.unique(design[c])))]
    links = {t: [c for c in nested if c in _separated_by(covariance, t)] for t in range(len(covariance.terms))}
    return {t: columns[0] for t, columns in links.items() if columns}


class Blocks(Core):
    """Without a `column`, each row is a block. With `merged`, groups that were measured alike share one block."""

    def __init__(
        self, covariance: Covariance, design: Floats, column: int, shared: Shared, merged: bool = True
    ) -> None:
        self.covariance = covariance
        self.design = design
        self.column = column
        self.shared = shared
        self.links = terms_within(covariance, design, column)
        self.terms = list(self.links)
        self.kernel = covariance.only(self.terms)
        self.groups = np.arange(design.shape[1]) if column == ABSENT else distinct(design[[column]])[1]
        # Which level a block has matters only if something other than SameLevel reads it.
        reading = [f for f in self.kernel.factors if not isinstance(f, SameLevel)] + covariance.only(
            shared.terms
        ).factors
        blind = column != ABSENT and not any(column in factor.columns for factor in reading)
        self.batches = _batches(np.delete(design, column, axis=0) if blind else design, self.groups, merged)

    def suited_to(self, known_variance: Floats | None) -> Core:
        repeated = [rows for rows in self.batches if rows.shape[2] > 1]
        if known_variance is not None:
            repeated = [rows for rows in repeated if np.ptp(known_variance[rows], axis=2).any()]
        return self._unmerged if repeated else self

    @cached_property
    def _unmerged(self) -> "Blocks":
        return Blocks(self.covariance, self.design, self.column, self.shared, merged=False)

    @property
    def pair_count(self) -> int:
        return sum(len(rows) * rows.shape[1] * (rows.shape[1] + 1) // 2 for rows in self.batches)

    @property
    def cost(self) -> float:
        m = self.shared.size
        sizes = [rows.shape[:2] for rows in self.batches]
        algebra = sum(80 + p * (0.3 * b + b * (b + m) ** 2 / 4000) for p, b in sizes)
        return 200 + algebra + 0.02 * (1 + len(self.kernel.factors)) * self.pair_count + 0.03 * len(self.groups)

    @property
    def width(self) -> int:
        return 20 * max(rows.shape[1] for rows in self.batches)

    @cached_property
    def triangles(self) -> list[tuple[slice, Ints]]:
        """For each batch: its span of `pairs`, and where in a flat block the lower triangle lies."""
        found = []
        first = 0
        for rows in self.batches:
            cells = np.flatnonzero(np.tri(rows.shape[1], dtype=bool))
            found.append((slice(first, first := first + len(rows) * len(cells)), cells))
        return found

    @cached_property
    def pairs(self) -> Pairs:
        both = [
            [rows[:, side, 0].ravel() for side in np.divmod(cells, rows.shape[1])]
            for rows, (_, cells) in zip(self.batches, self.triangles, strict=True)
        ]
        left, right = (self.design[:, np.concatenate(side)] for side in zip(*both, strict=True))
        return Pairs(np.ascontiguousarray(left), np.ascontiguousarray(right), paired=True)

    @cached_property
    def weights(self) -> list[Floats]:
        return [self.shared.weights[rows[:, :, 0]] for rows in self.batches]

    @cached_property
    def _homes(self) -> Ints:
        """For each group: its batch, its block in that, and which copy of the block it is."""
        homes = np.empty((3, self.groups.max() + 1), dtype=np.int64)
        for batch, rows in enumerate(self.batches):
            groups = self.groups[rows[:, 0]]
            homes[0, groups] = batch
            homes[1:, groups] = np.indices(groups.shape)
        return homes

    @cached_property
    def _levels(self) -> dict[int, tuple[Floats, Ints]]:
        """For each linking column, its levels and the group of each; then −1, for a new level."""
        found = {column: np.unique(self.design[column], return_index=True) for column in set(self.links.values())}
        return {column: (codes, np.append(self.groups[first], -1)) for column, (codes, first) in found.items()}

    def touched(self, design: Floats, terms: Sequence[int]) -> tuple[Ints, Ints]:
        """Each point that covaries with a group, and that group's home."""
        count = self._homes.shape[1]
        keys = [np.empty(0, dtype=np.int64)]
        for column in {self.links[t] for t in terms}:
            codes, groups = self._levels[column]
            own = groups[places_among(codes, design[column])]
            keys.append((np.arange(len(own)) * count + own)[own >= 0])
        points, groups = np.divmod(np.unique(np.concatenate(keys)), count)
        return points, self._homes[:, groups]

    def at(self, theta: Floats, with_gradient: bool) -> Factoriser:
        found = (
            self.kernel.linearised(theta, self.pairs)
            if with_gradient
            else (self.kernel.values(theta, self.pairs), None)
        )
        return partial(_Factorised, self, theta, *found)


def _batches(design: Floats, groups: Ints, merged: bool) -> list[Ints]:
    """Row numbers of shape (blocks, rows in a block, copies)."""
    order = np.lexsort([*design, groups])
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    batches = []
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        patterns = np.arange(len(rows))
        if merged and len(design):
            keys = np.ascontiguousarray(design.T[rows].reshape(len(rows), -1))
            patterns = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_inverse=True)[1]
        by_pattern = np.argsort(patterns, kind="stable")
        rows = rows[by_pattern]
        copies = np.bincount(patterns)[patterns[by_pattern]]
        copies[copies < _LEAST_COPIES] = 1
        batches += [rows[copies == count].reshape(-1, count, size).transpose(0, 2, 1) for count in np.unique(copies)]
    return batches


def _inverse_lower(lower: Floats) -> Floats:
    """Of a stack of triangles: row by row across the stack if it is long, and else one by one."""
    count, size, _ = lower.shape
    if count < 4 * size:
        return np.array([lapack.dtrtri(matrix.T, lower=0)[0].T for matrix in lower])
    inverse = np.zeros_like(lower)
    for i in range(size):
        inverse[:, i, i] = 1 / lower[:, i, i]
        inverse[:, i, :i] = (lower[:, i, None, :i] @ inverse[:, :i, :i])[:, 0] * -inverse[:, i, i, None]
    return inverse


def _transposed(stack: Floats) -> Floats:
    return stack.transpose(0, 2, 1)


class _Batch(NamedTuple):
    rows: Ints
    factors: Triangles  # L of each block
    white_weights: Floats  # L⁻¹W


class _Factorised(Factorised):
    def __init__(
        self, core: Blocks, theta: Floats, values: Floats, pullback: Pullback | None, variance: Floats
    ) -> None:
        self._core = core
        self._theta = theta
        self._pullback = pullback
        self._batches = list[_Batch]()
        self._values = values
        self.log_determinant = 0.0
        self.gram = np.zeros((core.shared.size,) * 2)
        for rows, (span, cells), weights in zip(core.batches, core.triangles, core.weights, strict=True):
            count, size, copies = rows.shape
            blocks = np.zeros((count, size * size))
            blocks[:, cells] = values[span].reshape(count, -1)
            blocks[:, :: size + 1] += variance[rows[:, :, 0]]
            lower = np.linalg.cholesky(blocks.reshape(count, size, size))
            factors = Triangles.of(lower, _inverse_lower(lower))
            white = factors.solve(weights)
            flat = white.reshape(count * size, -1)
            self.log_determinant += 2 * copies * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
            self.gram += copies * (flat.T @ flat)
            self._batches.append(_Batch(rows, factors, white))

    def solve(self, vector: Floats) -> Floats:
        solved = np.empty(len(vector))
        for rows, factors, _ in self._batches:
            solved[rows] = factors.solve(factors.solve(vector[rows]), transposed=True)
        return solved

    def precisions(self, alpha: Floats, root: Floats, gradient: Floats | None) -> Floats:
        diagonal = np.empty(len(alpha))
        by_pairs = []
        for (rows, factors, white), (_, cells) in zip(self._batches, self._core.triangles, strict=True):
            count, size, copies = rows.shape
            whitener = factors.inverse
            coloured = (white.reshape(count * size, -1) @ root).reshape(count, size, -1)
            shared = _transposed(whitener) @ coloured
            diagonal[rows] = (np.einsum("pij,pij->pj", whitener, whitener) - np.einsum("pij,pij->pi", shared, shared))[
                ..., None
            ]
            if gradient is not None and self._core.terms:
                # The derivative by C is (ααᵀ − C⁻¹)/2, and each entry below the diagonal stands for two.
                own = alpha[rows]
                precision = _transposed(whitener) @ whitener - shared @ _transposed(shared)
                by_blocks = (own @ _transposed(own) - copies * precision).reshape(count, -1)
                by_blocks[:, :: size + 1] /= 2
                by_pairs.append(by_blocks[:, cells].ravel())
        if by_pairs and self._pullback is not None and gradient is not None:
            self._pullback(np.concatenate(by_pairs), gradient)
        return diagonal

    def cross(self, alpha: Floats, design: Floats, terms: Sequence[int], joint: bool) -> Cross:
        core = self._core
        count = design.shape[1]
        points, (batches, blocks, copies) = core.touched(design, terms)
        kernel = core.covariance.only(terms)
        parts = [np.empty((5, 0))]
        for batch in np.unique(batches):
            here = batches == batch
            rows, factors, _ = self._batches[batch]
            own = rows[blocks[here], :, copies[here]]
            where = np.repeat(points[here], rows.shape[1])
            values = kernel.values(self._theta, Pairs(core.design[:, own.ravel()], design[:, where], paired=True))
            white = _each_solved(factors, blocks[here], values.reshape(own.shape), False)
            solved = _each_solved(factors, blocks[here], white, True)
            parts.append(np.array([where, own.ravel(), values, white.ravel(), solved.ravel()]))
        where, own, values, white, solved = np.hstack(parts)
        cells = (where.astype(np.int64), own.astype(np.int64))
        shape = (count, len(alpha))
        mean, explained = (np.bincount(cells[0], v, count).astype(float) for v in (values * alpha[cells[1]], white**2))
        if joint:
            whitened = sparse.csr_array((white, cells), shape)
            explained = (whitened @ whitened.T).toarray()
        return Cross(mean, (sparse.csr_array((solved, cells), shape) @ core.shared.weights).T, explained)

    def draw_at_rows(self, residual: Floats, root: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Given the shared terms, the blocks are independent."""
        core = self._core
        shared = rng.standard_normal((root.shape[1], count))
        draws = np.empty((len(residual), count))
        for (rows, factors, white), (span, cells), weights in zip(
            self._batches, core.triangles, core.weights, strict=True
        ):
            blocks, size, copies = rows.shape
            lower = np.zeros((blocks, size * size))
            lower[:, cells] = self._values[span].reshape(blocks, -1)
            prior = lower.reshape(blocks, size, size) + np.triu(_transposed(lower.reshape(blocks, size, size)), 1)
            gain = _transposed(factors.solve(prior))
            variances, axes = np.linalg.eigh(prior - gain @ _transposed(gain))
            spread = axes * np.sqrt(np.maximum(variances, 0.0))[:, None, :]
            own = (spread @ rng.standard_normal((blocks, size, copies * count))).reshape(*rows.shape, count)
            own += (gain @ factors.solve(residual[rows]))[..., None]
            own += ((weights - gain @ white) @ root @ shared)[:, :, None, :]
            draws[rows] = own
        return draws.T

    def simulate(self, rng: np.random.Generator) -> Floats:
        y = np.empty(len(self._core.groups))
        for rows, factors, _ in self._batches:
            y[rows] = np.linalg.solve(factors.inverse, rng.standard_normal(rows.shape))
        return y


def _each_solved(factors: Triangles, which: Ints, vectors: Floats, transposed: bool) -> Floats:
    if len(factors.inverse) > 1 and vectors.shape[1] <= _SMALL_BLOCK:
        return factors.only(which).solve(vectors[:, :, None], transposed)[:, :, 0]
    out = np.empty_like(vectors)
    for block in np.unique(which):
        out[which == block] = factors.only(block).solve(vectors[which == block].T, transposed).T
    return out
