"""Sampling a posterior whose periods have aliases, by adaptive importance sampling (Cappé et al. 2008).

NUTS stays in the mode where it starts, so it cannot find the share of each. Here every mode has a Student-t proposal,
which learns its weight and shape from the weighted points so far. One more spreads the periods over their prior, and
finds modes that the search has missed.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.inference import nuts
from gp_ppl.inference.importance import Proposal, WeightedSample
from gp_ppl.model.regression import Density
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.draws import Evidence
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.progress import stage

_ROUND = 1000  # A round draws so many points, or a fifth of those so far.
# These shares of a round go to the broad proposal, to the patches, and in equal parts to the modes.
_BROAD_SHARE = 0.1
_PATCH_SHARE = 0.25
_EVEN_SHARE = 0.2
_PATCHES = 10  # Each round has so many narrower proposals, where the weights are high.
# These two scale a mode's own spread.
_PATCH_VARIANCE = 0.5
_WIDER = 1.3
_CURVATURE_DRAWS = 10  # A mode's curvature counts for so many draws, beside the effective draws in it.
_APART = 6.0  # A point that is so many sds away along the periods is in a mode of its own.
# Exact values may take the first time freely, and never more than the second. Both are in microseconds.
_CHEAP_COST = 5e6
_MOST_COST = 2e8
_MOST_POINTS = 60_000
_CALL_COST = 100.0  # Python adds so many microseconds to a value.


class Aliased(NamedTuple):
    chains: nuts.Chains
    evidence: Evidence
    sentence: str


def _shape(mode: Mode) -> Floats:
    return mode.root @ mode.root.T


def _adapted(modes: Sequence[Mode], points: Floats, weights: Floats, periods: Floats) -> tuple[list[Proposal], Floats]:
    """Return a proposal for each mode, counted by its share, and each point's mode. Far points belong to none."""
    homes = np.argmin([mode.distance(points) for mode in modes], axis=0)
    proposals = []
    for place, mode in enumerate(modes):
        gaps = np.abs(points - mode.z)[:, periods] / np.linalg.norm(mode.root[periods], axis=1)
        homes[(homes == place) & (gaps.max(axis=1) > _APART)] = -1
        shares = weights * (homes == place)
        effective = shares.sum() ** 2 / (np.sum(shares**2) + 1e-300)
        trust = effective / (effective + _CURVATURE_DRAWS) / (shares.sum() + 1e-300)
        rest = _CURVATURE_DRAWS / (effective + _CURVATURE_DRAWS)
        centre = trust * shares @ points + rest * mode.z
        shape = trust * ((points - centre).T * shares) @ (points - centre) + rest * _WIDER * _shape(mode)
        proposals.append(Proposal(centre, shape, shares.sum()))
    return proposals, homes


def _broad(density: Density, points: Floats, weights: Weights) -> Proposal:
    """Return a proposal with the periods as in their prior, and the rest twice as wide as in the posterior."""
    prior = density.prior
    periods = prior.roles == "period"
    low, middle, high = prior.unconstrain(prior.quantiles(special.ndtr(np.array([-1.0, 0.0, 1.0]))))
    centre = weights.mean(points)
    shape = 4 * weights.scatter(points, centre) * np.outer(~periods, ~periods)
    shape += np.diag(np.where(periods, 1.0, 0.01) * ((high - low) / 2) ** 2)
    return Proposal(np.where(periods, middle, centre), shape, _BROAD_SHARE)


def _counted(proposals: Sequence[Proposal], share: float) -> list[Proposal]:
    """Return the modes' proposals with `share` of a round: mostly by their weights, and partly evenly."""
    total = sum(proposal.size for proposal in proposals) + 1e-300
    even = _EVEN_SHARE / len(proposals)
    return [each._replace(size=(share - _EVEN_SHARE) * each.size / total + even) for each in proposals]


def sample_aliased(
    density: Density, modes: Sequence[Mode], ordered: Callable[[Floats], Floats], settings: nuts.Settings, seed: int
) -> Aliased | None:
    """Return draws from all modes in their shares, or None if the weights stay too uneven.

    `ordered` puts interchangeable terms in their one order, and only points in that order count.
    """

    def log_density(z: Floats) -> float:
        return density.value(z) if np.allclose(ordered(z), z, rtol=0, atol=1e-9) else -np.inf

    rng = np.random.default_rng(seed)
    periods = density.prior.roles == "period"
    sample = WeightedSample(lambda points: parallel_map(log_density, points), len(density.prior), rng)
    modes = list(modes)
    cost = density.solver.cost / 2 + _CALL_COST
    wanted = min(settings.draws * settings.chains, 10 * TOLERANCES.least_ess)
    shares = special.softmax([mode.log_mass for mode in modes])
    proposals = _counted(
        [Proposal(m.z, _WIDER * _shape(m), share) for m, share in zip(modes, shares, strict=True)], 1.0
    )
    with stage("Weighing the aliases of the period", settings.progress) as report:
        while True:
            size = max(_ROUND, len(sample.points) // 5)
            sample.add([proposal._replace(size=math.ceil(size * proposal.size)) for proposal in proposals])
            weights = sample.weights
            effective = weights.effective
            count = len(weights)
            report(0, f"{effective:,.0f} effective draws")
            is_enough = effective >= min(wanted, 3 * TOLERANCES.least_ess) and count > 2 * _ROUND
            if is_enough and (effective >= wanted or count * cost > _CHEAP_COST):
                break
            if count >= _MOST_POINTS or (count > 5 * _ROUND and count * cost > _MOST_COST):
                if not effective >= min(wanted, 1.5 * TOLERANCES.least_ess):
                    return None
                break
            adapted, homes = _adapted(modes, sample.points, weights.shares, periods)
            proposals = [*_counted(adapted, 1 - _BROAD_SHARE - _PATCH_SHARE), _broad(density, sample.points, weights)]
            # Narrower proposals go where the points add most to the variance of the weights.
            heavy = Weights(2 * weights.logs).resample(_PATCHES, rng)
            for point, repeats in zip(*np.unique(heavy, return_counts=True), strict=True):
                z = sample.points[point]
                nearest = int(np.argmin([mode.distance(z[None])[0] for mode in modes]))
                proposals.append(
                    Proposal(z, _PATCH_VARIANCE * adapted[nearest].shape, repeats * _PATCH_SHARE / _PATCHES)
                )
                if homes[point] < 0:
                    modes.append(Mode(z, modes[nearest].root))
    kept = sample.chains(settings.chains, settings.draws)
    statistics = {"lp": sample.values[kept], "diverging": np.zeros(kept.shape, dtype=bool)}
    sentence = (
        f"The period has aliases, between which NUTS cannot move. Importance sampling took {count:,} exact values, "
        f"worth {effective:,.0f} independent draws from all of them."
    )
    return Aliased(nuts.Chains(sample.points[kept], statistics, False), sample.evidence, sentence)
