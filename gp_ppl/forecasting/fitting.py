"""Choose the scale and the likelihood of a series, and sample its model."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gp_ppl.api.model import Model, inference_of
from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference import nuts
from gp_ppl.inference.importance import sample_near
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.planning.modes import Cloud, Mode, climb, posterior_cloud, rough_cloud, with_curvature
from gp_ppl.planning.starts import start_at
from gp_ppl.posterior.draws import Draws
from gp_ppl.priors.joint import typical_theta
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.dense import DenseSolver

Scale = str | float | None
CLIMB_GRADIENT = 0.05
_SMALL_COUNT = 20  # With a median above this, whole numbers are as good as measurements.
_LUMPY_ZEROS = 0.24  # Demand counts as intermittent from this share of zeros (Syntetos, Boylan and Croston 2005).
_SMALL_LUMP = 5  # Up to this median of the other counts, a negative binomial reaches both them and zero.
# A line on logs is exponential growth, which is costly where it is wrong, and the fourth root fits nearly as well
# wherever growth is not plainly exponential. So the log has to lead by so many nats, and so many more for each row.
_LOG_NATS = 2.0
_LOG_NATS_A_ROW = 0.1
_WEIGHED_ROWS = 1000  # The latest so many rows decide the scale.
_SHARPER = 2.0  # Harmonics are sized for a season this much sharper than the last estimate.
_DRAWS = 500  # With this many a chain NUTS passes the checks, and gives more than a forecast mixes.
_REASON = "Every term of the forecast has a state-space form, or is a sum of few functions."


class _Candidate(NamedTuple):
    log_evidence: float
    model: Model
    mode: Mode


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


def _log_odds(y: Floats) -> dict[Scale, float]:
    """Return the scales that suit these values, each with its log prior odds."""
    if y.min() > 0:
        return {None: 0.0, "sqrt": 0.0, 0.25: 0.0, "log": -_LOG_NATS - _LOG_NATS_A_ROW * min(len(y), _WEIGHED_ROWS)}
    return {None: 0.0, "sqrt": 0.0} if y.min() == 0 else {None: 0.0}


def _regression(model: Model) -> Regression:
    return inference_of(model).specification.regression()


def _plan_around(regression: Regression, mode: Mode) -> Plan:
    is_guess = mode.value == -np.inf
    return StateSpace().sketch(regression, rough_cloud(regression, [mode], _SHARPER ** (1 + is_guess)), np.inf)


def _summit(regression: Regression, solver: Solver, start: Mode) -> Mode:
    density = Density(regression.prior, solver)
    return with_curvature(density, climb(density, start, CLIMB_GRADIENT))


def _latest(regression: Regression) -> Ints:
    return np.sort(np.argsort(regression.x[0], kind="stable")[-_WEIGHED_ROWS:])


def _weighed(model: Model, log_odds: float) -> _Candidate:
    """Weigh a model by its Laplace evidence, in the units of y."""
    regression = _regression(model)
    rows = _latest(regression)
    observations = regression.observations.subset(rows)
    start = start_at(regression, typical_theta(regression.covariance.hyperparameters))
    if is_markov(regression):
        solver = _plan_around(regression, start).solver.on(observations)
    else:
        solver = DenseSolver(regression.covariance, observations)
    mode = _summit(regression, solver, start)
    observation = inference_of(model).specification.observation
    return _Candidate(log_odds + observation.log_density_in_user_units(mode.log_mass, rows), model, mode)


def _by_importance(model: Model, mode: Mode, seed: int) -> Draws | None:
    """Return draws under the Kalman filter, or None if they or the number of harmonics fail their checks."""
    regression = _regression(model)
    method = StateSpace()
    plan = _plan_around(regression, mode)
    if plan.error is None or regression.rows > _WEIGHED_ROWS:
        mode = _summit(regression, plan.solver, mode)
        plan = _plan_around(regression, mode)
    approximation = method.describe(regression, plan, Cloud.of(regression.prior.theta(mode.z)[None], mode), _REASON)
    draws = sample_near(inference_of(model).specification, plan.solver, approximation, mode, seed)
    if draws is None:
        return None
    error = method.measure(regression, plan, posterior_cloud(draws.flat(0), regression.prior.slots, mode))
    measured = replace(draws.approximations[0], error_sd=error.spread, error_mean=error.mean, reference=error.reference)
    return replace(draws, approximations=[measured]) if error.excess <= 1 else None


def fitted(
    model_on: Callable[[Scale], Model], y: Floats, transform: Scale, is_normal: bool, seed: int, progress: bool
) -> tuple[Model, Draws]:
    """Return the model on the scale that is given or that has the best evidence, and its posterior."""
    draws = None
    if is_normal:
        scales = _log_odds(y) if transform == "auto" else {transform: 0.0}
        with single_blas_thread():
            candidates = [_weighed(model_on(scale), log_odds) for scale, log_odds in scales.items()]
            _, model, mode = max(candidates, key=lambda candidate: candidate.log_evidence)
            if is_markov(_regression(model)):
                # Any later sampling of the model then takes the filter too, which beats a dense season in Python.
                model = Model(inference_of(model).specification, StateSpace())
                draws = _by_importance(model, mode, seed)
    else:
        model = model_on(None if transform == "auto" else transform)
    if draws is None:
        draws = inference_of(model).sample(nuts.Settings(_DRAWS, progress=progress), seed)
    if draws.run.incomplete:
        raise KeyboardInterrupt
    return model, draws
