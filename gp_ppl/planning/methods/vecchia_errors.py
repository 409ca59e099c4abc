"""How far the nearest-neighbour GP is from the exact one, or where that is too slow, from one with more neighbours."""

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.methods.base import EXACT_REFERENCE_ROWS, dense_error
from gp_ppl.planning.prediction_error import PROBES, probes, shift_at_probes
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.approximation import Error
from gp_ppl.solvers.base import Evaluation, Solver
from gp_ppl.solvers.dense import DenseSolver, dense_cost
from gp_ppl.solvers.vecchia.solver import VecchiaSolver

NEIGHBORS = (10, 15, 20, 30, 45, 70, 100, 150, 220, 330, 500)
_CURVATURE_POINTS = 4
_WIDER = 3


def _coordinates(regression: Regression, thetas: Floats) -> Floats:
    """Return θ in the coordinates that gradients are by. A slot that is fixed at zero stays there."""
    return np.log(thetas, out=thetas.copy(), where=regression.covariance.hyperparameters.logged() & (thetas > 0))


def _moved(regression: Regression, theta: Floats, step: Floats) -> Floats:
    return np.where(regression.covariance.hyperparameters.logged(), theta * np.exp(step), theta + step)


def centre_of(regression: Regression, validation_points: ValidationPoints) -> Floats:
    """Return the member nearest to the middle. With several modes an average could lie between them."""
    points = _coordinates(regression, validation_points.thetas)
    offsets = (points - validation_points.weights @ points) / np.maximum(points.std(axis=0), 1e-12)
    return validation_points.thetas[np.argmin(np.sum(offsets**2, axis=1).round(6))]


def _reference(regression: Regression, solver: VecchiaSolver) -> tuple[Solver, str]:
    neighbors = next((m for m in NEIGHBORS if m >= 2 * solver.neighbors), 2 * solver.neighbors)
    exact_cost = dense_cost(regression.rows, regression.covariance.work)
    if regression.rows <= EXACT_REFERENCE_ROWS or (
        regression.rows <= limits.DENSE_ROWS and exact_cost < 8 * solver.cost
    ):
        return DenseSolver(regression.covariance, regression.observations), "the exact GP"
    return solver.with_counts(neighbors, solver.width), f"{neighbors} neighbours"


def _at_centre(regression: Regression, solver: Solver, validation_points: ValidationPoints) -> Evaluation:
    key = (solver.layout, solver.neighbors) if isinstance(solver, VecchiaSolver) else "exact at the centre"
    if key not in validation_points.references:
        value, gradient = regression.adjusted(solver).value_and_gradient(centre_of(regression, validation_points))
        validation_points.references[key] = np.append(value, gradient)
    return Evaluation(validation_points.references[key][0], validation_points.references[key][1:], np.empty(0))


def likelihood_error(
    regression: Regression, solver: VecchiaSolver, validation_points: ValidationPoints, linear_beyond: float = 3.0
) -> Error:
    """Measure the error mostly from one gradient of each solver, as it is nearly linear in θ across a posterior.

    Values at some of the points add the rest, unless the excess is already `linear_beyond`. With few enough rows
    for the exact GP, that is all of the points.
    """
    reference, name = _reference(regression, solver)
    ours, theirs = (_at_centre(regression, each, validation_points) for each in (solver, reference))
    if not np.isfinite(ours.value - theirs.value):
        return Error(np.inf, -np.inf, name)
    offsets = _coordinates(regression, validation_points.thetas) - _coordinates(
        regression, centre_of(regression, validation_points)
    )
    linear = ours.value - theirs.value + offsets @ (ours.by_theta - theirs.by_theta)
    mean = float(validation_points.weights @ linear)
    error = Error(
        float(np.sqrt(validation_points.weights @ (linear - mean) ** 2)) / validation_points.shrunk, mean, name
    )
    others = np.flatnonzero(offsets.any(axis=1) & (validation_points.weights > 0.5 * validation_points.weights.max()))
    if error.excess >= linear_beyond or not len(others):
        return error
    if regression.rows <= EXACT_REFERENCE_ROWS:
        return dense_error(regression, solver, validation_points)
    chosen = others[evenly_spaced(len(others), _CURVATURE_POINTS)]
    values = [
        parallel_map(regression.adjusted(each).value, validation_points.thetas[chosen]) for each in (solver, reference)
    ]
    rest = np.nan_to_num(np.subtract(values[0], values[1]) - linear[chosen], nan=np.inf)
    spread = np.hypot(error.spread, np.sqrt(np.mean(rest**2)) / validation_points.shrunk)
    return Error(float(spread), mean + float(rest.mean()), name)


def prediction_error(
    regression: Regression, solver: VecchiaSolver, validation_points: ValidationPoints, error: Error | None = None
) -> float:
    """Return the root mean square error in the function's mean and sd, in its sds, at the worse kind of probe.

    The reference predicts from more rows. Given the likelihood's `error`, it also moves θ to undo that.
    """
    theta = target = centre_of(regression, validation_points)
    rows = regression.rows
    if error is not None and TOLERANCES.spread_nats < error.spread < np.inf:
        ours, theirs = (
            _at_centre(regression, each, validation_points) for each in (solver, _reference(regression, solver)[0])
        )
        points = _coordinates(regression, validation_points.thetas)
        offsets = (points - validation_points.weights @ points) / validation_points.shrunk
        step = (validation_points.weights * (offsets @ (theirs.by_theta - ours.by_theta))) @ offsets  # Newton's
        target = _moved(regression, theta, np.clip(step, -2, 2))
    if solver.width >= rows and target is theta:
        return 0.0
    # A cell holds about half as many rows again as its width.
    wider = _WIDER * solver.width
    exact = rows <= limits.DENSE_ROWS and rows**3 < 2 * PROBES * (1.5 * wider) ** 3
    design = probes(regression)
    terms = range(len(regression.covariance.terms))
    expected = solver.with_counts(solver.neighbors, rows if exact else wider).marginals(target, design, terms)
    return shift_at_probes(
        solver.marginals(theta, design, terms), expected, regression.covariance.variance(theta, design)
    )
