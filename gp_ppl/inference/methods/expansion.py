"""HSGP and the state-space method: both hold terms as a basis, which is grown until its error is small."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inference.methods import base
from gp_ppl.inference.methods.base import AIM, NO_ERROR, Method, Plan
from gp_ppl.inference.methods.sizing import RULES, Fixed, Level, Sized, Sizer
from gp_ppl.inference.modes import Cloud, Mode
from gp_ppl.kernels.table import Term
from gp_ppl.model.problem import Problem
from gp_ppl.posterior.approximation import Approximation, Error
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
_MOST_STEPS = 12
_CHEAP = 200.0  # below this cost, accuracy is worth more than speed


class _State(NamedTuple):
    level: Level
    sized: Sized


def _inputs(term: Term) -> int:
    return len({row for factor in term.factors if factor.lengthscales for row in factor.rows})


def _others(problem: Problem, markov: Sequence[int]) -> list[int]:
    return [t for t in range(len(problem.covariance.terms)) if t not in markov]


def _states(problem: Problem, markov: Sequence[int]) -> int:
    return sum(problem.covariance.terms[t].factors[0].states for t in markov)


def _uneven_noise(problem: Problem) -> bool:
    """Whether rows differ in noise in a way that changes with θ, which no fixed statistics can hold."""
    observations, noise = problem.observations, problem.covariance.hyperparameters.fixed_theta()[-1]
    return observations.has_known_variance and not (noise == 0 and observations.known_variance.all())


def _solver(problem: Problem, basis: Basis, markov: Sequence[int]) -> Solver:
    if markov or _uneven_noise(problem):
        return StateSpaceSolver(basis, problem.observations, markov)
    return BasisSolver(basis, problem.observations)


def _cost(problem: Problem, markov: Sequence[int], basis: Basis) -> float:
    size, rank = len(basis), basis.likely_rank()
    if markov or _uneven_noise(problem):
        return statespace_cost(problem.rows, _states(problem, markov), size, rank)
    nodes = min(problem.rows, 25 * size) if basis.static < size else 0
    return basis_cost(size, rank, size - basis.static, nodes)


def _storable(problem: Problem, markov: Sequence[int], cap: int) -> int:
    """`cap`, or fewer functions if a gradient could not hold so many."""
    filtered = markov or _uneven_noise(problem)
    while (
        filtered
        and cap > 8
        and statespace_values(problem.rows, _states(problem, markov), cap) > limits.STORED_VALUES
    ):
        cap = int(0.9 * cap)
    return cap


def is_markov(problem: Problem) -> bool:
    """Whether the state-space solver is exact here, up to a series of harmonics."""
    rest = [problem.covariance.terms[t] for t in _others(problem, markov_terms(problem.covariance))]
    return StateSpace().obstacle(problem) is None and not any(f.radial for term in rest for f in term.factors)


def measured_error(
    problem: Problem, solver: Solver, cloud: Cloud, level: Level = FIRST_LEVEL, size: int = 0
) -> Error:
    """Against the exact GP where that is affordable, or else a basis well beyond `level` and `size`."""
    exact = is_markov(problem)
    if not exact and problem.rows <= base.EXACT_REFERENCE_ROWS:
        return base.dense_error(problem, solver, cloud)
    markov = markov_terms(problem.covariance) if StateSpace().obstacle(problem) is None else []
    finer = Level(max(level.depth, FIRST_LEVEL.depth) + (8 if exact else 3), max(level.width, 1) + 1)

    def reference() -> Solver:
        cap = _storable(
            problem, markov, min(max(3 * size, 1024), 2 * max(size, limits.REFINED_BASIS_FUNCTIONS))
        )
        return _solver(
            problem, Sizer(problem, _others(problem, markov), cloud, Fixed()).size(finer, cap).basis, markov
        )

    name = "the exact GP (state-space)" if exact else "a finer, wider basis"
    return base.error_against(solver, cloud, "markov" if exact else finer, name, reference)


class _Expansion(Method):
    def _markov(self, problem: Problem) -> list[int]:
        return []

    def _fixed(self, problem: Problem) -> Fixed:
        return Fixed()

    def _first_level(self) -> Level:
        return FIRST_LEVEL

    def obstacle(self, problem: Problem) -> str | None:
        for t in _others(problem, self._markov(problem)):
            term = problem.covariance.terms[t]
            if _inputs(term) > limits.HSGP_INPUTS:
                return (
                    f"A basis carries up to {limits.HSGP_INPUTS} inputs a term, but {term.component!r} has "
                    f'{_inputs(term)}. Use method="vfe" or "exact", or a sum of terms with columns=.'
                )
        return None

    def _sizer(self, problem: Problem, cloud: Cloud) -> Sizer:
        return Sizer(problem, _others(problem, self._markov(problem)), cloud, self._fixed(problem))

    def _cap(self, problem: Problem) -> int:
        return _storable(problem, self._markov(problem), limits.REFINED_BASIS_FUNCTIONS)

    def _sized(self, sizer: Sizer, level: Level, budget: float) -> Sized:
        """The basis of that level, cut to its weightiest functions where it would cost more than `budget`."""
        problem, cap = sizer.problem, self._cap(sizer.problem)
        sized = sizer.size(level, cap)
        while cap > 16 and (excess := _cost(problem, self._markov(problem), sized.basis) / budget) > 1:
            cap = int(min(cap, len(sized.basis)) * min(0.9, excess ** (-1 / 3)))
            sized = sizer.size(level, max(cap, 16))
        return sized

    def _plan(self, problem: Problem, level: Level, sized: Sized) -> Plan:
        solver = _solver(problem, sized.basis, self._markov(problem))
        return Plan(self, solver, None if sized.axes else NO_ERROR, _State(level, sized), not sized.axes)

    def fixed_solver(self, problem: Problem) -> Solver | None:
        fixed, terms = self._fixed(problem), problem.covariance.terms
        factors = [
            f for t in _others(problem, self._markov(problem)) for f in terms[t].factors if f.lengthscales
        ]
        if not all(fixed.harmonics if f.periods else fixed.m and (fixed.c or fixed.L) for f in factors):
            return None
        theta = problem.covariance.hyperparameters.fixed_theta()
        if any(np.isnan(theta[list(factor.periods)]).any() for factor in factors):
            return None
        anywhere = Cloud.of(np.nan_to_num(theta, nan=1.0)[None], Mode(np.empty(0), np.empty((0, 0))))
        return self.sketch(problem, anywhere, np.inf).solver

    def estimate(self, problem: Problem, cloud: Cloud) -> float:
        sized = self._sized(self._sizer(problem, cloud), FIRST_LEVEL, np.inf)
        return _cost(problem, self._markov(problem), sized.basis) * (8 if sized.capped else 1)

    def sketch(self, problem: Problem, cloud: Cloud, budget: float) -> Plan:
        level = self._first_level()
        return self._plan(problem, level, self._sized(self._sizer(problem, cloud), level, budget))

    def measure(self, problem: Problem, plan: Plan, cloud: Cloud) -> Error:
        level, sized = plan.state
        return (
            measured_error(problem, plan.solver, cloud, level, len(sized.basis)) if sized.axes else NO_ERROR
        )

    def refine(self, problem: Problem, plan: Plan, cloud: Cloud, budget: float, aim: float = AIM) -> Plan:
        """Step deeper, wider or both, whichever helps most, until the error is small or nothing helps."""
        sizer = self._sizer(problem, cloud)
        best = self._plan(problem, self._first_level(), self._sized(sizer, self._first_level(), budget))
        for step in range(_MOST_STEPS + 1):
            best = replace(best, error=self.measure(problem, best, cloud))
            if best.excess <= (aim / 4 if best.solver.cost < _CHEAP else aim):
                return best
            better = self._step(problem, best, cloud, sizer, budget) if step < _MOST_STEPS else None
            if better is None:
                break
            best = better
        return replace(best, exhausted=best.excess > 1)

    def _step(self, problem: Problem, plan: Plan, cloud: Cloud, sizer: Sizer, budget: float) -> Plan | None:
        (depth, width), current = plan.state
        if current.capped or not depth:
            return None
        tried = [plan]
        for levels in ([(depth + 1, width), (depth, width + 1)], [(depth + 2, width + 1)]):
            for level in map(Level._make, levels):
                sized = self._sized(sizer, level, budget)
                if not any(_same(sized.basis, other.state.sized.basis) for other in tried):
                    option = self._plan(problem, level, sized)
                    error = measured_error(
                        problem, option.solver, cloud, plan.state.level, len(current.basis)
                    )
                    tried.append(replace(option, error=error))
            best = min(tried, key=lambda option: option.excess)
            if best.excess < 0.7 * plan.excess:
                return best
        # Errors of opposite sign can hide progress for a step, so a free basis keeps growing.
        return (
            None
            if len(tried) == 1 or (best is plan and any(sizer.fixed))
            else best
            if best is not plan
            else tried[-1]
        )

    def at(self, problem: Problem, cloud: Cloud, prepared: Callable[[], Plan]) -> Plan:
        return self.refine(problem, self.sketch(problem, cloud, np.inf), cloud, np.inf, aim=0.01)

    def describe(self, problem: Problem, plan: Plan, cloud: Cloud, reason: str) -> Approximation:
        level, sized = plan.state
        error, by_rules = plan.error or NO_ERROR, None
        if any(axis["kind"] == "sine" for axis in sized.axes):
            markov = self._markov(problem)
            rules = Sizer(problem, _others(problem, markov), cloud, Fixed()).size(RULES, self._cap(problem))
            by_rules = measured_error(
                problem, _solver(problem, rules.basis, markov), cloud, level, len(sized.basis)
            )
        return Approximation(
            self.keyword,
            reason,
            *error,
            advice=self._advice(problem, plan, cloud) if error.excess > 1 else "",
            size=len(sized.basis),
            rules_error_sd=by_rules and by_rules.spread,
            rules_error_mean=by_rules and by_rules.mean,
            _axes=sized.axes,
        )

    def _advice(self, problem: Problem, plan: Plan, cloud: Cloud) -> str:
        if self.settings():
            free = HSGP().refine(problem, plan, cloud, np.inf)
            sines = [axis for axis in free.state.sized.axes if axis["kind"] == "sine"]
            if free.excess <= 1 and sines:
                c = math.ceil(10 * max(axis["c"] for axis in sines)) / 10
                m = max(math.ceil(axis["m"] * c / axis["c"]) for axis in sines)
                return f"Use gp.HSGP(), which sizes the basis itself; here it needs about m={m}, c={c:g}."
            if free.excess <= 1:
                return "Use gp.HSGP(), which sizes the basis itself."
        better = "statespace" if is_markov(problem) and self.keyword != "statespace" else "exact"
        better = better if better != "exact" or problem.rows <= limits.DENSE_ROWS else "vfe"
        return (
            f"Refinement stops at {self._cap(problem):,} functions. "
            f'Use method="{better}", a smoother kernel, or a prior that rules out extreme lengthscales.'
        )


def _same(first: Basis, second: Basis) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first.functions, second.functions, strict=True))


class HSGP(_Expansion):
    """The Hilbert-space approximation: `m` sines for each input on [−L, L], where L is `c` times the half-range.

    Each of `m`, `c` and `L` is one value or one for each column of X, and `harmonics` is the length of each
    periodic series. What is given is kept, and checked; the rest is grown until the check passes.
    With `refine=False` it comes from the Riutort-Mayol rules and their check-and-refit loop alone.
    """

    keyword, takes_latent = "hsgp", True

    def __init__(
        self,
        m: Any = None,
        c: Any = None,
        L: Any = None,
        *,
        harmonics: int | None = None,
        refine: bool = True,
    ) -> None:
        if c is not None and L is not None:
            raise InputError("Give c or L, not both: L is c times half the range of the input.")
        self.m = _each(m, lambda value: whole_number("m", value, 1))
        self.c = _each(c, lambda value: _above("c", value, 1))
        self.L = _each(L, lambda value: _above("L", value, 0))
        self.harmonics = None if harmonics is None else whole_number("harmonics", harmonics, 1)
        self._refines = bool(refine)

    def settings(self) -> dict[str, Any]:
        given = {"m": self.m, "c": self.c, "L": self.L, "harmonics": self.harmonics}
        return {k: v for k, v in given.items() if v is not None} | (
            {} if self._refines else {"refine": False}
        )

    def _first_level(self) -> Level:
        return FIRST_LEVEL if self._refines else RULES

    def _fixed(self, problem: Problem) -> Fixed:
        count, values = len(problem.inputs.columns), []
        for name, value in (("m", self.m), ("c", self.c), ("L", self.L)):
            if isinstance(value, list) and len(value) not in (1, count):
                raise InputError(
                    f"{name} has {len(value)} values. Give one, or {count}: one for each column of X."
                )
            values.append(None if value is None else np.broadcast_to(value, count).tolist())
        return Fixed(values[0], values[1], values[2], self.harmonics)

    def obstacle(self, problem: Problem) -> str | None:
        fixed, half_ranges = self._fixed(problem), problem.covariance.design.half_ranges
        for term in problem.covariance.terms:
            rows = [row for factor in term.factors if factor.radial for row in factor.rows]
            for row in rows:
                name = problem.inputs.names[row]
                if fixed.L and fixed.L[row] <= half_ranges[row]:
                    return f"L is {fixed.L[row]:g}, but must exceed half the range of {name!r}, {half_ranges[row]:g}."
                if fixed.c and half_ranges[row] == 0:
                    return f"Column {name!r} is constant, so c gives no domain. Give L, or drop the column."
            if fixed.m and (size := math.prod(fixed.m[row] for row in rows)) > limits.BASIS_FUNCTIONS:
                return (
                    f"The basis would have {size:,} functions, and the limit is {limits.BASIS_FUNCTIONS:,}. "
                    'Lower m, leave it to gp.HSGP(), or use method="statespace" or "vfe".'
                )
        return super().obstacle(problem)

    def accepts(self, problem: Problem, plan: Plan, cloud: Cloud, slack: float) -> bool:
        if self._refines:
            return super().accepts(problem, plan, cloud, slack)
        # The rules' own check, at the estimate: ℓ ≥ a₂cS/m, with c large enough for ℓ.
        estimate = Cloud.of(cloud.quantile(0.5)[None], cloud.mode)
        needed = self._sizer(problem, estimate).size(RULES, self._cap(problem)).axes
        return all(
            has["m"] / has.get("L", 1) >= (needs["m"] - 1) / needs.get("L", 1)
            and has.get("L", 0) >= needs.get("L", 0)
            for has, needs in zip(plan.state.sized.axes, needed, strict=True)
        )

    def refine(self, problem: Problem, plan: Plan, cloud: Cloud, budget: float, aim: float = AIM) -> Plan:
        refined = super().refine(problem, plan, cloud, budget, aim)
        return refined if self._refines else replace(refined, exhausted=refined.state.sized.capped)


class StateSpace(_Expansion):
    keyword = "statespace"

    def _markov(self, problem: Problem) -> list[int]:
        return markov_terms(problem.covariance)

    def obstacle(self, problem: Problem) -> str | None:
        markov = self._markov(problem)
        if not markov:
            return (
                'The state-space method needs a Matérn term in one input. Use method="auto" for this kernel.'
            )
        if _states(problem, markov) > limits.MARKOV_STATES:
            return f'The state-space method carries up to {limits.MARKOV_STATES} states. Use method="hsgp".'
        if (
            problem.observations.on_disk
            or statespace_values(problem.rows, _states(problem, markov), 1) > limits.STORED_VALUES
        ):
            return f'The state-space method cannot hold {problem.rows:,} rows in memory. Use method="hsgp".'
        return super().obstacle(problem)

    def at(self, problem: Problem, cloud: Cloud, prepared: Callable[[], Plan]) -> Plan:
        if not is_markov(problem):
            return super().at(problem, cloud, prepared)
        level = Level(20, 0)  # harmonics down to rounding error
        plan = self._plan(problem, level, self._sizer(problem, cloud).size(level, self._cap(problem)))
        return replace(
            plan, error=self.measure(problem, plan, cloud) if plan.state.sized.capped else NO_ERROR
        )


def _each(value: Any, check: Callable[[Any], Any]) -> Any:
    return None if value is None else [check(item) for item in value] if np.ndim(value) else check(value)


def _above(name: str, value: Any, least: float) -> float:
    if not isinstance(value, Real) or not least < float(value) < np.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above {least}.")
    return float(value)
