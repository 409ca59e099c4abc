"""Point estimates of the hyperparameters: type-II maximum likelihood, or MAP."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import prepare, settle
from gp_ppl.planning.starts import pilot_modes
from gp_ppl.planning.validation_points import points_around
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.priors.joint import JointPrior

_REPORTED_WITHIN = 50.0  # nats of the best optimum
_TOLERANCE = 1e-5


def optimise(
    specification: Specification, methods: Sequence[Method], automatic: bool, restarts: int | None, run: Run
) -> Draws:
    stated = specification.regression()
    regression = replace(stated, prior=stated.prior.as_penalty(flat=run.kind == "likelihood"))
    starts = pilot_modes(regression, restarts, run.seed, _REPORTED_WITHIN)
    regression = regression.held_at(regression.prior.theta(max(starts, key=lambda mode: mode.value).z))
    prepared = prepare(regression, methods, sorted(starts, key=lambda mode: -mode.value), automatic)
    final = settle(regression, prepared.plan, [*prepared.modes, *starts], _TOLERANCE, _REPORTED_WITHIN)
    optima = _by_value(final.modes)
    thetas = regression.prior.thetas(np.array([optimum.z for optimum in optima]))
    solver = stated.restated(prepared.plan.solver)
    record_optima(run, regression.prior, optima, stated.adjusted(solver).value)
    if not len(regression.prior):
        run.kind = "fixed"
    # What matters to a point estimate is how far the error tilts the optimum itself.
    near = (
        points_around(regression, final.density, optima[:1], shrunk=0.1)
        if not final.plan.exact
        else final.validation_points
    )
    approximation = replace(final, reason=prepared.reason).measured(near).approximation()
    return Draws(specification, [solver], [approximation], [thetas[None, :1], np.empty((1, 1, 0))], run)


def record_optima(
    run: Run, prior: JointPrior, optima: Sequence[Mode], log_likelihood: Callable[[Floats], float]
) -> None:
    run.optima += [
        {"objective": optimum.value, "log_marginal_likelihood": log_likelihood(theta)}
        | dict(zip(prior.names, theta[prior.slots].tolist(), strict=True))
        for optimum, theta in zip(optima, prior.thetas(np.array([optimum.z for optimum in optima])), strict=True)
    ]
    if not optima[0].converged:
        run.problems.append('The optimiser reached its limit of steps. Try objective="map", which is better posed.')


def _by_value(modes: Sequence[Mode]) -> list[Mode]:
    """Sort `modes`, the highest first. Ends of one flat ridge have the same value, and count once."""
    optima: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.value):
        if not optima or optima[-1].value - mode.value > 1e-3:
            optima.append(mode)
    return optima
