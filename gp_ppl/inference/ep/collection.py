"""From draws of each GP's hyperparameters to a whole fit, with sites at the anchors and draws of the GP itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints
from gp_ppl.inference import nuts
from gp_ppl.inference.ep.accuracy import Accuracy
from gp_ppl.inference.ep.departure import SHIFT_PER_SKEWNESS, converged, corrected, normal_draws
from gp_ppl.model.propagation import Propagation
from gp_ppl.model.specification import Specification
from gp_ppl.policy import PROPAGATION
from gp_ppl.posterior.anchors import Anchors, Carrier, nearest_anchors, shared_out
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.draws import Draws, Evidence, Run, joint_evidence
from gp_ppl.posterior.mixing import typical_draws, whitened
from gp_ppl.progress import tracked
from gp_ppl.solvers.base import Solver

# Below this skewness, draws from EP's normal stand as they are. Above it, they take Metropolis steps.
_SLIGHT_SKEWNESS = 0.15
_STEPS_PER_SKEWNESS = 40
_MOST_STEPS = 60
_OWN_STEPS = 2  # The chains share their proposals, of which there are so many more for each.


class PropagatedGP(NamedTuple):
    """The draws of one GP's hyperparameters, after the correction for EP's error."""

    propagation: Propagation
    chains: nuts.Chains
    thetas: Floats  # (draws, slots) of the GP followed by the likelihood
    approximation: Approximation
    evidence: Evidence | None
    accuracy: Accuracy


def collected(specification: Specification, gps: Sequence[PropagatedGP], run: Run, progress: bool) -> Draws:
    """Return the fit. It holds draws of the GPs at the rows unless those would be too many."""
    shape = gps[0].chains.points.shape[:2]
    count = len(gps[0].thetas)
    rows = len(specification.data)
    has_room = count > 1 and count * rows <= PROPAGATION.kept_values
    chosen = _anchor_draws(gps, rows)
    assign = shared_out if has_room else nearest_anchors
    nearest = np.array([assign(whitened(gp.chains.flat, gp.chains.flat), chosen) for gp in gps])
    results = [
        _at_anchors(gp, chosen, places, has_room, run.seed, progress) for gp, places in zip(gps, nearest, strict=True)
    ]
    solvers = [gp.propagation.solver for gp in gps]
    can_follow_skew = all(values is not None for _, values in results) and all(map(_conditions_cheaply, solvers))
    follows_skew = can_follow_skew and max(gp.accuracy.skewness for gp in gps) > PROPAGATION.marked_skewness
    anchors = Anchors(chosen, nearest, np.array([sites for sites, _ in results]), follows_skew)

    latents = []
    approximations = []
    for position, (gp, (_, values)) in enumerate(zip(gps, results, strict=True)):
        carrier = Carrier(gp.propagation.prior.unconstrain(gp.thetas), chosen, nearest[position])
        marginals = anchors.marginals(position)
        if values is not None:
            latents.append((carrier.functions(marginals, values) + gp.propagation.known_mean).reshape(*shape, rows))
        skew_error = 0.0 if follows_skew else SHIFT_PER_SKEWNESS * gp.accuracy.skewness
        approximations.append(replace(gp.approximation, carrying_error=carrier.error(marginals), skew_error=skew_error))

    evidences = [gp.evidence for gp in gps if gp.evidence is not None]
    run.evidence = joint_evidence(evidences) if len(evidences) == len(gps) else None
    split = [gp.propagation.prior.split(gp.thetas.reshape(*shape, -1)) for gp in gps]
    thetas = [*(of_kernel for of_kernel, _ in split), split[0][1]]
    statistics = nuts.joint_statistics([gp.chains.statistics for gp in gps])
    return Draws(specification, solvers, approximations, thetas, run, latents, statistics, anchors)


def _anchor_draws(gps: Sequence[PropagatedGP], rows: int) -> Ints:
    """Return the draws that get sites of their own."""
    by_time = PROPAGATION.anchors_us / sum(gp.propagation.cost for gp in gps)
    by_memory = PROPAGATION.kept_values / rows / 3
    count = int(np.clip(min(by_time, by_memory), PROPAGATION.fewest_anchors, PROPAGATION.most_anchors))
    return typical_draws(np.hstack([gp.chains.flat for gp in gps]), count)


def _at_anchors(
    gp: PropagatedGP, chosen: Ints, nearest: Ints, has_room: bool, seed: int, progress: bool
) -> tuple[Floats, Floats | None]:
    """Return the sites at each anchor, and if possible (draws, rows) values of the GP less its known mean."""
    propagation = gp.propagation
    rows = np.arange(len(propagation.solver.observations))
    can_draw = len(rows) <= limits.JOINT_POINTS or propagation.solver.draws_many_points
    values = np.empty((len(nearest), len(rows))) if has_room and can_draw else None
    skewness = gp.accuracy.skewness
    steps = 0 if skewness < _SLIGHT_SKEWNESS else min(round(_STEPS_PER_SKEWNESS * skewness**1.5) + 2, _MOST_STEPS)

    def at(anchor: int) -> Floats:
        theta = gp.thetas[chosen[anchor]]
        state = converged(propagation, theta)
        if values is not None:
            rng = np.random.default_rng([seed, propagation.gp, anchor])
            served = np.flatnonzero(nearest == anchor)
            size = max((1 + min(steps, _OWN_STEPS)) * len(served), 1 + steps)
            pool = normal_draws(propagation, theta, state, rows, size, rng)
            values[served] = corrected(state, pool, len(served), steps, rng)
        return np.array([*state.sites, state.marginals.variance, state.marginals.mean])

    return np.array(tracked("Drawing the GP", at, range(len(chosen)), progress)), values


def _conditions_cheaply(solver: Solver) -> bool:
    """Return whether predictions can afford to condition on each draw of the GP."""
    return solver.shares_factorisation or solver.prediction_cost < PROPAGATION.conditioning_us
