"""The inducing-point methods."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gp_ppl import limits
from gp_ppl.arrays import Floats, take_columns
from gp_ppl.errors import InputError, unknown_name, whole_number
from gp_ppl.kernels.factors import Profile
from gp_ppl.kernels.stationary import Chordal
from gp_ppl.kernels.table import jitter, noise_variance
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods import base, placement
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan, Reference
from gp_ppl.planning.methods.basis_solvers import basis_reference, is_markov
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import PLANNING
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.base import Solver, sum_of_squares
from gp_ppl.solvers.inducing import solver as inducing
from gp_ppl.solvers.inducing.solver import InducingSolver, Variant, inducing_cost

_COUNTS = [16, 24, 32, 48, 64, 96, 128, 160, 192, 256, 320, 384, limits.REFINED_INDUCING_POINTS]
# Left to itself, a method stops adding points where a gradient would cost more than this.
_SLOWEST = 40_000.0
# With more rows than this a vain attempt takes seconds, so none is made if it would be this many nats short.
_QUICK_ROWS = 1200
_HOPELESS = 3.0
_STOCHASTIC_ROWS = 100_000  # beyond this, minibatches are cheaper than passes over all rows
_PARAMETERS = """\
inducing : int, array or DataFrame, optional
    A count, or points in the form of X. By default points are added until the check passes.
selection : {"optimize", "greedy", "kmeans", "random"}
    How points are placed. "optimize" moves the greedy ones to maximise the VFE bound, and "random" takes the
    best of ten subsets.
""".rstrip()


class Inducing(Method):
    """What the methods with inducing points share: placing them, and adding more until the check passes."""

    _variant: ClassVar[Variant]
    sums_rows = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("{shared parameters}", _PARAMETERS)

    def __init__(self, inducing: Any = None, *, selection: str = "optimize") -> None:
        if selection not in placement.SELECTIONS:
            raise unknown_name("selection", selection, placement.SELECTIONS)
        self.inducing = inducing
        self.selection = selection
        self._count = whole_number("inducing", inducing, 1) if np.isscalar(inducing) else None
        self._given = inducing is not None and self._count is None

    def settings(self) -> dict[str, Any]:
        given = {} if self.inducing is None else {"inducing": self._count or self.inducing}
        return given | ({} if self.selection == "optimize" else {"selection": self.selection})

    def moves_points(self, regression: Regression) -> bool:
        """Return whether to optimise the points. Only compiled factors give those derivatives, and no level moves."""
        covariance = regression.covariance
        movable = covariance.is_compiled and all(factor.profile != Profile.SAME_LEVEL for factor in covariance.factors)
        movable &= not any(isinstance(factor, Chordal) for factor in covariance.factors)  # nor a place pass a pole
        return self.selection == "optimize" and not self._given and movable

    def _points(self, regression: Regression) -> Floats:
        x = regression.inputs.encode(self.inducing, "inducing")[0]
        if not x.shape[1]:
            raise InputError("inducing holds no points. Give at least one, or a count.")
        return x

    def obstacle(self, regression: Regression) -> str | None:
        count = self._points(regression).shape[1] if self._given else min(self._count or _COUNTS[0], regression.rows)
        if count > limits.INDUCING_POINTS:
            return f'{count:,} inducing points exceed the limit of {limits.INDUCING_POINTS:,}. Use fewer, or "hsgp".'
        return self._storage_obstacle(len(regression.observations), count)

    def _storage_obstacle(self, rows: int, count: int) -> str | None:
        if rows * count <= limits.STORED_VALUES:
            return None
        return f'{rows:,} rows by {count:,} inducing points exceed {limits.STORED_VALUES:,} values. Use method="svgp".'

    def _solver(self, regression: Regression, x: Floats) -> InducingSolver:
        return InducingSolver(regression.covariance, regression.observations, x, self._variant)

    def fixed_solver(self, regression: Regression) -> Solver | None:
        return self._solver(regression, self._points(regression)) if self._given else None

    def _counts(self, regression: Regression, budget: float) -> list[int]:
        if self._count:
            return [self._count]
        affordable = [count for count in _COUNTS if inducing_cost(regression.rows, count) <= min(budget, _SLOWEST)]
        return affordable if budget < _SLOWEST and affordable else _COUNTS[: max(len(affordable), 5)]

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        # How many points it needs shows only by trying, and where a basis fits it is rarely fewer.
        hopeless = regression.rows > _QUICK_ROWS and self._unexplained(regression, validation_points) > _HOPELESS
        return inducing_cost(regression.rows, limits.INDUCING_POINTS if hopeless else _COUNTS[8])

    def _unexplained(self, regression: Regression, validation_points: ValidationPoints) -> float:
        """Estimate by how many nats the bound falls short, with the most points that the method would use."""
        theta = validation_points.quantile(0.5)
        covariance = regression.covariance
        count = self._counts(regression, np.inf)[-1]
        rows = np.random.default_rng(0).permutation(len(regression.observations))[: 2 * count + 200]
        design = take_columns(regression.observations.design, rows)
        gram = covariance.matrix(theta, design, design, compiled=False)
        # Points are chosen among the first rows, and judged at the last 200.
        factor, pivots, rank, _ = lapack.dpstrf(gram[:-200, :-200], tol=jitter(covariance.table, theta), lower=1)
        rank = min(rank, count)
        explained = solve_triangular(factor[:rank, :rank], gram[pivots[:rank] - 1, -200:], lower=True)
        left = np.diag(gram)[-200:] - sum_of_squares(explained)
        noise = noise_variance(covariance.table, theta) + regression.observations.known_variance[rows[-200:]]
        return float(0.5 * regression.rows * np.median(left / noise))

    def _place(self, regression: Regression, validation_points: ValidationPoints, count: int) -> Plan:
        if self._given:
            return Plan(self, self._solver(regression, self._points(regression)))
        theta = validation_points.quantile(0.5)
        return Plan(self, self._solver(regression, placement.SELECTIONS[self.selection](regression, theta, count)))

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        plan = self._place(regression, validation_points, self._counts(regression, budget)[-1])
        return replace(plan, exhausted=self._given)

    def measure(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Error:
        if regression.rows <= base.EXACT_REFERENCE_ROWS and not is_markov(regression):
            return base.dense_error(regression, plan.solver, validation_points)
        return base.error_against(plan.solver, validation_points, self.reference(regression, plan, validation_points))

    def reference(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Reference:
        if is_markov(regression):
            return basis_reference(regression, validation_points)
        x = plan.solver.saved()["inducing"]

        def larger() -> Solver:
            count = max(2 * x.shape[1], 128)
            return placement.vfe_solver(
                regression, placement.greedy(regression, validation_points.quantile(0.2), count, first=x)
            )

        return Reference(x.tobytes(), "VFE with at least twice the points", larger)

    def refine(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, budget: float) -> Plan:
        for count in self._counts(regression, budget):
            plan = self._place(regression, validation_points, count)
            plan = replace(plan, error=self.measure(regression, plan, validation_points))
            if plan.excess <= PLANNING.aimed_share:
                break
        hopeless = plan.excess > 10 and np.isfinite(budget)  # and another method is waiting
        if self.moves_points(regression) and (self._count or plan.excess > PLANNING.aimed_share) and not hopeless:
            x = placement.optimised(regression, validation_points.mode, plan.solver.saved()["inducing"])[0]
            plan = Plan(self, self._solver(regression, x))
            return replace(plan, error=self.measure(regression, plan, validation_points), exhausted=True)
        may_change = plan.passes or self._count is not None
        return replace(plan, exhausted=self._given or hopeless or not may_change)

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        x = plan.solver.saved()["inducing"]
        error = plan.error or NO_ERROR
        exact = 'method="exact", ' if regression.rows <= limits.DENSE_ROWS else ""
        more = f"gp.{'SVGP' if self.keyword == 'svgp' else 'VFE'}(inducing={2 * x.shape[1]})"
        advice = f"Use more points, as in {more}, {exact}or a smoother kernel." if error.excess > 1 else ""
        return Approximation(
            self.keyword, reason, *error, advice=advice, size=x.shape[1], inducing=regression.inputs.decode(x)
        )


class VFE(Inducing):
    """Inducing points under the variational lower bound, which more points never lower.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Titsias (2009), Variational learning of inducing variables in sparse Gaussian processes.

    Examples
    --------
    >>> gp.VFE(inducing=50)
    VFE(inducing=50)
    """

    keyword = "vfe"
    _variant = inducing.VFE
    yields_to_exact = True

    def suits(self, regression: Regression) -> bool:
        # In many dimensions a few hundred points rarely do, and finding that out takes as long as the exact fit.
        if regression.rows <= _QUICK_ROWS and len(regression.inputs.numeric) > limits.HSGP_INPUTS:
            return False
        return regression.rows <= _STOCHASTIC_ROWS


class FITC(Inducing):
    """The fully independent training conditional: what the points do not explain counts as noise in each row.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Snelson and Ghahramani (2006), Sparse Gaussian processes using pseudo-inputs.
    """

    keyword = "fitc"
    _variant = inducing.FITC


class DTC(Inducing):
    """The deterministic training conditional: a low-rank likelihood, with the full prior variance in predictions.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Quiñonero-Candela and Rasmussen (2005), A unifying view of sparse approximate Gaussian process regression.
    """

    keyword = "dtc"
    _variant = inducing.DTC


class SoR(Inducing):
    """The subset of regressors (DIC): low rank throughout, so its variance vanishes far from the points.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Quiñonero-Candela and Rasmussen (2005), A unifying view of sparse approximate Gaussian process regression.
    """

    keyword = "sor"
    _variant = inducing.SOR


class SVGP(Inducing):
    """The uncollapsed variational bound on minibatches, for any likelihood and millions of rows.

    Hyperparameters and inducing points are point estimates; only the function has a posterior.

    Parameters
    ----------
    inducing : int, array or DataFrame, optional
        A count, or points in the form of X. By default 256.
    selection : {"optimize", "greedy", "kmeans", "random"}
        How points are placed. "optimize" moves the greedy ones to maximise the VFE bound, and "random" takes the
        best of ten subsets.
    batch_size : int
        The rows in each step.
    max_steps : int
        It stops earlier once the bound no longer rises.

    References
    ----------
    Hensman, Fusi and Lawrence (2013), Gaussian processes for big data.
    """

    keyword = "svgp"
    _variant = inducing.VFE
    DEFAULT_COUNT = 256

    def __init__(
        self,
        inducing: Any = None,
        *,
        selection: str = "optimize",
        batch_size: int = 1024,
        max_steps: int = 10_000,
    ) -> None:
        super().__init__(inducing, selection=selection)
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.max_steps = whole_number("max_steps", max_steps, 1)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"batch_size": self.batch_size, "max_steps": self.max_steps}

    def _storage_obstacle(self, rows: int, count: int) -> str | None:
        return None

    def _counts(self, regression: Regression, budget: float) -> list[int]:
        return [self._count or self.DEFAULT_COUNT]
