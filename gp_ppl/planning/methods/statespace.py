"""The state-space method."""

from collections.abc import Callable
from dataclasses import replace

from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Plan
from gp_ppl.planning.methods.basis_solvers import is_markov, markov_obstacle
from gp_ppl.planning.methods.expansion import BasisMethod
from gp_ppl.planning.methods.sizing import Level
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.statespace.terms import markov_terms


class StateSpace(BasisMethod):
    keyword = "statespace"
    is_exact = True

    def _markov(self, regression: Regression) -> list[int]:
        return markov_terms(regression.covariance)

    def obstacle(self, regression: Regression) -> str | None:
        return markov_obstacle(regression)

    def at(self, regression: Regression, validation_points: ValidationPoints, prepared: Callable[[], Plan]) -> Plan:
        if not is_markov(regression):
            return super().at(regression, validation_points, prepared)
        level = Level(20, 0)  # harmonics down to rounding error
        plan = self._plan(
            regression, level, self._sizer(regression, validation_points).size(level, self._cap(regression))
        )
        return replace(
            plan, error=self.measure(regression, plan, validation_points) if plan.state.sized.capped else NO_ERROR
        )
