"""The Kalman filter at many θ side by side, for importance sampling and for forecasts.

At one θ each step waits for the last. Across θ nothing waits, so the processor's vector units do several at once. The
state is held in pairs, each with a 2 × 2 transition. A feature's weight is a state that never changes.
"""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.table import KernelTable, noise_variance
from gp_ppl.native.jit import compiled, inlined
from gp_ppl.solvers.base import LOG_2PI
from gp_ppl.solvers.basis.functions import Functions, log_variances
from gp_ppl.solvers.statespace.kalman import Blocks, make_system, transition

WIDTH = 32  # So many θ go side by side.
MOST_FEATURES = 12  # Beyond this it is cheaper to integrate their weights out afterwards, as the solver does.
MOST_GAPS = 2000  # A transition is stored for each distinct gap.


class Lanes(NamedTuple):
    """The last axis of each array runs over `WIDTH` values of θ."""

    transitions: Floats  # (distinct gaps, pairs, 4 · WIDTH): the entries of each 2 × 2 matrix, row by row
    gains: Floats  # (states, WIDTH): g of a Markov state, and the prior variance of a weight
    noise: Floats


class Steps(NamedTuple):
    """The rows in order, and then any points to forecast."""

    gap: Ints  # It says which of the distinct gaps leads to each.
    loadings: Floats  # (steps, states): how each reads the state
    weights_from: int  # The states from this one on are weights.
    y: Floats  # These two cover the observed rows only.
    known_variance: Floats


def places_in_pairs(sizes: Ints) -> Ints:
    """Return a place for each Markov state, such that no block of two straddles a pair."""
    order = np.argsort(-np.repeat(sizes, sizes), kind="stable")
    return np.argsort(order)


@compiled
def make_lanes(
    table: KernelTable, functions: Functions, blocks: Blocks, places: Ints, gaps: Floats, thetas: Floats
) -> Lanes:
    """Lay out up to `WIDTH` rows of `thetas`. The last one fills any spare lanes."""
    d = len(blocks.size) - 1
    count = len(functions.term)
    pairs = (d + count + 1) // 2
    lanes = Lanes(np.zeros((len(gaps), pairs, 4 * WIDTH)), np.zeros((2 * pairs, WIDTH)), np.empty(WIDTH))
    growth = np.ones((len(gaps) if len(blocks.form) > 1 else 0, d))
    upper = np.zeros((d, d + 1))
    lower = np.zeros(d)
    for lane in range(WIDTH):
        theta = thetas[min(lane, len(thetas) - 1)]
        system = make_system(blocks, theta, gaps, growth)
        lanes.noise[lane] = noise_variance(table, theta)
        of_weights = log_variances(table, functions, theta)[0]
        for i in range(d + count):
            lanes.gains[places[i] if i < d else i, lane] = system.g[i] if i < d else np.exp(of_weights[i - d])
        for t in range(len(gaps)):
            transition(d, system, t, upper, lower)
            for i in range(d + count):
                pair, row = divmod(places[i] if i < d else i, 2)
                lanes.transitions[t, pair, 3 * row * WIDTH + lane] = upper[i, 0] if i < d else 1.0
                if i < d:
                    lanes.transitions[t, pair, (1 + row) * WIDTH + lane] = lower[i] if row else upper[i, 1]
    return lanes


@inlined
def _advance(block: Floats, left: Floats, right: Floats, cross: Floats, gain: Floats) -> None:
    """Add what the last row explained to a 2 × 2 block of D, and carry it over the gap: left · block · rightᵀ."""
    for c in range(WIDTH):
        d00 = block[c] + cross[c] * gain[c]
        d01 = block[WIDTH + c] + cross[c] * gain[WIDTH + c]
        d10 = block[2 * WIDTH + c] + cross[WIDTH + c] * gain[c]
        d11 = block[3 * WIDTH + c] + cross[WIDTH + c] * gain[WIDTH + c]
        e00 = left[c] * d00 + left[WIDTH + c] * d10
        e01 = left[c] * d01 + left[WIDTH + c] * d11
        e10 = left[2 * WIDTH + c] * d00 + left[3 * WIDTH + c] * d10
        e11 = left[2 * WIDTH + c] * d01 + left[3 * WIDTH + c] * d11
        block[c] = e00 * right[c] + e01 * right[WIDTH + c]
        block[WIDTH + c] = e00 * right[2 * WIDTH + c] + e01 * right[3 * WIDTH + c]
        block[2 * WIDTH + c] = e10 * right[c] + e11 * right[WIDTH + c]
        block[3 * WIDTH + c] = e10 * right[2 * WIDTH + c] + e11 * right[3 * WIDTH + c]


@inlined
def _subtract(out: Floats, block: Floats, first: float, second: float, down: int, across: int) -> None:
    """Take block · (first, second) from `out`. With the strides swapped, the block is transposed."""
    for c in range(WIDTH):
        out[c] -= block[c] * first + block[across + c] * second
        out[WIDTH + c] -= block[down + c] * first + block[3 * WIDTH + c] * second


@compiled
def filter_lanes(lanes: Lanes, steps: Steps, means: Floats, variances: Floats) -> Floats:
    """Return the log likelihood in each lane, and fill in the (points, WIDTH) forecasts after the last row."""
    pairs = lanes.transitions.shape[1]
    observed = len(steps.y)
    explained = np.zeros((pairs * (pairs + 1) // 2, 4 * WIDTH))
    state = np.zeros((pairs, 2 * WIDTH))
    gain = np.zeros((pairs, 2 * WIDTH))
    cross = np.zeros((pairs, 2 * WIDTH))
    coming = np.zeros((pairs, 2 * WIDTH))
    mean = np.empty(WIDTH)
    spread = np.empty(WIDTH)
    precision = np.zeros(WIDTH)
    error = np.zeros(WIDTH)
    total = np.zeros(WIDTH)
    for t in range(len(steps.gap)):
        moves = lanes.transitions[steps.gap[t]]
        loading = steps.loadings[t]
        for i in range(2 * pairs):
            size = loading[i] if i >= steps.weights_from else 1.0
            for c in range(WIDTH):
                coming[i // 2, i % 2 * WIDTH + c] = lanes.gains[i, c] * size
        place = 0
        for i in range(pairs):
            for j in range(i, pairs):
                block = explained[place]
                place += 1
                _advance(block, moves[i], moves[j], cross[i], gain[j])
                _subtract(coming[i], block, loading[2 * j], loading[2 * j + 1], 2 * WIDTH, WIDTH)
                if j > i:
                    _subtract(coming[j], block, loading[2 * i], loading[2 * i + 1], WIDTH, 2 * WIDTH)
        mean[:] = 0.0
        spread[:] = 0.0
        for i in range(pairs):
            for c in range(WIDTH):
                first = state[i, c] + gain[i, c] * error[c]
                second = state[i, WIDTH + c] + gain[i, WIDTH + c] * error[c]
                state[i, c] = moves[i, c] * first + moves[i, WIDTH + c] * second
                state[i, WIDTH + c] = moves[i, 2 * WIDTH + c] * first + moves[i, 3 * WIDTH + c] * second
            for c in range(WIDTH):
                mean[c] += loading[2 * i] * state[i, c] + loading[2 * i + 1] * state[i, WIDTH + c]
            for c in range(WIDTH):
                spread[c] += loading[2 * i] * coming[i, c] + loading[2 * i + 1] * coming[i, WIDTH + c]
        for c in range(WIDTH):
            if t < observed:
                precision[c] = 1.0 / (max(spread[c], 0.0) + lanes.noise[c] + steps.known_variance[t])
                error[c] = steps.y[t] - mean[c]
                total[c] += 0.5 * (np.log(precision[c]) - error[c] ** 2 * precision[c] - LOG_2PI)
            else:
                precision[c] = 0.0
                means[t - observed, c] = mean[c]
                variances[t - observed, c] = max(spread[c], 0.0)
        cross, coming = coming, cross
        for i in range(pairs):
            for c in range(WIDTH):
                gain[i, c] = cross[i, c] * precision[c]
                gain[i, WIDTH + c] = cross[i, WIDTH + c] * precision[c]
    return total
