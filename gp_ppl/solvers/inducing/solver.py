"""The inducing-point solver, and the predictive distribution of each variant."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.gram import gram
from gp_ppl.native import lapack
from gp_ppl.solvers import base
from gp_ppl.solvers.base import Evaluation, Moments, Solver
from gp_ppl.solvers.factorisation import Factorisation
from gp_ppl.solvers.inducing import bound
from gp_ppl.solvers.inducing.bound import Collapsed, Rows, Setup, Sums
from gp_ppl.solvers.observations import Observations, key_of


class Variant(NamedTuple):
    """What a method does with K − Q, the covariance that the inducing points do not explain."""

    adds_residual: bool = False  # to the noise of each training row
    charges_residual: bool = False  # to the objective, which makes it a lower bound
    predicts_residual: bool = True


SOR, DTC = Variant(predicts_residual=False), Variant()
FITC, VFE = Variant(adds_residual=True), Variant(charges_residual=True)


class _Posterior(NamedTuple):
    theta: Floats
    inverse: Floats  # L⁻¹
    collapsed: Collapsed


def inducing_cost(rows: int, points: int) -> float:
    return 30 + rows * points * (0.005 + 4 * points / base.FLOPS_PER_MICROSECOND) + points**3 / 5000


def _rows(part: Observations) -> Rows:
    return Rows(part.design, part.known_variance, not part.has_known_variance)


def _part_sums(setup: Setup, theta: Floats, part: Observations) -> Sums:
    points, inverse, _ = bound.whitener(setup, theta)
    sums: Sums = bound.accumulate(setup, _rows(part), theta, part.y, points, inverse, False)[0]
    return sums


def _part_derivatives(
    setup: Setup, theta: Floats, collapsed: Collapsed, part: Observations
) -> tuple[Floats, Floats, Floats]:
    rows, (points, inverse, _) = _rows(part), bound.whitener(setup, theta)
    kept = bound.accumulate(setup, rows, theta, part.y, points, inverse, True)
    gradient, by_points, _, curvature = bound.pull_rows(setup, rows, theta, part.y, points, inverse, kept, collapsed)
    return gradient, by_points, curvature


class InducingSolver(Solver):
    keyword = "inducing"
    log_likelihood = bound.log_likelihood

    def __init__(self, covariance: Covariance, observations: Observations, x: Floats, variant: Variant) -> None:
        """`x` holds the inducing points as (columns, m)."""
        super().__init__(covariance, observations)
        self.x, self.variant, self.is_bound = x, variant, variant.charges_residual
        self.setup = Setup(covariance.table, covariance.design.at(x), *variant[:2])
        self.arrays = (self.setup, _rows(observations))
        self._last: _Posterior | None = None

    def on(self, observations: Observations) -> Solver:
        return InducingSolver(self.covariance, observations, self.x, self.variant)

    def saved(self) -> dict[str, Floats]:
        return {"inducing": self.x, "variant": np.array(self.variant, dtype=np.int64)}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        return cls(covariance, observations, saved["inducing"], Variant(*map(bool, saved["variant"])))

    @property
    def cost(self) -> float:
        return inducing_cost(self.observations.total_rows, self.x.shape[1])

    def _collapse(self, theta: Floats) -> Collapsed:
        sums = self.observations.summed(partial(_part_sums, self.setup, theta), key_of("inducing", theta))
        collapsed: Collapsed = bound.collapse(Sums(sums[0], sums[1], float(sums[2])))
        return collapsed

    def value(self, theta: Floats) -> float:
        return self._collapse(theta).value

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return self._derivatives(theta)[:2]

    def value_and_gradients(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The value, and its derivatives by log θ and by the inducing points."""
        value, gradient, by_design = self._derivatives(theta)
        return value, gradient, self.covariance.design.pullback(self.x, by_design)

    def _derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        if not self.observations.on_disk:
            base.require_storable(len(self.observations), self.x.shape[1], 'Use method="svgp".')
            value, gradient, _, by_design = bound.with_positions(self.arrays, theta, self.observations.y, True)
            return value, gradient, by_design
        collapsed = self._collapse(theta)
        pull = partial(_part_derivatives, self.setup, theta, collapsed)
        gradient, by_points, curvature = self.observations.summed(pull, "derivatives")
        points, inverse, _ = bound.whitener(self.setup, theta)
        by_white = bound.by_whitened_prior(collapsed, curvature)
        by_design = bound.pull_whitener(self.setup, theta, points, inverse, by_white, gradient, by_points)
        return collapsed.value, gradient, by_design

    def _posterior(self, theta: Floats) -> _Posterior:
        # A point estimate asks for the same θ again and again, and each answer is a pass over the data.
        last = self._last
        if last is None or not np.array_equal(last.theta, theta):
            last = self._last = _Posterior(theta.copy(), bound.whitener(self.setup, theta)[1], self._collapse(theta))
        base.require_factorised(last.collapsed.value)
        return last

    def _whitened(self, part: Covariance, theta: Floats, inverse: Floats, design: Floats) -> Floats:
        cross = gram(part.table, theta, self.setup.inducing, design)
        lapack.multiply_lower(inverse, cross, False)
        return cross

    def low_rank(self, theta: Floats, design: Floats, terms: Sequence[int]) -> tuple[Moments, Floats]:
        """The posterior of what the inducing points explain, and the prior variance that they do not."""
        (_, inverse, collapsed), part = self._posterior(theta), self.covariance.only(terms)
        mean, variance = np.empty((2, design.shape[1]))
        residual = part.variance(theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(inverse)):
            cross = self._whitened(part, theta, inverse, take_columns(design, chunk))
            mean[chunk] = collapsed.mean @ cross
            residual[chunk] -= base.sum_of_squares(cross)
            lapack.multiply_lower(collapsed.root, cross, False)
            variance[chunk] = base.sum_of_squares(cross)
        return Moments(mean, variance), np.maximum(residual, 0.0)

    def factorise(self, theta: Floats) -> Factorisation:
        return _ByInducingPoints(self, theta)

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        held, variant = self.observations.subset(rows), self.variant
        fitted, residual = self.low_rank(theta, held.design, range(len(self.covariance.terms)))
        noise = self.noise_variance(theta) + held.known_variance + variant.adds_residual * residual
        mean, variance = base.leave_out_low_rank(held.y, fitted, noise)
        return Moments(mean, variance + (variant.predicts_residual and not variant.adds_residual) * residual)

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        fitted, residual = self.low_rank(theta, design, terms)
        return Moments(fitted.mean, fitted.variance + self.variant.predicts_residual * residual)

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        part = self.covariance.only(terms)
        prior = base.prior_gram(part, theta, design) if self.variant.predicts_residual else None
        _, inverse, collapsed = self._posterior(theta)
        cross = self._whitened(part, theta, inverse, design)
        draws = (collapsed.mean + rng.standard_normal((count, len(inverse))) @ collapsed.root) @ cross
        return draws if prior is None else draws + base.draw_normal(prior, rng, count, cross.T @ cross)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        cross = self._whitened(self.covariance, theta, bound.whitener(self.setup, theta)[1], design)
        residual = np.maximum(self.covariance.variance(theta, design) - base.sum_of_squares(cross), 0.0)
        spread = np.sqrt(self.row_variance(theta) + self.variant.predicts_residual * residual)
        return rng.standard_normal(len(cross)) @ cross + spread * rng.standard_normal(len(spread))


class _ByInducingPoints(Factorisation):
    solver: InducingSolver

    def _by_variance(self, evaluation: Evaluation) -> Floats:
        solver = self.solver
        observations = solver.observations
        fitted, residual = solver.low_rank(self.theta, observations.design, range(len(solver.covariance.terms)))
        noise = solver.row_variance(self.theta) + solver.variant.adds_residual * residual
        precision = 1 / base.leave_out_low_rank(observations.y, fitted, noise).variance
        return 0.5 * (evaluation.by_y**2 - precision + solver.variant.charges_residual * residual / noise**2)
