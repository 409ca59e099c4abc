"""The Kalman filter, on many columns of data at once.

A Matérn kernel with d states is k(Δ) = hᵀ A g, where A = exp(τF), τ = √(2d − 1) Δ/ℓ, and F is the Jordan
block with −1 on its diagonal. The filter tracks D, the part of the stationary covariance that the data so
far explain: D ← A D Aᵀ between rows, so no process noise is ever formed.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import compiled, inlined

LANES = 96  # columns that are filtered side by side
# g for unit amplitude, by number of states.
_GAINS = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 1.0, 2.0 / 3.0]])


class Blocks(NamedTuple):
    """The Markov terms. The length of `size` is d + 1, which tells the compiler to unroll loops over states."""

    size: tuple[int, ...]
    states: Ints
    amplitude: Ints  # slots of θ
    lengthscale: Ints


class System(NamedTuple):
    size: tuple[int, ...]
    block: Ints  # of each state
    h: Floats
    g: Floats
    linked: Floats  # 1 where the next state is in the same block
    rate: Floats  # τ per unit of x
    gaps: Floats  # from the previous row
    damping: Floats  # (blocks, rows) of exp(−τ)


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


on_stack, in_lanes = _stack_allocator(limits.MARKOV_STATES), _stack_allocator(LANES)


@compiled
def make_system(blocks: Blocks, theta: Floats, gaps: Floats) -> System:
    d = len(blocks.size) - 1
    block, h, g, linked, rate = np.empty(d, np.int64), np.zeros(d), np.empty(d), np.zeros(d), np.empty(d)
    damping = np.empty((len(blocks.states), len(gaps)))
    i = 0
    for b in range(len(blocks.states)):
        states, row = blocks.states[b], damping[b]
        speed = np.sqrt(2.0 * states - 1.0) / theta[blocks.lengthscale[b]]
        for t in range(len(gaps)):
            row[t] = decay(speed * gaps[t])
        h[i] = 1.0
        for k in range(states):
            block[i], rate[i], linked[i] = b, speed, 1.0 if k < states - 1 else 0.0
            g[i] = theta[blocks.amplitude[b]] ** 2 * _GAINS[states - 1, k]
            i += 1
    return System(blocks.size, block, h, g, linked, rate, gaps, damping)


@inlined
def transition(d: int, system: System, t: int, a: Floats) -> None:
    """a[i, k] ← A[i, i + k], the only entries that can be non-zero."""
    for i in range(d):
        tau = system.rate[i] * system.gaps[t]
        a[i, 0] = system.damping[system.block[i], t]
        for k in range(1, min(3, d - i)):
            a[i, k] = a[i, k - 1] * tau * system.linked[i + k - 1] * (1.0 / k)


@compiled
def filter_gains(system: System, variance: Floats, explained: Floats, gain: Floats, precision: Floats) -> None:
    """The part of the filter that does not depend on y. An infinite variance marks an unobserved row."""
    size, h, g = system.size, system.h, system.g
    d = len(size) - 1
    a, current, half = (
        carray(on_stack(size), (d, d)),
        carray(on_stack(size), (d, d)),
        carray(on_stack(size), (d, d)),
    )
    cross = carray(on_stack(size), (d,))
    for i in range(d):
        for j in range(d):
            current[i, j] = 0.0
    for t in range(len(variance)):
        transition(d, system, t, a)
        for i in range(d):
            for j in range(d):
                total = 0.0
                for k in range(min(3, d - i)):
                    total += a[i, k] * current[i + k, j]
                half[i, j] = total
        for i in range(d):
            for j in range(i, d):
                total = 0.0
                for k in range(min(3, d - j)):
                    total += half[i, j + k] * a[j, k]
                current[i, j] = current[j, i] = total
        spread = 0.0
        for i in range(d):
            total = g[i]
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
    a, gain, h = carray(on_stack(size), (d, d)), carray(on_stack(size), (d,)), carray(on_stack(size), (d,))
    state, moved = carray(in_lanes(size), (d, LANES)), carray(in_lanes(size), (d, LANES))
    for start in range(0, columns.shape[1], LANES):
        count = min(LANES, columns.shape[1] - start)
        for i in range(d):
            h[i] = system.h[i]
            for c in range(count):
                state[i, c] = 0.0
        for t in range(len(columns)):
            transition(d, system, t, a)
            root = np.sqrt(gains.precision[t])
            stretch, less, back = (1.0 / root, 0.0, 1.0) if colour else (1.0, 1.0, root)
            for i in range(d):
                gain[i] = gains.gain[t, i]
            for c in range(count):
                column, forecast = np.uint64(start + c), 0.0
                for i in range(d):
                    total = 0.0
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
