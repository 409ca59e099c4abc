"""Noise that is correlated between the outputs of one row of the data.

It is a term of the covariance: the outputs' covariance of the noise, within a row. One row of the design numbers the
observations. It is zero at every other point, so the term vanishes from any question about the function.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.correlation import CovarianceMatrix
from gp_ppl.kernels.factors import Factor, Pairs
from gp_ppl.kernels.families.coregion import BetweenLevels, default_rank
from gp_ppl.kernels.stacked import distinct
from gp_ppl.kernels.table import Term
from gp_ppl.priors.hyperparameter import Setting


class SameRow(Factor):
    """1 between observations of one row of the data, and 0 elsewhere."""

    smoothness = np.inf

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        left, right = pairs.sides()
        return ((left == right) & (left != 0))[0].astype(float)


def _no_row(x: Floats) -> Floats:
    return np.zeros((1, x.shape[1]))


def noise_term(setting: Setting, squared: bool, whole: Context) -> Term:
    """Register an sd for each output, under the name that independent noise has, and their correlations."""
    outputs = whole.inputs.outputs
    position = len(whole.inputs.given)
    add = whole.hyperparameters.add

    sds = add("noise", "noise", setting, lambda i: whole.outputs[i].noise(), outputs, squared=squared)
    matrix = CovarianceMatrix(replace(whole, prefix="noise_"), outputs, sds, None, rank=default_rank(len(outputs)))
    (unit,) = add("noise_unit", "amplitude", 1.0, whole.output.amplitude, hidden=True)
    between = BetweenLevels(position, whole.centred_codes(position), matrix)
    return Term("noise", unit, (between, SameRow(whole.design.add(_no_row), (), "noise")), is_noise=True)


@dataclass(frozen=True)
class RowNoise:
    """The noise `term`, and the data whose rows it ties together."""

    term: Term
    data: Dataset

    @property
    def between(self) -> BetweenLevels:
        return self.term.factors[0]  # type: ignore[return-value]

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        """Each observation's row among those that have any, and its output."""
        return np.unique(self.data.rows, return_inverse=True)[1], self.data.x[-1].astype(int)

    @cached_property
    def _gaps(self) -> tuple[Floats, Ints]:
        """The point and the row of each output that a row lacks."""
        rows, outputs = self._cells
        is_gap = np.ones((rows.max() + 1, len(self.data.inputs.outputs)), dtype=bool)
        is_gap[rows, outputs] = False
        gap_rows, gap_outputs = np.nonzero(is_gap)
        first = np.unique(rows, return_index=True)[1]
        return np.vstack([self.data.x[:-1, first[gap_rows]], gap_outputs]), gap_rows

    def _numbered(self, design: Floats, numbers: Ints) -> Floats:
        design = design.copy()
        design[self.term.factors[1].rows[0]] = numbers
        return design

    def of_data(self, design: Floats) -> Floats:
        """Return the design of the observations, given that of the function at their points."""
        return self._numbered(design, 1 + self._cells[0])

    def of_new(self, design: Floats, x: Floats) -> Floats:
        """Return the design of new observations at x. One that fills the only gap at its point joins that row."""
        points, rows = self._gaps
        at_gaps, at_new = np.split(distinct(np.hstack([points, x]))[1], [len(rows)])
        size = len(rows) + len(at_new)
        is_gap = np.bincount(at_gaps, minlength=size)[at_new] == 1
        numbers = np.bincount(at_gaps, 1 + rows, size)[at_new]
        return self._numbered(design, np.where(is_gap, numbers, -1 - np.arange(len(at_new))))

    def variance(self, theta: Floats, design: Floats) -> Floats:
        """Return that of each point's output."""
        return self.between.values(theta, Pairs(design, design, paired=True).only(self.between.rows))

    def _roots(self, theta: Floats, known_variance: Floats) -> Floats:
        """Return a Cholesky factor for each row, in which a gap is a standard normal by itself."""
        variances = self._by_row(known_variance, 1.0)
        is_seen = self._by_row(np.ones(len(known_variance)))
        covariances = self.between.matrix.at(theta) * is_seen[:, :, None] * is_seen[:, None, :]
        return np.linalg.cholesky(covariances + variances[:, :, None] * np.eye(variances.shape[1]))

    def _by_row(self, values: Floats, gap: float = 0.0) -> Floats:
        table = np.full((self._cells[0].max() + 1, len(self.data.inputs.outputs)), gap)
        table[self._cells] = values
        return table

    def simulate(self, theta: Floats, known_variance: Floats, rng: np.random.Generator) -> Floats:
        """Return noise for each observation."""
        roots = self._roots(theta, known_variance)
        return np.einsum("rij,rj->ri", roots, rng.standard_normal(roots.shape[:2]))[self._cells]

    def log_density(self, theta: Floats, known_variance: Floats, residuals: Floats) -> float:
        """Return that of the noise of all observations."""
        roots = self._roots(theta, known_variance)
        white = np.linalg.solve(roots, self._by_row(residuals)[:, :, None])
        log_determinant = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()
        return -0.5 * float(np.sum(white**2) + log_determinant + len(residuals) * np.log(2 * np.pi))
