"""The uncollapsed, whitened variational bound of SVGP.

With V = L⁻¹K_uf and q(v) = N(m, S) over whitened inducing values, q(f) has mean Vᵀm and variance
diag(K − VᵀV + VᵀSV). A step touches one minibatch, so its cost does not depend on n.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, take_columns
from gp_ppl.kernels.gram import diagonal, embed, embed_pullback, fill_gram, gram_pullback
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native import lapack
from gp_ppl.planning import sites
from gp_ppl.solvers.base import Moments, sum_of_squares
from gp_ppl.solvers.inducing import bound


class Batch(NamedTuple):
    theta: Floats
    setup: bound.Setup
    points: Floats
    inverse: Floats
    design: Floats
    here: Floats
    cross: Floats  # V


class VariationalGP:
    """One GP's inducing points, and q(v) by its natural parameters: S⁻¹ = I + gram, S⁻¹m = projection."""

    def __init__(self, regression: Regression, x: Floats) -> None:
        self.regression = regression
        self.x = x
        self.known_mean = regression.mean(regression.x)
        self.set_natural(np.zeros((x.shape[1],) * 2), np.zeros(x.shape[1]))

    def set_natural(self, gram: Floats, projection: Floats) -> None:
        self.sums = bound.Sums(gram, projection, 0.0)
        _, self.mean, self.root = bound.collapse(self.sums)

    def divergence(self) -> float:
        """Return KL(q(v) ‖ N(0, I))."""
        return float(
            0.5 * (np.sum(self.root**2) + self.mean @ self.mean - len(self.mean)) - np.log(np.diag(self.root)).sum()
        )

    def batch(self, theta: Floats, rows: Ints) -> Batch:
        covariance = self.regression.covariance
        setup = bound.Setup(covariance.table, covariance.design.at(self.x), False, True)
        points, inverse, _ = bound.whitener(setup, theta)
        design = take_columns(self.regression.observations.design, rows)
        here = embed(setup.table, theta, design)
        cross = np.empty((len(inverse), len(rows)))
        fill_gram(setup.table, theta, points, here, cross, False)
        lapack.multiply_lower(inverse, cross, False)
        return Batch(theta, setup, points, inverse, design, here, cross)

    def marginals(self, batch: Batch, rows: Ints) -> Moments:
        spread = batch.cross.copy()
        lapack.multiply_lower(self.root, spread, False)
        residual = self.regression.covariance.variance(batch.theta, batch.design) - sum_of_squares(batch.cross)
        return Moments(
            self.mean @ batch.cross + self.known_mean[rows], np.maximum(residual, 0) + sum_of_squares(spread)
        )

    def natural_step(self, batch: Batch, rows: Ints, site: Moments, scale: float, rate: float) -> None:
        precision = rate * scale / site.variance
        gram = (1 - rate) * self.sums.gram
        lapack.add_outer(batch.cross * np.sqrt(precision), gram, False)
        projection = batch.cross @ (precision * (site.mean - self.known_mean[rows]))
        self.set_natural(gram, (1 - rate) * self.sums.projection + projection)

    def gradients(self, batch: Batch, by_mean: Floats, by_variance: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by log θ and by the inducing points, given those by the marginals."""
        theta, setup, points, inverse, design, here, cross = batch
        covariance = self.regression.covariance
        table = setup.table
        by_cross = np.outer(self.mean, by_mean)
        by_cross += 2 * (self.root.T @ self.root - np.eye(len(inverse))) @ cross * by_variance
        by_white = -0.5 * by_cross @ cross.T
        lapack.mirror_lower(by_white)

        gradient = np.zeros(len(theta))
        by_points = np.zeros(points.shape)
        by_here = np.zeros(here.shape)
        diagonal(table, theta, here, np.ascontiguousarray(by_variance), gradient)
        lapack.multiply_lower(inverse, by_cross, True)
        gram_pullback(table, theta, points, here, by_cross, False, gradient, by_points, by_here)
        embed_pullback(table, theta, design, here, by_here, gradient)
        by_design = bound.pull_whitener(setup, theta, points, inverse, by_white, gradient, by_points)
        return gradient, covariance.design.pullback(self.x, by_design)


def lower_bound(
    specification: Specification, gps: Sequence[VariationalGP], thetas: Sequence[Floats], rows: Ints
) -> float:
    """Return the bound on the log evidence, estimated from `rows`."""
    latents = [gp.marginals(gp.batch(theta, rows), rows) for gp, theta in zip(gps, thetas, strict=False)]
    expected = sites.expect(specification, rows, latents, specification.likelihood_parameters(thetas)).value
    return float(expected.mean() * len(specification.data) - sum(gp.divergence() for gp in gps))
