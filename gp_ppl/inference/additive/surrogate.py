"""A normal stand-in for the likelihood of the state u."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from gp_ppl.arrays import Floats
from gp_ppl.inference.additive.amplitudes import AmplitudeStep, Grid
from gp_ppl.inference.additive.conditional import Conditional, Group
from gp_ppl.inference.additive.likelihood import Likelihood, positive_part
from gp_ppl.inference.additive.state import Layout, Scaled
from gp_ppl.policy import ADDITIVE
from gp_ppl.solvers.additive.features import Sparse


class Surrogate:
    """The log likelihood `slope` · δ − δᵀ `curvature` δ / 2, with δ = u − `centre`."""

    def __init__(self, layout: Layout, centre: Floats, slope: Floats, curvature: Sparse) -> None:
        self.layout = layout
        self.centre = centre
        self.slope = slope
        self.curvature = curvature if layout.has_large_blocks or not sparse.issparse(curvature) else curvature.toarray()

    @classmethod
    def fitted(cls, likelihood: Likelihood, states: Floats, is_cautious: bool = False) -> "Surrogate":
        """Return the one with the likelihood's average slope and curvature over some states.

        At one mode this is Laplace's method. Over the surrogate's own draws it is the fixed point of Gaussian
        variational inference (Opper and Archambeau 2009), at which the remainder has no linear or quadratic trend.
        """
        layout = likelihood.layout
        # A large block needs a sparse curvature, which cannot be made positive afterwards.
        is_cautious = is_cautious or layout.has_large_blocks
        curvature = likelihood.curvature(states, is_cautious)
        if not is_cautious and not _is_positive(curvature := curvature.toarray()):
            curvature = positive_part(curvature)
        return cls(layout, states.mean(axis=0), likelihood(states)[1].mean(axis=0), curvature)

    def __call__(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the values and the gradients at (draws, size) states."""
        deviations = states - self.centre
        gradients = self.slope - (self.curvature @ deviations.T).T
        return np.sum(deviations * (self.slope + gradients), axis=1) / 2, gradients

    def means(self, conditional: Conditional, states: Floats, precision: Floats) -> Floats:
        """Return the states with one group at its conditional mean."""
        return states + conditional.solve(self(states)[1] - precision * states)

    @cached_property
    def steps(self) -> list[AmplitudeStep]:
        """The Gibbs step of each of the layout's `scaled` blocks."""
        return [self._large_step(each) if each.is_large else self._small_step(each) for each in self.layout.scaled]

    @cached_property
    def groups(self) -> list[Group]:
        """Groups that cover all of u. Fixed effects go with every large block (Papaspiliopoulos and others 2020)."""
        layout = self.layout
        dense = layout.indices([scaled for scaled in layout.scaled if not scaled.is_large])
        groups = []
        for place, scaled in enumerate(layout.scaled):
            if scaled.is_large:
                step = self.steps[place]
                partners = dense if len(dense) ** 2 * scaled.block.size <= ADDITIVE.elimination_flops else layout.fixed
                cross = _dense(self.curvature[partners][:, scaled.span] @ step.rotation)
                groups.append(Group(partners, _dense(self.curvature[partners][:, partners]), step, cross))
        if not any(len(group.dense) == len(dense) for group in groups):
            groups.append(Group(dense, _dense(self.curvature[dense][:, dense])))
        return groups

    @cached_property
    def _slope_at_zero(self) -> Floats:
        return self.slope + self.curvature @ self.centre

    @cached_property
    def _fixed_rows(self) -> tuple[Floats, Floats]:
        """The fixed block's rows of the precision, and the same after solving by its own corner."""
        fixed = self.layout.fixed
        rows = _dense(self.curvature[fixed])
        rows[np.arange(len(fixed)), fixed] += self.layout.fixed_precision[fixed]
        return rows, linalg.cho_solve(linalg.cho_factor(rows[:, fixed]), rows) if len(fixed) else rows

    def _small_step(self, scaled: Scaled) -> AmplitudeStep:
        rows, solved = self._fixed_rows
        following = -solved[:, scaled.span].T
        coupling = _dense(self.curvature[scaled.span]) + following @ rows
        curvatures, rotation = np.linalg.eigh(coupling[:, scaled.span])
        curvatures = np.maximum(curvatures, 0.0)
        directions = np.zeros((scaled.block.size, self.layout.size))
        directions[:, scaled.span] = rotation.T
        directions[:, self.layout.fixed] = rotation.T @ following
        grid = Grid(scaled.amplitude, curvatures)
        slope = directions @ self._slope_at_zero
        return AmplitudeStep(grid, scaled.span, rotation, curvatures, directions, slope, rotation.T @ coupling)

    def _large_step(self, scaled: Scaled) -> AmplitudeStep:
        """Beside so many levels the fixed effects hardly bear on the amplitude, so they stay where they are."""
        width = scaled.block.width
        rows = self.curvature[scaled.span]
        corner = sparse.coo_array(rows[:, scaled.span])
        by_level = np.zeros((scaled.block.count, width, width))
        by_level[corner.row // width, corner.row % width, corner.col % width] = corner.data
        curvatures, vectors = np.linalg.eigh(by_level)
        curvatures = np.maximum(curvatures.ravel(), 0.0)
        levels = np.arange(scaled.block.count + 1)
        rotation = sparse.csr_array(sparse.bsr_array((vectors, levels[:-1], levels)))
        directions = rotation.T @ sparse.eye_array(self.layout.size, format="csr")[scaled.span]
        grid = Grid(scaled.amplitude, curvatures)
        slope = directions @ self._slope_at_zero
        return AmplitudeStep(grid, scaled.span, rotation, curvatures, directions, slope, (rotation.T @ rows).tocsr())


def _dense(matrix: Floats | Sparse) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else np.array(matrix)  # type: ignore[union-attr]


def _is_positive(matrix: Floats) -> bool:
    """Return whether no eigenvalue lies below zero by more than rounding."""
    margin = np.diag(1e-10 * np.abs(np.diag(matrix)) + np.finfo(float).tiny)
    return not linalg.lapack.dpotrf(matrix + margin)[1]
