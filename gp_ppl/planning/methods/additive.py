"""The exact GP in weight space, for the terms of a formula."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.solvers.additive.features import Features, has_features
from gp_ppl.solvers.additive.solver import AdditiveSolver, additive_cost
from gp_ppl.solvers.base import Solver


class Additive(Method):
    keyword = "additive"
    is_exact = True
    takes_latent = True
    sums_rows = True

    def suits(self, regression: Regression) -> bool:
        return regression.fixed_effects is not None

    def obstacle(self, regression: Regression) -> str | None:
        for term in regression.covariance.terms:
            if not has_features(term):
                return (
                    f"The additive method takes fixed effects, splines and random effects, but not {term.component!r}. "
                    'Write it as s(...) in a formula, or use method="auto".'
                )
        size = Features(regression.covariance).size
        if size > limits.ADDITIVE_WEIGHTS:
            return f"The terms have {size:,} weights, and the limit is {limits.ADDITIVE_WEIGHTS:,}. Use fewer levels."
        return None

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        return additive_cost(Features(regression.covariance).size)

    def fixed_solver(self, regression: Regression) -> Solver:
        return AdditiveSolver(regression.covariance, regression.observations)

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        return Plan(self, self.fixed_solver(regression), NO_ERROR, exhausted=True)
