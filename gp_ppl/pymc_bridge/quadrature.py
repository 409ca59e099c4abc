"""Moments, probabilities and quantiles of a distribution of which only the density need be known.

The support is mapped to the real line u, and u = centre + scale·sinh(t), which reaches far into heavy tails.
Each side of the centre takes a Gauss-Legendre rule in t. The probabilities must add up to 1, which checks the rule:
where they do not, it moves to the highest node and gains nodes.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.optimise import bisect

Density = Callable[..., Sequence[Floats]]  # from y and the cells, to the log density
_REACH = 8.0  # in t: 1,500 scales
_ORDERS = (32, 64, 192, 768, 3072)  # whole numbers skip the first
_LOST_MASS = 3e-4
_FAILED_MASS = 0.01
_DIVERGENT_SHARE = 0.05  # of the variance in the last unit of t; a t with 2 degrees of freedom has a seventh there
_BLOCK_VALUES = 2**15
_SEARCH_REACH = 30.0
_BISECTIONS = 32


@functools.cache
def _rule(order: int) -> tuple[Floats, Floats, Floats]:
    """On (0, 1), as columns: nodes, weights, and the edges between the nodes' shares."""
    nodes, weights = special.roots_sh_legendre(order)
    # Squared, as most of the probability lies near the start.
    return nodes[:, None] ** 2, (2 * nodes * weights)[:, None], np.append(0.0, np.cumsum(weights))[:, None] ** 2


class Quadrature:
    """For many distributions at once: `cells` holds a flat array for each argument of the density after y."""

    def __init__(self, density: Density, outline: Density, cells: Floats, discrete: bool) -> None:
        self._density = density
        self._cells = cells
        self._discrete = discrete
        self.lower, self.upper, *rest = outline(*cells)
        self.atoms = [
            np.where((discrete | (piled > 0)) & np.isfinite(end), self._heights(end, slice(None)), 0.0)
            for end, piled in zip((self.lower, self.upper), rest, strict=False)
        ]
        self._inner_mass = np.maximum(1 - sum(self.atoms), 1e-12)
        self.centre = np.zeros(cells.shape[1])
        self.scale = np.ones(cells.shape[1])
        self._peak = np.zeros(cells.shape[1])
        for guess in [*rest[2:], self._value(self.centre, slice(None))[0] + discrete]:
            self._consider(self._coordinate(guess)[None], np.arange(len(guess)))

    def _heights(self, y: Floats, which: Ints | slice) -> Floats:
        heights = np.exp(self._density(y, *self._cells[:, which])[0])
        return np.where(np.isfinite(heights), heights, 0.0)

    def _coordinate(self, y: Floats) -> Floats:
        if self._discrete:
            return np.clip(np.round(y), self.lower + 1, self.upper - 1)
        above = np.isfinite(self.lower)
        below = np.isfinite(self.upper)
        logs = np.log(np.where(above, y - self.lower, 1.0) / np.where(below, self.upper - y, 1.0))
        return np.where(above | below, logs, y)

    def _value(self, u: Floats, which: Ints | slice) -> tuple[Floats, Floats | float]:
        """y, and dy/du."""
        lower = self.lower[which]
        upper = self.upper[which]
        above = np.isfinite(lower)
        below = np.isfinite(upper)
        if self._discrete or not (above.any() or below.any()):
            return np.round(u) if self._discrete else u, 1.0
        grown = np.exp(u)
        if above.all() and not below.any():
            return lower + grown, grown
        share = special.expit(u)
        cases = [above & below, above, below]
        y = np.select(cases, [lower + (upper - lower) * share, lower + grown, upper - 1 / grown], u)
        return y, np.select(cases, [(upper - lower) * share * special.expit(-u), grown, 1 / grown], 1.0)

    def _inner(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        """y, and the density of u, without the atoms."""
        y, slope = self._value(u, which)
        inside = (y > self.lower[which]) & (y < self.upper[which])
        return np.where(inside, y, 0.0), np.where(inside, self._heights(y, which) * slope, 0.0)

    def _consider(self, u: Floats, which: Ints) -> None:
        """Centre on the highest of these points. A normal of that height would have this scale."""
        heights = self._inner(u, which)[1]
        best = heights.argmax(axis=0), np.arange(len(which))
        higher = heights[best] > self._peak[which]
        moved = which[higher]
        self.centre[moved] = u[best][higher]
        self._peak[moved] = heights[best][higher]
        widest = 1 + np.abs(self.centre[moved]) if self._discrete else np.inf
        self.scale[moved] = np.clip(0.4 * self._inner_mass[moved] / self._peak[moved], float(self._discrete), widest)

    def _tail(self, which: Ints, side: Floats | float, start: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """From u = `start` outwards: the nodes as u and as y, and their probabilities."""
        nodes, weights, edges = _rule(order)
        centre = self.centre[which]
        scale = self.scale[which]
        first = np.minimum(np.arcsinh(np.abs(start - centre) / scale), _REACH)
        t = first + (_REACH - first) * nodes
        span = _REACH - first
        if self._discrete:  # each node stands for the whole numbers in its share
            cuts = np.floor(centre + side * scale * np.sinh(first + span * edges)) + 0.5
            cuts = np.clip(cuts, self.lower[which] + 0.5, self.upper[which] - 0.5)
            u = (cuts[1:] + cuts[:-1]) / 2
            widths = np.abs(np.diff(cuts, axis=0))
        else:
            u = centre + side * scale * np.sinh(t)
            widths = scale * np.cosh(t) * span * weights
        y, heights = self._inner(u, which)
        return u, y, np.where(heights > 0, heights * widths, 0.0)

    @functools.cached_property
    def _integrals(self) -> tuple[Floats, Floats, Floats, Ints]:
        """The mean, the variance, the total probability and the order that they took."""
        count = len(self.centre)
        mean, variance, total = np.zeros((3, count))
        orders = np.zeros(count, int)
        pending = np.arange(count)
        for order in _ORDERS[self._discrete :]:
            for which in _blocks(pending, 2 * order):
                start = self.centre[which]
                sides = [self._tail(which, side, start, order) for side in (-1.0, 1.0)]
                u, y, mass = (np.vstack(pair) for pair in zip(*sides, strict=True))
                y = np.vstack([y, self.lower[which], self.upper[which]])
                mass = np.vstack([mass, *(atom[which] for atom in self.atoms)])
                y = np.where(mass > 0, y, 0.0)
                total[which] = mass.sum(axis=0)
                orders[which] = order
                mean[which] = np.sum(mass * y, axis=0) / total[which]
                spread = mass * (y - mean[which]) ** 2 / total[which]
                outermost = spread[:-2][np.tile(_rule(order)[0][:, 0] > 1 - 1 / _REACH, 2)].sum(axis=0)
                variance[which] = np.where(
                    outermost > _DIVERGENT_SHARE * spread.sum(axis=0), np.inf, spread.sum(axis=0)
                )
                lost = np.abs(total[which] - 1) > _LOST_MASS
                if lost.any():
                    self._consider(u[:, lost], which[lost])
            pending = pending[np.abs(total[pending] - 1) > _LOST_MASS]
        return mean, variance, total, orders

    def moments(self) -> tuple[Floats, Floats]:
        return self._integrals[:2]

    def failed_share(self) -> float:
        return float(np.mean(np.abs(self._integrals[2] - 1) > _FAILED_MASS))

    def cdf(self, y: Floats) -> Floats:
        orders = self._integrals[3]
        found = np.empty(len(y))
        start = np.floor(y) + 0.5 if self._discrete else np.nan_to_num(self._coordinate(y))
        for order in np.unique(orders):
            for which in _blocks(np.flatnonzero(orders == order), order):
                side = np.where(start[which] < self.centre[which], -1.0, 1.0)
                tail = self._tail(which, side, start[which], order)[2].sum(axis=0)
                found[which] = np.where(side < 0, self.atoms[0][which] + tail, 1 - self.atoms[1][which] - tail)
        found = np.where(y == self.lower, self.atoms[0], np.clip(found, 0.0, 1.0))
        return np.where(y < self.lower, 0.0, np.where(y >= self.upper, 1.0, found))

    def quantile(self, level: Floats, cdf: Callable[[Floats], Floats]) -> Floats:
        """By bisection in t."""
        centre = self.centre.copy()
        scale = self.scale.copy()

        def value(t: Floats) -> Floats:
            return self._value(centre + scale * np.sinh(t), slice(None))[0]

        reach = np.full(len(level), _SEARCH_REACH)
        high = bisect(lambda t: cdf(value(t)) >= level, -reach, reach, _BISECTIONS)
        return np.where(
            level <= self.atoms[0], self.lower, np.where(level > 1 - self.atoms[1], self.upper, value(high))
        )


def _blocks(which: Ints, nodes: int) -> Iterator[Ints]:
    return (which[chunk] for chunk in chunks(len(which), _BLOCK_VALUES // nodes))
