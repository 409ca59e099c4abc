"""Which solver carries a basis for a problem, what that costs, and how its error is measured."""

import math
from collections.abc import Sequence

from gp_ppl import limits
from gp_ppl.kernels.factors import Expansion, Factor
from gp_ppl.kernels.table import Term, level_codes
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods import base
from gp_ppl.planning.methods.sizing import Fixed, Level, Sizer
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.posterior.approximation import Error
from gp_ppl.solvers.additive.features import has_features
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.functions import Basis
from gp_ppl.solvers.basis.solver import BasisSolver, basis_cost, pass_cost
from gp_ppl.solvers.statespace.solver import (
    StateSpaceSolver,
    statespace_cost,
    statespace_values,
)
from gp_ppl.solvers.statespace.terms import markov_terms

FIRST_LEVEL = Level(3, 1)
_FEW_LEVELS = 256
_ROWS_FOR_A_CURVE = 50  # A curve takes a dozen functions or more, which must stand for several rows each.


def _inputs(term: Term) -> int:
    curved = [factor for factor in term.factors if factor.expansion in (Expansion.SINES, Expansion.HARMONICS)]
    return len({row for factor in curved for row in factor.rows})


def _level_functions(regression: Regression) -> int:
    """Return how many functions the terms by level have at the least: one for each level, and for each feature."""
    total = 0
    for position, term in enumerate(regression.covariance.terms):
        if counts := [len(codes) for _, codes in level_codes(regression.covariance.table, position)]:
            total += math.prod(counts + [len(f.rows) for f in term.factors if f.expansion == Expansion.FEATURES])
    return total


def suits_basis(regression: Regression) -> bool:
    """Return whether any terms by level have few enough levels. The grouped method is better for many small groups."""
    by_level = [term for term in regression.covariance.terms if any(factor.on_levels for factor in term.factors)]
    most = _FEW_LEVELS if all(map(has_features, by_level)) else regression.rows // _ROWS_FOR_A_CURVE
    return _level_functions(regression) <= most


def basis_terms(regression: Regression, markov: Sequence[int]) -> list[int]:
    return [t for t in range(len(regression.covariance.terms)) if t not in markov]


def _states(regression: Regression, markov: Sequence[int]) -> int:
    return sum(regression.covariance.terms[t].factors[0].states for t in markov)


def _uneven_noise(regression: Regression) -> bool:
    """Return whether rows differ in noise in a way that changes with θ, which no fixed statistics can hold."""
    observations = regression.observations
    noise = regression.covariance.hyperparameters.fixed_theta()[-1]
    return observations.has_known_variance and not (noise == 0 and observations.known_variance.all())


def solver_for(regression: Regression, basis: Basis, markov: Sequence[int]) -> Solver:
    if markov or _uneven_noise(regression):
        return StateSpaceSolver(basis, regression.observations, markov)
    return BasisSolver(basis, regression.observations)


def cost_of(regression: Regression, markov: Sequence[int], basis: Basis) -> float:
    size = len(basis)
    rank = basis.likely_rank()
    if markov or _uneven_noise(regression):
        return statespace_cost(regression.rows, _states(regression, markov), size, rank)
    nodes = min(regression.rows, 25 * size) if basis.static < size else 0
    sweep = pass_cost(regression.rows, size) if regression.solves_per_value > 1 else 0.0
    return basis_cost(size, rank, size - basis.static, nodes) + sweep


def storable(regression: Regression, markov: Sequence[int], cap: int) -> int:
    """Return `cap`, or fewer functions if a gradient could not hold so many."""
    filtered = markov or _uneven_noise(regression)
    while (
        filtered
        and cap > 8
        and statespace_values(regression.rows, _states(regression, markov), cap) > limits.STORED_VALUES
    ):
        cap = int(0.9 * cap)
    return cap


def markov_obstacle(regression: Regression) -> str | None:
    markov = markov_terms(regression.covariance)
    if not markov:
        return (
            "The state-space method needs a Matérn, oscillator or Brownian term in one input. Write a Matérn as "
            'matern12, matern32 or matern52, since matern(nu=...) has no such form. Or use method="auto".'
        )
    if _states(regression, markov) > limits.MARKOV_STATES:
        return f'The state-space method takes up to {limits.MARKOV_STATES} states. Use method="auto".'
    if (
        regression.observations.on_disk
        or statespace_values(regression.rows, _states(regression, markov), 1) > limits.STORED_VALUES
    ):
        return f'The state-space method cannot hold {regression.rows:,} rows in memory. Use method="hsgp".'
    return basis_obstacle(regression, markov)


def _named(factor: Factor, term: Term, regression: Regression) -> str:
    """Say what lacks a spectral density, in the user's terms: columns of levels get factors that nobody wrote."""
    inputs = regression.inputs
    if not factor.on_levels:
        return f"{factor.family} in {term.component!r} has none"
    if factor.columns == (len(inputs.given),):
        return "there is none across several outputs"
    return f"there is none across the levels of {' and '.join(repr(inputs.names[c]) for c in factor.columns)}"


def basis_obstacle(regression: Regression, markov: Sequence[int]) -> str | None:
    for term in (regression.covariance.terms[t] for t in basis_terms(regression, markov)):
        if lacking := [factor for factor in term.factors if factor.expansion is None]:
            return f'A basis needs a spectral density, and {_named(lacking[0], term, regression)}. Use method="auto".'
        if _inputs(term) > limits.HSGP_INPUTS:
            return (
                f"A basis takes up to {limits.HSGP_INPUTS} inputs a term, but {term.component!r} has "
                f'{_inputs(term)}. Use method="auto", or a sum of terms with columns=.'
            )
    if (count := _level_functions(regression)) > limits.REFINED_BASIS_FUNCTIONS // 2:
        return f'A basis needs a function for each level, and {count:,} are too many. Use method="auto".'
    return None


def is_markov(regression: Regression) -> bool:
    """Return whether the state-space solver is exact here, up to a series of harmonics."""
    rest = [regression.covariance.terms[t] for t in basis_terms(regression, markov_terms(regression.covariance))]
    has_sines = any(factor.expansion == Expansion.SINES for term in rest for factor in term.factors)
    return not has_sines and suits_basis(regression) and markov_obstacle(regression) is None


def measured_error(
    regression: Regression,
    solver: Solver,
    validation_points: ValidationPoints,
    level: Level = FIRST_LEVEL,
    size: int = 0,
) -> Error:
    """Measure against the exact GP where that is affordable, or else a basis well beyond `level` and `size`."""
    if regression.rows <= base.EXACT_REFERENCE_ROWS and not is_markov(regression):
        return base.dense_error(regression, solver, validation_points)
    return base.error_against(solver, validation_points, basis_reference(regression, validation_points, level, size))


def basis_reference(
    regression: Regression, validation_points: ValidationPoints, level: Level = FIRST_LEVEL, size: int = 0
) -> base.Reference:
    """Return the Kalman filter where that is exact, or else a basis well beyond `level` and `size`."""
    exact = is_markov(regression)
    markov = markov_terms(regression.covariance) if markov_obstacle(regression) is None else []
    finer = Level(max(level.depth, FIRST_LEVEL.depth) + (8 if exact else 3), max(level.width, 1) + 1)

    def reference() -> Solver:
        cap = storable(regression, markov, min(max(3 * size, 1024), 2 * max(size, limits.REFINED_BASIS_FUNCTIONS)))
        return solver_for(
            regression,
            Sizer(regression, basis_terms(regression, markov), validation_points, Fixed()).size(finer, cap).basis,
            markov,
        )

    name = "the exact GP (state-space)" if exact else "a finer, wider basis"
    return base.Reference("markov" if exact else finer, name, reference)
