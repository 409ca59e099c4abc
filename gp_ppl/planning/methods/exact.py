"""The exact GP."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.planning.methods.toeplitz import Toeplitz
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver, dense_cost, dense_obstacle


class Exact(Method):
    keyword = "exact"
    is_exact = True
    takes_latent = True

    def suits(self, regression: Regression) -> bool:
        return regression.rows <= limits.AUTO_DENSE_ROWS

    def quickest_form(self, regression: Regression) -> Method:
        return Toeplitz() if Toeplitz().pays(regression) else self

    def obstacle(self, regression: Regression) -> str | None:
        return dense_obstacle(regression.observations)

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        return dense_cost(regression.rows, regression.covariance.work)

    def fixed_solver(self, regression: Regression) -> Solver:
        return DenseSolver(regression.covariance, regression.observations)

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        return self.plan(regression)

    def plan(self, regression: Regression) -> Plan:
        return Plan(self, self.fixed_solver(regression), NO_ERROR, exhausted=True)
