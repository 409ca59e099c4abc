"""Bayesian linear regression on a covariance's features. After one pass over the rows, a gradient costs O(m³)."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import noise_pullback
from gp_ppl.solvers import base
from gp_ppl.solvers.additive.features import Features, ModelMatrix, Sparse
from gp_ppl.solvers.additive.root import FeatureRoot
from gp_ppl.solvers.base import LOG_2PI, Evaluation, FactorisingSolver, Moments, Solver, SquareRoot
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations


class Statistics(NamedTuple):
    """All that the rows say, given their precisions Λ."""

    gram: Sparse  # ΦΛΦᵀ
    projection: Floats  # ΦΛy
    energy: float  # yᵀΛy
    log_precision: float  # log |Λ|

    @classmethod
    def of(cls, matrix: ModelMatrix, y: Floats, precisions: Floats) -> "Statistics":
        projection = matrix.pull((precisions * y)[None])[0]
        return cls(matrix.gram(precisions), projection, float(precisions @ y**2), float(np.log(precisions).sum()))


def unit_statistics(features: Features, observations: Observations) -> Statistics:
    """Return the statistics at precision 1, over all rows, also those on disk."""
    gram, *others = observations.summed(partial(_of_part, features), "additive", keep=True)
    return Statistics(sparse.csr_array(gram), *others)  # A saved file holds it as a dense array.


def _of_part(features: Features, part: Observations) -> Statistics:
    return Statistics.of(features.matrix(part.design), part.y, np.ones(len(part)))


def additive_cost(size: int) -> float:
    return 150 + (size**3 + 300 * size**2) / base.FLOPS_PER_MICROSECOND


class AdditiveSolver(FactorisingSolver):
    """It is exact. Its derivatives by y take a pass over the rows, so only the solver `for_any_y` computes them."""

    keyword = "additive"
    draws_many_points = shares_factorisation = True

    def __init__(
        self, covariance: Covariance, observations: Observations, like: "AdditiveSolver | None" = None
    ) -> None:
        """`like` is a solver of the same covariance, whose features this one shares."""
        super().__init__(covariance, observations)
        self.features: Features = Features(covariance) if like is None else like.features
        self.reads_y: bool = like is not None and like.reads_y
        if like is not None and like.observations.design is observations.design:
            self.matrix = like.matrix

    @cached_property
    def matrix(self) -> ModelMatrix:
        """Φ at the rows."""
        return self.features.matrix(self.observations.design)

    def on(self, observations: Observations) -> "AdditiveSolver":
        return AdditiveSolver(self.covariance, observations, self)

    def for_any_y(self) -> Solver:
        other = self.on(self.observations)
        other.reads_y = True
        return other

    @cached_property
    def passes_at_each_theta(self) -> bool:
        """Whether an unknown noise adds to known variances, so that no statistics hold for every θ."""
        return self.observations.has_known_variance and np.isnan(self.covariance.hyperparameters.fixed_theta()[-1])

    @property
    def _pass_cost(self) -> float:
        size = self.features.size
        return len(self.observations) * size * (0.01 + 4 * size / base.FLOPS_PER_MICROSECOND)

    @property
    def cost(self) -> float:
        return additive_cost(self.features.size) + self.passes_at_each_theta * self._pass_cost

    @property
    def sweep_cost(self) -> float:
        return additive_cost(self.features.size) + self._pass_cost + 1000

    def variances(self, theta: Floats) -> Floats:
        """Return each row's variance. Sites need no jitter in weight space, and it would tie their statistics to θ."""
        if self.observations.has_known_variance and not self.passes_at_each_theta:
            return np.maximum(self.observations.known_variance + theta[-1] ** 2, 1e-12 * np.var(self.observations.y))
        return self.row_variance(theta)

    def _weighted_statistics(self, theta: Floats) -> Statistics:
        statistics = Statistics.of(self.matrix, self.observations.y, 1 / self.variances(theta))
        return statistics._replace(gram=statistics.gram.toarray())

    @cached_property
    def _constant_statistics(self) -> Statistics:
        if self.observations.has_known_variance:
            return self._weighted_statistics(self.covariance.hyperparameters.fixed_theta())
        statistics = unit_statistics(self.features, self.observations)
        return statistics._replace(gram=statistics.gram.toarray())

    def statistics(self, theta: Floats) -> Statistics:
        """Return the statistics at the precisions of θ, with a dense gram matrix."""
        if self.passes_at_each_theta:
            return self._weighted_statistics(theta)
        if self.observations.has_known_variance:
            return self._constant_statistics
        gram, projection, energy, _ = self._constant_statistics
        noise = self.noise_variance(theta)
        return Statistics(
            gram / noise, projection / noise, energy / noise, -self.observations.total_rows * np.log(noise)
        )

    def factorise(self, theta: Floats) -> "WeightPosterior":
        return WeightPosterior(self, theta)

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        posterior = self.factorise(theta)
        gradient = np.zeros(len(theta))
        by_y = np.zeros(len(self.observations))
        if with_gradient and np.isfinite(posterior.log_likelihood):
            gradient = posterior.by_theta()
            by_y = -posterior.residuals / self.variances(theta) if self.reads_y else by_y
        return Evaluation(posterior.log_likelihood, gradient, by_y)

    def square_root(self, theta: Floats) -> SquareRoot:
        if any(block.correlation for block in self.features.blocks):
            raise InputError('Correlated random effects take method="exact" here. Or write (1 + x || g).')
        base.require_storable(len(self.observations), self.features.size, "Use fewer rows or levels.")
        return FeatureRoot(self.matrix.full(), self.features.amplitudes, self.observations)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        weights = self.features.coloured(rng.standard_normal((1, self.features.size)), theta)
        return rng.normal(self.matrix.times(weights)[0], np.sqrt(self.variances(theta)))


class WeightPosterior(Factorisation):
    """With w = R v, the posterior of v is N(`mean`, (LLᵀ)⁻¹), where LLᵀ = I + RᵀΦΛΦᵀR."""

    solver: AdditiveSolver

    def __init__(self, solver: AdditiveSolver, theta: Floats) -> None:
        super().__init__(solver, theta)
        self.log_likelihood = -np.inf
        with np.errstate(all="ignore"):
            gram, projection, energy, log_precision = solver.statistics(theta)
            try:
                precision = self._coloured(self._coloured(gram, True).T, True)
                precision.flat[:: len(precision) + 1] += 1.0
                self.lower = np.linalg.cholesky(precision)
            except np.linalg.LinAlgError:
                return
            white = linalg.solve_triangular(
                self.lower, self._coloured(projection, True), lower=True, check_finite=False
            )
            self.mean = linalg.solve_triangular(self.lower, white, trans="T", lower=True, check_finite=False)
            self._misfit = energy - white @ white
            log_determinant = 2 * np.log(np.diag(self.lower)).sum() - log_precision
            value = -0.5 * (self._misfit + log_determinant + solver.observations.total_rows * LOG_2PI)
        self.log_likelihood = float(value) if np.isfinite(value) else -np.inf

    def _coloured(self, standard: Floats, transposed: bool = False) -> Floats:
        return self.solver.features.coloured(standard, self.theta, transposed)

    @cached_property
    def _spread(self) -> Floats:
        """L⁻¹, whose rows times standard normals are deviations of v."""
        base.require_factorised(self.log_likelihood)
        return linalg.lapack.dtrtri(self.lower, lower=1)[0]

    @cached_property
    def residuals(self) -> Floats:
        return self.solver.observations.y - self.solver.matrix.times(self._coloured(self.mean)[None])[0]

    def by_theta(self) -> Floats:
        """Return the derivatives by θ."""
        solver = self.solver
        gradient = np.zeros(len(self.theta))
        solver.features.pullback(self.theta, self.mean, self._spread, gradient)
        if solver.passes_at_each_theta:
            precisions = 1 / self.leave_one_out(np.arange(len(solver.observations))).variance
            by_noise = np.sum((self.residuals / solver.variances(self.theta)) ** 2 - precisions) / 2
        elif solver.observations.has_known_variance:
            return gradient
        else:
            left_over = solver.observations.total_rows - np.sum(1 - base.sum_of_squares(self._spread))
            by_noise = (self._misfit - self.mean @ self.mean - left_over) / (2 * solver.noise_variance(self.theta))
        noise_pullback(solver.covariance.table, self.theta, by_noise, gradient)
        return gradient

    def _moments(self, matrix: ModelMatrix, kept: Floats | float = 1.0) -> Moments:
        deviations = self._coloured(self._spread) * kept
        variance = np.empty(matrix.dense.shape[1])
        for chunk in chunks(len(variance), base.CHUNK_VALUES // len(deviations)):
            variance[chunk] = base.sum_of_squares(matrix.at(chunk).times(deviations))
        return Moments(matrix.times(self._coloured(self.mean)[None] * kept)[0], variance)

    def leave_one_out(self, rows: Ints) -> Moments:
        solver = self.solver
        is_whole = np.array_equal(rows, np.arange(len(solver.observations)))
        fitted = self._moments(solver.matrix if is_whole else solver.matrix.at(rows))
        return base.leave_out_low_rank(solver.observations.y[rows], fitted, solver.variances(self.theta)[rows])

    def marginals(self, query: Query) -> Moments:
        features = self.solver.features
        mean, variance = self._moments(features.matrix(query.design), features.kept(query.terms))
        return Moments(mean, variance + features.new_level_variance(query, self.theta[None])[0])

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        features = self.solver.features
        projections = self._coloured(self.solver.matrix.pull(ys / self.solver.variances(self.theta)), True)
        weights = self._coloured(projections @ self._spread.T @ self._spread) * features.kept(query.terms)
        return Moments(
            *np.broadcast_arrays(features.matrix(query.design).times(weights), self.marginals(query).variance)
        )

    def sample(self, query: Query, rng: np.random.Generator, count: int) -> Floats:
        features = self.solver.features
        standard = rng.standard_normal((count, features.size)) @ self._spread
        weights = self._coloured(self.mean + standard) * features.kept(query.terms)
        new_levels = features.new_level_draws(query, np.tile(self.theta, (count, 1)), rng)
        return features.matrix(query.design).times(weights) + new_levels
