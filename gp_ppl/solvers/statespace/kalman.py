"""The Kalman filter and smoother, on many columns of data at once.

A Matérn kernel with d states is k(Δ) = hᵀ A g, where A = exp(τF), τ = √(2d − 1) Δ/ℓ, and F is the Jordan
block with −1 on its diagonal. The filter tracks D, the part of the stationary covariance that the data so
far explain: D ← A D Aᵀ between rows, so no process noise is ever formed. The smoother carries r and N,
the score and information of the state (Durbin and Koopman), and the gradient follows from those.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from gp_ppl.arrays import Floats, Ints
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import compiled, inlined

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


@intrinsic
def _stack(typing_context: Any, size: Any) -> Any:
    """Room for a matrix of states on the stack, so that the compiler can keep it in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=len(size) ** 2)

    return types.CPointer(types.float64)(size), generate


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
def _transition(d: int, system: System, t: int, a: Floats) -> None:
    """a[i, k] ← A[i, i + k], the only entries that can be non-zero."""
    for i in range(d):
        tau = system.rate[i] * system.gaps[t]
        a[i, 0] = system.damping[system.block[i], t]
        for k in range(1, min(3, d - i)):
            a[i, k] = a[i, k - 1] * tau * system.linked[i + k - 1] / k


@compiled
def filter_gains(
    system: System, variance: Floats, explained: Floats, gain: Floats, precision: Floats
) -> None:
    """The part of the filter that does not depend on y. An infinite variance marks an unobserved row."""
    size, h, g = system.size, system.h, system.g
    d = len(size) - 1
    a, current, half = (
        carray(_stack(size), (d, d)),
        carray(_stack(size), (d, d)),
        carray(_stack(size), (d, d)),
    )
    cross = carray(_stack(size), (d,))
    for i in range(d):
        for j in range(d):
            current[i, j] = 0.0
    for t in range(len(variance)):
        _transition(d, system, t, a)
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

    `predicted` receives the (rows, d, p) states before each row, unless it has just one row.
    """
    size, h = system.size, system.h
    d, p = len(size) - 1, columns.shape[1]
    a, moved, gain = carray(_stack(size), (d, d)), carray(_stack(size), (d,)), carray(_stack(size), (d,))
    state = np.zeros((d, p))
    for t in range(len(columns)):
        _transition(d, system, t, a)
        slot, root = min(t, len(predicted) - 1), np.sqrt(gains.precision[t])
        for i in range(d):
            gain[i] = gains.gain[t, i]
        for c in range(p):
            forecast = 0.0
            for i in range(d):
                total = 0.0
                for k in range(min(3, d - i)):
                    total += a[i, k] * state[i + k, c]
                moved[i] = total
                forecast += h[i] * total
            error = columns[t, c] / root if colour else columns[t, c] - forecast
            columns[t, c] = forecast + error if colour else error * root
            for i in range(d):
                predicted[slot, i, c] = moved[i]
                state[i, c] = moved[i] + gain[i] * error


@compiled
def smooth(
    system: System, gains: Gains, columns: Floats, predicted: Floats, wanted: Floats, diagonal: Floats
) -> tuple[Floats, Floats, float]:
    """Run backwards over standardised innovations, in place.

    An observed row receives C⁻¹·column, and the diagonal of C⁻¹. An unobserved row receives each column's
    posterior mean of the states marked `wanted`, and their variance.
    Returns the derivatives of −(Σ columnᵀC⁻¹column + log |C|)/2 by log g, by log rate and by the noise.
    """
    size, h, g = system.size, system.h, system.g
    d, p = len(size) - 1, columns.shape[1]
    a, half = carray(_stack(size), (d, d)), carray(_stack(size), (d, d))
    information, outer = carray(_stack(size), (d, d)), carray(_stack(size), (d, d))
    gain, pulled, new = carray(_stack(size), (d,)), carray(_stack(size), (d,)), carray(_stack(size), (d,))
    by_gain, by_step = carray(_stack(size), (d,)), carray(_stack(size), (d,))
    score, by_g, by_rate, by_noise = np.zeros((d, p)), np.zeros(d), np.zeros(d), 0.0
    for i in range(d):
        for j in range(d):
            information[i, j] = 0.0

    for t in range(len(columns) - 1, -1, -1):
        _transition(d, system, t, a)
        observed, root = gains.precision[t] > 0.0, np.sqrt(gains.precision[t])
        if not observed:
            diagonal[t] = _posterior(
                system, gains.explained[t], information, score, predicted[t], wanted, columns[t]
            )
        inverse = gains.precision[t]
        for i in range(d):
            gain[i] = gains.gain[t, i]
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += information[i, j] * gain[j]
                outer[i, j] = 0.0
            pulled[i], by_gain[i], by_step[i] = total, total, 0.0
            inverse += gain[i] * total

        energy = 0.0
        for c in range(p):
            solved = columns[t, c] * root
            for i in range(d):
                solved -= gain[i] * score[i, c]
            columns[t, c] = solved if observed else columns[t, c]
            energy += solved * solved
            for i in range(d):
                by_gain[i] += solved * score[i, c]
                new[i] = score[i, c] + h[i] * solved
            for i in range(d):
                drift = system.linked[i] * predicted[t, min(i + 1, d - 1), c] - predicted[t, i, c]
                by_step[i] += new[i] * drift
                for j in range(i + 1):
                    outer[i, j] += new[i] * new[j]
                total = 0.0
                for k in range(min(3, i + 1)):
                    total += a[i - k, k] * new[i - k]
                score[i, c] = total
        if observed:
            diagonal[t] = inverse
        by_noise += 0.5 * (energy - inverse)

        for i in range(d):
            for j in range(d):
                information[i, j] += inverse * h[i] * h[j] - h[i] * pulled[j] - pulled[i] * h[j]
        for i in range(d):
            total = by_step[i]
            for j in range(d):
                drift = system.linked[i] * gains.explained[t, min(i + 1, d - 1), j] - gains.explained[t, i, j]
                total -= (outer[max(i, j), min(i, j)] - information[i, j]) * drift
            by_rate[i] += total * system.rate[i] * system.gaps[t]
            by_g[i] += (by_gain[i] + 0.5 * (energy - inverse) * h[i]) * g[i]
        for i in range(d):
            for j in range(d):
                total = 0.0
                for k in range(min(3, i + 1)):
                    total += a[i - k, k] * information[i - k, j]
                half[i, j] = total
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for k in range(min(3, j + 1)):
                    total += half[i, j - k] * a[j - k, k]
                information[i, j] = information[j, i] = total
    return by_g, by_rate, by_noise


@inlined
def _posterior(
    system: System,
    explained: Floats,
    information: Floats,
    score: Floats,
    predicted: Floats,
    wanted: Floats,
    means: Floats,
) -> float:
    d = len(system.size) - 1
    cross, variance = carray(_stack(system.size), (d,)), 0.0
    for i in range(d):
        cross[i] = wanted[i] * system.g[i]
        for j in range(d):
            cross[i] -= explained[i, j] * wanted[j] * system.h[j]
        variance += wanted[i] * system.h[i] * cross[i]
    for c in range(len(means)):
        means[c] = 0.0
        for i in range(d):
            means[c] += wanted[i] * system.h[i] * predicted[i, c] + cross[i] * score[i, c]
    for i in range(d):
        for j in range(d):
            variance -= cross[i] * information[i, j] * cross[j]
    return max(variance, 0.0)
