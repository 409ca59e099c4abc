"""The nearest-neighbour method."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gp_ppl import limits
from gp_ppl.errors import whole_number
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.optimise import maximise
from gp_ppl.planning.methods import vecchia_errors as errors
from gp_ppl.planning.methods.base import Method, Plan
from gp_ppl.planning.methods.kronecker import Kronecker
from gp_ppl.planning.modes import Mode, climb, distinct_modes, is_among
from gp_ppl.planning.starts import probes_around, start_at
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.approximation import Approximation, Error
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.vecchia.layout import Layout
from gp_ppl.solvers.vecchia.ordering import rows_at_all_scales
from gp_ppl.solvers.vecchia.solver import VecchiaSolver, vecchia_obstacle
from gp_ppl.solvers.vecchia.terms import Split

MOST_NEIGHBORS = 2000
_WIDTHS = (60, 120, 240, 480)
_AIM = 0.7  # of the tolerance. Aiming as far inside it as other methods do would double the cost.
# Left to itself it stops where a gradient would take more microseconds than this, divided by the hyperparameters.
_SLOWEST = 1.6e6
_LEAST_AUTO_ROWS = 1200  # with fewer, checking it takes about as long as the exact fit
_DENSE_PREDICTION_ROWS = 1000  # up to here one factorisation is cheaper than one for each cell
_FEW_COORDINATES = 3
_COST_PER_ROW = 10.0  # with the 70 or so neighbours that a map needs to pass
_SEARCH_ROWS = 10_000
_SEARCH_US = 50_000.0  # for a gradient, which is a little more than that many rows of a map take
_SEARCH_MODES = 3
_SUMMIT_ROWS = 2000
_SEARCH_NATS = 20.0  # nats, which is wide since ten neighbours are coarse
_SEARCH_STEPS = 20
_FIRST_STEP = 0.1
_SAME_METRIC = 0.15  # the change in the log of a distance that is not worth new neighbours


class Vecchia(Method):
    """The nearest-neighbour GP, for maps and other large data with rough functions of several inputs.

    Each row is conditioned on its nearest earlier rows in place of all of them, so time and memory grow in
    proportion to the rows. Its errors in predictions, hyperparameters and evidence are measured separately:
    see `Fit.approximation.trusted`.

    Parameters
    ----------
    neighbors : int, optional
        How many earlier rows each row is conditioned on, at least. Near rows pool their neighbours, so most
        get two or three times as many. By default it grows until the check passes or a fit would be slow.

    References
    ----------
    Vecchia (1988), Estimation and model identification for continuous spatial processes.
    Guinness (2018), Permutation and grouping methods for sharpening Gaussian process approximations.

    Examples
    --------
    >>> gp.Vecchia(neighbors=30)
    Vecchia(neighbors=30)
    """

    keyword = "vecchia"
    is_general = True
    yields_to_exact = True
    follows_levels = True

    def __init__(self, neighbors: int | None = None) -> None:
        self.neighbors = None if neighbors is None else whole_number("neighbors", neighbors, 1)

    def settings(self) -> dict[str, int]:
        return {} if self.neighbors is None else {"neighbors": self.neighbors}

    def suits(self, regression: Regression) -> bool:
        return regression.rows > _LEAST_AUTO_ROWS and not Kronecker().suits(regression)

    def finds_rivals(self, regression: Regression) -> bool:
        return len(regression.inputs.numeric) > 1

    def scout(self, regression: Regression, modes: Sequence[Mode]) -> Sequence[Mode]:
        """Seek modes on more rows. The pilot's show only a map's long range, so a small basis looks sufficient."""
        if not (self.finds_rivals(regression) and len(regression.prior)):
            return modes
        some = _some_rows(regression, modes[0], _SEARCH_ROWS)
        first = _coarse_density(regression, some, modes[0])
        # Many terms or inputs make each row costlier, and such tables have less to hide than maps have.
        if first.solver.cost > _SEARCH_US:
            some = _some_rows(regression, modes[0], int(len(some) * _SEARCH_US / first.solver.cost))
            first = _coarse_density(regression, some, modes[0])
        ends = sorted(parallel_map(lambda start: _briefly_climbed(first, start), modes), key=lambda end: -end.value)
        # Neighbours depend on the lengthscales, so they are found again. Short climbs show what is worth finishing.
        density = _coarse_density(regression, some, ends[0])
        probes = probes_around(regression, ends[0])
        ends += parallel_map(lambda start: _briefly_climbed(density, start), probes)
        ends.sort(key=lambda end: -end.value)
        promising: list[Mode] = []
        for end in ends:
            if end.value >= ends[0].value - _SEARCH_NATS and not is_among(end.z, promising, rough=True):
                promising.append(end)
        return distinct_modes(regression, density, promising[:_SEARCH_MODES], 0.3, _SEARCH_NATS) or modes

    def obstacle(self, regression: Regression) -> str | None:
        rows = regression.rows
        most = rows if rows <= limits.DENSE_ROWS else min(MOST_NEIGHBORS, limits.STORED_VALUES // (2 * rows))
        return vecchia_obstacle(regression.observations) or (
            f"At {rows:,} rows the limit is {most:,} neighbours, not {self.neighbors:,}. Use fewer, or gp.Vecchia()."
            if self.neighbors and min(self.neighbors, rows) > most
            else None
        )

    def estimate(self, regression: Regression, validation_points: ValidationPoints) -> float:
        split = Split(regression.covariance)
        local = split.local_part()
        inputs = len({column for factor in local.factors if factor.slots for column in factor.columns})
        slowness = split.slowness * (1 if local.is_compiled else 3)
        return _COST_PER_ROW * regression.rows * slowness * max(inputs / 2, 1) ** 2

    def _layout(self, regression: Regression, validation_points: ValidationPoints, old: Layout | None = None) -> Layout:
        new = Layout(
            regression.covariance, regression.observations.design, errors.centre_of(regression, validation_points)
        )
        return old if old is not None and old.design is new.design and old.change_to(new) < _SAME_METRIC else new

    def _fewest(self, layout: Layout) -> int:
        """Return the neighbours to start from. In many dimensions near rows share few, so each costs more."""
        return 20 if layout.metric.coordinates <= _FEW_COORDINATES else 10

    def _plan(self, solver: VecchiaSolver, error: Error | None = None) -> Plan:
        return Plan(self, solver, error, state=solver.neighbors)

    def sketch(self, regression: Regression, validation_points: ValidationPoints, budget: float) -> Plan:
        layout = self._layout(regression, validation_points)
        neighbors = min(self.neighbors or MOST_NEIGHBORS, self._fewest(layout))
        return self._plan(VecchiaSolver(regression.observations, layout, neighbors, _WIDTHS[1]))

    def measure(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> Error:
        return errors.likelihood_error(regression, _solver_of(plan), validation_points)

    def _grown(
        self, regression: Regression, layout: Layout, validation_points: ValidationPoints, budget: float, least: int
    ) -> Plan:
        """Take the fewest neighbours that pass at the centre of the points, or else the most that are affordable."""
        affordable = min(budget, _SLOWEST / max(len(regression.prior), 4))
        plan = None
        for neighbors in [self.neighbors] if self.neighbors else [m for m in errors.NEIGHBORS if m >= least]:
            solver = VecchiaSolver(regression.observations, layout, neighbors, _WIDTHS[1])
            if plan is not None and solver.cost > affordable:
                break
            plan = self._plan(solver, errors.likelihood_error(regression, solver, validation_points, linear_beyond=0.0))
            if plan.excess <= _AIM:
                return plan
        assert plan is not None
        return replace(plan, exhausted=True)

    def refine(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, budget: float) -> Plan:
        old = _solver_of(plan)
        layout = self._layout(regression, validation_points, old.layout)
        # What has just failed on these very neighbours need not be tried again.
        failed = layout is old.layout and plan.excess > _AIM and old.neighbors < errors.NEIGHBORS[-1]
        grown = self._grown(
            regression, layout, validation_points, budget, max(self._fewest(layout), old.neighbors * failed)
        )
        solver, error = _widened(regression, _solver_of(grown), validation_points)
        return replace(grown, solver=solver, predicts_well=error <= TOLERANCES.prediction_sds)

    def at(self, regression: Regression, validation_points: ValidationPoints, prepared: Callable[[], Plan]) -> Plan:
        layout = self._layout(regression, validation_points)
        return self._grown(regression, layout, validation_points, np.inf, self._fewest(layout))

    def describe(
        self, regression: Regression, plan: Plan, validation_points: ValidationPoints, reason: str
    ) -> Approximation:
        solver = _solver_of(plan)
        error = plan.error or self.measure(regression, plan, validation_points)
        approximation = Approximation(
            self.keyword,
            reason,
            *error,
            neighbors=solver.neighbors,
            prediction_error=errors.prediction_error(regression, solver, validation_points, error),
        )
        exact = ', or method="exact"' if regression.rows <= limits.DENSE_ROWS else ""
        advice = f"More neighbours take longer and do better: try gp.Vecchia(neighbors={3 * solver.neighbors}){exact}."
        return approximation if approximation.ok else replace(approximation, advice=advice)


def rough_summit(regression: Regression) -> Mode:
    """Climb briefly on a few thousand rows. Kernels with the same priors get the same rows and neighbours."""
    start = start_at(regression, regression.prior.typical)
    some = _some_rows(regression, start, _SUMMIT_ROWS)
    return climb(_coarse_density(regression, some, start), replace(start, root=_FIRST_STEP * start.root), 0.3)


def _some_rows(regression: Regression, mode: Mode, most: int) -> Observations:
    design = regression.observations.design
    places = Layout(regression.covariance, design, regression.prior.theta(mode.z)).metric
    return regression.observations.subset(rows_at_all_scales(places(design), most))


def _coarse_density(regression: Regression, some: Observations, mode: Mode) -> Density:
    layout = Layout(regression.covariance, some.design, regression.prior.theta(mode.z))
    return regression.density(VecchiaSolver(some, layout, errors.NEIGHBORS[0], _WIDTHS[0]))


def _briefly_climbed(density: Density, start: Mode) -> Mode:
    """Climb from a start with no curvature of its own, in steps of about the posterior's width."""
    root = start.root * min(1.0, _FIRST_STEP / np.linalg.norm(start.root, axis=1).max())
    z, value, _ = maximise(density, start.z, root, _SEARCH_STEPS, 0.3)
    return Mode(z, root, value)


def _solver_of(plan: Plan) -> VecchiaSolver:
    assert isinstance(plan.solver, VecchiaSolver)
    return plan.solver


def _widened(
    regression: Regression, solver: VecchiaSolver, validation_points: ValidationPoints
) -> tuple[VecchiaSolver, float]:
    """Return the solver with enough rows behind each prediction, and the error that is left."""
    rows = regression.rows
    widths = [width for width in _WIDTHS if width >= solver.neighbors] or [solver.neighbors]
    if rows <= _DENSE_PREDICTION_ROWS or solver.neighbors >= rows - 1:
        widths = []
    for width in widths:
        solver = solver.with_counts(solver.neighbors, width)
        if (error := errors.prediction_error(regression, solver, validation_points)) <= 0.6 * TOLERANCES.prediction_sds:
            return solver, error
    return (solver.with_counts(solver.neighbors, rows), 0.0) if rows <= limits.DENSE_ROWS else (solver, error)
