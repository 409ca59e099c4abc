"""The inducing-point solver, and the predictive distribution of each variant."""

from collections.abc import Sequence
from functools import cached_property, partial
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

_KEPT_VALUES = 10_000_000  # Each thread may keep 80 MB between the sweeps of EP.


class Variant(NamedTuple):
    """What a method does with K − Q, the covariance that the inducing points do not explain."""

    adds_residual: bool = False  # to the noise of each training row
    charges_residual: bool = False  # to the objective, which makes it a lower bound
    predicts_residual: bool = True

    def left_out(self, y: Floats, fitted: Moments, noise: Floats, residual: Floats) -> Moments:
        """Return the distribution of each y given the others, from the posterior of what the points explain."""
        mean, variance = base.leave_out_low_rank(y, fitted, noise + self.adds_residual * residual)
        return Moments(mean, variance + (self.predicts_residual and not self.adds_residual) * residual)


SOR = Variant(predicts_residual=False)
DTC = Variant()
FITC = Variant(adds_residual=True)
VFE = Variant(charges_residual=True)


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
    rows = _rows(part)
    points, inverse, _ = bound.whitener(setup, theta)
    kept = bound.accumulate(setup, rows, theta, part.y, points, inverse, True)
    gradient, by_points, _, curvature = bound.pull_rows(setup, rows, theta, part.y, points, inverse, kept, collapsed)
    return gradient, by_points, curvature


class InducingSolver(Solver):
    keyword = "inducing"
    log_likelihood = bound.log_likelihood

    def __init__(self, covariance: Covariance, observations: Observations, x: Floats, variant: Variant) -> None:
        """`x` holds the inducing points as (columns, m)."""
        super().__init__(covariance, observations)
        self.x = x
        self.variant = variant
        self.is_bound = variant.charges_residual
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

    def whitened(self, part: Covariance, theta: Floats, inverse: Floats, design: Floats) -> Floats:
        cross = gram(part.table, theta, self.setup.inducing, design)
        lapack.multiply_lower(inverse, cross, False)
        return cross

    def low_rank(self, theta: Floats, design: Floats, terms: Sequence[int]) -> tuple[Moments, Floats]:
        """The posterior of what the inducing points explain, and the prior variance that they do not."""
        _, inverse, collapsed = self._posterior(theta)
        part = self.covariance.only(terms)
        mean, variance = np.empty((2, design.shape[1]))
        residual = part.variance(theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(inverse)):
            cross = self.whitened(part, theta, inverse, take_columns(design, chunk))
            mean[chunk] = collapsed.mean @ cross
            residual[chunk] -= base.sum_of_squares(cross)
            lapack.multiply_lower(collapsed.root, cross, False)
            variance[chunk] = base.sum_of_squares(cross)
        return Moments(mean, variance), np.maximum(residual, 0.0)

    def factorise(self, theta: Floats) -> Factorisation:
        return _ByInducingPoints(self, theta)

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        held = self.observations.subset(rows)
        fitted, residual = self.low_rank(theta, held.design, range(len(self.covariance.terms)))
        return self.variant.left_out(held.y, fitted, self.noise_variance(theta) + held.known_variance, residual)

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        fitted, residual = self.low_rank(theta, design, terms)
        return Moments(fitted.mean, fitted.variance + self.variant.predicts_residual * residual)

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        part = self.covariance.only(terms)
        prior = base.prior_gram(part, theta, design) if self.variant.predicts_residual else None
        _, inverse, collapsed = self._posterior(theta)
        cross = self.whitened(part, theta, inverse, design)
        draws = (collapsed.mean + rng.standard_normal((count, len(inverse))) @ collapsed.root) @ cross
        return draws if prior is None else draws + base.draw_normal(prior, rng, count, cross.T @ cross)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        cross = self.whitened(self.covariance, theta, bound.whitener(self.setup, theta)[1], design)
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

    @cached_property
    def _explained(self) -> tuple[Floats, Floats]:
        """The (points, rows) root of Q, and the diagonal of K − Q. Neither depends on y or on the noise."""
        solver = self.solver
        design = solver.observations.design
        cross = solver.whitened(solver.covariance, self.theta, bound.whitener(solver.setup, self.theta)[1], design)
        return cross, np.maximum(solver.covariance.variance(self.theta, design) - base.sum_of_squares(cross), 0.0)

    def observing(self, y: Floats, known_variance: Floats) -> Factorisation:
        if len(y) * self.solver.x.shape[1] > _KEPT_VALUES:
            return super().observing(y, known_variance)
        return _Swept(self._solver_observing(y, known_variance), self.theta, *self._explained)


class _Swept(_ByInducingPoints):
    """Other observations at a θ whose covariances are kept, which saves two thirds of a sweep of EP."""

    def __init__(self, solver: Solver, theta: Floats, cross: Floats, residual: Floats) -> None:
        super().__init__(solver, theta)
        self._explained = cross, residual

    @cached_property
    def _collapsed(self) -> Collapsed:
        cross, residual = self._explained
        variant = self.solver.variant
        y = self.solver.observations.y
        variance = self.solver.row_variance(self.theta) + variant.adds_residual * residual
        deviance = base.LOG_2PI + np.log(variance) + (y**2 + variant.charges_residual * residual) / variance
        products = np.zeros((len(cross), len(cross)))
        lapack.add_outer(cross / np.sqrt(variance), products, False)
        collapsed: Collapsed = bound.collapse(Sums(products, cross @ (y / variance), -0.5 * float(deviance.sum())))
        return collapsed

    @cached_property
    def log_likelihood(self) -> float:
        return self._collapsed.value

    def leave_one_out(self, rows: Ints) -> Moments:
        base.require_factorised(self.log_likelihood)
        cross, residual = self._explained
        mean = (self._collapsed.mean @ cross)[rows]
        spread = cross.copy()
        lapack.multiply_lower(self._collapsed.root, spread, False)
        fitted = Moments(mean, base.sum_of_squares(spread)[rows])
        noise = self.solver.row_variance(self.theta)[rows]
        return self.solver.variant.left_out(self.solver.observations.y[rows], fitted, noise, residual[rows])
