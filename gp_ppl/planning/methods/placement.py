"""Where inducing points go. Each function returns (columns, count) points."""

from collections.abc import Callable

import numpy as np
from scipy.cluster.vq import kmeans

from gp_ppl.arrays import Floats, random_rows, take_columns
from gp_ppl.kernels.gram import embed, fill_gram
from gp_ppl.kernels.table import jitter
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.optimise import maximise
from gp_ppl.planning.modes import Mode
from gp_ppl.solvers.inducing.solver import VFE, InducingSolver, inducing_cost

_CANDIDATES = 10_000
_RANDOM_SUBSETS = 10
_OPTIMISER_BUDGET = 12e6  # microseconds of estimated cost


def vfe_solver(regression: Regression, x: Floats) -> InducingSolver:
    return InducingSolver(regression.covariance, regression.observations, x, VFE)


def _candidates(regression: Regression) -> Floats:
    return take_columns(regression.x, random_rows(len(regression.observations), _CANDIDATES))


def greedy(regression: Regression, theta: Floats, count: int, first: Floats | None = None) -> Floats:
    """Add to the points `first` each row that the others explain least, by a pivoted Cholesky factorisation.

    Fewer than `count` come back once every row is explained.
    """
    covariance = regression.covariance
    kept = 0 if first is None else first.shape[1]
    x = _candidates(regression) if first is None else np.hstack([first, _candidates(regression)])
    design = covariance.design.at(x)
    points = embed(covariance.table, theta, design)
    residual = covariance.variance(theta, design)
    floor = jitter(covariance.table, theta)
    factor = np.zeros((min(count, x.shape[1]), x.shape[1]))
    chosen = []
    for step, row in enumerate(factor):
        # Rounding must not decide between rows that tie, as all do at first.
        pivot = step if step < kept else int(np.argmax(residual >= residual.max() * (1 - 1e-9)))
        if step >= max(kept, 1) and residual[pivot] <= floor:
            break
        fill_gram(covariance.table, theta, take_columns(points, slice(pivot, pivot + 1)), points, row[None], False)
        row -= factor[:step, pivot] @ factor[:step]
        row /= np.sqrt(max(row[pivot], 0.0) + floor)
        residual -= row**2
        chosen.append(pivot)
    return take_columns(x, np.array(chosen))


def _distinct_rows(regression: Regression) -> Floats:
    return np.unique(_candidates(regression), axis=1)


def k_means(regression: Regression, theta: Floats, count: int) -> Floats:
    x = _distinct_rows(regression)
    if count >= x.shape[1]:
        return np.ascontiguousarray(x)
    scale = input_scales(regression, theta)
    points = (x / scale).T
    centres = points[np.random.default_rng(0).choice(len(points), count, replace=False)]
    # Unlike `kmeans2`, this drops a cluster that empties, and does not warn of it.
    centres = kmeans(points, centres)[0]
    return np.ascontiguousarray(centres.T * scale)


def best_random(regression: Regression, theta: Floats, count: int) -> Floats:
    x = _distinct_rows(regression)
    rng = np.random.default_rng(0)
    subsets = [
        take_columns(x, rng.choice(x.shape[1], min(count, x.shape[1]), replace=False)) for _ in range(_RANDOM_SUBSETS)
    ]
    return subsets[int(np.argmax(parallel_map(lambda points: vfe_solver(regression, points).value(theta), subsets)))]


def input_scales(regression: Regression, theta: Floats) -> Floats:
    """Return each input's shortest lengthscale, but at most a few times its range, with shape (columns, 1)."""
    half_ranges = regression.covariance.design.half_ranges
    scales = 4 * np.where(half_ranges > 0, half_ranges, 1.0)
    for factor in (
        factor
        for term in regression.covariance.terms
        for factor in term.factors
        if factor.lengthscales and not factor.periods
    ):
        np.minimum.at(
            scales,
            list(factor.columns),
            theta[list(factor.lengthscales)].min()
            if factor.rows != factor.columns
            else theta[list(factor.lengthscales)],
        )
    return scales[:, None]


def optimised(regression: Regression, mode: Mode, x: Floats) -> tuple[Floats, Floats]:
    """Move the points together with the hyperparameters to maximise the VFE bound, which cannot overfit them.

    Returns the points and z.
    """
    prior = regression.prior
    size = len(mode.z)
    scale = 0.1 * input_scales(regression, prior.thetas(mode.z[None])[0])

    def objective(u: Floats) -> tuple[float, Floats]:
        theta, log_prior, by_z, stretch = prior.evaluate(mode.z + mode.root @ u[:size])
        if not (np.isfinite(log_prior) and np.isfinite(theta).all()):
            return -np.inf, u
        solver = vfe_solver(regression, x + scale * u[size:].reshape(x.shape))
        value, gradient, by_x = solver.value_and_gradients(theta)
        by_z += gradient[prior.slots] * stretch
        return value + log_prior, np.concatenate([by_z @ mode.root, (scale * by_x).ravel()])

    steps = int(np.clip(_OPTIMISER_BUDGET / inducing_cost(regression.rows, x.shape[1]), 20, 1000))
    u = maximise(objective, np.zeros(size + x.size), np.ones(size + x.size), steps, 1e-4)[0]
    return x + scale * u[size:].reshape(x.shape), mode.z + mode.root @ u[:size]


SELECTIONS: dict[str, Callable[[Regression, Floats, int], Floats]] = {
    "optimize": greedy,
    "greedy": greedy,
    "kmeans": k_means,
    "random": best_random,
}
