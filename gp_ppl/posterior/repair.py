"""Leave-one-out terms whose importance weights fail, mended by moment matching (Paananen and others 2021).

The draws are shifted and stretched towards the posterior without that row, and weighed again by exact values.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import InputError
from gp_ppl.model.propagation import Propagation
from gp_ppl.native.threads import parallel_map
from gp_ppl.policy import REPAIR
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.priors.joint import JointPrior
from gp_ppl.solvers.base import Moments, Solver

_MOST_MOVES = 8
_LEAST_FOR_SPREAD = 15  # effective draws, from which an sd can be estimated
_LEAST_EFFECTIVE = 50  # draws, which give a term to about 0.13 nats


# From θ, to the log likelihood and the doubtful rows' distributions given the other rows. None means that it fails.
_LeftOut = Callable[[Floats], tuple[float, Moments] | None]


class _Exact(NamedTuple):
    """The model with its one GP integrated out, at any θ of the GP followed by the likelihood."""

    draws: Draws
    rows: Ints
    prior: JointPrior
    left_out: _LeftOut
    cost: float

    def log_values(self, points: Floats) -> Floats:
        """Return for each point the log posterior, and then the term of each row in the user's units, or NaN."""
        values = np.full((len(points), 1 + len(self.rows)), np.nan)
        thetas, log_priors, _, _ = self.prior.evaluate_each(points)
        possible = np.flatnonzero(np.isfinite(log_priors))
        results = dict(zip(possible, parallel_map(self.left_out, thetas[possible]), strict=True))
        computed = {place: result for place, result in results.items() if result is not None}
        if computed:
            places = list(computed)
            log_likelihoods, moments = zip(*computed.values(), strict=True)
            values[places, 0] = log_priors[places] + log_likelihoods
            values[places, 1:] = self._terms(Moments(*np.swapaxes(moments, 0, 1)), thetas[places])
        return values

    def _terms(self, left_out: Moments, thetas: Floats) -> Floats:
        observation = self.draws.specification.observation
        regression = self.draws.specification.regression()
        part = Moments(left_out.mean + regression.mean_at_rows[self.rows], left_out.variance)
        parameters = thetas[:, regression.covariance.hyperparameters.size :]
        outcomes = self.draws.predictive.outcomes_from([part], parameters, observation.per_row[self.rows])
        return outcomes.log_densities(observation.data.y[self.rows])


def _by_solver(solver: Solver, rows: Ints, theta: Floats) -> tuple[float, Moments] | None:
    try:
        factorisation = solver.factorise(theta)
        return factorisation.log_likelihood, factorisation.leave_one_out(rows)
    except InputError:  # The covariance cannot be factorised there.
        return None


def _by_propagation(propagation: Propagation, rows: Ints, theta: Floats) -> tuple[float, Moments] | None:
    state = propagation.converge(theta)
    return None if state is None else (state.value, Moments(*(values[rows] for values in state.cavities)))


def _exact(draws: Draws, rows: Ints) -> _Exact | None:
    """Return None where no solver gives the posterior at other θ than the draws."""
    if draws.run.settings.get("edits") or len(draws.solvers) > 1:
        return None
    if (solver := draws.marginal_solver) is not None:
        prior = draws.specification.regression().prior
        return _Exact(draws, rows, prior, partial(_by_solver, solver, rows), 1.5 * solver.cost)
    if draws.anchors is None and not draws.weights:
        return None
    propagation = Propagation(draws.specification, 0, draws.solvers[0])
    return _Exact(draws, rows, propagation.prior, partial(_by_propagation, propagation, rows), propagation.cost)


def _matched(exact: _Exact, points: Floats, start: Floats, place: int) -> Iterator[Weights]:
    """Yield the weights of one row after each further move of the draws. `start` holds their `log_values`."""
    weights = Weights(-start[:, 1 + place])
    log_stretch = 0.0
    while True:
        centre = weights.mean(points)
        stretch = np.ones(points.shape[1])
        if weights.effective > _LEAST_FOR_SPREAD:
            stretch = np.clip(1.1 * np.sqrt(weights.mean((points - centre) ** 2)) / points.std(axis=0), 1.0, 2.0)
        points = centre + stretch * (points - points.mean(axis=0))
        log_stretch += np.log(stretch).sum()
        values = exact.log_values(points)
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
    start = exact.log_values(points)
    mended = {}
    for place in range(len(rows)):
        unmoved = Weights(-start[:, 1 + place])
        # Where the weights of the GP were sampled, integrating them out is often repair enough.
        trials = [unmoved] if draws.weights and np.isfinite(unmoved.logs).all() else []
        for weights in chain(trials, islice(_matched(exact, points, start, place), min(_MOST_MOVES, passes - 1))):
            passes -= weights is not unmoved
            if (pareto_k := weights.pareto_k) <= good_k:
                # The moved draws keep the posterior's own normalising constant, so the mean weight is 1/p(y | others).
                mended[place] = -weights.log_mean, pareto_k
                # With few effective draws a good k may be luck, so the moves go on.
                if weights.effective >= _LEAST_EFFECTIVE:
                    break
    return mended
