"""The exact GP."""

from gp_ppl.inference.methods.base import NO_ERROR, Method, Plan
from gp_ppl.inference.modes import Cloud
from gp_ppl.model.problem import Problem
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver, dense_cost, dense_obstacle


class Exact(Method):
    keyword, is_exact, takes_latent = "exact", True, True

    def obstacle(self, problem: Problem) -> str | None:
        return dense_obstacle(problem.observations)

    def estimate(self, problem: Problem, cloud: Cloud) -> float:
        return dense_cost(problem.rows, len(problem.covariance.table.factors))

    def fixed_solver(self, problem: Problem) -> Solver:
        return DenseSolver(problem.covariance, problem.observations)

    def sketch(self, problem: Problem, cloud: Cloud, budget: float) -> Plan:
        return self.plan(problem)

    def plan(self, problem: Problem) -> Plan:
        return Plan(self, self.fixed_solver(problem), NO_ERROR, exhausted=True)
