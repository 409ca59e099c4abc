"""Choose the likelihood of a series, weigh its scales, and sample their models."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.api.fit import Fit
from gp_ppl.api.model import Model, fit_of, inference_of
from gp_ppl.arrays import Floats, Ints, evenly_spaced, take_columns
from gp_ppl.forecasting.average import FOURTH_ROOT, Average, Scale, mixed
from gp_ppl.forecasting.screening import ScreenedSample, held_at_fit
from gp_ppl.inference import nuts
from gp_ppl.inference.base import PLANNING
from gp_ppl.inference.importance import WeightedSample, log_posteriors, sample_near
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.modes import Mode, climb, with_curvature
from gp_ppl.planning.starts import start_at
from gp_ppl.planning.validation_points import ValidationPoints, guessed_points, points_around, points_at_draws
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import NormalMixture, Outcomes
from gp_ppl.posterior.transformed import Transformed
from gp_ppl.priors.joint import typical_theta
from gp_ppl.progress import stage
from gp_ppl.solvers.base import Moments, Solver
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.statespace import lanes
from gp_ppl.solvers.statespace.solver import StateSpaceSolver

CLIMB_GRADIENT = 0.05
_SMALL_COUNT = 20  # With a median above this, whole numbers are as good as measurements.
_LUMPY_ZEROS = 0.24  # Demand counts as intermittent from this share of zeros (Syntetos, Boylan and Croston 2005).
_SMALL_LUMP = 5  # Up to this median of the other counts, a negative binomial reaches both them and zero.
# A line on logs is exponential growth, which is costly where it is wrong, and the fourth root fits nearly as well
# wherever growth is not plainly exponential. So the log has to lead by so many nats, and so many more for each row.
_LOG_NATS = 2.0
_LOG_NATS_A_ROW = 0.1
_WEIGHED_ROWS = 1000  # The latest so many rows weigh the scales.
_COMPARED_STEPS = 50  # The scales' forecasts are compared at so many times,
_COMPARED_LEVELS = (0.025, 0.5, 0.975)  # and at these quantiles.
_SHARPER = 2.0  # The first harmonics are sized for a season this much sharper than the prior expects.
_CLIMB_AGAIN = 1.2  # A filter that costs this much more than the last has a mode of its own.
_DRAWS = 500  # With this many a chain NUTS passes the checks, and gives more than a forecast mixes.
_REASON = "Every term of the forecast has a state-space form, or is a sum of few functions."


class _Candidate(NamedTuple):
    """A model at its mode, given the latest rows."""

    model: Model
    solver: Solver
    mode: Mode
    log_evidence: float  # It is Laplace's, in the units of y.


def _is_lumpy(y: Floats, cycles: Iterable[int]) -> bool:
    """Return whether sizeable amounts come between zeros that no season explains, as it would a closing day."""
    is_zero = y == 0
    if y.min() < 0 or is_zero.mean() < _LUMPY_ZEROS:
        return False
    if np.all(y == np.round(y)) and np.median(y[~is_zero]) <= _SMALL_LUMP:
        return False
    by_chance = 2 * is_zero.mean() * (1 - is_zero.mean())
    surprises = [np.mean(is_zero[steps:] != is_zero[:-steps]) for steps in cycles if 0 < steps < len(y)]
    return bool(is_zero.mean() > 0.5 or min(surprises, default=1.0) > by_chance / 4)


def likelihood_for(
    y: Floats, cycles: Iterable[int], given: LikelihoodFamily | str, transform: Scale
) -> LikelihoodFamily:
    """Return the likelihood for values in order of time, whose seasons last `cycles` steps."""
    if given != "auto":
        return as_likelihood(given)
    if transform == "auto" and _is_lumpy(y, cycles):
        return as_likelihood("tweedie")
    counts = y.min() >= 0 and np.all(y == np.round(y)) and np.median(y) <= _SMALL_COUNT
    return as_likelihood("negative_binomial" if counts and transform == "auto" else "normal")


def likelihood_doubts(y: Floats, cycles: Iterable[int], likelihood: LikelihoodFamily) -> list[str]:
    """Return a note if lumpy demand was given a likelihood that can only reach its zeros by a very long tail."""
    if likelihood.keyword not in ("poisson", "negative_binomial") or not _is_lumpy(y, cycles):
        return []
    return [
        f"The series is lumpy, with sizeable amounts between zeros, so a {likelihood.keyword} likelihood can give "
        'means and totals that are several times too large. Use likelihood="tweedie".'
    ]


def _log_odds(y: Floats) -> dict[Scale, float]:
    """Return the scales that suit these values, each with its log prior odds."""
    if y.min() > 0:
        log_odds = -_LOG_NATS - _LOG_NATS_A_ROW * min(len(y), _WEIGHED_ROWS)
        return {None: 0.0, "sqrt": 0.0, FOURTH_ROOT: 0.0, "log": log_odds}
    return {None: 0.0, "sqrt": 0.0} if y.min() == 0 else {None: 0.0}


def _regression(model: Model) -> Regression:
    return inference_of(model).specification.regression()


def _plan_around(regression: Regression, solver: Solver, mode: Mode) -> Plan:
    """Return the filter on all rows, with the harmonics that the posterior under `solver` calls for."""
    validation_points = points_around(regression, Density(regression.prior, solver), [mode])
    return StateSpace().sketch(regression, validation_points, np.inf)


def _summit(regression: Regression, solver: Solver, start: Mode) -> Mode:
    density = Density(regression.prior, solver)
    return with_curvature(density, climb(density, start, CLIMB_GRADIENT))


def _latest(regression: Regression) -> Ints:
    return np.sort(np.argsort(regression.x[0], kind="stable")[-_WEIGHED_ROWS:])


def _typical(regression: Regression) -> Mode:
    return start_at(regression, typical_theta(regression.covariance.hyperparameters))


def _candidate(model: Model, neighbour: _Candidate | None) -> _Candidate:
    """Climb to the mode, which lies about as far from the prior's median as a `neighbour`'s on another scale."""
    regression = _regression(model)
    rows = _latest(regression)
    observations = regression.observations.subset(rows)
    start = _typical(regression)
    if is_markov(regression):
        plan = StateSpace().sketch(regression, guessed_points(regression, [start], _SHARPER), np.inf)
        solver = plan.solver.on(observations)
    else:
        solver = DenseSolver(regression.covariance, observations)
    if neighbour is not None:
        start = Mode(start.z + neighbour.mode.z - _typical(_regression(neighbour.model)).z, neighbour.mode.root)
    mode = _summit(regression, solver, start)
    return _Candidate(model, solver, mode, inference_of(model).laplace_evidence(mode, rows))


def _forecast_at_mode(candidate: _Candidate, x: Floats) -> Outcomes:
    regression = _regression(candidate.model)
    covariance = regression.covariance
    theta = regression.prior.theta(candidate.mode.z)
    mean, variance = candidate.solver.marginals(theta, covariance.design.at(x), range(len(covariance.terms)))
    variance = variance + candidate.solver.noise_variance(theta)
    modelled = NormalMixture(Moments((mean + regression.mean(x))[None], variance[None]))
    transform = inference_of(candidate.model).specification.observation.transform
    return modelled if transform is None else Transformed(modelled, transform)


def scales_needed(forecasts: Sequence[Outcomes], weights: Floats) -> int:
    """Return how many of the heaviest scales give the quantiles of the average of all, to within the tolerance.

    Each costs a fit, and where a series varies little beside its level they all forecast the same.
    """
    whole = mixed(forecasts, weights)
    quantiles = [whole.quantile(level) for level in _COMPARED_LEVELS]
    probabilities = np.array([[forecast.cdf(values) for values in quantiles] for forecast in forecasts])
    shares = weights[:, None, None]
    running = np.cumsum(shares * probabilities, axis=0) / np.cumsum(shares, axis=0)
    scores = special.ndtri(np.clip(running, 1e-9, 1 - 1e-9))
    return 1 + int(np.argmax(np.abs(scores - scores[-1]).max(axis=(1, 2)) <= TOLERANCES.prediction_sds))


def _weights(candidates: dict[Scale, _Candidate], log_odds: dict[Scale, float], x: Floats) -> dict[Scale, float]:
    """Return the posterior probabilities of the scales that matter to a forecast at x, the heaviest first."""
    logs = {scale: log_odds[scale] + candidate.log_evidence for scale, candidate in candidates.items()}
    scales = sorted(logs, key=lambda scale: -logs[scale])
    if len(scales) > 1:
        x = take_columns(x, evenly_spaced(x.shape[1], _COMPARED_STEPS))
        forecasts = [_forecast_at_mode(candidates[scale], x) for scale in scales]
        scales = scales[: scales_needed(forecasts, special.softmax([logs[scale] for scale in scales]))]
    return dict(zip(scales, special.softmax([logs[scale] for scale in scales]).tolist(), strict=True))


def _new_sample(regression: Regression, solver: Solver, mode: Mode) -> Callable[..., WeightedSample]:
    """Screen the points where the filter has too many columns to take them side by side."""
    if not isinstance(solver, StateSpaceSolver) or len(solver.basis) <= lanes.MOST_FEATURES:
        return WeightedSample
    rough = held_at_fit(solver, regression.prior.theta(mode.z))
    return partial(ScreenedSample, partial(log_posteriors, regression.prior, rough))


def _by_importance(candidate: _Candidate, seed: int) -> Draws | None:
    """Return draws under the Kalman filter, or None if they or the number of harmonics fail their checks."""
    model, solver, mode, _ = candidate
    regression = _regression(model)
    method = StateSpace()
    plan = _plan_around(regression, solver, mode)
    # More rows or more harmonics move the mode, which may then call for more harmonics still.
    while plan.solver.cost > _CLIMB_AGAIN * solver.cost:
        solver = plan.solver
        mode = _summit(regression, solver, mode)
        plan = _plan_around(regression, solver, mode)
    approximation = method.describe(
        regression, plan, ValidationPoints.of(regression.prior.theta(mode.z)[None], mode), _REASON
    )
    new_sample = _new_sample(regression, plan.solver, mode)
    draws = sample_near(inference_of(model).specification, plan.solver, approximation, mode, seed, new_sample)
    if draws is None:
        return None
    error = method.measure(regression, plan, points_at_draws(draws.flat(0), regression.prior.slots, mode))
    measured = replace(draws.approximations[0], error_sd=error.spread, error_mean=error.mean, reference=error.reference)
    return replace(draws, approximations=[measured]) if error.excess <= 1 else None


def _sampled(model: Model, seed: int, progress: bool) -> Fit:
    draws = inference_of(model).sample(nuts.Settings(_DRAWS, progress=progress), seed)
    if draws.run.incomplete:
        raise KeyboardInterrupt
    return fit_of(model, draws)


def _fit(candidate: _Candidate, seed: int, progress: bool) -> Fit:
    model = candidate.model
    if not is_markov(_regression(model)):
        return _sampled(model, seed, progress)
    with single_blas_thread(), stage("Sampling", progress):
        draws = _by_importance(candidate, seed)
    # Any later sampling of the model takes the filter too, which beats a dense season in Python.
    model = Model(inference_of(model).specification, StateSpace())
    return _sampled(model, seed, progress) if draws is None else fit_of(model, draws)


def fitted(
    model_on: Callable[[Scale], Model],
    y: Floats,
    x: Floats,
    transform: Scale,
    is_normal: bool,
    seed: int,
    progress: bool,
) -> Average:
    """Return the fit on the scale that is given, or else those that matter to a forecast at x."""
    if not is_normal:
        scale = None if transform == "auto" else transform
        return Average({scale: _sampled(model_on(scale), seed, progress)}, {scale: 1.0})
    log_odds = _log_odds(y) if transform == "auto" else {transform: 0.0}
    candidates: dict[Scale, _Candidate] = {}
    with single_blas_thread(), stage(PLANNING, progress):
        for scale in log_odds:
            candidates[scale] = _candidate(model_on(scale), next(reversed(candidates.values()), None))
        weights = _weights(candidates, log_odds, x)
    return Average({scale: _fit(candidates[scale], seed, progress) for scale in weights}, weights)
