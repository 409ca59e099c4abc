"""The intrinsic autoregression u on a graph, given a normal observation of each area."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from gp_ppl.arrays import Floats
from gp_ppl.inputs.graph import Graph
from gp_ppl.kernels.families.areas import scaled_covariance
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled

# This precision keeps a part without data invertible. It moves a log likelihood by about 1e-10 for each area.
_RIDGE = 1e-10


@compiled
def _inverse_diagonal(lower: Floats) -> Floats:
    """Return the diagonal of (LLᵀ)⁻¹ by Takahashi's recursion, which stays in the band. Row j holds L[j:, j]."""
    size, width = lower.shape
    inverse = np.zeros((size, width))
    for j in range(size - 1, -1, -1):
        reach = min(width, size - j)
        column = lower[j]
        result = inverse[j]
        if reach > 1:
            lapack.apply_within_band(inverse[j + 1 :], column[1:reach], result[1:reach])
        diagonal = 1.0 / column[0]
        for a in range(1, reach):
            result[a] /= -column[0]
            diagonal -= result[a] * column[a]
        result[0] = diagonal / column[0]
    return inverse[:, 0].copy()


class Field:
    """The scaled precision Q, with the areas in an order that makes it a narrow band."""

    def __init__(self, graph: Graph) -> None:
        self.size = len(graph)
        laplacian = sparse.csr_array(sparse.csgraph.laplacian(graph.adjacency))
        self.parts = np.empty(self.size, dtype=np.int64)
        for part, areas in enumerate(graph.components):
            self.parts[areas] = part
        # The scaled covariance is the Laplacian's pseudoinverse over a factor, which the trace of their product gives.
        counts = np.bincount(self.parts)
        is_island = counts[self.parts] == 1
        traces = np.bincount(self.parts, (laplacian * scaled_covariance(graph)[:-1, :-1]).sum(axis=1))
        scales = np.divide(counts - 1, traces, out=np.zeros(len(counts)), where=counts > 1)
        precision = sparse.diags_array(scales[self.parts]) @ laplacian + sparse.diags_array(1.0 * is_island)

        order = sparse.csgraph.reverse_cuthill_mckee(sparse.csr_matrix(graph.adjacency), symmetric_mode=True)
        self.places = np.argsort(order)  # of the graph's areas in that order
        self.parts = self.parts[order]
        self.is_constrained = counts > 1
        self.membership = sparse.csr_array((np.ones(self.size), (self.parts, np.arange(self.size))))
        entries = sparse.tril(sparse.csr_array(precision)[order][:, order], format="coo")
        self.band = np.zeros((np.max(entries.row - entries.col) + 1, self.size), order="F")
        self.band[entries.row - entries.col, entries.col] = entries.data

    @cached_property
    def log_determinant(self) -> float:
        return ConditionedField(self, np.zeros(self.size)).log_determinant


class ConditionedField:
    """u given observations with these `precisions`. Its covariance is (Q + W)⁻¹, with each part's sum held at zero."""

    def __init__(self, field: Field, precisions: Floats) -> None:
        self._field = field
        band = field.band.copy(order="F")
        band[0] += precisions + _RIDGE
        self._lower = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        # Parts are independent, so one solve gives each area's covariance with the sum of its own.
        self._with_sum = self._solved(np.ones(field.size))
        sum_variances = field.membership @ self._with_sum
        self._gains = (field.is_constrained / sum_variances)[field.parts] * self._with_sum
        self.log_determinant = 2 * np.log(self._lower[0]).sum() + np.log(sum_variances[field.is_constrained]).sum()

    def _solved(self, values: Floats) -> Floats:
        return linalg.cho_solve_banded((self._lower, True), values, check_finite=False)

    def _constrained(self, values: Floats) -> Floats:
        return values - self._gains[:, None] * (self._field.membership @ values)[self._field.parts]

    def times(self, values: Floats) -> Floats:
        """Return the covariance times (areas, count) values."""
        return self._constrained(self._solved(values))

    @cached_property
    def variances(self) -> Floats:
        unconstrained = _inverse_diagonal(np.ascontiguousarray(self._lower.T))
        return np.maximum(unconstrained - self._gains * self._with_sum, 0.0)

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (areas, count) draws of u less its mean."""
        standard = rng.standard_normal((count, self._field.size)).T
        return self._constrained(linalg.lapack.dtbtrs(self._lower, standard, uplo="L", trans="T")[0])
