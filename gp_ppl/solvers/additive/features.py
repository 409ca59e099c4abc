"""A covariance whose terms all have finitely many features, as a model matrix Φ with f = Φᵀw."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.kernels.correlation import CovarianceMatrix
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import DotProduct, Factor, SameLevel
from gp_ppl.kernels.families.features import CorrelatedFeatures
from gp_ppl.kernels.stacked import distinct
from gp_ppl.kernels.table import Term
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.base import CHUNK_VALUES, sum_of_squares
from gp_ppl.solvers.factorisation import Query

Sparse: TypeAlias = Any  # one of SciPy's sparse arrays
_THREAD_ROWS = 50_000  # in one task. It does not depend on the threads, so neither does the rounding of a sum.
_MOST_CARRIED = 256  # weights of one term, which cost about as much as a row's neighbours do


def has_features(term: Term) -> bool:
    """Return whether a term is a product of dot products, or one set of correlated features, within any levels."""
    others = [factor for factor in term.factors if not isinstance(factor, SameLevel)]
    is_correlated = len(others) == 1 and isinstance(others[0], CorrelatedFeatures)
    return is_correlated or all(isinstance(factor, DotProduct) for factor in others)


@dataclass(frozen=True)
class Block:
    """The weights of one term: `width` of them for each level that the training rows hold, level after level."""

    term: int
    amplitude: int  # the slot of θ
    factors: tuple[Factor, ...]  # all but those on levels
    level_rows: list[int]  # of the design
    levels: Floats  # (level rows, levels)
    width: int
    start: int

    @property
    def count(self) -> int:
        """The number of levels, which is 1 for a term that has none."""
        return self.levels.shape[1]

    @property
    def size(self) -> int:
        return self.width * self.count

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def correlation(self) -> CovarianceMatrix | None:
        return next((factor.matrix for factor in self.factors if isinstance(factor, CorrelatedFeatures)), None)

    def root(self, theta: Floats) -> Floats:
        """Return R, such that the weights of one level are R times independent standard normals."""
        shape = np.eye(self.width) if self.correlation is None else np.linalg.cholesky(self.correlation.at(theta))
        return theta[self.amplitude] * shape

    def roots(self, thetas: Floats) -> Floats:
        """Return the `root` for each row of `thetas`."""
        if self.correlation is None:
            return thetas[:, self.amplitude, None, None] * np.eye(self.width)
        distinct_thetas, places = np.unique(thetas, axis=0, return_inverse=True)
        return np.array([self.root(theta) for theta in distinct_thetas])[places.ravel()]

    def values(self, design: Floats) -> Floats:
        """Return the (width, points) features."""
        return _products(self.factors, design)

    def places(self, design: Floats) -> Ints:
        """Return each point's level. Levels that the training rows lack are numbered on from `count`."""
        if not self.level_rows:
            return np.zeros(design.shape[1], dtype=np.int64)
        first, places = distinct(np.hstack([self.levels, design[self.level_rows]]))
        return np.argsort(np.argsort(first))[places[self.count :]]


def _products(factors: Sequence[Factor], design: Floats) -> Floats:
    values = np.ones((1, design.shape[1]))
    for factor in factors:
        own = design[list(factor.rows)]
        own = factor.features(own) if isinstance(factor, CorrelatedFeatures) else own
        values = (values[:, None] * own).reshape(len(values) * len(own), design.shape[1])
    return values


class ModelMatrix(NamedTuple):
    """Φ, with a column for each point. The features of terms with levels are mostly zero, and come last."""

    dense: Floats
    by_level: Sparse

    def times(self, weights: Floats) -> Floats:
        """Return (draws, points) values of f, for (draws, weights) `weights`."""
        values = weights[:, : len(self.dense)] @ self.dense
        if self.by_level.nnz:
            values += weights[:, len(self.dense) :] @ self.by_level
        return values

    def pull(self, by_f: Floats) -> Floats:
        """Return (draws, weights) derivatives, given (draws, points) ones by f."""
        by_dense = by_f @ self.dense.T
        return np.hstack([by_dense, (self.by_level @ by_f.T).T]) if self.by_level.shape[0] else by_dense

    def gram(self, precisions: Floats, other: "ModelMatrix | None" = None) -> Sparse:
        """Return Φ diag(`precisions`) Ψᵀ, where Ψ is `other` or Φ again."""
        other = other or self
        weighted = self.by_level @ sparse.diags_array(precisions)

        def of_chunk(chunk: slice) -> list[Floats]:
            scaled = self.dense[:, chunk] * precisions[chunk]
            right = other.dense[:, chunk]
            above = _sparse_times(other.by_level, chunk, scaled).T
            return [scaled @ right.T, above, _sparse_times(weighted, chunk, right)]

        def of_share(share: slice) -> list[Floats]:
            pieces = chunks(share.stop - share.start, CHUNK_VALUES // max(4 * len(self.dense), 1))
            products = (of_chunk(slice(share.start + piece.start, share.start + piece.stop)) for piece in pieces)
            return functools.reduce(_added, products)

        corner, above, below = functools.reduce(_added, parallel_map(of_share, chunks(len(precisions), _THREAD_ROWS)))
        blocks = [[corner, above], [below, weighted @ other.by_level.T]]
        return sparse.block_array([list(map(sparse.coo_array, row)) for row in blocks], format="csr")

    def at(self, points: slice | Ints) -> "ModelMatrix":
        return ModelMatrix(self.dense[:, points], self.by_level[:, points])

    def full(self) -> Floats:
        return np.vstack([self.dense, self.by_level.toarray()])


def _sparse_times(by_level: Sparse, points: slice, dense: Floats) -> Floats:
    """Return the product over some points. SciPy would copy `dense` even for a matrix without rows."""
    return by_level[:, points] @ dense.T if by_level.shape[0] else np.empty((0, len(dense)))


def _added(first: Sequence[Floats], second: Sequence[Floats]) -> list[Floats]:
    return [left + right for left, right in zip(first, second, strict=True)]


class Features:
    """The blocks of some `terms` of a covariance, or of all. `has_features` must hold for each."""

    def __init__(self, covariance: Covariance, terms: Sequence[int] | None = None) -> None:
        self.blocks: list[Block] = []
        training = covariance.design.training
        self.size = 0
        chosen = [pair for pair in enumerate(covariance.terms) if terms is None or pair[0] in terms]
        for position, term in sorted(chosen, key=lambda pair: bool(_level_rows(pair[1]))):
            rows = _level_rows(term)
            levels = training[rows][:, distinct(training[rows])[0]] if rows else np.empty((0, 1))
            factors = tuple(factor for factor in term.factors if not isinstance(factor, SameLevel))
            width = len(_products(factors, training[:, :1]))
            self.blocks.append(Block(position, term.amplitude, factors, rows, levels, width, self.size))
            self.size += self.blocks[-1].size

    def of_terms(self, terms: Sequence[int]) -> list[Block]:
        return [block for block in self.blocks if block.term in terms]

    def kept(self, terms: Sequence[int]) -> Floats:
        """Return 1 for each weight of these terms, and 0 for the others."""
        return self._for_each_weight([block.term in terms for block in self.blocks]).astype(float)

    def matrix(self, design: Floats) -> ModelMatrix:
        """Return Φ at some points. A level that the training rows lack has no weights, and adds nothing to it."""
        plain = [block for block in self.blocks if not block.level_rows]
        rows = [row for block in plain for factor in block.factors for row in factor.rows]
        are_rows = all(len(block.factors) == 1 and block.correlation is None for block in plain)
        if rows and are_rows and rows == list(range(rows[0], rows[-1] + 1)):
            dense = design[rows[0] : rows[-1] + 1]  # A view spares a copy of a million rows.
        else:
            dense = np.vstack([design[:0], *(block.values(design) for block in plain)])
        by_level = [_spread_over_levels(block, design) for block in self.blocks if block.level_rows]
        return ModelMatrix(dense, sparse.vstack([sparse.csc_array((0, design.shape[1])), *by_level], format="csc"))

    def new_level_variance(self, query: Query, thetas: Floats) -> Floats:
        """Return the (draws, points) prior variance of the levels that the training rows lack."""
        variance = np.zeros((len(thetas), query.design.shape[1]))
        for block in self.of_terms(query.terms):
            is_new = block.places(query.design) >= block.count
            if is_new.any():
                values = block.values(query.design[:, is_new])
                variance[:, is_new] += np.sum((np.swapaxes(block.roots(thetas), 1, 2) @ values) ** 2, axis=1)
        return variance

    def new_level_draws(self, query: Query, thetas: Floats, rng: np.random.Generator) -> Floats:
        """Return (draws, points) joint prior draws of those levels."""
        draws = np.zeros((len(thetas), query.design.shape[1]))
        for block in self.of_terms(query.terms):
            places = block.places(query.design) - block.count
            is_new = places >= 0
            if is_new.any():
                standard = rng.standard_normal((len(thetas), places.max() + 1, block.width))
                weights = standard @ np.swapaxes(block.roots(thetas), 1, 2)
                values = block.values(query.design[:, is_new])
                draws[:, is_new] += np.einsum("dpk,kp->dp", weights[:, places[is_new]], values)
        return draws

    def coloured(self, standard: Floats, theta: Floats, transposed: bool = False) -> Floats:
        """Return R v, or Rᵀv, for each v along the last axis. With v standard normal, R v has the weights' prior."""
        result = standard * theta[self.amplitudes]
        for block in self.blocks:
            if block.correlation is not None:
                root = block.root(theta)
                by_level = standard[..., block.span].reshape(-1, block.width) @ (root if transposed else root.T)
                result[..., block.span] = by_level.reshape(*standard.shape[:-1], block.size)
        return result

    @functools.cached_property
    def amplitudes(self) -> Ints:
        """The slot of θ that scales each weight."""
        return self._for_each_weight([block.amplitude for block in self.blocks])

    def _for_each_weight(self, of_blocks: Sequence[int]) -> Ints:
        return np.repeat(*np.array([of_blocks, [block.size for block in self.blocks]], dtype=np.int64))

    def pullback(self, theta: Floats, mean: Floats, spread: Floats, gradient: Floats) -> None:
        """Add these terms' part to the gradient of a marginal likelihood.

        The posterior of v has this `mean`, and the covariance `spread`ᵀ`spread`. By Fisher's identity, each derivative
        is the posterior mean of that with the weights known.
        """
        np.add.at(gradient, self.amplitudes, mean**2 + sum_of_squares(spread) - 1)
        for block in self.blocks:
            if block.correlation is not None:
                by_level = np.vstack([mean, spread])[:, block.span].reshape(-1, block.width)
                excess = by_level.T @ by_level - block.count * np.eye(block.width)
                inverse = np.linalg.inv(block.root(theta)) * theta[block.amplitude]
                block.correlation.pullback(theta, inverse.T @ excess @ inverse / 2, gradient)


def few_features(covariance: Covariance) -> list[int]:
    """Return the terms that another solver should carry exactly, as further columns beside y."""
    finite = [position for position, term in enumerate(covariance.terms) if has_features(term)]
    return sorted(block.term for block in Features(covariance, finite).blocks if block.size <= _MOST_CARRIED)


def _level_rows(term: Term) -> list[int]:
    return sorted({row for factor in term.factors if isinstance(factor, SameLevel) for row in factor.rows})


def _spread_over_levels(block: Block, design: Floats) -> Sparse:
    places = block.places(design)
    points = np.flatnonzero(places < block.count)
    rows = places[points] * block.width + np.arange(block.width)[:, None]
    cells = rows.ravel(), np.tile(points, block.width)
    return sparse.csc_array((block.values(design)[:, points].ravel(), cells), shape=(block.size, design.shape[1]))
