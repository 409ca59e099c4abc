"""What the methods share that are exact wherever the data have the layout that they need."""

from abc import abstractmethod
from typing import ClassVar

from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.solvers.base import Solver


def has_simple_noise(regression: Regression) -> bool:
    """Under another likelihood each row has a variance of its own, whatever the placeholders are now."""
    by_level = regression.has_level_noise
    return by_level or regression.covariance.hyperparameters.all[-1].name == "noise"


class Structured(Method):
    is_exact = True
    needs: ClassVar[str]

    @abstractmethod
    def options(self, regression: Regression) -> list[Solver]:
        """Return a solver for each way in which it can serve."""

    @abstractmethod
    def layout(self, solver: Solver) -> str:
        """Say in words how the data are laid out."""

    def cheapest(self, regression: Regression) -> Solver | None:
        return min(self.options(regression), key=lambda solver: solver.cost, default=None)

    def obstacle(self, regression: Regression) -> str | None:
        if self.cheapest(regression) is None:
            return f'The {self.keyword} method needs {self.needs}. Use method="auto".'
        return None

    def fixed_solver(self, regression: Regression) -> Solver:
        solver = self.cheapest(regression)
        assert solver is not None
        return solver

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        return self.fixed_solver(regression).cost

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        return Plan(self, self.fixed_solver(regression), NO_ERROR, exhausted=True)

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        return Approximation(
            self.keyword, f"{reason} The data are {self.layout(plan.solver)}. Nothing is approximated."
        )
