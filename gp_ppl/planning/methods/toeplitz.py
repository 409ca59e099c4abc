"""Toeplitz algebra, for any stationary kernel on an evenly spaced series."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.structured import Structured, has_simple_noise
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import dense_cost
from gp_ppl.solvers.structured.lattice import MOST_GAPS, stationary_terms, steps_of
from gp_ppl.solvers.structured.solver import ToeplitzSolver

_MOST_SHARED = 200  # features, levels or distinct points of the terms that are not stationary
_LEAST_SAVING = 4.0  # over the dense solver, which is compiled and so suits NUTS better


class Toeplitz(Structured):
    keyword = "toeplitz"
    needs = (
        f"normal noise of one size, and stationary terms of one evenly spaced input: up to {limits.DENSE_ROWS:,} rows, "
        f"with no repeats and at most {MOST_GAPS:,} gaps. Any other term must be linear or categorical"
    )

    def options(self, regression: Regression) -> list[Solver]:
        covariance = regression.covariance
        observations = regression.observations
        if regression.has_level_noise or regression.rows > limits.DENSE_ROWS or not has_simple_noise(regression):
            return []
        solvers = [
            ToeplitzSolver.of(covariance, observations, column, steps)
            for column in range(len(regression.x))
            if stationary_terms(covariance, column) and (steps := steps_of(observations.design[column])) is not None
        ]
        return [s for s in solvers if s.is_usable and s.shared.size <= _MOST_SHARED]

    def pays(self, regression: Regression) -> bool:
        """Return whether "auto" takes it in the place of the dense solver.

        It does not compete with a basis or a Kalman filter, which can draw at any number of points.
        """
        solver = self.cheapest(regression) if regression.rows <= limits.AUTO_DENSE_ROWS else None
        return solver is not None and _LEAST_SAVING * solver.cost < dense_cost(regression.rows, 2)

    def layout(self, solver: Solver) -> str:
        assert isinstance(solver, ToeplitzSolver)
        return f"a series of {solver.core.size:,} even steps with {len(solver.core.gaps):,} gaps"
