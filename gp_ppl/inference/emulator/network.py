"""An emulator of the log likelihood: a constant less half a sum of squares, as in nonlinear least squares.

Its coordinates x are log θ (θ itself where that may be negative). What is squared is linear in x and in hidden units
log(Σⱼ wⱼ exp(±2xⱼ) + exp(b + β·x)). Variances add, and so do inverse squared lengthscales, so such units follow the
likelihood where two hyperparameters trade off, and go flat as it does where a term fades or a lengthscale grows.
It cannot rise above its constant and the prior is kept exact, so the emulated posterior has tails that fall off.
"""

import math
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.native.jit import compiled
from gp_ppl.solvers.base import Evaluation


class Network(NamedTuple):
    """Its features are 1, each (x − origin) × scale, and each hidden unit."""

    origin: Floats
    scale: Floats  # 0 for a coordinate along which the likelihood goes flat
    power: Floats  # in exp(power × (x − origin)), which vanishes in the direction in which it does
    mixing: Floats  # (size, units): w
    tilt: Floats  # (1 + size, units): b, then β
    readout: Floats  # (features, squares)
    top: float


class Arrays(NamedTuple):
    slots: Ints
    logged: Mask
    network: Network


@compiled
def _log_likelihood(arrays: Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    net = arrays.network
    by_theta = np.empty(len(theta))
    (size, units) = net.mixing.shape
    (count, squares) = net.readout.shape
    room = np.empty((6, max(count, squares)))
    features = room[0]
    powers = room[1]
    sums = room[2]
    tilted = room[3]
    residuals = room[4]
    pull = room[5]
    features[0] = 1.0
    for k in range(units):
        sums[k] = 0.0
        tilted[k] = net.tilt[0, k]
    for i in range(size):
        here = theta[arrays.slots[i]]
        gap = (math.log(here) if arrays.logged[i] else here) - net.origin[i]
        linear = gap * net.scale[i]
        power = math.exp(net.power[i] * gap)
        features[1 + i] = linear
        powers[i] = power
        for k in range(units):
            sums[k] += net.mixing[i, k] * power
            tilted[k] += net.tilt[1 + i, k] * linear
    for k in range(units):
        tilted[k] = math.exp(tilted[k])
        sums[k] += tilted[k]
        features[1 + size + k] = math.log(sums[k])
    value = net.top
    for m in range(squares):
        residuals[m] = 0.0
    for f in range(count):
        for m in range(squares):
            residuals[m] += net.readout[f, m] * features[f]
    for m in range(squares):
        value -= 0.5 * residuals[m] * residuals[m]
    for f in range(count):
        slope = 0.0
        for m in range(squares):
            slope -= net.readout[f, m] * residuals[m]
        pull[f] = slope / sums[f - 1 - size] if f > size else slope
    for i in range(len(theta)):
        by_theta[i] = 0.0
    for i in range(size):
        by_linear = pull[1 + i]
        by_power = 0.0
        for k in range(units):
            by_linear += pull[1 + size + k] * tilted[k] * net.tilt[1 + i, k]
            by_power += pull[1 + size + k] * net.mixing[i, k]
        by_theta[arrays.slots[i]] = by_linear * net.scale[i] + by_power * powers[i] * net.power[i]
    return Evaluation(value, by_theta, y)


class Emulator:
    """Has as much of a solver's interface as a sampler uses."""

    log_likelihood = _log_likelihood
    is_compiled = True

    def __init__(self, network: Network, slots: Ints, logged: Mask) -> None:
        self.arrays = Arrays(slots, logged, network)
        self.cost = 2 + 0.003 * network.readout.size

    def compiled(self) -> "Emulator":
        return self

    def read_y(self) -> Floats:
        return np.empty(0)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return _log_likelihood(self.arrays, theta, self.read_y(), True)[:2]

    def value(self, theta: Floats) -> float:
        return self.value_and_gradient(theta)[0]
