"""Factors in one input that state their own state-space form, which the Kalman filter then runs exactly.

For t ≥ t′ such a factor is a sum over blocks of one or two states,

    k(t, t′) = [1, 0] exp(F (t − t′)) g(t′),  with F = [[−decay, 1], [−stiffness, −decay]].

A positive stiffness oscillates. g is a pair of gains, times a known growth with t′ if the process is not stationary.
"""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor, Pairs, Pullback

FIRST_BLOCK = 100  # compiled code asks for block b with the request FIRST_BLOCK + b
# Critical damping is the limit of slow oscillation: this frequency, as a share of the decay, is exact to its square.
LEAST_FREQUENCY = 1e-5
_NEGLIGIBLE = 80.0  # decay times distance, past which subnormal numbers would only slow things down


class Block(NamedTuple):
    decay: float
    stiffness: float
    gain: float
    slope_gain: float = 0.0


class Harmonic(NamedTuple):
    """A block of a drifting season, which the filter computes without a call to Python. Other blocks have order 0."""

    order: int = 0
    orders: int = 0  # The season has so many.
    period: int = 0  # These three are slots of θ.
    memory: int = 0
    roughness: int = 0


def only_column(context: Context, family: str) -> int:
    if len(context.columns) != 1:
        names = ", ".join(context.inputs.names[column] for column in context.columns)
        raise InputError(f"{family} runs along one input, but there are several: {names}. Choose one with columns=.")
    return context.columns[0]


class Markov(Factor):
    """A subclass states its `blocks`. If it is not stationary it also states its `growth` and its `values`."""

    sizes: tuple[int, ...]  # the states in each block

    def __init__(self, column: int, family: str) -> None:
        super().__init__((column,), (column,), family)
        self.states = sum(self.sizes)

    def blocks(self, theta: Floats) -> list[Block]:
        raise NotImplementedError

    def harmonic(self, block: int) -> Harmonic:
        return Harmonic()

    def growth(self, x: Floats) -> Floats:
        """(points, states) multipliers of the gains."""
        return np.ones((len(x), self.states))

    def beyond(self, x: Floats) -> Floats:
        """Where it has a part that the state-space form leaves out, and that is independent of all the data."""
        return np.zeros(len(x), dtype=bool)

    def left_out(self, pairs: Pairs) -> Floats:
        """The covariance of that part."""
        return np.zeros(pairs.shape)

    def jacobian(self, theta: Floats) -> Floats:
        """(blocks, coefficients, slots)."""
        jacobian = np.zeros((len(self.sizes), len(Block._fields), len(theta)))
        for slot in self.slots:
            jacobian[..., slot] = self.slope(lambda moved: np.array(self.blocks(moved)), theta, slot)
        return jacobian

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        left, right = pairs.sides()
        gap = np.abs(left[0] - right[0])
        blocks = self.blocks(theta)
        waves = [_waves(block, gap) for block in blocks]
        parts = [block.gain * cos + block.slope_gain * sin for block, (cos, sin, _) in zip(blocks, waves, strict=True)]

        def pullback(weight: Floats, gradient: Floats) -> None:
            lagged = weight * gap
            for block, (cos, sin, stiffness), part, rows in zip(
                blocks, waves, parts, self.jacobian(theta), strict=True
            ):
                by_slope_gain = np.vdot(weight, sin)
                by_stiffness = block.slope_gain * (np.vdot(lagged, cos) - by_slope_gain) / stiffness
                by_stiffness -= block.gain * np.vdot(lagged, sin)
                gradient += (
                    np.array([-np.vdot(lagged, part), by_stiffness / 2, np.vdot(weight, cos), by_slope_gain]) @ rows
                )

        return sum(parts[1:], parts[0]), pullback

    def answer(self, request: int, *arrays: Floats) -> None:
        if request < FIRST_BLOCK:
            super().answer(request, *arrays)
            return
        theta, coefficients, jacobian = arrays
        coefficients[:] = self.blocks(theta)[request - FIRST_BLOCK]
        jacobian[:] = self.jacobian(theta)[request - FIRST_BLOCK]


def _waves(block: Block, gap: Floats) -> tuple[Floats, Floats, float]:
    """The first row of exp(F gap), and the stiffness that was used for it."""
    frequency = max(np.sqrt(abs(block.stiffness)), LEAST_FREQUENCY * block.decay)
    if block.stiffness >= 0:
        damping = np.exp(-np.minimum(block.decay * gap, _NEGLIGIBLE))
        angle = frequency * gap
        return damping * np.cos(angle), damping * np.sin(angle) / frequency, frequency**2
    slow = np.exp(-np.minimum((block.decay - frequency) * gap, _NEGLIGIBLE))
    half = -0.5 * slow * np.expm1(-2 * frequency * gap)
    return slow - half, half / frequency, -(frequency**2)
