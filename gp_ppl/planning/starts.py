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
from gp_ppl.priors.hyperparameter import Hyperparameter
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.dense import DenseSolver

# The pilot's rows come from a random pool. Some are spread over all of it, and the rest form clusters.
_POOL_ROWS = 100_000
_CLUSTERS = 6
_CLUSTER_ROWS = 30
_LEVEL_GAP_SDS = 1e3  # Levels are put this far apart, so that a cluster stays within one.

_PERIODOGRAM_ROWS = 200_000
_PERIODS = 4  # So many peaks of the periodogram are candidates for a period.
_SAME_PERIOD = 0.01  # Periods within this share of each other lead to one mode.
_NARROW_PRIOR = 10.0  # A prior that spans less than this ratio has a median that is worth trying as the period.

_STARTS_PER_LENGTHSCALE = 4
_STARTS_PER_PERIOD = 2 * _PERIODS
_STARTS_PER_LOCATION = 6
_FEW_STARTS = 8  # More starts than this repay compiling the dense solver.
_PRIOR_TAIL = 0.002  # Starts stay inside these quantiles of the prior.
_FINEST_SHARES = (1e-3, 0.2)  # The shortest lengthscale tried is the rows' spacing, within these shares of the span.
_NOISE_SHARES = (0.1, 0.3, 0.03)  # Starts take these shares of y's sd in turn.
_PROBE_FACTORS = (1 / 6, 1 / 2.5, 3.0)

_REAL_STEP = 0.3  # A hyperparameter that may be negative first steps by this share of its prior's width.
_PHASE_STEP = 0.05  # A period's first step shifts the ends of the data by this share of a cycle,
_LARGEST_PERIOD_STEP = 0.1  # and changes the period by no more than this share.


def pilot_rows(x: Floats, grouping: Mask | None = None) -> Ints:
    """Choose rows from everywhere and from ever smaller neighbourhoods, within the levels of `grouping` columns."""
    n = x.shape[1]
    if n <= PLANNING.pilot_rows:
        return np.arange(n)
    rng = np.random.default_rng(0)
    pool = random_rows(n, _POOL_ROWS)
    points = x[:, pool] - x[:, pool].mean(axis=1, keepdims=True)
    spread = points.std(axis=1, keepdims=True)
    points /= np.where(spread > 0, spread, 1.0)
    if grouping is not None:
        points[grouping] *= _LEVEL_GAP_SDS
    chosen = [rng.choice(len(pool), PLANNING.pilot_rows - _CLUSTERS * _CLUSTER_ROWS, replace=False)]
    for size in np.geomspace(_CLUSTER_ROWS, len(pool) / 4, _CLUSTERS).round().astype(int):
        # The small shift breaks ties on a regular grid the same way in any units.
        centre = points[:, [rng.integers(len(pool))]] + 1e-7
        neighbours = np.sort(np.argpartition(np.sum((points - centre) ** 2, axis=0), size)[:size])
        chosen.append(rng.choice(neighbours, _CLUSTER_ROWS, replace=False))
    return pool[np.unique(np.concatenate(chosen))]


def _periods(regression: Regression) -> dict[int, list[float]]:
    """Return candidates for each free period, by slot."""
    rows = random_rows(len(regression.observations), _PERIODOGRAM_ROWS)
    return {
        slot: candidate_periods(regression.observations.design[column, rows], regression.observations.y[rows], _PERIODS)
        for parameter in regression.covariance.hyperparameters.free
        if parameter.role == "period"
        for slot, column in zip(parameter.slots, parameter.columns, strict=True)
        if slot in regression.prior.slots
    }


def _locations(regression: Regression) -> list[int]:
    """Return the slots of free places along an input, such as changepoints. Each has many modes."""
    located = np.intersect1d(regression.covariance.hyperparameters.slots_of("location"), regression.prior.slots)
    return [int(slot) for slot in located if any(slot in factor.slots for factor in regression.covariance.factors)]


def step_sizes(regression: Regression, theta: Floats) -> Floats:
    """Return a fair first step in each element of z. A period must not slip by more than part of a cycle."""
    steps = np.ones(len(theta))
    for parameter in regression.covariance.hyperparameters.free:
        if parameter.role == "period":
            half_ranges = regression.covariance.design.half_ranges[list(parameter.columns)]
            phase_steps = _PHASE_STEP * theta[parameter.slots] / np.maximum(half_ranges, 1e-300)
            steps[parameter.slots] = np.minimum(phase_steps, _LARGEST_PERIOD_STEP)
    stretch = regression.prior.evaluate(regression.prior.unconstrain(theta)).stretch
    logged = regression.covariance.hyperparameters.logged()[regression.prior.slots]
    return np.where(logged, np.minimum(steps[regression.prior.slots] / stretch, 1.0), _REAL_STEP)


def start_at(regression: Regression, theta: Floats) -> Mode:
    return Mode(regression.prior.unconstrain(theta), np.diag(step_sizes(regression, theta)))


def _free_lengthscales(regression: Regression) -> list[Hyperparameter]:
    return [parameter for parameter in regression.covariance.hyperparameters.free if parameter.role == "lengthscale"]


def probes_around(regression: Regression, mode: Mode) -> list[Mode]:
    """Return starts with one term's lengthscales much shorter or longer. Smooth kernels often have several modes."""
    theta = regression.prior.thetas(mode.z[None])[0]
    lengthscales = _free_lengthscales(regression)
    probes = []
    for parameter in lengthscales:
        options = [factor * theta[parameter.slots] for factor in _PROBE_FACTORS]
        if len(lengthscales) > 1 and parameter.columns:
            # One of several terms may also play the trend.
            half_ranges = regression.covariance.design.half_ranges[list(parameter.columns)]
            options.append(np.maximum(half_ranges, theta[parameter.slots]))
        for option in options:
            moved = theta.copy()
            moved[parameter.slots] = option
            probes.append(start_at(regression, moved))
    return probes


def _guesses(regression: Regression, count: int, seed: int, periods: dict[int, list[float]]) -> Floats:
    """Return `count` rows of θ whose lengthscales cover all scales, term by term, inside what the priors allow."""
    covariance = regression.covariance
    hyperparameters = covariance.hyperparameters
    prior = JointPrior(hyperparameters)
    least, typical, large, most = prior.quantiles(np.array([_PRIOR_TAIL, 0.5, 0.9, 1 - _PRIOR_TAIL]))
    thetas = np.tile(typical, (count, 1))
    _spread_lengthscales(regression, thetas, least, most, seed)

    # The components share the variance of y equally.
    y_sd = float(np.std(regression.observations.y)) or 1.0
    amplitudes = covariance.table.terms[:, 0]
    sizes = np.sqrt(covariance.table.sizes * len(covariance.components()))
    thetas[:, amplitudes] = y_sd / np.where(sizes > 0, sizes, 1.0)
    thetas[:, hyperparameters.slots_of("smoothness")] = 1.0
    if (mean := regression.mean_term) is not None:
        thetas[:, mean.slots] = np.resize(mean.starts, (count, len(mean.slots)))
    thetas[:, -1] = y_sd * np.resize(_NOISE_SHARES, count)
    # Sds within a factor would otherwise start so small that the search falls into explaining all as noise.
    inner_sds = np.setdiff1d(hyperparameters.slots_of("amplitude"), amplitudes)
    thetas[:, inner_sds] = large[inner_sds]
    thetas = np.clip(thetas, least, most)

    for order, slot in enumerate(_locations(regression)):
        levels = (np.random.default_rng(order).permutation(count) + 0.5) / count
        thetas[:, slot] = prior.quantiles(levels)[:, slot]
    starts = np.arange(count)
    for order, (slot, candidates) in enumerate(periods.items()):
        options = [period for period in candidates if least[slot] <= period <= most[slot] * 1.5]
        if not options or most[slot] < _NARROW_PRIOR * least[slot]:
            options.append(typical[slot])
        # Each period cycles through its options at another offset, so that the starts try different pairs.
        offsets = order * (1 + starts // len(options))
        thetas[:, slot] = np.array(options)[(starts + offsets) % len(options)]
    return thetas


def _spread_lengthscales(regression: Regression, thetas: Floats, least: Floats, most: Floats, seed: int) -> None:
    """Fill the lengthscales of `thetas` with a Latin hypercube in logs, from the inputs' span to the rows' spacing."""
    lengthscales = _free_lengthscales(regression)
    if not lengthscales:
        return
    levels = qmc.LatinHypercube(len(lengthscales), scramble=False, rng=seed).random(len(thetas))
    for parameter, level in zip(lengthscales, levels.T, strict=True):
        slots = parameter.slots
        if parameter.columns:
            spans = 2 * regression.covariance.design.half_ranges[list(parameter.columns)]
            finest = np.clip(regression.rows ** (-1 / len(spans)), *_FINEST_SHARES)
            thetas[:, slots] = spans * finest ** level[:, None]
        else:
            # It is not in the units of any input, so its prior sets the range.
            thetas[:, slots] = most[slots] * (least[slots] / most[slots]) ** level[:, None]


def _start_count(regression: Regression, periods: int) -> int:
    count = _STARTS_PER_LENGTHSCALE * max(len(_free_lengthscales(regression)), 1)
    count += _STARTS_PER_PERIOD * periods + _STARTS_PER_LOCATION * len(_locations(regression))
    return min(count, PLANNING.most_pilot_starts)


def pilot_modes(
    regression: Regression,
    restarts: int | None = None,
    seed: int = 0,
    within: float = PLANNING.negligible_nats,
    one_of_many: bool = False,
) -> list[Mode]:
    """Return candidates for the modes of the whole posterior, the likeliest first.

    A search that is `one_of_many`, with different kernels, always repays compiling the dense solver.
    """
    if not len(regression.prior):
        return [Mode(np.empty(0), np.empty((0, 0)))]
    periods = _periods(regression)
    count = restarts or _start_count(regression, len(periods))
    guesses = _guesses(regression, count, seed, periods)
    rows = pilot_rows(regression.x, np.array([bool(column.levels) for column in regression.inputs.columns]))
    # Compiling pays only where the dense solver may serve the fit itself, or where there are many starts.
    compiles = None if len(rows) == regression.rows else not is_markov(regression) or count > _FEW_STARTS
    solver = DenseSolver(regression.covariance, regression.observations.subset(rows), compiles, mixed=one_of_many)
    starts = [start_at(regression, theta) for theta in guesses]
    modes = distinct_modes(regression, regression.density(solver), starts, within=within)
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
    """Return a start at the periodogram's best periods, if no mode has them. The pilot may miss a weak cycle."""
    thetas = regression.prior.thetas(np.array([mode.z for mode in modes[: PLANNING.most_pilot_modes]]))
    if any(np.allclose(np.sort(theta[slots]), np.sort(guess[slots]), rtol=_SAME_PERIOD) for theta in thetas):
        return []
    thetas[0, slots] = guess[slots]
    smoothness = regression.covariance.hyperparameters.slots_of("smoothness")
    thetas[0, smoothness] = guess[smoothness]
    return [start_at(regression, thetas[0])]
