"""Leave-one-out terms whose importance weights fail, mended by moment matching (Paananen and others 2021).

The draws are shifted and stretched towards the posterior without that row, and weighed again by exact values.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.likelihoods.normal import normal_log_density
from gp_ppl.model.propagation import Propagation
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import REPAIR
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.priors.joint import JointPrior

_MOST_MOVES = 8
_LEAST_FOR_SPREAD = 15  # effective draws, from which an sd can be estimated
_LEAST_EFFECTIVE = 50  # draws, which give a term to about 0.13 nats


class _Exact(NamedTuple):
    prior: JointPrior
    at: Callable[[Floats], Floats]  # from θ, to the log likelihood and then each doubtful row's leave-one-out term
    cost: float


def _exact(draws: Draws, rows: Ints) -> _Exact | None:
    regression, solver = draws.specification.regression(), draws.solvers[0]
    adjusted = draws.marginal_solver
    if adjusted is not None and not solver.observations.on_disk and not draws.run.settings.get("edits"):
        y = solver.observations.y[rows]

        def at(theta: Floats) -> Floats:
            factorisation = adjusted.factorise(theta)
            return np.array([factorisation.log_likelihood, *normal_log_density(y, *factorisation.leave_one_out(rows))])

        return _Exact(regression.prior, at, 1.5 * adjusted.cost)
    if (draws.anchors is None and not draws.weights) or len(draws.solvers) > 1:
        return None
    propagation = Propagation(draws.specification, 0, solver)

    def propagated(theta: Floats) -> Floats:
        found = propagation.converge(theta)
        return (
            np.full(1 + len(rows), np.nan)
            if found is None
            else np.array([found.value, *found.tilted.log_normaliser[rows]])
        )

    return _Exact(propagation.prior, propagated, propagation.cost)


def _log_values(exact: _Exact, points: Floats) -> Floats:
    """(points, 1 + rows), with the log posterior first."""

    def one(z: Floats) -> Floats | float:
        at = exact.prior.evaluate(z)
        try:
            found = exact.at(at.theta) if np.isfinite(at.log_density) else np.array([np.nan])
        except InputError:  # it cannot be factorised there
            return np.nan
        found[0] += at.log_density
        return found

    return np.array(np.broadcast_arrays(*parallel_map(one, np.ascontiguousarray(points))))


def _matched(exact: _Exact, points: Floats, start: Floats, place: int) -> Iterator[Weights]:
    """Yield the weights of one row after each further move of the draws. `start` holds their `_log_values`."""
    weights = Weights(-start[:, 1 + place])
    log_stretch = 0.0
    while True:
        centre = weights.mean(points)
        stretch = np.ones(points.shape[1])
        if weights.effective > _LEAST_FOR_SPREAD:
            stretch = np.clip(1.1 * np.sqrt(weights.mean((points - centre) ** 2)) / points.std(axis=0), 1.0, 2.0)
        points = centre + stretch * (points - points.mean(axis=0))
        log_stretch += np.log(stretch).sum()
        values = _log_values(exact, points)
        log_ratios = values[:, 0] - values[:, 1 + place] - start[:, 0] + log_stretch
        weights = Weights(np.nan_to_num(log_ratios, nan=-1e300))
        yield weights


def repaired(draws: Draws, rows: Ints, good_k: float) -> dict[int, tuple[float, float]]:
    """Return a new elpd and Pareto k, by place in `rows`, for as many as can be mended in a few seconds."""
    exact = _exact(draws, rows)
    passes = 0 if exact is None else int(REPAIR.most_us / exact.cost / REPAIR.draws)
    if exact is None or passes < 2 or len(draws) < REPAIR.draws:
        return {}
    used = evenly_spaced(len(draws), REPAIR.draws)
    points = exact.prior.unconstrain(np.hstack([draws.flat(0), draws.flat(-1)])[used])
    start = _log_values(exact, points)
    in_user_units = draws.specification.observation.log_density_in_user_units
    mended = {}
    for place in range(len(rows)):
        unmoved = Weights(-start[:, 1 + place])
        # Where the weights of the GP were sampled, integrating them out is often repair enough.
        trials = [unmoved] if draws.weights and np.isfinite(unmoved.logs).all() else []
        for weights in chain(trials, islice(_matched(exact, points, start, place), min(_MOST_MOVES, passes - 1))):
            passes -= weights is not unmoved
            if (pareto_k := weights.pareto_k) <= good_k:
                # The moved draws keep the posterior's own normalising constant, so the mean weight is 1/p(y | others).
                mended[place] = in_user_units(-weights.log_mean, rows[[place]]), pareto_k
                # With few effective draws a good k may be luck, so the moves go on.
                if weights.effective >= _LEAST_EFFECTIVE:
                    break
    return mended
