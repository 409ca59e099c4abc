"""Several outputs under normal noise. With so many hyperparameters, even a small dense matrix is slow to climb on."""

from dataclasses import dataclass, fields

from gp_ppl.errors import InputError
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.model.regression import Density, Regression
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.kronecker import Kronecker
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.policy import PLANNING
from gp_ppl.refusals import Feature, refuse
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver


def _pilot_solver(regression: Regression) -> Solver | None:
    """Return the Kronecker solver, if it is quicker on all rows than the dense one is on those of the pilot search."""
    solver = Kronecker().cheapest(regression) if regression.inputs.outputs else None
    if solver is None:
        return None
    dense = DenseSolver(regression.covariance, regression.observations.subset(slice(PLANNING.pilot_rows)))
    return solver if solver.cost < dense.cost else None


def methods_for_outputs(regression: Regression, method: Method | None) -> list[Method]:
    """Return the one method that suits these outputs, or none if the usual choice is as good."""
    if regression.row_noise is None:
        is_quick = isinstance(method, Kronecker | None) and _pilot_solver(regression) is not None
        return [Kronecker()] if is_quick else []
    # The other methods would interpolate the term that stands for the noise.
    if not isinstance(method, Exact | Kronecker | None):
        refuse({Feature.OTHER_METHOD, Feature.CORRELATED_NOISE})
    chosen = method or (Kronecker() if Kronecker().suits(regression) or _pilot_solver(regression) else Exact())
    if obstacle := chosen.obstacle(regression):
        raise InputError(obstacle if method else "These are too many rows for correlated_noise. Drop it, or use fewer.")
    return [chosen]


@dataclass(frozen=True, kw_only=True)
class _SolvedBy(Regression):
    """A regression whose density is that under one exact solver, whichever is offered."""

    solver: Solver

    def density(self, solver: Solver) -> Density:
        return super().density(self.solver)


class OutputsInference(ConjugateInference):
    def _starts(self, regression: Regression) -> list[Mode]:
        if solver := _pilot_solver(regression):
            parts = {field.name: getattr(regression, field.name) for field in fields(regression)}
            regression = _SolvedBy(**parts, solver=solver)
        return pilot_modes(regression)
