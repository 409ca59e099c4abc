"""Modes that the search found and the chains did not reach."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats
from gp_ppl.planning.aliases import are_aliased
from gp_ppl.planning.modes import Mode
from gp_ppl.policy import TOLERANCES
from gp_ppl.priors.joint import JointPrior

# If the chains sampled the heaviest mode, this share of the draws is nearer to it than to others.
_LEAST_NEAREST = 0.01


def missed_modes(prior: JointPrior, modes: Sequence[Mode], points: Floats) -> list[str]:
    """Return a problem if modes that matter hold none of the (draws, size) `points`.

    All chains start at the heaviest mode, so R-hat cannot see one that none reached, or that all have left.
    """
    if len(modes) < 2:
        return []
    distances = np.array([mode.distance(points) for mode in modes])
    visited = distances.min(axis=1) ** 2 < stats.chi2.isf(0.05, points.shape[1])
    visited[0] |= np.mean(distances.argmin(axis=0) == 0) > _LEAST_NEAREST or not visited.any()
    sampled = modes[int(np.argmax(visited))]
    missed = [mode for mode, seen in zip(modes, visited, strict=True) if not seen]
    shares = special.softmax([mode.log_mass for mode in modes])[~visited]
    tolerance = TOLERANCES.missed_alias_mass if are_aliased(prior, [sampled, *missed]) else TOLERANCES.missed_mass
    if shares.sum() <= tolerance:
        return []
    heaviest = missed[int(np.argmax(shares))]
    most_different = int(np.argmax(np.abs(heaviest.z - sampled.z) / points.std(axis=0)))
    here, there = prior.thetas(np.array([sampled.z, heaviest.z]))[:, prior.slots[most_different]]
    others = "a second mode" if len(missed) == 1 else f"{len(missed)} more modes"
    return [
        f"The posterior has {others} with about {shares.sum():.0%} of the mass, which the chains did not reach: "
        f"{prior.names[most_different]} is {there:.4g} there and {here:.4g} here. "
        "Choose between them with a prior on it."
    ]
