"""A small covariance matrix, learned as sds and correlations, and the factors that are built on one."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import ABSENT, Factor
from gp_ppl.native.jit import brief
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Derived, Setting
from gp_ppl.priors.prior import Prior

_UNIT = Support(0.0, 1.0)


class MatrixSlots(NamedTuple):
    """Where θ holds a covariance matrix."""

    sds: Ints
    partials: Ints  # (size, shared columns of the root), with `ABSENT` for a diagonal cell that takes all that is left


@brief
def _root(partials: Ints, theta: Floats) -> tuple[Floats, Floats]:
    """Return the shared columns of the correlations' root, and the derivative of each cell by its own slot."""
    root = np.zeros(partials.shape)
    slopes = np.zeros(partials.shape)
    for i in range(len(root)):
        left = 1.0
        for j in range(min(i + 1, partials.shape[1])):
            share = 1.0 if partials[i, j] == ABSENT else theta[partials[i, j]]
            # A positive diagonal fixes the sign of each shared column.
            partial = share if i == j else 2 * share - 1
            root[i, j] = partial * left
            slopes[i, j] = left if i == j else 2 * left
            left *= math.sqrt(max(1 - partial**2, 0.0))
    return root, slopes


@brief
def _correlations(partials: Ints, theta: Floats) -> Floats:
    root = _root(partials, theta)[0]
    matrix = np.ones((len(root), len(root)))
    for i in range(len(root)):
        for k in range(i):
            total = 0.0
            for j in range(min(k + 1, root.shape[1])):
                total += root[i, j] * root[k, j]
            matrix[i, k] = matrix[k, i] = total
    return matrix


@brief
def matrix_at(slots: MatrixSlots, theta: Floats) -> Floats:
    matrix = _correlations(slots.partials, theta)
    for i in range(len(matrix)):
        for k in range(len(matrix)):
            matrix[i, k] *= theta[slots.sds[i]] * theta[slots.sds[k]]
    return matrix  # type: ignore[no-any-return]


@brief
def matrix_pullback(slots: MatrixSlots, theta: Floats, by_matrix: Floats, gradient: Floats) -> None:
    root, slopes = _root(slots.partials, theta)
    size, columns = root.shape
    for i in range(size):
        sd = theta[slots.sds[i]]
        by_row = np.zeros(columns)
        for k in range(size):
            by_correlation = 0.0 if k == i else (by_matrix[i, k] + by_matrix[k, i]) * sd * theta[slots.sds[k]]
            for j in range(columns):
                by_row[j] += by_correlation * root[k, j]
        # A partial correlation also shrinks all the later cells of its row, whose derivative by a log is `later`.
        later = 0.0
        for j in range(min(i + 1, columns) - 1, -1, -1):
            slot = slots.partials[i, j]
            if slot != ABSENT:
                share = theta[slot]
                gradient[slot] += by_row[j] * slopes[i, j] * share
                if later and share < 1:
                    gradient[slot] += later * (0.5 - share) / (1 - share)
            later += by_row[j] * root[i, j]
        gradient[slots.sds[i]] += later + 2 * by_matrix[i, i] * sd**2


def checked_correlation(correlation: Setting) -> float | list[float] | None:
    if correlation is None:
        return None
    values = np.asarray(correlation)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not (np.abs(values) < 1).all():
        raise InputError(
            f"correlation is {correlation!r}. Give None to learn it, or numbers between -1 and 1: one for all pairs, "
            "or a list with one for each pair."
        )
    return values.astype(float).tolist()  # type: ignore[no-any-return]


class CovarianceMatrix:
    """Row i of a root of the correlations is built from partial correlations, each taking its part of what is left.

    θ holds each as (1 + ρ)/2, and Beta priors on those make every correlation matrix equally likely
    (Lewandowski, Kurowicka and Joe 2009). With a `rank`, only so many columns of the root are shared. Users see
    the correlations alone, which are identified whether or not the root is.
    """

    def __init__(
        self,
        context: Context,
        labels: Sequence[str],
        sd: Setting,
        default: Callable[[int], Prior] | None,
        correlation: Setting = None,
        rank: int | None = None,
    ) -> None:
        """Without a `default` prior, `sd` holds the slots of sds that are registered already."""
        self.labels = tuple(labels)
        size = len(labels)
        register = context.hyperparameters
        if isinstance(sd, list) and len(sd) != size:
            raise InputError(f"sd has {len(sd)} values. Give one for each of: {', '.join(labels)}.")
        self.sds = tuple(register.add(f"{context.prefix}sd", "amplitude", sd, default, labels) if default else sd)
        self.rank = rank if rank is not None and rank < size - 1 and correlation is None else None
        columns = self.rank or size - 1
        self.cells = [(i, j) for j in range(columns) for i in range(j + (self.rank is None), size)]
        self.partials: tuple[int, ...] = ()
        if size == 1:
            return

        def prior(cell: int) -> Prior:
            shape = 1.0 if self.rank else 1 + (size - 2 - self.cells[cell][1]) / 2
            return Prior("Beta", alpha=shape, beta=shape)

        fixed = None if correlation is None else self._partials_of(correlation)
        names = [f"{labels[j]}, {labels[i]}" for i, j in self.cells]
        name = f"{context.prefix}partial_correlation"
        self.partials = tuple(
            register.add(name, "shape", fixed, prior, names, support=_UNIT, hidden=True, is_jacobian=True)
        )
        if fixed is None:
            pairs = tuple(f"{a}, {b}" for a, b in combinations(labels, 2))
            register.derived.append(Derived(f"{context.prefix}correlation", pairs, self._of_pairs))

    def _partials_of(self, correlation: float | list[float]) -> list[float]:
        size = len(self.labels)
        upper = np.triu_indices(size, 1)
        matrix = np.zeros((size, size))
        if np.size(correlation) not in (1, len(upper[0])):
            raise InputError(f"correlation has {np.size(correlation)} values. Give {len(upper[0])}: one for each pair.")
        matrix[upper] = correlation
        try:
            root = np.linalg.cholesky(matrix + matrix.T + np.eye(size))
        except np.linalg.LinAlgError:
            raise InputError("These correlations cannot all hold at once. Bring them closer to 0.") from None
        return [float(1 + root[i, j] / np.linalg.norm(root[i, j:])) / 2 for i, j in self.cells]

    @cached_property
    def slots(self) -> MatrixSlots:
        partials = np.full((len(self.labels), self.rank or len(self.labels)), ABSENT, dtype=np.int64)
        for cell, slot in zip(self.cells, self.partials, strict=True):
            partials[cell] = slot
        return MatrixSlots(np.array(self.sds, dtype=np.int64), partials)

    def correlations(self, theta: Floats) -> Floats:
        """For θ along the last axis, a matrix in the last two."""
        rows = np.array(theta.reshape(-1, theta.shape[-1]), order="C")
        matrices = [_correlations(self.slots.partials, row) for row in rows]
        return np.reshape(matrices, (*theta.shape[:-1], len(self.labels), len(self.labels)))

    def _of_pairs(self, theta: Floats) -> Floats:
        flat = theta.reshape(-1, theta.shape[-1])
        rows, columns = np.triu_indices(len(self.labels), 1)
        parts = [self.correlations(part)[:, rows, columns] for part in np.array_split(flat, 1 + len(flat) // 1000)]
        return np.concatenate(parts).reshape(*theta.shape[:-1], -1)

    def at(self, theta: Floats) -> Floats:
        return matrix_at(self.slots, np.array(theta))  # type: ignore[no-any-return]

    def pullback(self, theta: Floats, by_matrix: Floats, gradient: Floats) -> None:
        matrix_pullback(self.slots, np.array(theta), np.array(by_matrix, order="C"), gradient)


class Correlated(Factor):
    """A factor whose size is set by the sds of its `matrix`, so that its term needs no amplitude."""

    smoothness = np.inf

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], family: str, matrix: CovarianceMatrix) -> None:
        super().__init__(rows, columns, family)
        self.matrix = matrix
        self.shapes = (*matrix.sds, *matrix.partials)
