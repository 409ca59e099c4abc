"""Where to begin: a search for modes with the exact GP on a few hundred rows.

An approximation sized for long lengthscales sees short ones as noise, and then passes its own check.
The pilot search has no such blind spot, because its rows are spaced at every scale.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from gp_ppl.arrays import Floats, Ints, Mask, random_rows
from gp_ppl.errors import InputError
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.modes import Mode, distinct_modes
from gp_ppl.planning.periodogram import candidate_periods
from gp_ppl.policy import PLANNING
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.dense import DenseSolver

_CLUSTERS, _CLUSTER_ROWS = 6, 30
_PERIODS, _FEW_STARTS = 4, 8
_REAL_STEP = 0.3  # of the prior's width, for a hyperparameter that may be negative
_PROBE_FACTORS = (1 / 6, 1 / 2.5, 3.0)


def pilot_rows(x: Floats, grouping: Mask | None = None) -> Ints:
    """Rows from everywhere, and from neighbourhoods of ever smaller size, within the levels of `grouping` columns."""
    n = x.shape[1]
    if n <= PLANNING.pilot_rows:
        return np.arange(n)
    rng = np.random.default_rng(0)
    pool = random_rows(n, 100_000)
    points = x[:, pool] - x[:, pool].mean(axis=1, keepdims=True)
    spread = points.std(axis=1, keepdims=True)
    points /= np.where(spread > 0, spread, 1.0)
    if grouping is not None:
        points[grouping] *= 1e3
    chosen = [rng.choice(len(pool), PLANNING.pilot_rows - _CLUSTERS * _CLUSTER_ROWS, replace=False)]
    for size in np.geomspace(_CLUSTER_ROWS, len(pool) / 4, _CLUSTERS).round().astype(int):
        # The small shift breaks ties on a regular grid the same way in any units.
        centre = points[:, [rng.integers(len(pool))]] + 1e-7
        neighbours = np.sort(np.argpartition(np.sum((points - centre) ** 2, axis=0), size)[:size])
        chosen.append(rng.choice(neighbours, _CLUSTER_ROWS, replace=False))
    return pool[np.unique(np.concatenate(chosen))]


def _periods(regression: Regression) -> dict[int, list[float]]:
    """Candidates for each free period, by slot."""
    rows = random_rows(len(regression.observations), 200_000)
    return {
        slot: candidate_periods(regression.observations.design[column, rows], regression.observations.y[rows], _PERIODS)
        for parameter in regression.covariance.hyperparameters.free
        if parameter.role == "period"
        for slot, column in zip(parameter.slots, parameter.columns, strict=True)
        if slot in regression.prior.slots
    }


def _locations(regression: Regression) -> list[int]:
    """The slots of free places along an input, such as changepoints. Each has many modes."""
    located = np.intersect1d(regression.covariance.hyperparameters.slots_of("location"), regression.prior.slots)
    return [int(slot) for slot in located if any(slot in factor.slots for factor in regression.covariance.factors)]


def step_sizes(regression: Regression, theta: Floats) -> Floats:
    """A fair first step in each element of z. A period must not slip by more than part of a cycle."""
    steps = np.ones(len(theta))
    for parameter in regression.covariance.hyperparameters.free:
        if parameter.role == "period":
            half_ranges = regression.covariance.design.half_ranges[list(parameter.columns)]
            steps[parameter.slots] = np.minimum(0.05 * theta[parameter.slots] / np.maximum(half_ranges, 1e-300), 0.1)
    stretch = regression.prior.evaluate(regression.prior.unconstrain(theta)).stretch
    logged = regression.covariance.hyperparameters.logged()[regression.prior.slots]
    return np.where(logged, np.minimum(steps[regression.prior.slots] / stretch, 1.0), _REAL_STEP)


def start_at(regression: Regression, theta: Floats) -> Mode:
    return Mode(regression.prior.unconstrain(theta), np.diag(step_sizes(regression, theta)))


def probes_around(regression: Regression, mode: Mode) -> list[Mode]:
    """Starts with one term's lengthscales much shorter or longer. Smooth kernels often have several modes."""
    theta, probes = regression.prior.thetas(mode.z[None])[0], []
    scales = [parameter for parameter in regression.covariance.hyperparameters.free if parameter.role == "lengthscale"]
    for parameter in scales:
        for factor in _PROBE_FACTORS:
            moved = theta.copy()
            moved[parameter.slots] *= factor
            probes.append(start_at(regression, moved))
        if len(scales) > 1 and parameter.columns:  # and as the trend
            moved = theta.copy()
            moved[parameter.slots] = np.maximum(
                regression.covariance.design.half_ranges[list(parameter.columns)], theta[parameter.slots]
            )
            probes.append(start_at(regression, moved))
    return probes


def _guesses(regression: Regression, count: int, seed: int, periods: dict[int, list[float]]) -> Floats:
    """Rows of θ whose lengthscales cover all scales, each term on its own, inside what the priors allow."""
    covariance, hyperparameters = regression.covariance, regression.covariance.hyperparameters
    prior = JointPrior(hyperparameters)
    least, typical, large, most = prior.quantiles(np.array([0.002, 0.5, 0.9, 0.998]))
    thetas = np.tile(typical, (count, 1))
    spread = float(np.std(regression.observations.y)) or 1.0
    scales = [p for p in hyperparameters.free if p.role == "lengthscale"]
    levels = qmc.LatinHypercube(len(scales), scramble=False, rng=seed).random(count) if scales else np.empty((count, 0))
    for parameter, level in zip(scales, levels.T, strict=True):
        if not parameter.columns:  # it is not in the units of any input
            slots = parameter.slots
            thetas[:, slots] = most[slots] * (least[slots] / most[slots]) ** level[:, None]
            continue
        spans = 2 * covariance.design.half_ranges[list(parameter.columns)]
        finest = min(max(regression.rows ** (-1 / len(spans)), 1e-3), 0.2)
        thetas[:, parameter.slots] = spans * finest ** level[:, None]
    sizes = np.sqrt(covariance.table.sizes * len(covariance.components()))
    thetas[:, covariance.table.terms[:, 0]] = spread / np.where(sizes > 0, sizes, 1.0)
    thetas[:, hyperparameters.slots_of("smoothness")] = 1.0
    if (mean := regression.mean_term) is not None:
        thetas[:, mean.slots] = np.resize(mean.starts, (count, len(mean.slots)))
    thetas[:, -1] = spread * np.resize([0.1, 0.3, 0.03], count)
    # Sds within a factor would otherwise start so small that the search falls into explaining all as noise.
    sds = np.setdiff1d(hyperparameters.slots_of("amplitude"), covariance.table.terms[:, 0])
    thetas[:, sds] = large[sds]
    thetas = np.clip(thetas, least, most)
    for order, slot in enumerate(_locations(regression)):
        thetas[:, slot] = prior.quantiles((np.random.default_rng(order).permutation(count) + 0.5) / count)[:, slot]
    for order, (slot, candidates) in enumerate(periods.items()):
        allowed = [period for period in candidates if least[slot] <= period <= most[slot] * 1.5]
        narrow = most[slot] < 10 * least[slot]
        options = [*allowed, typical[slot]] if narrow or not allowed else allowed
        turns = np.arange(count)
        thetas[:, slot] = np.array(options)[(turns + order * (1 + turns // len(options))) % len(options)]
    return thetas


def pilot_modes(
    regression: Regression,
    restarts: int | None = None,
    seed: int = 0,
    within: float = PLANNING.negligible_nats,
    one_of_many: bool = False,
) -> list[Mode]:
    """Candidates for the modes of the whole posterior, the likeliest first. `one_of_many` searches repay compiling."""
    if not len(regression.prior):
        return [Mode(np.empty(0), np.empty((0, 0)))]
    periods = _periods(regression)
    scales = sum(p.role == "lengthscale" for p in regression.covariance.hyperparameters.free)
    count = restarts or min(
        max(4, 4 * scales) + 2 * _PERIODS * len(periods) + 6 * len(_locations(regression)), PLANNING.most_pilot_starts
    )
    guesses = _guesses(regression, count, seed, periods)
    rows = pilot_rows(regression.x, np.array([bool(column.levels) for column in regression.inputs.columns]))
    # Compiling pays only where the dense solver may serve the fit itself, or where there are many starts.
    compiles = None if len(rows) == regression.rows else not is_markov(regression) or count > _FEW_STARTS
    density = regression.density(
        DenseSolver(regression.covariance, regression.observations.subset(rows), compiles, mixed=one_of_many),
    )
    modes = distinct_modes(regression, density, [start_at(regression, theta) for theta in guesses], within=within)
    if not modes:
        raise InputError(
            "The likelihood cannot be computed at any starting point. Check that fixed values and priors are in "
            "the units of X and y, and allow some noise."
        )
    if len(rows) == regression.rows:
        return modes
    return [
        *modes[: restarts or PLANNING.most_pilot_modes],
        *_with_best_periods(regression, modes, guesses[0], list(periods)),
    ]


def _with_best_periods(regression: Regression, modes: Sequence[Mode], guess: Floats, slots: list[int]) -> list[Mode]:
    """A weak cycle may show in the periodogram of all rows, and not in the pilot's."""
    thetas = regression.prior.thetas(np.array([mode.z for mode in modes[: PLANNING.most_pilot_modes]]))
    if any(np.allclose(np.sort(theta[slots]), np.sort(guess[slots]), rtol=0.01) for theta in thetas):
        return []
    thetas[0, slots] = guess[slots]
    smoothness = regression.covariance.hyperparameters.slots_of("smoothness")
    thetas[0, smoothness] = guess[smoothness]
    return [start_at(regression, thetas[0])]
