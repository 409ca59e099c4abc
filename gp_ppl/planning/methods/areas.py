"""The exact GP for a term on areas."""

from gp_ppl import limits
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.structured import Structured
from gp_ppl.solvers.areas.solver import AreaSolver, term_on_areas
from gp_ppl.solvers.base import Solver


class Areas(Structured):
    keyword = "areas"
    needs = "one gp.BYM2 or gp.ICAR term, and otherwise only fixed effects, splines and uncorrelated random effects"

    def suits(self, regression: Regression) -> bool:
        return term_on_areas(regression.covariance) is not None

    def options(self, regression: Regression) -> list[Solver]:
        if not self.suits(regression):
            return []
        solver = AreaSolver(regression.covariance, regression.observations)
        # A gradient holds several arrays with a value for each row and weight.
        return [solver] if 5 * regression.rows * len(solver.terms.amplitudes) <= limits.STORED_VALUES else []

    def layout(self, solver: Solver) -> str:
        assert isinstance(solver, AreaSolver)
        return f"on a graph of {solver.terms.field.size:,} areas"
