"""What a method has to do: say whether it can serve, plan a solver, and measure that solver's error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Cloud, Mode
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver

NO_ERROR = Error(0.0, 0.0, "")
EXACT_REFERENCE_ROWS = limits.AUTO_DENSE_ROWS
# Refinement aims well inside the tolerance, so that the check at the real draws usually passes first time.
AIM = 0.35
_SLOW_ROWS, _FAR_OFF = 1200, 20.0  # the second in nats


@dataclass(frozen=True)
class Plan:
    method: "Method"
    solver: Solver
    error: Error | None = None  # None until it is measured
    state: Any = None  # the method's own record of how it got here
    exhausted: bool = False  # it cannot be refined further
    predicts_well: bool = False  # even if it fails its check, so that dearer approximations need not be tried

    @property
    def exact(self) -> bool:
        return self.error == NO_ERROR

    @property
    def excess(self) -> float:
        return np.inf if self.error is None else self.error.excess


METHODS: dict[str, type["Method"]] = {}  # by keyword


class Method(ABC):
    """Defining a subclass with a `keyword` registers it, for `method=` and for saved files."""

    keyword: ClassVar[str]
    is_exact: ClassVar[bool] = False  # as a rule, so that "auto" prefers it and falls back on it
    # Whether it comes close for any kernel at about its estimate, so that no other is worth refining far beyond that.
    is_general: ClassVar[bool] = False
    takes_latent: ClassVar[bool] = False  # whether NUTS can sample the GP itself with it

    def __init_subclass__(cls) -> None:
        if "keyword" in vars(cls):
            METHODS[cls.keyword] = cls

    def settings(self) -> dict[str, Any]:
        """The arguments that the user gave."""
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{k}={v!r}" if np.ndim(v) < 2 else f"{k}=..." for k, v in self.settings().items())
        return f"{type(self).__name__}({arguments})" if arguments else self.keyword

    def finds_rivals(self, regression: Regression) -> bool:
        """Whether `scout` also seeks modes at other lengthscales, so that no search for them need follow."""
        return False

    def scout(self, regression: Regression, modes: Sequence[Mode]) -> Sequence[Mode]:
        """Before any plan is made: better guesses than the pilot's, if this method has a cheap way to them."""
        return modes

    def suits(self, regression: Regression) -> bool:
        """Whether "auto" should consider it."""
        return False

    @abstractmethod
    def obstacle(self, regression: Regression) -> str | None:
        """Why it cannot serve this problem, with a remedy."""

    @abstractmethod
    def estimate(self, regression: Regression, cloud: Cloud) -> float:
        """The likely cost of a gradient, found without touching the data."""

    def fixed_solver(self, regression: Regression) -> Solver | None:
        """The solver, if it does not depend on where the hyperparameters lie."""
        return None

    @abstractmethod
    def sketch(self, regression: Regression, cloud: Cloud, budget: float) -> Plan:
        """A first plan, for a cloud that is only a guess. `budget` is the most that a gradient should cost."""

    def measure(self, regression: Regression, plan: Plan, cloud: Cloud) -> Error:
        return NO_ERROR

    def refine(self, regression: Regression, plan: Plan, cloud: Cloud, budget: float) -> Plan:
        """A measured plan that is accurate over `cloud`, or else the best there is."""
        return plan

    def accepts(self, regression: Regression, plan: Plan, cloud: Cloud, slack: float) -> bool:
        """Whether a measured plan needs no more work."""
        return plan.excess <= slack

    def at(self, regression: Regression, cloud: Cloud, prepared: Callable[[], Plan]) -> Plan:
        """The plan that gives the log likelihood at the one θ of `cloud`."""
        return prepared()

    def describe(self, regression: Regression, plan: Plan, cloud: Cloud, reason: str) -> Approximation:
        return Approximation(self.keyword, reason)


def has_levels_and_few_rows(regression: Regression) -> bool:
    """Then an exact method is affordable, and an approximation that knows nothing of levels is rarely better."""
    columns = regression.inputs.columns
    used = any(columns[c].levels for factor in regression.covariance.factors for c in factor.columns)
    return used and regression.rows <= limits.AUTO_DENSE_ROWS


def values_over(solver: Solver, cloud: Cloud) -> Floats:
    return np.array(parallel_map(solver.value, cloud.thetas))


def error_against(solver: Solver, cloud: Cloud, key: Any, name: str, reference: Callable[[], Solver]) -> Error:
    """The reference is built and evaluated once for each `key` and cloud."""
    if key not in cloud.references:
        cloud.references[key] = values_over(reference(), cloud)
    usable = np.isfinite(cloud.references[key])
    differences = values_over(solver, cloud)[usable] - cloud.references[key][usable]
    if not usable.any() or not np.isfinite(differences).all():
        return Error(np.inf, -np.inf, name)
    mean = np.average(differences, weights=cloud.weights[usable])
    spread = np.sqrt(np.average((differences - mean) ** 2, weights=cloud.weights[usable])) / cloud.shrunk
    return Error(float(spread), float(mean), name)


def dense_error(regression: Regression, solver: Solver, cloud: Cloud) -> Error:
    """Where exact values are slow, two of them can show that the rest would be wasted."""

    def over(points: Cloud) -> Error:
        exact = partial(DenseSolver, regression.covariance, regression.observations)
        return error_against(solver, points, "dense", "the exact GP", exact)

    if regression.rows > _SLOW_ROWS and len(cloud.thetas) > 2 and "dense" not in cloud.references:
        first = over(cloud.references.setdefault("first two", Cloud.of(cloud.thetas[:2], cloud.mode)))
        if abs(first.mean) - first.spread > _FAR_OFF:
            return first
    return over(cloud)
