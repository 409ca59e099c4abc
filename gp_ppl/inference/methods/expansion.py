"""What HSGP and the state-space method share: a basis that is grown until its error is small."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.inference.methods.base import AIM, NO_ERROR, Method, Plan
from gp_ppl.inference.methods.bases import (
    FIRST_LEVEL,
    basis_terms,
    cost_of,
    is_markov,
    measured_error,
    solver_for,
    storable,
)
from gp_ppl.inference.methods.sizing import RULES, Fixed, Level, Sized, Sizer
from gp_ppl.inference.modes import Cloud, Mode
from gp_ppl.model.problem import Problem
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.functions import Basis

_MOST_STEPS = 12
_CHEAP = 200.0  # below this cost, accuracy is worth more than speed


class _State(NamedTuple):
    level: Level
    sized: Sized


class Expansion(Method):
    def _markov(self, problem: Problem) -> list[int]:
        return []

    def _fixed(self, problem: Problem) -> Fixed:
        return Fixed()

    def _first_level(self) -> Level:
        return FIRST_LEVEL

    def _sizer(self, problem: Problem, cloud: Cloud) -> Sizer:
        return Sizer(problem, basis_terms(problem, self._markov(problem)), cloud, self._fixed(problem))

    def _cap(self, problem: Problem) -> int:
        return storable(problem, self._markov(problem), limits.REFINED_BASIS_FUNCTIONS)

    def _sized(self, sizer: Sizer, level: Level, budget: float) -> Sized:
        """The basis of that level, cut to its weightiest functions where it would cost more than `budget`."""
        problem, cap = sizer.problem, self._cap(sizer.problem)
        sized = sizer.size(level, cap)
        while cap > 16 and (excess := cost_of(problem, self._markov(problem), sized.basis) / budget) > 1:
            cap = int(min(cap, len(sized.basis)) * min(0.9, excess ** (-1 / 3)))
            sized = sizer.size(level, max(cap, 16))
        return sized

    def _plan(self, problem: Problem, level: Level, sized: Sized) -> Plan:
        solver = solver_for(problem, sized.basis, self._markov(problem))
        return Plan(self, solver, None if sized.axes else NO_ERROR, _State(level, sized), not sized.axes)

    def fixed_solver(self, problem: Problem) -> Solver | None:
        fixed, terms = self._fixed(problem), problem.covariance.terms
        factors = [f for t in basis_terms(problem, self._markov(problem)) for f in terms[t].factors if f.lengthscales]
        if not all(fixed.harmonics if f.periods else fixed.m and (fixed.c or fixed.L) for f in factors):
            return None
        theta = problem.covariance.hyperparameters.fixed_theta()
        if any(np.isnan(theta[list(factor.periods)]).any() for factor in factors):
            return None
        anywhere = Cloud.of(np.nan_to_num(theta, nan=1.0)[None], Mode(np.empty(0), np.empty((0, 0))))
        return self.sketch(problem, anywhere, np.inf).solver

    def estimate(self, problem: Problem, cloud: Cloud) -> float:
        sized = self._sized(self._sizer(problem, cloud), FIRST_LEVEL, np.inf)
        return cost_of(problem, self._markov(problem), sized.basis) * (8 if sized.capped else 1)

    def sketch(self, problem: Problem, cloud: Cloud, budget: float) -> Plan:
        level = self._first_level()
        return self._plan(problem, level, self._sized(self._sizer(problem, cloud), level, budget))

    def measure(self, problem: Problem, plan: Plan, cloud: Cloud) -> Error:
        level, sized = plan.state
        return measured_error(problem, plan.solver, cloud, level, len(sized.basis)) if sized.axes else NO_ERROR

    def refine(self, problem: Problem, plan: Plan, cloud: Cloud, budget: float, aim: float = AIM) -> Plan:
        """Step deeper, wider or both, whichever helps most, until the error is small or nothing helps."""
        sizer = self._sizer(problem, cloud)
        best = self._plan(problem, self._first_level(), self._sized(sizer, self._first_level(), budget))
        for step in range(_MOST_STEPS + 1):
            best = replace(best, error=self.measure(problem, best, cloud))
            if best.excess <= (aim / 4 if best.solver.cost < _CHEAP else aim):
                return best
            better = self._step(problem, best, cloud, sizer, budget) if step < _MOST_STEPS else None
            if better is None:
                break
            best = better
        return replace(best, exhausted=best.excess > 1)

    def _step(self, problem: Problem, plan: Plan, cloud: Cloud, sizer: Sizer, budget: float) -> Plan | None:
        (depth, width), current = plan.state
        if current.capped or not depth:
            return None
        tried = [plan]
        for levels in ([(depth + 1, width), (depth, width + 1)], [(depth + 2, width + 1)]):
            for level in map(Level._make, levels):
                sized = self._sized(sizer, level, budget)
                if not any(_same(sized.basis, other.state.sized.basis) for other in tried):
                    option = self._plan(problem, level, sized)
                    error = measured_error(problem, option.solver, cloud, plan.state.level, len(current.basis))
                    tried.append(replace(option, error=error))
            best = min(tried, key=lambda option: option.excess)
            if best.excess < 0.7 * plan.excess:
                return best
        # Errors of opposite sign can hide progress for a step, so a free basis keeps growing.
        return (
            None if len(tried) == 1 or (best is plan and any(sizer.fixed)) else best if best is not plan else tried[-1]
        )

    def at(self, problem: Problem, cloud: Cloud, prepared: Callable[[], Plan]) -> Plan:
        return self.refine(problem, self.sketch(problem, cloud, np.inf), cloud, np.inf, aim=0.01)

    def describe(self, problem: Problem, plan: Plan, cloud: Cloud, reason: str) -> Approximation:
        level, sized = plan.state
        error, by_rules = plan.error or NO_ERROR, None
        if any(axis["kind"] == "sine" for axis in sized.axes):
            markov = self._markov(problem)
            rules = Sizer(problem, basis_terms(problem, markov), cloud, Fixed()).size(RULES, self._cap(problem))
            by_rules = measured_error(problem, solver_for(problem, rules.basis, markov), cloud, level, len(sized.basis))
        return Approximation(
            self.keyword,
            reason,
            *error,
            advice=self._advice(problem, plan, cloud) if error.excess > 1 else "",
            size=len(sized.basis),
            rules_error_sd=by_rules and by_rules.spread,
            rules_error_mean=by_rules and by_rules.mean,
            _axes=sized.axes,
        )

    def _advice(self, problem: Problem, plan: Plan, cloud: Cloud) -> str:
        better = "statespace" if is_markov(problem) and self.keyword != "statespace" else "exact"
        better = better if better != "exact" or problem.rows <= limits.DENSE_ROWS else "vfe"
        return (
            f"Refinement stops at {self._cap(problem):,} functions. "
            f'Use method="{better}", a smoother kernel, or a prior that rules out extreme lengthscales.'
        )


def _same(first: Basis, second: Basis) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first.functions, second.functions, strict=True))
