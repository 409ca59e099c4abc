"""Which solver carries a basis for a problem, what that costs, and how its error is measured."""

from collections.abc import Sequence

from gp_ppl import limits
from gp_ppl.inference.methods import base
from gp_ppl.inference.methods.sizing import Fixed, Level, Sizer
from gp_ppl.inference.modes import Cloud
from gp_ppl.kernels.table import Term
from gp_ppl.model.problem import Problem
from gp_ppl.posterior.approximation import Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.functions import Basis
from gp_ppl.solvers.basis.solver import BasisSolver, basis_cost
from gp_ppl.solvers.statespace.solver import (
    StateSpaceSolver,
    markov_terms,
    statespace_cost,
    statespace_values,
)

FIRST_LEVEL = Level(3, 1)


def _inputs(term: Term) -> int:
    return len({row for factor in term.factors if factor.lengthscales for row in factor.rows})


def basis_terms(problem: Problem, markov: Sequence[int]) -> list[int]:
    return [t for t in range(len(problem.covariance.terms)) if t not in markov]


def _states(problem: Problem, markov: Sequence[int]) -> int:
    return sum(problem.covariance.terms[t].factors[0].states for t in markov)


def _uneven_noise(problem: Problem) -> bool:
    """Whether rows differ in noise in a way that changes with θ, which no fixed statistics can hold."""
    observations, noise = problem.observations, problem.covariance.hyperparameters.fixed_theta()[-1]
    return observations.has_known_variance and not (noise == 0 and observations.known_variance.all())


def solver_for(problem: Problem, basis: Basis, markov: Sequence[int]) -> Solver:
    if markov or _uneven_noise(problem):
        return StateSpaceSolver(basis, problem.observations, markov)
    return BasisSolver(basis, problem.observations)


def cost_of(problem: Problem, markov: Sequence[int], basis: Basis) -> float:
    size, rank = len(basis), basis.likely_rank()
    if markov or _uneven_noise(problem):
        return statespace_cost(problem.rows, _states(problem, markov), size, rank)
    nodes = min(problem.rows, 25 * size) if basis.static < size else 0
    return basis_cost(size, rank, size - basis.static, nodes)


def storable(problem: Problem, markov: Sequence[int], cap: int) -> int:
    """`cap`, or fewer functions if a gradient could not hold so many."""
    filtered = markov or _uneven_noise(problem)
    while (
        filtered and cap > 8 and statespace_values(problem.rows, _states(problem, markov), cap) > limits.STORED_VALUES
    ):
        cap = int(0.9 * cap)
    return cap


def markov_obstacle(problem: Problem) -> str | None:
    markov = markov_terms(problem.covariance)
    if not markov:
        return 'The state-space method needs a Matérn term in one input. Use method="auto" for this kernel.'
    if _states(problem, markov) > limits.MARKOV_STATES:
        return f'The state-space method carries up to {limits.MARKOV_STATES} states. Use method="hsgp".'
    if (
        problem.observations.on_disk
        or statespace_values(problem.rows, _states(problem, markov), 1) > limits.STORED_VALUES
    ):
        return f'The state-space method cannot hold {problem.rows:,} rows in memory. Use method="hsgp".'
    return basis_obstacle(problem, markov)


def basis_obstacle(problem: Problem, markov: Sequence[int]) -> str | None:
    for term in (problem.covariance.terms[t] for t in basis_terms(problem, markov)):
        if _inputs(term) > limits.HSGP_INPUTS:
            return (
                f"A basis carries up to {limits.HSGP_INPUTS} inputs a term, but {term.component!r} has "
                f'{_inputs(term)}. Use method="vfe" or "exact", or a sum of terms with columns=.'
            )
    return None


def is_markov(problem: Problem) -> bool:
    """Whether the state-space solver is exact here, up to a series of harmonics."""
    rest = [problem.covariance.terms[t] for t in basis_terms(problem, markov_terms(problem.covariance))]
    return markov_obstacle(problem) is None and not any(f.radial for term in rest for f in term.factors)


def measured_error(problem: Problem, solver: Solver, cloud: Cloud, level: Level = FIRST_LEVEL, size: int = 0) -> Error:
    """Against the exact GP where that is affordable, or else a basis well beyond `level` and `size`."""
    exact = is_markov(problem)
    if not exact and problem.rows <= base.EXACT_REFERENCE_ROWS:
        return base.dense_error(problem, solver, cloud)
    markov = markov_terms(problem.covariance) if markov_obstacle(problem) is None else []
    finer = Level(max(level.depth, FIRST_LEVEL.depth) + (8 if exact else 3), max(level.width, 1) + 1)

    def reference() -> Solver:
        cap = storable(problem, markov, min(max(3 * size, 1024), 2 * max(size, limits.REFINED_BASIS_FUNCTIONS)))
        return solver_for(
            problem, Sizer(problem, basis_terms(problem, markov), cloud, Fixed()).size(finer, cap).basis, markov
        )

    name = "the exact GP (state-space)" if exact else "a finer, wider basis"
    return base.error_against(solver, cloud, "markov" if exact else finer, name, reference)
