"""One term on areas beside terms with finitely many features, at a cost of areas × bandwidth².

y = Z(s u + τ v) + Φᵀw + ε, where Z picks each row's area, u follows the graph and v is independent. They are integrated
out in turn: v area by area, u by a banded Cholesky factor, and w by Woodbury's identity. Below, B is the covariance of
y without Φᵀw, and C that with it.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.families.areas import BetweenAreas
from gp_ppl.kernels.table import noise_pullback
from gp_ppl.solvers import base
from gp_ppl.solvers.additive.features import Features, has_features
from gp_ppl.solvers.areas.field import ConditionedField, Field
from gp_ppl.solvers.base import LOG_2PI, Evaluation, FactorisingSolver, Moments, Solver
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations


def term_on_areas(covariance: Covariance) -> int | None:
    """Return the one term on areas, if all others have fixed features."""
    others = [
        t for t, term in enumerate(covariance.terms) if not has_features(term) or any(f.slots for f in term.factors)
    ]
    factors = covariance.terms[others[0]].factors if len(others) == 1 else ()
    return others[0] if len(factors) == 1 and isinstance(factors[0], BetweenAreas) else None


class _Terms:
    """What does not depend on the rows."""

    def __init__(self, covariance: Covariance) -> None:
        position = term_on_areas(covariance)
        assert position is not None
        factor = covariance.terms[position].factors[0]
        assert isinstance(factor, BetweenAreas)
        self.position = position
        self.amplitude = covariance.terms[position].amplitude
        self.factor = factor
        self.field = Field(factor.graph)
        self.others = [term for term in range(len(covariance.terms)) if term != position]
        self.features = Features(covariance.only(self.others))
        self.amplitudes = self.features.amplitudes if self.others else np.empty(0, dtype=np.int64)

    def areas(self, design: Floats) -> Ints:
        """Return each point's place in the field, or −1 if it has no area."""
        return np.append(self.field.places, -1)[self.factor.areas(design[self.factor.rows[0]])]

    def of_features(self, query: Query) -> Query:
        """Return the query with the terms numbered as the `features` number them."""
        return Query(query.design, [place for place, term in enumerate(self.others) if term in query.terms])

    def matrix(self, query: Query) -> Floats:
        """Return the (points, weights) features of the query's terms."""
        if not self.others:
            return np.empty((query.design.shape[1], 0))
        return self.features.matrix(query.design).full().T * self.features.kept(self.of_features(query).terms)


class AreaSolver(FactorisingSolver):
    keyword = "areas"
    draws_many_points = shares_factorisation = True

    def __init__(self, covariance: Covariance, observations: Observations, like: "AreaSolver | None" = None) -> None:
        """`like` is a solver of the same covariance, whose graph and features this one shares."""
        super().__init__(covariance, observations)
        self.terms: _Terms = _Terms(covariance) if like is None else like.terms
        if like is not None and like.observations.design is observations.design:
            self.rows = like.rows

    @cached_property
    def rows(self) -> tuple[Ints, sparse.csr_array, Floats]:
        """Each row's area, Zᵀ, and Φᵀ."""
        design = self.observations.design
        areas = self.terms.areas(design)
        cells = np.ones(len(areas)), (areas, np.arange(len(areas)))
        by_area = sparse.csr_array(cells, shape=(self.terms.field.size, len(areas)))
        return areas, by_area, self.terms.matrix(Query(design, self.terms.others))

    def on(self, observations: Observations) -> Solver:
        return AreaSolver(self.covariance, observations, self)

    @property
    def cost(self) -> float:
        width, areas = self.terms.field.band.shape
        weights = len(self.terms.amplitudes) + 1
        rows = len(self.observations)
        dense = (weights**3 + 6 * rows * weights**2) / base.FLOPS_PER_MICROSECOND
        return 500 + areas * width * (0.0005 * width + 0.002 * weights) + 0.02 * rows * weights + dense

    def factorise(self, theta: Floats) -> "_Eliminated":
        return _Eliminated(self, theta)

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        factorisation = self.factorise(theta)
        if with_gradient:
            return factorisation.gradient()[0]
        return Evaluation(factorisation.log_likelihood, np.zeros(len(theta)), np.zeros(len(self.observations)))

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        terms = self.terms
        areas, _, features = self.rows
        share = terms.factor.share(theta)
        spatial = ConditionedField(terms.field, np.zeros(terms.field.size)).deviations(rng, 1)[:, 0]
        effects = np.sqrt(share) * spatial + np.sqrt(1 - share) * rng.standard_normal(len(spatial))
        weights = theta[terms.amplitudes] * rng.standard_normal(features.shape[1])
        noise = np.sqrt(self.row_variance(theta)) * rng.standard_normal(len(areas))
        return theta[terms.amplitude] * effects[areas] + features @ weights + noise


class _Eliminated(Factorisation):
    solver: AreaSolver

    def __init__(self, solver: AreaSolver, theta: Floats) -> None:
        super().__init__(solver, theta)
        terms = solver.terms
        self._areas, self._by_area, features = solver.rows
        self._variance = theta[terms.amplitude] ** 2
        self._spatial_variance = self._variance * terms.factor.share(theta)
        self._own_variance = self._variance - self._spatial_variance
        self._sds = theta[terms.amplitudes]
        with np.errstate(all="ignore"):
            self._precisions = 1 / solver.row_variance(theta)
            self._totals = self._by_area @ self._precisions
            # The share of an area's spatial part that its own part leaves standing, and how precisely u is then seen.
            self._kept = 1 / (1 + self._own_variance * self._totals)
            self._seen = self._kept * self._totals
            try:
                self._factorise(features * self._sds)
            except np.linalg.LinAlgError:
                self.log_likelihood = -np.inf

    def _factorise(self, features: Floats) -> None:
        field = self.solver.terms.field
        y = self.solver.observations.y
        self._field = ConditionedField(field, self._spatial_variance * self._seen)
        self._feature_effects, self._solved_features = self._explained(features)
        gram = np.eye(features.shape[1]) + features.T @ self._solved_features
        self._whitener = linalg.solve_triangular(
            np.linalg.cholesky(gram), np.eye(len(gram)), lower=True, check_finite=False
        )
        self._weights, self._effects, self._solved = (each[:, 0] for each in self._given(y[:, None]))
        log_determinant = self._field.log_determinant - field.log_determinant
        log_determinant -= np.log(self._precisions).sum() + np.log(self._kept).sum()
        log_determinant -= 2 * np.log(np.diag(self._whitener)).sum()
        value = -(y @ self._solved + log_determinant + len(y) * LOG_2PI) / 2
        self.log_likelihood = float(value) if np.isfinite(value) else -np.inf

    def _explained(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the areas' expected effects given (rows, count) values without features, and B⁻¹ times those."""
        sums = self._by_area @ (self._precisions[:, None] * values)
        averages = sums / np.where(self._totals > 0, self._totals, 1.0)[:, None]
        spatial = self._spatial_variance * self._field.times(self._kept[:, None] * sums)
        left_over = self._kept[:, None] * (averages - spatial)
        residuals = values - averages[self._areas] + left_over[self._areas]
        return averages - left_over, self._precisions[:, None] * residuals

    def _given(self, ys: Floats) -> tuple[Floats, Floats, Floats]:
        """Return for (rows, count) ys the expected weights over their sds, the effects at zero weights, and C⁻¹y."""
        effects, solved = self._explained(ys)
        weights = self._whitener.T @ (self._whitener @ (self._solved_features.T @ ys))
        return weights, effects, solved - self._solved_features @ weights

    @cached_property
    def _spatial_variances(self) -> Floats:
        """Of s u, given the weights."""
        return self._spatial_variance * self._field.variances

    @cached_property
    def _white_features(self) -> Floats:
        """V, for which C⁻¹ = B⁻¹ − VVᵀ."""
        return self._solved_features @ self._whitener.T

    @cached_property
    def _area_precisions(self) -> Floats:
        """The diagonal of ZᵀB⁻¹Z."""
        return self._seen - self._seen**2 * self._spatial_variances

    @cached_property
    def _row_precisions(self) -> Floats:
        """The diagonal of C⁻¹."""
        shares = self._precisions / self._totals[self._areas]
        without_features = self._precisions * (1 - shares) + shares**2 * self._area_precisions[self._areas]
        return without_features - base.sum_of_squares(self._white_features.T)

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        terms = self.solver.terms
        gradient = np.zeros(len(self.theta))
        if not np.isfinite(self.log_likelihood):
            return Evaluation(-np.inf, gradient, np.zeros(len(self._areas))), np.zeros(len(self._areas))
        # For a part K of C, twice the derivative by its log variance is aᵀKa − tr(C⁻¹K), where a = C⁻¹y.
        sums = self._by_area @ np.column_stack([self._solved, self._white_features])
        by_own_variance = np.sum(sums**2) - self._area_precisions.sum()
        effects = np.column_stack(
            [self._effects - self._feature_effects @ self._weights, self._feature_effects @ self._whitener.T]
        )
        by_log_spatial = np.sum(sums * (effects - self._own_variance * sums)) - self._seen @ self._spatial_variances
        gradient[terms.amplitude] = by_log_spatial + self._own_variance * by_own_variance
        gradient[list(terms.factor.shapes)] = (by_log_spatial - self._spatial_variance * by_own_variance) / 2
        np.add.at(gradient, terms.amplitudes, self._weights**2 + base.sum_of_squares(self._whitener) - 1)
        by_rows = (self._solved**2 - self._row_precisions) / 2
        noise_pullback(self.solver.covariance.table, self.theta, by_rows.sum(), gradient)
        return Evaluation(self.log_likelihood, gradient, -self._solved), by_rows

    def leave_one_out(self, rows: Ints) -> Moments:
        base.require_factorised(self.log_likelihood)
        return base.leave_out(self.solver.observations.y[rows], self._solved[rows], self._row_precisions[rows])

    def _loadings(self, query: Query) -> tuple[Ints, Floats, Floats]:
        """Return each point's area, 1 if the query takes its effect, and how the point moves with the weights."""
        base.require_factorised(self.log_likelihood)
        terms = self.solver.terms
        areas = terms.areas(query.design)
        takes_area = (areas >= 0) * float(terms.position in query.terms)
        return areas, takes_area, terms.matrix(query) * self._sds - takes_area[:, None] * self._feature_effects[areas]

    def marginals(self, query: Query) -> Moments:
        mean, variance = self.marginals_for_each(query, self.solver.observations.y[None])
        return Moments(mean[0], variance[0].copy())

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        terms = self.solver.terms
        areas, takes_area, loadings = self._loadings(query)
        weights, effects, _ = self._given(ys.T)
        mean = takes_area[:, None] * effects[areas] + loadings @ weights
        of_areas = np.append(self._kept**2 * self._spatial_variances + self._own_variance * self._kept, self._variance)
        variance = (terms.position in query.terms) * of_areas[areas] + base.sum_of_squares(self._whitener @ loadings.T)
        variance += terms.features.new_level_variance(terms.of_features(query), self.theta[None])[0]
        return Moments(mean.T, np.broadcast_to(variance, mean.T.shape))

    def sample(self, query: Query, rng: np.random.Generator, count: int) -> Floats:
        terms = self.solver.terms
        areas, takes_area, loadings = self._loadings(query)
        weights = self._weights + rng.standard_normal((count, len(self._weights))) @ self._whitener
        spatial = np.sqrt(self._spatial_variance) * self._field.deviations(rng, count).T
        own = np.sqrt(self._own_variance * self._kept) * rng.standard_normal(spatial.shape)
        draws = takes_area * (self._effects + self._kept * spatial + own)[:, areas] + weights @ loadings.T
        if terms.position in query.terms and (is_outside := areas < 0).any():
            codes, places = np.unique(query.design[terms.factor.rows[0], is_outside], return_inverse=True)
            draws[:, is_outside] += rng.normal(0, np.sqrt(self._variance), (count, len(codes)))[:, places]
        thetas = np.broadcast_to(self.theta, (count, len(self.theta)))
        return draws + terms.features.new_level_draws(terms.of_features(query), thetas, rng)
