"""What a method has to do: say whether it can serve, plan a solver, and measure that solver's error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import PLANNING
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver

NO_ERROR = Error(0.0, 0.0, "")
EXACT_REFERENCE_ROWS = limits.AUTO_DENSE_ROWS


@dataclass(frozen=True)
class Plan:
    """A solver that a method has set up, and what is known of its error."""

    method: "Method"
    solver: Solver
    error: Error | None = None  # It is None until it is measured.
    state: Any = None  # The method records here how far it has refined the solver.
    exhausted: bool = False  # It cannot be refined further.
    predicts_well: bool = False  # The method has measured this itself. It may hold though the plan fails its check.

    @property
    def exact(self) -> bool:
        """Whether this very plan has no error. A method that `is_exact` as a rule may still need a basis."""
        return self.error == NO_ERROR

    @property
    def excess(self) -> float:
        """Return the error as a multiple of its tolerance."""
        return np.inf if self.error is None else self.error.excess

    @property
    def passes(self) -> bool:
        return self.excess <= 1


class Reference(NamedTuple):
    """A solver to measure against. It is built when needed, and evaluated once for each `key` and set of points."""

    key: Any
    name: str
    solver: Callable[[], Solver]


METHODS: dict[str, type["Method"]] = {}  # by keyword


class Method(ABC):
    """Defining a subclass with a `keyword` registers it, for `method=` and for saved files."""

    keyword: ClassVar[str]
    # "auto" prefers a method that is exact as a rule, and falls back on it.
    is_exact: ClassVar[bool] = False
    # A general method comes close for any kernel, so its estimate says how long a fit may take.
    is_general: ClassVar[bool] = False
    # "auto" leaves such a method out where the exact GP is known to be the better choice.
    yields_to_exact: ClassVar[bool] = False
    # Such a method is about as accurate with terms by level as without them.
    follows_levels: ClassVar[bool] = False
    # NUTS can sample the GP itself with such a method.
    takes_latent: ClassVar[bool] = False
    # Its solver reads the rows only through `Observations.summed`, so that they may stay on disk.
    sums_rows: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "keyword" in vars(cls):
            METHODS[cls.keyword] = cls

    def settings(self) -> dict[str, Any]:
        """Return the arguments that the user gave."""
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{k}={v!r}" if np.ndim(v) < 2 else f"{k}=..." for k, v in self.settings().items())
        return f"{type(self).__name__}({arguments})" if arguments else self.keyword

    def finds_rivals(self, regression: Regression) -> bool:
        """Return whether `scout` also seeks modes at other lengthscales, so that no search for them need follow."""
        return False

    def scout(self, regression: Regression, modes: Sequence[Mode]) -> Sequence[Mode]:
        """Improve the pilot's guesses before any plan is made, if this method has a cheap way to do so."""
        return modes

    def suits(self, regression: Regression) -> bool:
        """Return whether "auto" should consider it."""
        return False

    def quickest_form(self, regression: Regression) -> "Method":
        """Return the method that "auto" runs in its place: one with the same answers, if that is quicker."""
        return self

    @abstractmethod
    def obstacle(self, regression: Regression) -> str | None:
        """Return why it cannot serve this problem, with a remedy."""

    @abstractmethod
    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        """Return the likely cost of a gradient in microseconds, without touching the data."""

    def fixed_solver(self, regression: Regression) -> Solver | None:
        """Return the solver, if it does not depend on where the hyperparameters lie."""
        return None

    @abstractmethod
    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        """Return a first plan, for points that are only a guess. A gradient should cost at most `budget`."""

    def measure(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Error:
        """Return the error of the plan's log likelihood over the `validation_points`."""
        return NO_ERROR

    def reference(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Reference | None:
        """Return a better solver, if the predictions of a plan that failed may be checked against one."""
        return None

    def refine(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, budget: float) -> Plan:
        """Return a measured plan that is accurate over the `validation_points`, or else the best there is."""
        return plan

    def accepts(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, share: float) -> bool:
        """Return whether a measured plan needs no more work, as its error is within this `share` of the tolerance.

        Only `HSGP(refine=False)` answers otherwise: it follows the published rules, whether they pass or not.
        """
        return plan.excess <= share

    def at(self, regression: Regression, validation_points: ValidationPoints, prepared: Callable[[], Plan]) -> Plan:
        """Return the plan that gives the log likelihood at the one θ among the `validation_points`.

        `prepared` returns the plan for the whole posterior, which serves unless the method has a quicker way.
        """
        return prepared()

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        return Approximation(self.keyword, reason)


def weighted_cost(method: Method, cost: float) -> float:
    """Return a gradient's `cost` as "auto" compares it. An exact method needs no checks, so it counts for less."""
    return cost / PLANNING.exact_preference if method.is_exact else cost


def values_over(solver: Solver, validation_points: ValidationPoints) -> Floats:
    return np.array(parallel_map(solver.value, validation_points.thetas))


def error_against(solver: Solver, validation_points: ValidationPoints, reference: Reference) -> Error:
    key, name, build = reference
    if key not in validation_points.references:
        validation_points.references[key] = values_over(build(), validation_points)
    usable = np.isfinite(validation_points.references[key])
    differences = values_over(solver, validation_points)[usable] - validation_points.references[key][usable]
    if not usable.any() or not np.isfinite(differences).all():
        return Error(np.inf, -np.inf, name)
    mean = np.average(differences, weights=validation_points.weights[usable])
    spread = (
        np.sqrt(np.average((differences - mean) ** 2, weights=validation_points.weights[usable]))
        / validation_points.shrunk
    )
    return Error(float(spread), float(mean), name)


def dense_error(regression: Regression, solver: Solver, validation_points: ValidationPoints) -> Error:
    """Measure `solver` against the exact GP."""
    exact = partial(DenseSolver, regression.covariance, regression.observations)
    return error_against(solver, validation_points, Reference("dense", "the exact GP", exact))
