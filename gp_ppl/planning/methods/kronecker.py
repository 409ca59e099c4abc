"""Kronecker algebra, for a separable kernel on a grid: several outputs at the same places, or places by times."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.planning.modes import Cloud
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import dense_cost
from gp_ppl.solvers.structured.grid import splits
from gp_ppl.solvers.structured.solver import KroneckerSolver

MOST_SIDE = 5_000  # points along one side of the grid
MOST_EXTRAS = 4_000  # gaps, and points of other terms
_MOST_AUTOMATIC_COST = 2 * dense_cost(limits.AUTO_DENSE_ROWS, 2)


def _fits(solver: KroneckerSolver) -> bool:
    (first, second), extras = solver.core.shape, solver.core.gap_count + solver.shared.size
    small = max(first, second) <= MOST_SIDE and extras <= MOST_EXTRAS
    return small and 4 * extras * first * second <= limits.STORED_VALUES and solver.is_usable


def _has_simple_noise(regression: Regression) -> bool:
    """Under another likelihood each row has a variance of its own, whatever the placeholders are now."""
    by_level = regression.adjustment is not None and regression.adjustment.noise is not None
    return by_level or regression.covariance.hyperparameters.all[-1].name == "noise"


def _cheapest(regression: Regression) -> KroneckerSolver | None:
    covariance, observations = regression.covariance, regression.observations
    if observations.on_disk or not _has_simple_noise(regression):
        return None
    noise = regression.adjustment and regression.adjustment.noise
    options = [
        KroneckerSolver.of(covariance, observations, t, split)
        for t, term in enumerate(covariance.terms)
        for split in splits(term.factors)
        if not noise or noise.row in split
    ]
    return min(filter(_fits, options), key=lambda solver: solver.cost, default=None)


class Kronecker(Method):
    keyword, is_exact = "kronecker", True

    def suits(self, regression: Regression) -> bool:
        solver = _cheapest(regression)
        return solver is not None and solver.cost < min(dense_cost(regression.rows, 2), _MOST_AUTOMATIC_COST)

    def obstacle(self, regression: Regression) -> str | None:
        if _cheapest(regression) is not None:
            return None
        return (
            'The kronecker method needs normal noise without y_error, and a product kernel (or "se") whose inputs '
            f'form a grid: up to {MOST_SIDE:,} points a side, with at most {MOST_EXTRAS:,} gaps. Use method="auto".'
        )

    def fixed_solver(self, regression: Regression) -> Solver:
        solver = _cheapest(regression)
        assert solver is not None
        return solver

    def estimate(self, regression: Regression, cloud: Cloud) -> float:
        return self.fixed_solver(regression).cost

    def sketch(self, regression: Regression, cloud: Cloud, budget: float) -> Plan:
        return Plan(self, self.fixed_solver(regression), NO_ERROR, exhausted=True)

    def describe(self, regression: Regression, plan: Plan, cloud: Cloud, reason: str) -> Approximation:
        assert isinstance(plan.solver, KroneckerSolver)
        (first, second), gaps = plan.solver.core.shape, plan.solver.core.gap_count
        grid = f"The data are a grid of {first:,} by {second:,} cells with {gaps:,} gaps. Nothing is approximated."
        return Approximation(self.keyword, f"{reason} {grid}")
