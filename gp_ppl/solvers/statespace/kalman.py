"""The Kalman filter, on many columns of data at once.

For t ≥ t′ a Markov kernel is k = hᵀ A g, where A = exp((t − t′) F) and g is the prior covariance of the state with f.
In each block F = rate·M − decay·I. M has ones above its diagonal, and below it −1 for an oscillation, 1 for an
overdamped one, or else 0. A Matérn block of d states has rate = decay = √(2d − 1)/ℓ; other factors state their own
(kernels/dynamics.py). The filter tracks D, the part of the prior covariance that the data so far explain:
D ← A D Aᵀ between rows, so no process noise is ever formed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.dynamics import LEAST_FREQUENCY
from gp_ppl.kernels.families.seasonal import fill_harmonic
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import compiled, inlined
from gp_ppl.native.python_calls import ask

LANES = 96  # columns that are filtered side by side
# Rows of the derivatives by each state's g, log rate and decay; the noise has the first item of its row.
# With Matérns alone, the row of the rate includes that of the decay.
BY_G, BY_RATE, BY_NOISE, BY_DECAY = range(4)
# A Matérn's g for unit amplitude, by number of states.
_GAINS = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 1.0, 2.0 / 3.0]])


class Blocks(NamedTuple):
    """The Markov terms. The lengths of two tuples tell the compiler what to unroll, and what to leave out."""

    size: tuple[int, ...]  # d + 1 long
    form: tuple[int, ...]  # 1 long if every block is a Matérn, and otherwise 2
    states: Ints
    amplitude: Ints  # slots of θ
    lengthscale: Ints  # of a Matérn
    handle: Ints  # of a factor that states its own form, or 0
    request: Ints
    harmonic: Ints  # Each block has a `Harmonic` as its row.


class System(NamedTuple):
    size: tuple[int, ...]
    form: tuple[int, ...]
    block: Ints  # of each state
    h: Floats
    g: Floats
    linked: Floats  # M above the diagonal: 1 where the next state is in the same block
    back: Floats  # M below the diagonal
    rate: Floats
    decay: Floats
    gaps: Floats  # from the previous row
    damping: Floats  # (blocks, rows): the diagonal of A
    swing: Floats  # the same above the diagonal; empty for Matérns alone
    growth: Floats  # (rows, d) multipliers of g; likewise
    jacobian: Floats  # (blocks, 4, slots) of the coefficients that factors stated


class Gains(NamedTuple):
    explained: Floats  # D before each row
    gain: Floats
    precision: Floats  # of each innovation; 0 where a row is not observed


def _stack_allocator(width: int) -> Any:
    """Room on the stack for `width` values a state. The compiler then knows that nothing else points there."""

    @intrinsic
    def allocate(typing_context: Any, size: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=len(size) * width)

        return types.CPointer(types.float64)(size), generate

    return allocate


on_stack = _stack_allocator(limits.MARKOV_STATES)
in_lanes = _stack_allocator(LANES)


@compiled
def _fill_transitions(fading: float, rate: float, back: float, gaps: Floats, damping: Floats, swing: Floats) -> None:
    for t in range(len(gaps)):
        damping[t] = decay((fading - rate if back > 0.0 else fading) * gaps[t])
    for t in range(len(swing)):
        angle = rate * gaps[t]
        if back < 0.0:
            swing[t] = damping[t] * math.sin(angle)
            damping[t] *= math.cos(angle)
        elif back > 0.0:
            swing[t] = -0.5 * damping[t] * math.expm1(-2.0 * angle)
            damping[t] -= swing[t]
        else:
            swing[t] = damping[t] * angle


@compiled
def make_system(blocks: Blocks, theta: Floats, gaps: Floats, growth: Floats) -> System:
    d = len(blocks.size) - 1
    count = len(blocks.states)
    block = np.empty(d, np.int64)
    vectors = np.zeros((6, d))
    stated = np.empty(4)
    h = vectors[0]
    g = vectors[1]
    linked = vectors[2]
    back = vectors[3]
    rate = vectors[4]
    fading = vectors[5]
    damping = np.empty((count, len(gaps)))
    swing = np.empty((count, len(growth)))
    jacobian = np.empty((count, 4, len(theta)))
    i = 0
    for b in range(count):
        states = blocks.states[b]
        handle = blocks.handle[b]
        turn = 0.0
        if handle:
            if blocks.harmonic[b, 0]:
                fill_harmonic(blocks.harmonic[b], theta, stated, jacobian[b])
            else:
                ask(handle, blocks.request[b], (theta, stated, jacobian[b]))
            speed = max(math.sqrt(abs(stated[1])), LEAST_FREQUENCY * stated[0])
            turn, speed = (-1.0 if stated[1] >= 0.0 else 1.0, speed) if speed > 0.0 and states > 1 else (0.0, 1.0)
            stated[3] /= speed
        else:
            speed = stated[0] = math.sqrt(2.0 * states - 1.0) / theta[blocks.lengthscale[b]]
        _fill_transitions(stated[0], speed, turn, gaps, damping[b], swing[b])
        h[i] = 1.0
        for k in range(states):
            block[i] = b
            rate[i] = speed
            fading[i] = stated[0]
            linked[i] = 1.0 if k < states - 1 else 0.0
            back[i] = turn if k else 0.0
            g[i] = theta[blocks.amplitude[b]] ** 2 * (stated[2 + k] if handle else _GAINS[states - 1, k])
            i += 1
    return System(
        blocks.size, blocks.form, block, h, g, linked, back, rate, fading, gaps, damping, swing, growth, jacobian
    )


@compiled
def system_pullback(blocks: Blocks, system: System, theta: Floats, derivatives: Floats, gradient: Floats) -> None:
    """From the rows of `derivatives` that the smoother leaves, to the gradient by θ."""
    for i in range(len(system.g)):
        b = system.block[i]
        rate = system.rate[i]
        by_log_g = derivatives[BY_G, i] * system.g[i]
        by_log_rate = derivatives[BY_RATE, i]
        by_decay = derivatives[BY_DECAY, i]
        gradient[blocks.amplitude[b]] += 2.0 * by_log_g
        if not blocks.handle[b]:
            gradient[blocks.lengthscale[b]] -= by_log_rate + by_decay * system.decay[i]
            continue
        # The second state was divided by the rate, which is the root of the stiffness.
        second = int(system.h[i] == 0.0)
        turn = system.back[i + int(system.linked[i])]
        by_stiffness = -turn * (by_log_rate - second * by_log_g) / (2.0 * rate * rate)
        by_gain = derivatives[BY_G, i] * theta[blocks.amplitude[b]] ** 2 / (rate if second else 1.0)
        for slot in range(len(theta)):
            gradient[slot] += by_decay * system.jacobian[b, 0, slot] + by_stiffness * system.jacobian[b, 1, slot]
            gradient[slot] += by_gain * system.jacobian[b, 2 + second, slot]


@inlined
def transition(d: int, system: System, t: int, a: Floats, low: Floats) -> None:
    """a[i, k] ← A[i, i + k] and low[i] ← A[i, i − 1], the only entries that can be non-zero."""
    for i in range(d):
        tau = system.rate[i] * system.gaps[t]
        a[i, 0] = system.damping[system.block[i], t]
        swing = system.swing[system.block[i], t] if len(system.form) > 1 else a[i, 0] * tau
        low[i] = system.back[i] * swing
        for k in range(1, min(3, d - i)):
            a[i, k] = (swing if k == 1 else 0.5 * a[i, 1] * tau) * system.linked[i + k - 1]


@compiled
def filter_gains(system: System, variance: Floats, explained: Floats, gain: Floats, precision: Floats) -> None:
    """The part of the filter that does not depend on y. An infinite variance marks an unobserved row."""
    size = system.size
    h = system.h
    g = system.g
    d = len(size) - 1
    general = len(system.form) > 1
    a = carray(on_stack(size), (d, d))
    current = carray(on_stack(size), (d, d))
    half = carray(on_stack(size), (d, d))
    cross = carray(on_stack(size), (d,))
    low = carray(on_stack(size), (d,))
    for i in range(d):
        for j in range(d):
            current[i, j] = 0.0
    for t in range(len(variance)):
        transition(d, system, t, a, low)
        for i in range(d):
            for j in range(d):
                total = low[i] * current[i - 1, j] if general and i else 0.0
                for k in range(min(3, d - i)):
                    total += a[i, k] * current[i + k, j]
                half[i, j] = total
        for i in range(d):
            for j in range(i, d):
                total = half[i, j - 1] * low[j] if general and j else 0.0
                for k in range(min(3, d - j)):
                    total += half[i, j + k] * a[j, k]
                current[i, j] = current[j, i] = total
        spread = 0.0
        for i in range(d):
            total = g[i] * system.growth[t, i] if general else g[i]
            for j in range(d):
                explained[t, i, j] = current[i, j]
                total -= current[i, j] * h[j]
            cross[i] = total
            spread += h[i] * total
        inverse = 1.0 / (max(spread, 0.0) + variance[t])
        precision[t] = inverse
        for i in range(d):
            gain[t, i] = cross[i] * inverse
            for j in range(d):
                current[i, j] += cross[i] * cross[j] * inverse


@compiled
def filter_columns(system: System, gains: Gains, columns: Floats, predicted: Floats, colour: bool) -> None:
    """Turn (rows, p) data into standardised innovations in place; with `colour`, the reverse.

    `predicted` receives the (rows, d, p) states before each row, unless it is empty.
    """
    size = system.size
    d = len(size) - 1
    general = len(system.form) > 1
    a = carray(on_stack(size), (d, d))
    gain = carray(on_stack(size), (d,))
    h = carray(on_stack(size), (d,))
    state = carray(in_lanes(size), (d, LANES))
    moved = carray(in_lanes(size), (d, LANES))
    low = carray(on_stack(size), (d,))
    for start in range(0, columns.shape[1], LANES):
        count = min(LANES, columns.shape[1] - start)
        for i in range(d):
            h[i] = system.h[i]
            for c in range(count):
                state[i, c] = 0.0
        for t in range(len(columns)):
            transition(d, system, t, a, low)
            root = np.sqrt(gains.precision[t])
            stretch, less, back = (1.0 / root, 0.0, 1.0) if colour else (1.0, 1.0, root)
            for i in range(d):
                gain[i] = gains.gain[t, i]
            for c in range(count):
                column = np.uint64(start + c)
                forecast = 0.0
                for i in range(d):
                    total = low[i] * state[i - 1, c] if general and i else 0.0
                    for k in range(min(3, d - i)):
                        total += a[i, k] * state[i + k, c]
                    moved[i, c] = total
                    forecast += h[i] * total
                error = stretch * columns[t, column] - less * forecast
                columns[t, column] = back * error + (1.0 - less) * forecast
                for i in range(d):
                    state[i, c] = moved[i, c] + gain[i] * error
            if len(predicted):
                for i in range(d):
                    for c in range(count):
                        predicted[t, i, np.uint64(start + c)] = moved[i, c]
