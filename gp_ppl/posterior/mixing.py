"""Which draws a prediction mixes, and what Monte Carlo error that leaves.

Each draw costs a factorisation, so a prediction starts from a few. It measures their error at each point, and doubles
them where that is too large. A point's result therefore does not depend on the points that come with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import warn
from gp_ppl.policy import MIXING, TOLERANCES
from gp_ppl.solvers.base import Moments

_STANDARD_ERRORS = 2.5  # An error exceeds so many once in a hundred times.
_BALANCE = 0.01  # the error in each mean and covariance of whitened hyperparameters at which swapping stops
_SWAPS = 100  # at most, each of which costs a pass over the population
_MOST_CROSSED = 12  # hyperparameters, beyond which their pairs outnumber what a subset can match
_SPARE_DRAWS = 6  # beyond the number of slopes, without which a regression cannot measure its own error

# From the positions of some points and some draws, to (draws, points) moments of each quantity that is predicted.
MomentsAt = Callable[[Ints, Ints], list[Moments]]


def whitened(points: Floats, population: Floats) -> Floats:
    """Return `points` in coordinates in which the rows of `population` have mean 0 and unit covariance."""
    varies = np.ptp(population, axis=0) > 0
    centre = population[:, varies].mean(axis=0)
    spread = population[:, varies].std(axis=0)
    standard = (population[:, varies] - centre) / spread
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    kept = variances > 1e-9
    return (points[:, varies] - centre) / spread @ (axes[:, kept] / np.sqrt(variances[kept]))


def quadratic_features(points: Floats, crossed: bool) -> Floats:
    """Return whitened `points` beside their squares, and if `crossed` their products, each of about unit variance."""
    first, second = np.triu_indices(points.shape[1], 1 if crossed else points.shape[1])
    return np.hstack([points, (points**2 - 1) / np.sqrt(2), points[:, first] * points[:, second]])


def balanced(points: Floats, pool: Ints, count: int, kept: Ints | Sequence[int] = ()) -> Ints:
    """Return `count` draws from `pool` that, with those `kept`, have the means and covariances of all `points`.

    Evenly spaced draws are swapped one at a time until that holds, so the subset stays as good as random in every other
    way. A quantity that is linear in the whitened `points` then gets its mean and its variance nearly without error.
    """
    kept = np.asarray(kept, dtype=np.int64)
    free = np.setdiff1d(pool, kept)
    places = evenly_spaced(len(free), count)
    if count >= len(free) or not points.shape[1]:
        return free[places]
    crossed = points.shape[1] <= _MOST_CROSSED
    target = quadratic_features(points[evenly_spaced(len(points), MIXING.population)], crossed).mean(axis=0)
    features = quadratic_features(points[free], crossed) - target
    imbalance = features[places].sum(axis=0) + np.sum(quadratic_features(points[kept], crossed) - target, axis=0)
    squares = np.sum(features**2, axis=1)
    is_stuck = np.zeros(count, dtype=bool)
    for _ in range(_SWAPS):
        if np.abs(imbalance).max() <= _BALANCE * (count + len(kept)) or is_stuck.all():
            break
        worst = np.argmax(np.where(is_stuck, -np.inf, features[places] @ imbalance))
        without = imbalance - features[places[worst]]
        losses = squares + 2 * features @ without
        losses[np.delete(places, worst)] = np.inf
        best = np.argmin(losses)
        is_stuck = is_stuck | (np.arange(count) == worst) if best == places[worst] else np.zeros(count, dtype=bool)
        places[worst] = best
        imbalance = without + features[best]
    return np.sort(free[places])


def typical_draws(points: Floats, count: int) -> Ints:
    """Return `count` draws that have the means and covariances of all `points`, which need not be whitened."""
    return balanced(whitened(points, points), evenly_spaced(len(points), MIXING.population), count)


def mixing_error(points: Floats, moments: Moments, share: float) -> Floats:
    """Return for each column a bound on the error of a mixture's mean, in sds, and on that of its sd, as a share.

    `points` holds the whitened hyperparameters of its draws, which are a `share` of the population. The part of a
    prediction that is linear in them has a known error. The rest has the standard error of a random sample.
    """
    count, size = points.shape
    deviations = moments.mean - moments.mean.mean(axis=0)
    spreads = deviations**2 + moments.variance
    centred = points - points.mean(axis=0)
    solver = np.linalg.pinv(centred) if count >= size + _SPARE_DRAWS else np.zeros((size, count))
    leverages = np.minimum(np.einsum("ij,ji->i", centred, solver) + 1 / count, 0.99)[:, None]

    def regressed(values: Floats) -> tuple[Floats, Floats]:
        """Return the slopes, or zeros where they do not help out of sample, and the margin for what they leave."""
        values = values - values.mean(axis=0)
        slopes = solver @ values
        plain = np.sum(values**2, axis=0) / (count - 1)
        left_out = np.mean(((values - centred @ slopes) / (1 - leverages)) ** 2, axis=0)
        margin = _STANDARD_ERRORS * np.sqrt(np.minimum(plain, left_out) * max(1 - share, 0.0) / count)
        return slopes * (left_out < plain), margin

    slopes, mean_margin = regressed(deviations)
    linear = centred @ slopes
    spread_slopes, spread_margin = regressed(spreads - linear**2)
    spread_bias = np.mean(linear**2, axis=0) - np.sum(slopes**2, axis=0) + points.mean(axis=0) @ spread_slopes
    # Differences that rounding alone could make do not count.
    variance = spreads.mean(axis=0) + (1e-12 * moments.mean[0]) ** 2 + 1e-300
    in_mean = np.abs(points.mean(axis=0) @ slopes) + mean_margin
    in_variance = np.abs(spread_bias) + spread_margin
    # Both are measured in the true variance, which may lie below that of these draws.
    least_variance = np.maximum(variance - in_variance, variance / 2)
    return np.maximum(in_mean / np.sqrt(least_variance), in_variance / (2 * least_variance))


class Group(NamedTuple):
    """Points that mix the same draws."""

    points: Ints
    draws: Ints
    moments: list[Moments]


@dataclass
class Mixing:
    """The draws that predictions mix: `first`, and then twice as many at a time, up to `most`."""

    points: Floats  # the whitened hyperparameters that each draw predicts with
    first: Ints
    most: int
    tolerance: float = TOLERANCES.mixing_sds  # It is infinite where the user chose the draws.
    warns: bool = True
    _batches: list[Ints] = field(default_factory=list, repr=False)

    @cached_property
    def _population(self) -> Ints:
        return evenly_spaced(len(self.points), MIXING.population)

    @property
    def width(self) -> int:
        """The draws for which a chunk of points should leave room. Few points need the most."""
        return max(len(self.first), self.most // 4)

    def _batch(self, round_: int, used: Ints) -> Ints:
        """Return the draws that follow those `used`, in a round counted from 0."""
        if round_ == len(self._batches):
            count = min(len(used), self.most - len(used))
            self._batches.append(balanced(self.points, self._population, count, used) if count > 0 else used[:0])
        return self._batches[round_]

    def groups(self, moments_at: MomentsAt, count: int) -> list[Group]:
        """Return the moments at `count` points, each under as many draws as it needs."""
        pending = np.arange(count)
        used = self.first
        moments = moments_at(pending, used)
        groups: list[Group] = []
        while 1 < len(used) < len(self.points) and np.isfinite(self.tolerance):
            share = len(used) / len(self._population)
            with np.errstate(all="ignore"):
                errors = np.max([mixing_error(self.points[used], part, share) for part in moments], axis=0)
            fails = errors > self.tolerance
            if not fails.any():
                break
            batch = self._batch(len(groups), used)
            if not len(batch):
                self._warn(errors[fails], used)
                break
            groups.append(Group(pending[~fails], used, [Moments(*(v[:, ~fails] for v in part)) for part in moments]))
            pending = pending[fails]
            used = np.concatenate([used, batch])
            moments = [
                Moments(np.vstack([old.mean[:, fails], new.mean]), np.vstack([old.variance[:, fails], new.variance]))
                for old, new in zip(moments, moments_at(pending, batch), strict=True)
            ]
        return [*(group for group in groups if len(group.points)), Group(pending, used, moments)]

    def _warn(self, errors: Floats, used: Ints) -> None:
        if self.warns and len(used) < len(self._population):
            warn(
                f"At {len(errors):,} point(s) the Monte Carlo error may reach {errors.max():.2g} sd, above "
                f"{self.tolerance:g}, because each draw is costly and only {len(used):,} were mixed. "
                f"To wait for more, give predict draws={len(self._population)}."
            )
