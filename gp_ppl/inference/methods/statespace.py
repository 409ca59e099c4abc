"""The state-space method."""

from collections.abc import Callable
from dataclasses import replace

from gp_ppl.inference.methods.base import NO_ERROR, Plan
from gp_ppl.inference.methods.bases import is_markov, markov_obstacle
from gp_ppl.inference.methods.expansion import Expansion
from gp_ppl.inference.methods.sizing import Level
from gp_ppl.inference.modes import Cloud
from gp_ppl.model.problem import Problem
from gp_ppl.solvers.statespace.solver import (
    markov_terms,
)


class StateSpace(Expansion):
    keyword, is_exact = "statespace", True

    def _markov(self, problem: Problem) -> list[int]:
        return markov_terms(problem.covariance)

    def obstacle(self, problem: Problem) -> str | None:
        return markov_obstacle(problem)

    def at(self, problem: Problem, cloud: Cloud, prepared: Callable[[], Plan]) -> Plan:
        if not is_markov(problem):
            return super().at(problem, cloud, prepared)
        level = Level(20, 0)  # harmonics down to rounding error
        plan = self._plan(problem, level, self._sizer(problem, cloud).size(level, self._cap(problem)))
        return replace(plan, error=self.measure(problem, plan, cloud) if plan.state.sized.capped else NO_ERROR)
