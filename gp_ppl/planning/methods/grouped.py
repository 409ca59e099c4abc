"""A block for each group, plus the terms that groups share: at their distinct inputs, or else at enough knots."""

import math
from collections.abc import Sequence

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import ABSENT, Factor
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan, Reference, dense_error, error_against
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import PLANNING
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.structured.blocks import separating_columns
from gp_ppl.solvers.structured.shared import is_straight
from gp_ppl.solvers.structured.solver import GroupedSolver

MOST_SHARED_POINTS = 2048
MOST_PAIRS = 10_000_000  # of rows within groups, each of which a gradient holds several values for
_LEAST_KNOTS = 8
_UNKNOWN_KNOTS = 64  # for a kernel that states no lengthscale
_SHORT = 0.1  # the quantile of the lengthscales that the knots are planned for
_KNOTS_PER_LENGTHSCALE = 3
_GROWTH = 1.5
_DENSE_REFERENCE_ROWS = 600  # beyond this, twice the knots are the cheaper reference


def _fits(solver: GroupedSolver, points: int = MOST_SHARED_POINTS) -> bool:
    size = solver.shared.size
    rows = len(solver.observations)
    return size <= points and 3 * size * rows <= limits.STORED_VALUES and solver.core.pair_count <= MOST_PAIRS


def _cheapest(regression: Regression, theta: Floats | None, interpolating: bool = True) -> GroupedSolver | None:
    """Return the cheapest solver that fits, with enough knots for θ, or with the fewest if there is no θ."""
    covariance = regression.covariance
    observations = regression.observations
    options = []
    for column in (*separating_columns(covariance), ABSENT):
        options.append(exact := GroupedSolver.of(covariance, observations, column, {}))
        if interpolating and exact.shared.size > _LEAST_KNOTS:
            knots = _knots_for(regression, covariance.only(exact.shared.terms).factors, theta)
            options.append(GroupedSolver.of(covariance, observations, column, knots))
    return min(
        filter(_fits, options), key=lambda s: s.cost / PLANNING.exact_preference**s.shared.is_exact, default=None
    )


def _knots_for(regression: Regression, factors: Sequence[Factor], theta: Floats | None) -> dict[int, int]:
    """Count knots by each input's shortest lengthscale or cycle. Too few would take a wiggle for noise, and pass."""
    knots = dict.fromkeys(regression.inputs.numeric, _LEAST_KNOTS)
    half_ranges = regression.covariance.design.half_ranges
    for factor in factors:
        for i, column in enumerate(factor.columns):
            if theta is None or column not in knots or is_straight([factor], column):
                continue
            wanted = float(_UNKNOWN_KNOTS)
            if factor.lengthscales and factor.rows == factor.columns:
                length = theta[factor.lengthscales[i]]
                length = theta[factor.periods[i]] * min(length, 1) / (2 * np.pi) if factor.periods else length
                wanted = _KNOTS_PER_LENGTHSCALE * 2 * half_ranges[column] / length
            knots[column] = max(knots[column], math.ceil(min(wanted, regression.rows)))
    return knots


def _finer(solver: GroupedSolver, factor: float) -> GroupedSolver:
    knots = {column: math.ceil(count * factor) for column, count in solver.shared.knots.items()}
    return GroupedSolver.of(solver.covariance, solver.observations, solver.core.column, knots)


class Grouped(Method):
    keyword = "grouped"
    is_exact = True

    def suits(self, regression: Regression) -> bool:
        columns = regression.inputs.columns
        return any(columns[c].levels for factor in regression.covariance.factors for c in factor.columns)

    def obstacle(self, regression: Regression) -> str | None:
        if _cheapest(regression, None) is None:
            return (
                f"The grouped method needs small groups, and shared terms that {MOST_SHARED_POINTS:,} points can "
                'describe. These have too many inputs or levels. Use method="auto".'
            )
        return None

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        solver = _cheapest(regression, validation_points.quantile(_SHORT))
        return np.inf if solver is None else solver.cost

    def fixed_solver(self, regression: Regression) -> Solver | None:
        return _cheapest(regression, None, interpolating=False)

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        solver = _cheapest(regression, validation_points.quantile(_SHORT))
        if solver is None or solver.cost > budget:
            solver = _cheapest(regression, validation_points.quantile(0.5)) or _cheapest(regression, None)
        assert solver is not None
        return self._plan(solver)

    def _plan(self, solver: GroupedSolver, error: Error | None = None) -> Plan:
        if solver.shared.is_exact:
            return Plan(self, solver, NO_ERROR, exhausted=True)
        return Plan(self, solver, error, exhausted=not _fits(_finer(solver, _GROWTH)))

    def measure(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Error:
        solver = plan.solver
        assert isinstance(solver, GroupedSolver)
        if solver.shared.is_exact:
            return NO_ERROR
        if regression.rows <= _DENSE_REFERENCE_ROWS:
            return dense_error(regression, solver, validation_points)
        finer = _finer(solver, 2)
        if not _fits(finer, 4 * MOST_SHARED_POINTS):
            return Error(np.inf, -np.inf, "twice the knots, which are too many to hold")
        key = (self.keyword, solver.core.column, *finer.shared.knots.items())
        error = error_against(solver, validation_points, Reference(key, "twice the knots", lambda: finer))
        # For the roughest kernels, twice the knots only halve the error.
        return error if finer.shared.is_exact else Error(2 * error.spread, 2 * error.mean, error.reference)

    def refine(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, budget: float) -> Plan:
        plan = self.sketch(regression, validation_points, budget)
        while True:
            assert isinstance(plan.solver, GroupedSolver)
            plan = self._plan(plan.solver, self.measure(regression, plan, validation_points))
            assert isinstance(plan.solver, GroupedSolver)
            if plan.excess <= PLANNING.aimed_share or plan.exhausted or plan.solver.cost > budget:
                return plan
            plan = self._plan(_finer(plan.solver, _GROWTH))

    def at(self, regression: Regression, validation_points: ValidationPoints, prepared: object) -> Plan:
        return self.refine(regression, self.sketch(regression, validation_points, np.inf), validation_points, np.inf)

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        solver = plan.solver
        assert isinstance(solver, GroupedSolver)
        column = solver.core.column
        size = solver.shared.size
        blocks = "" if column == ABSENT else f" Each level of {regression.inputs.names[column]} is solved by itself."
        if solver.shared.is_exact:
            return Approximation(self.keyword, f"{reason}{blocks} Nothing is approximated.", size=size)
        error = plan.error or self.measure(regression, plan, validation_points)
        advice = (
            "" if error.excess <= 1 else 'Give the shared term a smoother kernel, or use method="exact" or "vecchia".'
        )
        reason = f"{reason}{blocks} Shared terms are interpolated from {size:,} points."
        return Approximation(self.keyword, reason, *error, advice=advice, size=size)
