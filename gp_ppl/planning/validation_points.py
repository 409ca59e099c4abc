"""The values of θ at which an approximation is sized and checked.

They come from three sources in turn: guesses, the normal approximations at the modes, and the posterior's draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.model.regression import Density, Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.modes import Mode

_PAIRS = 8  # Each mode gets this many antithetic pairs of points around it.
_WIDENING = 1.25  # Posteriors have heavier tails than their Laplace approximations.
# A point is pulled in if it lies lower than this tail of a normal posterior, by more than the margin.
_TAIL = 0.01
_MARGIN_NATS = 2.0
_MOST_HALVINGS = 4

_BULK_DRAWS = 32
_ONE_IN = 200  # An outer draw has one in so many beyond it, and stands for twice that share.


@dataclass(frozen=True)
class ValidationPoints:
    """Weighted values of θ at which an approximation has to hold."""

    thetas: Floats
    weights: Floats
    mode: Mode
    shrunk: float = 1.0  # The points spread by this share of the posterior's sd, so an error's sd is divided by it.
    references: dict[Any, Any] = field(default_factory=dict, compare=False)  # It caches reference values.

    @classmethod
    def of(cls, thetas: Floats, mode: Mode) -> "ValidationPoints":
        return cls(thetas, np.full(len(thetas), 1 / len(thetas)), mode)

    def quantile(self, level: float) -> Floats:
        return np.quantile(self.thetas, level, axis=0, weights=self.weights, method="inverted_cdf")


def guessed_points(regression: Regression, modes: Sequence[Mode], factor: float = 1.3) -> ValidationPoints:
    """Return each guessed mode as it is, and with its lengthscales `factor` longer and shorter."""
    thetas = regression.prior.thetas(np.array([mode.z for mode in modes]))
    slots = regression.prior.slots[np.isin(regression.prior.roles, ["lengthscale", "smoothness"])]
    stretch = np.ones(thetas.shape[1])
    stretch[slots] = factor
    return ValidationPoints.of(np.vstack([thetas, thetas * stretch, thetas / stretch]), modes[0])


def points_around(
    regression: Regression, density: Density, modes: Sequence[Mode], shrunk: float = 1.0
) -> ValidationPoints:
    """Return points a little wider than the Laplace approximations, pulled in where the density rules them out."""
    size = len(modes[0].z)
    normals = np.random.default_rng(0).standard_normal((_PAIRS, size))
    offsets = _WIDENING * np.vstack([np.zeros((1, size)), normals, -normals]) if size else np.zeros((1, 0))
    deepest_nats = _WIDENING**2 * 0.5 * stats.chi2.isf(_TAIL, max(size, 1)) + _MARGIN_NATS
    points = []
    shares = []
    for mode in modes:
        around = mode.z + shrunk * offsets @ mode.root.T
        for _ in range(_MOST_HALVINGS):
            too_low = np.array(parallel_map(density.value, around)) < mode.value - deepest_nats
            if not too_low.any():
                break
            around[too_low] = (around[too_low] + mode.z) / 2
        points.append(around)
        shares.append(np.full(len(around), np.exp(mode.log_mass - modes[0].log_mass)))
    weights = np.concatenate(shares)
    return ValidationPoints(regression.prior.thetas(np.vstack(points)), weights / weights.sum(), modes[0], shrunk)


def points_at_draws(thetas: Floats, slots: Ints, mode: Mode) -> ValidationPoints:
    """Return the draws of θ at which a plan is checked after sampling."""
    chosen, weights = outer_draws(thetas[:, slots], _BULK_DRAWS)
    return ValidationPoints(thetas[chosen], weights, mode)


def outer_draws(draws: Floats, count: int) -> tuple[Ints, Floats]:
    """Return `count` evenly spaced rows and the outer ones of each column, with the share that each stands for."""
    bulk = evenly_spaced(len(draws), count)
    ranks = np.argsort(draws, axis=0)
    beyond = len(draws) // _ONE_IN
    tails = np.unique(ranks[[beyond, -1 - beyond]]) if beyond else bulk[:0]
    weights = np.concatenate([np.full(len(bulk), 1 / len(bulk)), np.full(len(tails), 2 / _ONE_IN)])
    return np.concatenate([bulk, tails]), weights / weights.sum()
