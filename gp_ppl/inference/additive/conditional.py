"""The normal distribution of a group of weights under the surrogate, given the amplitudes and the other weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import blas

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference.additive.amplitudes import AmplitudeStep
from gp_ppl.native import lapack
from gp_ppl.native.threads import parallel_map

_THREADED_US = 8000.0  # Factorisations that take less than this in all do not repay starting threads.


@dataclass(frozen=True)
class Group:
    """Weights that are drawn together: some `dense` ones, and perhaps one `large` block.

    That block's curvature is diagonal in its own eigenvectors, so it is eliminated at a cost linear in its size.
    """

    dense: Ints  # places in u
    curvature: Floats  # among those
    large: AmplitudeStep | None = None
    cross: Floats = field(default_factory=lambda: np.empty((0, 0)))  # between those and the large block, rotated

    @property
    def cost(self) -> float:
        """The estimated time of one chain's factorisation, in microseconds."""
        size = len(self.dense)
        return 25 + size**2 * (size / 3 + 150 + 2 * self.cross.shape[1]) / 20_000


class Conditional:
    """One group's precision Q for each chain, factorised. `precision` is the (chains, size) prior's."""

    def __init__(self, group: Group, precision: Floats) -> None:
        self._group = group
        self._shape = precision.shape
        self._precision = precision
        if group.large is not None:
            self._variances = 1 / (group.large.curvatures + precision[:, group.large.span])
        chains = range(len(precision) if len(group.dense) else 0)
        if group.cost * len(chains) > _THREADED_US:  # Compiled code lets go of the GIL.
            self._lowers = parallel_map(partial(self._lower, lapack.cholesky), chains)
        else:
            self._lowers = [self._lower(lapack.uncompiled.cholesky, chain) for chain in chains]

    def _lower(self, cholesky: Callable[[Floats], float], chain: int) -> Floats:
        """Return the Cholesky factor of the dense weights' precision, with the large block integrated out."""
        group = self._group
        matrix = group.curvature.copy()
        matrix.flat[:: len(matrix) + 1] += self._precision[chain, group.dense]
        if group.large is not None:
            scaled = group.cross * np.sqrt(self._variances[chain])
            matrix -= scaled @ scaled.T
        if not np.isfinite(cholesky(matrix)):
            raise np.linalg.LinAlgError("The precision of the weights is not positive definite.")
        return matrix

    def solve(self, vectors: Floats) -> Floats:
        """Return Q⁻¹ times the group's part of each (chains, size) row, and zeros outside the group."""
        group = self._group
        dense = vectors[:, group.dense]
        rotated = 0.0
        if group.large is not None:
            rotated = vectors[:, group.large.span] @ group.large.rotation * self._variances
            dense -= rotated @ group.cross.T
        for chain, lower in enumerate(self._lowers):
            dense[chain] = blas.dtrsv(lower.T, blas.dtrsv(lower.T, dense[chain], trans=1))
        return self._joined(dense, rotated)

    def deviations(self, rng: np.random.Generator) -> Floats:
        """Return a draw from N(0, Q⁻¹) for each chain."""
        dense = rng.standard_normal((self._shape[0], len(self._group.dense)))
        for chain, lower in enumerate(self._lowers):
            dense[chain] = blas.dtrsv(lower.T, dense[chain])
        if self._group.large is None:
            return self._joined(dense, 0.0)
        return self._joined(dense, rng.standard_normal(self._variances.shape) * np.sqrt(self._variances))

    def _joined(self, dense: Floats, rotated: Floats | float) -> Floats:
        """Return whole states, given the dense weights and the rotated ones as they would be without those."""
        group = self._group
        states = np.zeros(self._shape)
        states[:, group.dense] = dense
        if group.large is not None:
            states[:, group.large.span] = (group.large.rotation @ (rotated - dense @ group.cross * self._variances).T).T
        return states
