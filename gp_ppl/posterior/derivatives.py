"""The slope of the function along one input.

A slope is the limit of difference quotients. The step is so short that their bias is below a thousandth of the
slope's prior variance even for a Matérn 3/2, and so long that rounding stays smaller still.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced, take_columns
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Pairs
from gp_ppl.native.threads import parallel_map
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, Mixture, mixed_normal
from gp_ppl.posterior.prediction import Predictor, summary_table
from gp_ppl.posterior.requests import Request
from gp_ppl.solvers.base import Moments, Solver, sum_of_squares
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.factorisation import Query
from gp_ppl.solvers.statespace.solver import StateSpaceSolver

_STEP = 3e-4  # of the shortest distance over which a term changes
_DENSE_ROWS = 500  # up to here the dense formula is quick, whatever the solver
_PATHS = 4000  # So many functions give a slope that has no closed form.
_LEAST_PATHS = 64  # Each draw of θ gets at least so many of them.
_PATH_POINTS = 200


def _checked_column(gp: LatentPosterior, column: str | int, component: str | None) -> int:
    inputs = gp.regression.inputs
    if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
        raise InputError(f"derivative is {column!r}. Give the name or position of a column: {', '.join(inputs.names)}.")
    position = inputs.position(column)
    if inputs.columns[position].levels:
        raise InputError(f"Column {inputs.names[position]!r} holds levels, along which there is no slope.")
    factors = [factor for t in gp.terms(component) for factor in gp.regression.covariance.terms[t].factors]
    if rough := [factor for factor in factors if position in factor.columns and factor.smoothness < 1]:
        raise InputError(
            f"The kernel {rough[0].family} is too rough to have a derivative in {inputs.names[position]!r}. Use a "
            "smoother one, such as matern32, matern52, se or integrated_brownian. A kernel of your own that is "
            "smooth says so with smoothness = 1."
        )
    return position


def _shifted(x: Floats, position: int, step: float) -> tuple[Floats, Floats]:
    shift = np.zeros((len(x), 1))
    shift[position] = step / 2
    return x - shift, x + shift


def _difference_variance(part: Covariance, theta: Floats, below: Floats, above: Floats) -> Floats:
    between = part.values(theta, Pairs(below, above, paired=True))
    return part.variance(theta, below) + part.variance(theta, above) - 2 * between


def _step(gp: LatentPosterior, position: int, component: str | None) -> float:
    """Return the step of the difference quotients: a power of two, so that adding it rounds nothing."""
    covariance = gp.regression.covariance
    theta = np.median(gp.thetas, axis=0)
    x = gp.regression.x
    step = 2.0 ** np.floor(np.log2(_STEP * (np.ptp(x[position]) or 1.0)))
    least = 16 * np.spacing(np.abs(x[position]).max())
    x = take_columns(x, evenly_spaced(x.shape[1], 200))
    for part in (covariance.only([t]) for t in gp.terms(component)):
        while step > least:
            below, above = map(covariance.design.at, _shifted(x, position, step))
            if _difference_variance(part, theta, below, above).sum() <= _STEP**2 * part.variance(theta, below).sum():
                break
            step /= 2
    return float(step)


def _unchanged(values: Floats) -> Floats:
    return values


def draw_slopes(
    gp: LatentPosterior,
    x: Floats,
    column: str | int,
    draws: Ints,
    rng: np.random.Generator,
    component: str | None = None,
    response: Callable[[Floats], Floats] = _unchanged,
) -> Floats:
    """Return (draws, points) joint draws of the slope of `response` of the function."""
    position = _checked_column(gp, column, component)
    step = _step(gp, position, component)
    below, above = np.hsplit(response(gp.sample(np.hstack(_shifted(x, position, step)), draws, rng, component)), 2)
    return (above - below) / step


def _dense_variance(solver: Solver, theta: Floats, terms: Sequence[int], designs: list[Floats], step: float) -> Floats:
    """Return the slope's variance by the dense formula. `designs` lie a half and a quarter step to each side."""
    part = solver.covariance.only(terms)
    training = solver.observations.design
    matrix = solver.covariance.values(theta, Pairs(training, training)) + np.diag(solver.row_variance(theta))
    cross = (
        (part.values(theta, Pairs(training, designs[3])) - part.values(theta, Pairs(training, designs[2]))) * 2 / step
    )
    white = linalg.solve_triangular(linalg.cholesky(matrix, lower=True), cross, lower=True)
    # Richardson's rule removes the bias of the order of the step that a kernel with just one derivative has.
    prior = 8 * _difference_variance(part, theta, *designs[2:]) - _difference_variance(part, theta, *designs[:2])
    return np.maximum(prior / step**2 - sum_of_squares(white), 0.0)


def _new_level_slopes(gp: LatentPosterior, slopes: Query, used: Ints, position: int) -> Floats:
    terms = gp.regression.covariance.terms
    varying = [t for t in slopes.terms if any(position in factor.columns for factor in terms[t].factors)]
    return gp.marginals_of(Query(slopes.design, varying), used).variance


def _moments(gp: LatentPosterior, x: Floats, position: int, used: Ints, component: str | None) -> Moments:
    """Return the slope's moments. Where a solver has no formula for the variance, thousands of paths give it."""
    step = _step(gp, position, component)
    terms = gp.terms(component)
    sides = [*_shifted(x, position, step), *_shifted(x, position, step / 2)]
    designs = list(map(gp.regression.covariance.design.at, sides))
    if gp.has_free_draws:
        below, above = (gp.marginals(side, used, component).mean for side in sides[:2])
        slopes = Query((designs[1] - designs[0]) / step, terms)
        # Features are linear in the design, so those of its slope give the variance that new levels add.
        slopes.design[: len(x)] = designs[0][: len(x)]
        return Moments((above - below) / step, _new_level_slopes(gp, slopes, used, position))
    served = gp.solver.serving(gp.thetas, np.hstack(designs[:2]))[-1][1]

    def at(draw: int) -> tuple[Floats, Floats]:
        theta = gp.thetas[draw]
        solver = gp.conditioned(draw, served).at(theta)
        if isinstance(solver, StateSpaceSolver) and (
            exact := solver.slopes(theta, designs[0], designs[1], step, terms)
        ):
            return exact
        mean = np.diff(solver.marginals(theta, np.hstack(designs[:2]), terms).mean.reshape(2, -1), axis=0)[0] / step
        if isinstance(solver, DenseSolver) or gp.regression.rows <= _DENSE_ROWS:
            return mean, _dense_variance(solver, theta, terms, designs, step)
        rng = np.random.default_rng(draw)
        count = max(_PATHS // len(used), _LEAST_PATHS)
        variance = np.empty(len(mean))
        for chunk in chunks(len(mean), _PATH_POINTS):
            paths = solver.draw(
                theta, np.hstack([take_columns(side, chunk) for side in designs[:2]]), terms, rng, count
            )
            below, above = np.hsplit(paths, 2)
            variance[chunk] = np.mean(((above - below) / step - mean[chunk]) ** 2, axis=0)
        return mean, variance

    mean, variance = np.swapaxes(np.array(parallel_map(at, used)), 0, 1)
    below, above = (gp.regression.mean_at(side, gp.thetas[used]) for side in sides[:2])
    return Moments(mean + (above - below) / step, variance)


def slope_table(
    fit: Predictor, request: Request, column: str | int, scale: str, prob: float, draws: int | None, median: bool
) -> pd.DataFrame:
    """Return the table of `Fit.predict` for the slope, per unit of the column, or per day for dates."""
    if request.noise:
        raise InputError("A new observation has no slope, because its noise has none. Drop noise=True.")
    gp, component = fit.with_terms(request.terms, request.gp)
    mixing = fit.draws.subsets.mixing(draws)
    position = _checked_column(gp, column, component)
    if request.link == "identity":
        parts = (take_columns(request.x, chunk) for chunk in chunks(request.x.shape[1], 10 * _PATH_POINTS))

        def mixture(x: Floats) -> Mixture:
            return mixed_normal(
                mixing, lambda some, used: _moments(gp, take_columns(x, some), position, used, component), x.shape[1]
            )

        return summary_table(map(mixture, parts), request.labels, prob, median)
    # Through a link, the slope is a product of two uncertain factors.
    paths = partial(draw_slopes, component=component, response=fit.observation.response(scale))
    rng = np.random.default_rng(0)
    rows = [np.empty((0, 5))]
    chosen = fit.draws.subsets.for_functions(_PATHS, rng) if draws is None else np.resize(mixing.first, _PATHS)
    for chunk in chunks(request.x.shape[1], _PATH_POINTS):
        slopes = paths(gp, take_columns(request.x, chunk), position, chosen, rng)
        quantiles = np.quantile(slopes, [(1 - prob) / 2, (1 + prob) / 2, 0.5], axis=0)
        rows.append(np.column_stack([slopes.mean(axis=0), slopes.std(axis=0), *quantiles]))
    table = pd.DataFrame(np.vstack(rows), request.labels, [*SUMMARY_COLUMNS, "median"])
    return table if median else table.drop(columns="median")
