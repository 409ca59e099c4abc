"""A block for each group, plus the terms that groups share: at their distinct inputs, or else at enough knots."""

import math

import numpy as np

from gp_ppl import limits
from gp_ppl.kernels.factors import ABSENT
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import AIM, NO_ERROR, Method, Plan, dense_error, error_against
from gp_ppl.planning.modes import Cloud
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.structured.blocks import separating_columns
from gp_ppl.solvers.structured.shared import Knots
from gp_ppl.solvers.structured.solver import GroupedSolver

MOST_SHARED_POINTS = 2048
MOST_PAIRS = 10_000_000  # of rows within groups, each of which a gradient holds several values for
_LEAST_KNOTS = 8
_KNOTS_PER_LENGTHSCALE = 3
_GROWTH = 1.5
_DENSE_REFERENCE_ROWS = 600  # beyond this, twice the knots are the cheaper reference
# Keeping every distinct input is exact and needs no check, which is worth so many times the cost.
_EXACT_PREFERENCE = 2.0


def _fits(solver: GroupedSolver, points: int = MOST_SHARED_POINTS) -> bool:
    size, rows = solver.shared.size, len(solver.observations)
    return size <= points and 3 * size * rows <= limits.STORED_VALUES and solver.core.pair_count <= MOST_PAIRS


def _cheapest(regression: Regression, knots: Knots) -> GroupedSolver | None:
    covariance, observations = regression.covariance, regression.observations
    options = [
        GroupedSolver.of(covariance, observations, column, each)
        for column in (*separating_columns(covariance), ABSENT)
        for each in ([{}, knots] if knots else [{}])
    ]
    return min(filter(_fits, options), key=lambda s: s.cost / _EXACT_PREFERENCE**s.shared.is_exact, default=None)


def _knots_for(regression: Regression, cloud: Cloud) -> dict[int, int]:
    """From the shortest lengthscale or cycle of a shared term along each input. The check has the last word."""
    theta, covariance = cloud.quantile(0.5), regression.covariance
    knots = dict.fromkeys(regression.inputs.numeric, _LEAST_KNOTS)
    shared = [term for term in covariance.terms if not any(factor.family == "categorical" for factor in term.factors)]
    for factor in (factor for term in shared or covariance.terms for factor in term.factors):
        for i, row in enumerate(factor.rows if factor.lengthscales else ()):
            length = theta[factor.lengthscales[i]]
            length = theta[factor.periods[i]] * min(length, 1) / (2 * np.pi) if factor.periods else length
            if row in knots:
                wanted = _KNOTS_PER_LENGTHSCALE * 2 * covariance.design.half_ranges[row] / length
                knots[row] = max(knots[row], math.ceil(min(wanted, regression.rows)))
    return knots


def _finer(solver: GroupedSolver, factor: float) -> GroupedSolver:
    knots = {column: math.ceil(count * factor) for column, count in solver.shared.knots.items()}
    return GroupedSolver.of(solver.covariance, solver.observations, solver.core.column, knots)


class Grouped(Method):
    keyword, is_exact = "grouped", True

    def suits(self, regression: Regression) -> bool:
        columns = regression.inputs.columns
        return any(columns[c].levels for factor in regression.covariance.factors for c in factor.columns)

    def obstacle(self, regression: Regression) -> str | None:
        if regression.observations.on_disk:
            return 'The grouped method needs the data in memory. Load them, or use method="auto".'
        if self._coarsest(regression) is None:
            return (
                f"The grouped method needs small groups, and shared terms that {MOST_SHARED_POINTS:,} points can "
                'describe. These have too many inputs or levels. Use method="auto".'
            )
        return None

    def _coarsest(self, regression: Regression) -> GroupedSolver | None:
        return _cheapest(regression, dict.fromkeys(regression.inputs.numeric, _LEAST_KNOTS))

    def estimate(self, regression: Regression, cloud: Cloud) -> float:
        solver = _cheapest(regression, _knots_for(regression, cloud))
        return np.inf if solver is None else solver.cost

    def fixed_solver(self, regression: Regression) -> Solver | None:
        return _cheapest(regression, {})

    def sketch(self, regression: Regression, cloud: Cloud, budget: float) -> Plan:
        solver = _cheapest(regression, _knots_for(regression, cloud)) or self._coarsest(regression)
        assert solver is not None
        return self._plan(solver)

    def _plan(self, solver: GroupedSolver, error: Error | None = None) -> Plan:
        if solver.shared.is_exact:
            return Plan(self, solver, NO_ERROR, exhausted=True)
        return Plan(self, solver, error, exhausted=not _fits(_finer(solver, _GROWTH)))

    def measure(self, regression: Regression, plan: Plan, cloud: Cloud) -> Error:
        solver = plan.solver
        assert isinstance(solver, GroupedSolver)
        if solver.shared.is_exact:
            return NO_ERROR
        if regression.rows <= _DENSE_REFERENCE_ROWS:
            return dense_error(regression, solver, cloud)
        finer = _finer(solver, 2)
        if not _fits(finer, 4 * MOST_SHARED_POINTS):
            return Error(np.inf, -np.inf, "twice the knots, which are too many to hold")
        key = (self.keyword, solver.core.column, *finer.shared.knots.items())
        error = error_against(solver, cloud, key, "twice the knots", lambda: finer)
        # For the roughest kernels, twice the knots only halve the error.
        return error if finer.shared.is_exact else Error(2 * error.spread, 2 * error.mean, error.reference)

    def refine(self, regression: Regression, plan: Plan, cloud: Cloud, budget: float) -> Plan:
        plan = self.sketch(regression, cloud, budget)
        while True:
            assert isinstance(plan.solver, GroupedSolver)
            plan = self._plan(plan.solver, self.measure(regression, plan, cloud))
            assert isinstance(plan.solver, GroupedSolver)
            if plan.excess <= AIM or plan.exhausted or plan.solver.cost > budget:
                return plan
            plan = self._plan(_finer(plan.solver, _GROWTH))

    def at(self, regression: Regression, cloud: Cloud, prepared: object) -> Plan:
        return self.refine(regression, self.sketch(regression, cloud, np.inf), cloud, np.inf)

    def describe(self, regression: Regression, plan: Plan, cloud: Cloud, reason: str) -> Approximation:
        solver = plan.solver
        assert isinstance(solver, GroupedSolver)
        column, size = solver.core.column, solver.shared.size
        blocks = "" if column == ABSENT else f" Each level of {regression.inputs.names[column]} is solved by itself."
        if solver.shared.is_exact:
            return Approximation(self.keyword, f"{reason}{blocks} Nothing is approximated.", size=size)
        error = plan.error or self.measure(regression, plan, cloud)
        advice = (
            "" if error.excess <= 1 else 'Give the shared term a smoother kernel, or use method="exact" or "vecchia".'
        )
        reason = f"{reason}{blocks} Shared terms are interpolated from {size:,} points."
        return Approximation(self.keyword, reason, *error, advice=advice, size=size)
