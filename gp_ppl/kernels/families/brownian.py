"""Trends that never return to a mean. Both start at the first training input, and run from there both ways."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.base import Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.dynamics import Block, Markov, only_column
from gp_ppl.kernels.factors import Pairs, Pullback, Wording, no_pullback


class _Walk(Markov):
    sizes: tuple[int, ...] = (1,)

    def __init__(self, context: Context, family: str) -> None:
        super().__init__(only_column(context, family), family)
        x = context.design.training[self.rows[0]]
        self.origin = float(x.min())
        self.span = float(np.ptp(x)) or 1.0

    def blocks(self, theta: Floats) -> list[Block]:
        return [Block(0.0, 0.0, 1.0, 1.0)]

    def _one_way(self, near: Floats, far: Floats) -> Floats:
        """The covariance at two distances from the origin, on one side of it."""
        return near

    def _side(self, pairs: Pairs, sign: float) -> Floats:
        left, right = (np.maximum(sign * (side[0] - self.origin), 0.0) for side in pairs.sides())
        return self._one_way(np.minimum(left, right), np.maximum(left, right))

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        after = self._side(pairs, 1.0)
        return after + self.left_out(pairs) if self.beyond(pairs.left[0]).any() else after

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        return self.values(theta, pairs), no_pullback

    def growth(self, x: Floats) -> Floats:
        return np.maximum(x - self.origin, 0.0)[:, None]

    def beyond(self, x: Floats) -> Floats:
        return x < self.origin

    def left_out(self, pairs: Pairs) -> Floats:
        return self._side(pairs, -1.0)

    def scales(self, theta: Floats) -> Floats:
        return np.array([self.span])

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{'times ' if wording.follows else ''}a random walk in {wording.inputs(self.columns)}"


class _SmoothWalk(_Walk):
    sizes = (2,)
    smoothness = 1

    def _one_way(self, near: Floats, far: Floats) -> Floats:
        return near**2 * (3 * far - near) / 6

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        left, right = (side[0] - self.origin for side in pairs.sides())
        return super().values(theta, pairs) + self.span * left * right

    def growth(self, x: Floats) -> Floats:
        line = x - self.origin
        since = np.maximum(x - self.origin, 0.0)
        return np.column_stack([since**3 / 3 + self.span * line**2, since**2 / 2 + self.span * line])

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{'times ' if wording.follows else ''}a trend in {wording.inputs(self.columns)} whose slope wanders"


class Brownian(Kernel):
    """A random walk, amplitude² min(s, s′), where s counts from the first training input.

    Its forecast stays at the last level, and its variance grows without end. It costs O(n) in one input.

    Parameters
    ----------
    amplitude : float or Prior, optional
        The sd of its change over one unit of the input; for dates, over a day.
    variance, columns, name, by, separate
        As in `Kernel`.

    Examples
    --------
    >>> fit = gp.fit([0, 1], [0, 3], gp.Brownian(amplitude=1), noise=0, mean=0)
    >>> fit.predict([5]).round(2).iloc[0, :2].tolist()
    [3.0, 2.0]
    """

    keyword = "brownian"

    def expand(self, context: Context) -> Products:
        return {"": (_Walk(context, self.keyword),)}


class IntegratedBrownian(Kernel):
    """A smooth trend whose slope is a random walk. Its fit is a cubic smoothing spline, and its forecast a line.

    With s counted from the first training input, k = amplitude² (s²(3s′ − s)/6 + span·s·s′) for s ≤ s′. The second part
    leaves the first slope as uncertain as its change over the `span` of the data. It costs O(n) in one input.

    Parameters
    ----------
    amplitude : float or Prior, optional
        The sd of the change in slope over one unit of the input; for dates, over a day.
    variance, columns, name, by, separate
        As in `Kernel`.
    """

    keyword = "integrated_brownian"

    def expand(self, context: Context) -> Products:
        return {"": (_SmoothWalk(context, self.keyword),)}
