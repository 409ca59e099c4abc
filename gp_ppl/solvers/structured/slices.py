"""The matrices Cᵢ = λᵢK + D, into which a Kronecker product falls once its first side is diagonal.

Each form holds whiteners Zᵢ with ZᵢᵀZᵢ = Cᵢ⁻¹. Stacks have the shape (count, slices, points).
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from gp_ppl.arrays import Floats, Ints
from gp_ppl.solvers.structured.triangles import Triangles

FEW = 8  # slices, up to which a Cholesky factor for each is quicker than one eigendecomposition for all


def diagonalised(matrix: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """μ and V with Vᵀ matrix V = diag(μ) and Vᵀ diag(noise) V = I."""
    sd = np.sqrt(noise)
    values, vectors = np.linalg.eigh(matrix / np.outer(sd, sd))
    return np.maximum(values, 0.0), vectors / sd[:, None]


def times(stack: Floats, matrix: Floats) -> Floats:
    """As one matrix product."""
    return (stack.reshape(-1, stack.shape[2]) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


class Slices(ABC):
    log_determinant: float  # of them all

    @staticmethod
    def of(scales: Floats, matrix: Floats, noise: Floats) -> "Slices":
        return (_ByCholesky if len(scales) <= FEW else _ByEigenvalues)(scales, matrix, noise)

    @abstractmethod
    def whiten(self, stack: Floats, transposed: bool = False) -> Floats:
        """Zᵢ, or Zᵢᵀ, times each vector of slice i."""

    @abstractmethod
    def columns(self, points: Ints) -> Floats:
        """The stack of whitened unit vectors."""

    @abstractmethod
    def squared_norms(self, vectors: Floats) -> Floats:
        """(slices, count): vᵀCᵢ⁻¹v for each column v."""

    @abstractmethod
    def diagonals(self) -> Floats:
        """Of each Cᵢ⁻¹."""

    @abstractmethod
    def derivatives(self) -> tuple[Floats, Floats]:
        """Of the log determinant: by each λᵢ, and by K."""


class _ByEigenvalues(Slices):
    def __init__(self, scales: Floats, matrix: Floats, noise: Floats) -> None:
        self._scales = scales
        self._values, self._vectors = diagonalised(matrix, noise)
        self._inverse = 1 / (1 + np.outer(scales, self._values))
        self.log_determinant = len(scales) * np.log(noise).sum() - np.log(self._inverse).sum()

    def whiten(self, stack: Floats, transposed: bool = False) -> Floats:
        root = np.sqrt(self._inverse)
        return times(stack * root, self._vectors.T) if transposed else times(stack, self._vectors) * root

    def columns(self, points: Ints) -> Floats:
        return self._vectors[points, None, :] * np.sqrt(self._inverse)

    def squared_norms(self, vectors: Floats) -> Floats:
        return self._inverse @ (self._vectors.T @ vectors) ** 2

    def diagonals(self) -> Floats:
        return self._inverse @ (self._vectors**2).T

    def derivatives(self) -> tuple[Floats, Floats]:
        return self._inverse @ self._values, (self._vectors * (self._scales @ self._inverse)) @ self._vectors.T


class _ByCholesky(Slices):
    def __init__(self, scales: Floats, matrix: Floats, noise: Floats) -> None:
        self._scales = scales
        self._matrix = matrix
        self._factors = list[Triangles]()
        self.log_determinant = 0.0
        for scale in scales:
            own = scale * matrix
            own.flat[:: len(own) + 1] += noise
            lower, failed = lapack.dpotrf(own.T, lower=1, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("A slice is not positive definite.")
            self.log_determinant += 2 * np.log(np.diag(lower)).sum()
            self._factors.append(Triangles.of(lower, lapack.dtrtri(lower, lower=1)[0]))
        self._whiteners = [factor.inverse for factor in self._factors]

    def whiten(self, stack: Floats, transposed: bool = False) -> Floats:
        return np.stack([factor.solve(stack[:, i].T, transposed).T for i, factor in enumerate(self._factors)], axis=1)

    def columns(self, points: Ints) -> Floats:
        if any(factor.lower is not None for factor in self._factors):
            units = np.equal.outer(points, np.arange(len(self._matrix))).astype(float)
            return self.whiten(np.repeat(units[:, None], len(self._factors), axis=1))
        return np.stack([z.T[points] for z in self._whiteners], axis=1)

    def squared_norms(self, vectors: Floats) -> Floats:
        return np.array([np.sum(factor.solve(vectors) ** 2, axis=0) for factor in self._factors])

    def diagonals(self) -> Floats:
        return np.array([np.einsum("ij,ij->j", z, z) for z in self._whiteners])

    def derivatives(self) -> tuple[Floats, Floats]:
        inverses = np.array([z.T @ z for z in self._whiteners])
        return np.tensordot(inverses, self._matrix, 2), np.tensordot(self._scales, inverses, 1)
