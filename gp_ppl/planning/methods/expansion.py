"""What HSGP and the state-space method share: a basis that is grown until its error is small."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan, Reference
from gp_ppl.planning.methods.basis_solvers import (
    FIRST_LEVEL,
    basis_reference,
    basis_terms,
    cost_of,
    is_markov,
    measured_error,
    solver_for,
    storable,
    suits_basis,
)
from gp_ppl.planning.methods.sizing import RULES, Fixed, Level, Sized, Sizer
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import PLANNING
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.functions import Basis

_MOST_STEPS = 12
_FEWEST_FUNCTIONS = 16  # No budget cuts a basis further.
_CAPPED_COST_RATIO = 8  # A basis that is cut short will probably fail, so "auto" tries it late.
_SINGLE_VALUE_AIM = 0.01  # One log likelihood is cheap, so its error aims at this share of the tolerance.


class _State(NamedTuple):
    level: Level
    sized: Sized


class BasisMethod(Method):
    def suits(self, regression: Regression) -> bool:
        return suits_basis(regression)

    def _markov(self, regression: Regression) -> list[int]:
        return []

    def _fixed(self, regression: Regression) -> Fixed:
        return Fixed()

    def _first_level(self) -> Level:
        return FIRST_LEVEL

    def _sizer(self, regression: Regression, validation_points: ValidationPoints) -> Sizer:
        return Sizer(
            regression, basis_terms(regression, self._markov(regression)), validation_points, self._fixed(regression)
        )

    def _cap(self, regression: Regression) -> int:
        return storable(regression, self._markov(regression), limits.REFINED_BASIS_FUNCTIONS)

    def _sized(self, sizer: Sizer, level: Level, budget: float) -> Sized:
        """Return the basis of that level, cut to its weightiest functions where it would cost more than `budget`."""
        regression = sizer.regression
        cap = self._cap(sizer.regression)
        sized = sizer.size(level, cap)
        while cap > _FEWEST_FUNCTIONS:
            excess = cost_of(regression, self._markov(regression), sized.basis) / budget
            if not excess > 1:
                break
            # The cost grows at most as the cube of the size. Each step cuts at least a tenth.
            cap = int(min(cap, len(sized.basis)) * min(0.9, excess ** (-1 / 3)))
            sized = sizer.size(level, max(cap, _FEWEST_FUNCTIONS))
        return sized

    def _plan(self, regression: Regression, level: Level, sized: Sized) -> Plan:
        solver = solver_for(regression, sized.basis, self._markov(regression))
        return Plan(self, solver, None if sized.axes else NO_ERROR, _State(level, sized), not sized.axes)

    def fixed_solver(self, regression: Regression) -> Solver | None:
        fixed = self._fixed(regression)
        terms = regression.covariance.terms
        factors = [f for t in basis_terms(regression, self._markov(regression)) for f in terms[t].factors if f.slots]
        if not all(fixed.harmonics if f.periods else fixed.m and (fixed.c or fixed.L) for f in factors):
            return None
        theta = regression.covariance.hyperparameters.fixed_theta()
        if any(np.isnan(theta[list(factor.periods)]).any() for factor in factors):
            return None
        anywhere = ValidationPoints.of(np.nan_to_num(theta, nan=1.0)[None], Mode(np.empty(0), np.empty((0, 0))))
        return self.sketch(regression, anywhere, np.inf).solver

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        sized = self._sized(self._sizer(regression, validation_points), FIRST_LEVEL, np.inf)
        return cost_of(regression, self._markov(regression), sized.basis) * (_CAPPED_COST_RATIO if sized.capped else 1)

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        level = self._first_level()
        return self._plan(regression, level, self._sized(self._sizer(regression, validation_points), level, budget))

    def measure(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Error:
        level, sized = plan.state
        return (
            measured_error(regression, plan.solver, validation_points, level, len(sized.basis))
            if sized.axes
            else NO_ERROR
        )

    def reference(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Reference:
        return basis_reference(regression, validation_points, plan.state.level, len(plan.state.sized.basis))

    def refine(
        self,
        regression: Regression,
        plan: Plan,
        validation_points: ValidationPoints,
        budget: float,
        aim: float = PLANNING.aimed_share,
    ) -> Plan:
        """Step deeper or wider, whichever helps more, until the error is small or nothing helps."""
        sizer = self._sizer(regression, validation_points)
        best = self._plan(regression, self._first_level(), self._sized(sizer, self._first_level(), budget))
        for step in range(_MOST_STEPS + 1):
            best = replace(best, error=self.measure(regression, best, validation_points))
            if best.excess <= aim:
                return best
            better = self._step(regression, best, validation_points, sizer, budget) if step < _MOST_STEPS else None
            if better is None:
                break
            best = better
        return replace(best, exhausted=best.excess > 1)

    def _step(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, sizer: Sizer, budget: float
    ) -> Plan | None:
        """Return the best of the next levels, or None if none is worth taking."""
        depth, width = plan.state.level
        current = plan.state.sized
        if current.capped or not depth:
            return None
        tried = [plan]
        for level in (Level(depth + 1, width), Level(depth, width + 1)):
            sized = self._sized(sizer, level, budget)
            if not any(_same(sized.basis, other.state.sized.basis) for other in tried):
                option = self._plan(regression, level, sized)
                error = measured_error(
                    regression, option.solver, validation_points, plan.state.level, len(current.basis)
                )
                tried.append(replace(option, error=error))
        best = min(tried, key=lambda option: option.excess)
        if best is not plan:
            return best
        # Errors of opposite sign can hide progress for a step, so a free basis keeps growing.
        return None if len(tried) == 1 or any(sizer.fixed) else tried[-1]

    def at(self, regression: Regression, validation_points: ValidationPoints, prepared: Callable[[], Plan]) -> Plan:
        return self.refine(
            regression,
            self.sketch(regression, validation_points, np.inf),
            validation_points,
            np.inf,
            aim=_SINGLE_VALUE_AIM,
        )

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        level, sized = plan.state
        error = plan.error or NO_ERROR
        by_rules = None
        if any(axis["kind"] == "sine" for axis in sized.axes):
            markov = self._markov(regression)
            rules = Sizer(regression, basis_terms(regression, markov), validation_points, Fixed()).size(
                RULES, self._cap(regression)
            )
            by_rules = measured_error(
                regression, solver_for(regression, rules.basis, markov), validation_points, level, len(sized.basis)
            )
        return Approximation(
            self.keyword,
            reason,
            *error,
            advice=self._advice(regression, plan, validation_points) if error.excess > 1 else "",
            size=len(sized.basis),
            rules_error_sd=by_rules and by_rules.spread,
            rules_error_mean=by_rules and by_rules.mean,
            axes=sized.axes,
        )

    def _advice(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> str:
        better = "statespace" if is_markov(regression) and self.keyword != "statespace" else "exact"
        better = better if better != "exact" or regression.rows <= limits.DENSE_ROWS else "vfe"
        return (
            f"Refinement stops at {self._cap(regression):,} functions. "
            f'Use method="{better}", a smoother kernel, or a prior that rules out extreme lengthscales.'
        )


def _same(first: Basis, second: Basis) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first.functions, second.functions, strict=True))
