"""A season whose shape drifts, in a form that the Kalman filter runs exactly."""

import math
from collections.abc import Hashable

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import whole_number
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.dynamics import Block, Harmonic, Markov, only_column
from gp_ppl.kernels.factors import Pairs, Pullback, Wording
from gp_ppl.native.jit import compiled
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.prior import Prior

_MEMORY = Prior("LogNormal", mu=3.5, sigma=1.5)  # From two cycles to several hundred.
_ROUGHNESS = Prior("LogNormal", mu=-0.5, sigma=0.7)  # From nearly a sine wave to equal harmonics.


@compiled
def fill_harmonic(harmonic: Ints, theta: Floats, block: Floats, jacobian: Floats) -> None:
    """Fill in the `Block` of one `Harmonic`, and its (coefficients, slots) derivatives by the logs of θ."""
    order = harmonic[0]
    count = harmonic[1]
    period = harmonic[2]
    memory = harmonic[3]
    roughness = harmonic[4]
    total = 0.0
    mean_exponent = 0.0
    for other in range(1, count + 1):
        exponent = math.log(other) / theta[roughness]
        total += math.exp(-exponent)
        mean_exponent += math.exp(-exponent) * exponent
    exponent = math.log(order) / theta[roughness]
    block[0] = 1.0 / (theta[period] * theta[memory])
    block[1] = (2.0 * math.pi * order / theta[period]) ** 2
    block[2] = math.exp(-exponent) / total
    block[3] = 0.0
    jacobian.fill(0.0)
    jacobian[0, period] = jacobian[0, memory] = -block[0]
    jacobian[1, period] = -2.0 * block[1]
    jacobian[2, roughness] = block[2] * (exponent - mean_exponent / total)


class Harmonics(Markov):
    unit_diagonal = is_stationary = True

    def __init__(self, kernel: "Seasonal", context: Context) -> None:
        self.sizes = (2,) * kernel.settings["harmonics"]
        super().__init__(only_column(context, kernel.keyword), kernel.keyword)
        self.periods = context.periods("period", kernel.settings["period"])
        self.shapes = (
            context.scalar("memory", "shape", kernel.settings["memory"], lambda: _MEMORY),
            context.scalar("roughness", "shape", kernel.settings["roughness"], lambda: _ROUGHNESS),
        )

    @property
    def identity(self) -> Hashable:
        return self.family, self.rows, self.sizes

    def harmonic(self, block: int) -> Harmonic:
        return Harmonic(block + 1, len(self.sizes), *self.periods, *self.shapes)

    def _stated(self, theta: Floats) -> tuple[Floats, Floats]:
        blocks = np.empty((len(self.sizes), len(Block._fields)))
        jacobian = np.empty((*blocks.shape, len(theta)))
        for block in range(len(blocks)):
            fill_harmonic(np.array(self.harmonic(block)), np.array(theta), blocks[block], jacobian[block])
        return blocks, jacobian

    def blocks(self, theta: Floats) -> list[Block]:
        return list(map(Block._make, self._stated(theta)[0]))

    def jacobian(self, theta: Floats) -> Floats:
        return self._stated(theta)[1]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        left, right = pairs.sides()
        gap = np.abs(left[0] - right[0])
        blocks = self.blocks(theta)
        gains = [0.0, *(block.gain for block in blocks)]
        angle = math.sqrt(blocks[0].stiffness) * gap
        fading = blocks[0].decay * gap
        # cos(jx) is the j-th Chebyshev polynomial of cos(x), which spares all cosines but one.
        cosine = np.cos(angle)
        damping = np.exp(-fading)
        values = damping * chebval(cosine, gains)

        def pullback(weight: Floats, gradient: Floats) -> None:
            damped = weight * damping
            by_memory = np.vdot(weight, fading * values)
            by_frequency = -np.vdot(damped, angle * np.sin(angle) * chebval(cosine, chebder(gains)))
            gradient[self.periods[0]] += by_memory - by_frequency
            gradient[self.shapes[0]] += by_memory
            gradient[self.shapes[1]] += np.vdot(
                damped, chebval(cosine, [0.0, *self.jacobian(theta)[:, 2, self.shapes[1]]])
            )

        return values, pullback

    def scales(self, theta: Floats) -> Floats:
        return theta[list(self.periods)] / (2 * math.pi * len(self.sizes))

    def phrase(self, theta: Floats, wording: Wording) -> str:
        period = wording.distances(self.columns, theta[list(self.periods)], 4)
        memory = float(f"{theta[self.shapes[0]]:.2g}")
        lead = "modulated by " if wording.follows else ""
        return f"{lead}a cycle of {period} whose shape drifts over {memory:,g} cycles"


class Seasonal(Kernel):
    """A season whose shape drifts: amplitude² exp(−|Δ|/(memory·period)) Σⱼ wⱼ cos(2πjΔ/period).

    It averages to zero over a cycle, and costs O(n) in one input. The shares wⱼ are proportional to j^(−1/roughness).

    Parameters
    ----------
    period : float, duration or Prior, optional
        Such as 12 or "1y". Fix it if you know it.
    harmonics : int
        How many. Half the number of steps in a cycle can give it any shape.
    memory : float or Prior, optional
        The number of cycles over which its shape is forgotten.
    roughness : float or Prior, optional
        Near 0.2 it is almost a sine wave. Above 3, all harmonics count about equally.
    amplitude, variance, columns, name, by, separate
        As in `Kernel`.

    Examples
    --------
    >>> gp.Matern32() + gp.Seasonal(period="1y", harmonics=6)
    matern32 + seasonal(period=1y, harmonics=6)
    """

    keyword = "seasonal"
    hyperparameters = {"period": "period", "memory": _MEMORY, "roughness": _ROUGHNESS}

    def __init__(
        self,
        period: Setting = None,
        harmonics: int = 3,
        *,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
        **settings: Setting,
    ) -> None:
        super().__init__(
            amplitude=amplitude, variance=variance, columns=columns, name=name, by=by, period=period, **settings
        )
        self.settings["harmonics"] = whole_number("harmonics", harmonics, 1, limits.MARKOV_STATES // 2)

    def expand(self, context: Context) -> Products:
        return {"": (Harmonics(self, context),)}
