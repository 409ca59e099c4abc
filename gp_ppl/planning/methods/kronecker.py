"""Kronecker algebra, for a separable kernel on a grid: several outputs at the same places, or places by times."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.structured import Structured, has_simple_noise
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import dense_cost
from gp_ppl.solvers.structured.grid import splits
from gp_ppl.solvers.structured.solver import KroneckerSolver

MOST_SIDE = 5_000  # points along one side of the grid
MOST_EXTRAS = 4_000  # gaps, and points of other terms
_MOST_AUTOMATIC_COST = 2 * dense_cost(limits.AUTO_DENSE_ROWS, 2)


def _fits(solver: KroneckerSolver) -> bool:
    (first, second) = solver.core.shape
    extras = solver.core.gap_count + solver.shared.size
    small = max(first, second) <= MOST_SIDE and extras <= MOST_EXTRAS
    return small and 4 * extras * first * second <= limits.STORED_VALUES and solver.is_usable


class Kronecker(Structured):
    keyword = "kronecker"
    needs = (
        'normal noise without y_error, and a product kernel (or "se") whose inputs form a grid: '
        f"up to {MOST_SIDE:,} points a side, with at most {MOST_EXTRAS:,} gaps"
    )

    def options(self, regression: Regression) -> list[Solver]:
        covariance = regression.covariance
        observations = regression.observations
        if not has_simple_noise(regression):
            return []
        noise = regression.noise_levels
        solvers = [
            KroneckerSolver.of(covariance, observations, t, split)
            for t, term in enumerate(covariance.terms)
            for split in splits(term.factors)
            if not noise or noise.row in split
        ]
        return [solver for solver in solvers if _fits(solver)]

    def suits(self, regression: Regression) -> bool:
        solver = self.cheapest(regression)
        return solver is not None and solver.cost < min(dense_cost(regression.rows, 2), _MOST_AUTOMATIC_COST)

    def layout(self, solver: Solver) -> str:
        assert isinstance(solver, KroneckerSolver)
        first, second = solver.core.shape
        return f"a grid of {first:,} by {second:,} cells with {solver.core.gap_count:,} gaps"
