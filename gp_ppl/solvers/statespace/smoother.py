"""The backward pass: the score r and information N of the state (Durbin and Koopman).

Predictions, leave-one-out terms and the gradient all follow from those.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from gp_ppl.arrays import Floats
from gp_ppl.native.jit import compiled, inlined
from gp_ppl.solvers.statespace.kalman import (
    BY_DECAY,
    BY_G,
    BY_NOISE,
    BY_RATE,
    LANES,
    Gains,
    System,
    in_lanes,
    on_stack,
    transition,
)


class Target(NamedTuple):
    """What to predict at unobserved rows: some of the blocks, or their slope."""

    h: Floats  # reads it from the state
    g: Floats  # (rows, d): its prior covariance with the state


@inlined
def _drift(d: int, system: System, explained: Floats, t: int, out: Floats) -> None:
    """out ← G D, by which the derivative of A D Aᵀ by the rate is Δ(GD + DGᵀ). G is M, or for Matérns alone M − I."""
    for i in range(d):
        for j in range(d):
            rest = system.back[i] * explained[t, max(i - 1, 0), j] if len(system.form) > 1 else -explained[t, i, j]
            out[i, j] = system.linked[i] * explained[t, min(i + 1, d - 1), j] + rest


@inlined
def _cross(d: int, explained: Floats, t: int, wanted: Target, out: Floats) -> None:
    """out ← the covariance of the state with what is wanted, given the earlier rows."""
    for i in range(d):
        out[i] = wanted.g[t, i]
        for j in range(d):
            out[i] -= explained[t, i, j] * wanted.h[j]


@compiled
def smooth_information(system: System, gains: Gains, wanted: Target, derivatives: Floats) -> Floats:
    """The part of the smoother that does not depend on y.

    Returns the diagonal of C⁻¹ at observed rows, and at the others the variance of what is `wanted`.
    Adds the derivatives of −log |C|/2 to the rows of `derivatives`.
    """
    size = system.size
    h = system.h
    d = len(size) - 1
    general = len(system.form) > 1
    a = carray(on_stack(size), (d, d))
    half = carray(on_stack(size), (d, d))
    information = carray(on_stack(size), (d, d))
    pulled = carray(on_stack(size), (d,))
    by_g = carray(on_stack(size), (d,))
    by_rate = carray(on_stack(size), (d,))
    low = carray(on_stack(size), (d,))
    by_decay = carray(on_stack(size), (d,))
    diagonal = np.empty(len(gains.precision))
    by_noise = 0.0
    for i in range(d):
        by_g[i] = by_rate[i] = by_decay[i] = 0.0
        for j in range(d):
            information[i, j] = 0.0
    for t in range(len(diagonal) - 1, -1, -1):
        inverse = gains.precision[t]
        if inverse > 0.0:
            for i in range(d):
                pulled[i] = 0.0
                for j in range(d):
                    pulled[i] += information[i, j] * gains.gain[t, j]
                inverse += gains.gain[t, i] * pulled[i]
            for i in range(d):
                by_g[i] += (pulled[i] - 0.5 * inverse * h[i]) * (system.growth[t, i] if general else 1.0)
                for j in range(d):
                    information[i, j] += inverse * h[i] * h[j] - h[i] * pulled[j] - pulled[i] * h[j]
            diagonal[t] = inverse
            by_noise -= 0.5 * inverse
        else:
            _cross(d, gains.explained, t, wanted, pulled)
            variance = 0.0
            for i in range(d):
                variance += wanted.h[i] * pulled[i]
                for j in range(d):
                    variance -= pulled[i] * information[i, j] * pulled[j]
            diagonal[t] = max(variance, 0.0)

        _drift(d, system, gains.explained, t, half)
        for i in range(d):
            for j in range(d):
                by_rate[i] += information[i, j] * half[i, j] * system.gaps[t]
                if general:
                    by_decay[i] -= information[i, j] * gains.explained[t, i, j] * system.gaps[t]
        transition(d, system, t, a, low)
        for i in range(d):
            for j in range(d):
                total = low[i + 1] * information[i + 1, j] if general and i + 1 < d else 0.0
                for k in range(min(3, i + 1)):
                    total += a[i - k, k] * information[i - k, j]
                half[i, j] = total
        for i in range(d):
            for j in range(i + 1):
                total = half[i, j + 1] * low[j + 1] if general and j + 1 < d else 0.0
                for k in range(min(3, j + 1)):
                    total += half[i, j - k] * a[j - k, k]
                information[i, j] = information[j, i] = total
    for i in range(d):
        derivatives[BY_G, i] += by_g[i]
        derivatives[BY_DECAY, i] += by_decay[i]
        derivatives[BY_RATE, i] += by_rate[i] * system.rate[i]
    derivatives[BY_NOISE, 0] += by_noise
    return diagonal


@compiled
def smooth_columns(
    system: System, gains: Gains, columns: Floats, predicted: Floats, wanted: Target, derivatives: Floats
) -> None:
    """Run backwards over standardised innovations, in place.

    An observed row receives C⁻¹·column, and any other the posterior mean of what is `wanted`.
    Adds the derivatives of −Σ columnᵀC⁻¹column/2, as `smooth_information` does.
    """
    size = system.size
    d = len(size) - 1
    general = len(system.form) > 1
    a = carray(on_stack(size), (d, d))
    drift = carray(on_stack(size), (d, d))
    gain = carray(on_stack(size), (d,))
    h = carray(on_stack(size), (d,))
    linked = carray(on_stack(size), (d,))
    score = carray(in_lanes(size), (d, LANES))
    new = carray(in_lanes(size), (d, LANES))
    by_g = carray(in_lanes(size), (d, LANES))
    by_rate = carray(in_lanes(size), (d, LANES))
    energy = carray(in_lanes(size), (LANES,))
    low = carray(on_stack(size), (d,))
    grown = carray(on_stack(size), (d,))
    back = carray(on_stack(size), (d,))
    known = carray(on_stack(size), (d, d))
    by_decay = carray(in_lanes(size), (d, LANES))
    for start in range(0, columns.shape[1], LANES):
        count = min(LANES, columns.shape[1] - start)
        for c in range(count):
            energy[c] = 0.0
            for i in range(d):
                h[i] = system.h[i]
                linked[i] = system.linked[i]
                back[i] = system.back[i]
                score[i, c] = by_g[i, c] = by_rate[i, c] = by_decay[i, c] = 0.0
        for t in range(len(columns) - 1, -1, -1):
            root = np.sqrt(gains.precision[t])
            gap = system.gaps[t]
            if root > 0.0:
                for i in range(d):
                    gain[i] = gains.gain[t, i]
                    grown[i] = system.growth[t, i] if general else 1.0
                for c in range(count):
                    solved = columns[t, np.uint64(start + c)] * root
                    for i in range(d):
                        solved -= gain[i] * score[i, c]
                    columns[t, np.uint64(start + c)] = solved
                    energy[c] += solved * solved
                    for i in range(d):
                        own = grown[i] * (score[i, c] + 0.5 * solved * h[i]) if general else score[i, c]
                        by_g[i, c] += solved * own
                        new[i, c] = score[i, c] + h[i] * solved
            else:
                _cross(d, gains.explained, t, wanted, gain)
                for c in range(count):
                    mean = 0.0
                    for i in range(d):
                        mean += wanted.h[i] * predicted[t, i, np.uint64(start + c)] + gain[i] * score[i, c]
                        new[i, c] = score[i, c]
                    columns[t, np.uint64(start + c)] = mean

            transition(d, system, t, a, low)
            _drift(d, system, gains.explained, t, drift)
            for i in range(d if general else 0):
                for j in range(d):
                    known[i, j] = gains.explained[t, i, j]
            for c in range(count):
                column = np.uint64(start + c)
                for i in range(d):
                    change = linked[i] * predicted[t, min(i + 1, d - 1), column]
                    if general:
                        change += back[i] * predicted[t, max(i - 1, 0), column]
                        fading = -predicted[t, i, column]
                        for j in range(d):
                            fading += known[i, j] * new[j, c]
                        by_decay[i, c] += gap * new[i, c] * fading
                    else:
                        change -= predicted[t, i, column]
                    for j in range(d):
                        change -= drift[i, j] * new[j, c]
                    by_rate[i, c] += gap * new[i, c] * change
                    total = low[i + 1] * new[i + 1, c] if general and i + 1 < d else 0.0
                    for k in range(min(3, i + 1)):
                        total += a[i - k, k] * new[i - k, c]
                    score[i, c] = total
        for c in range(count):
            derivatives[BY_NOISE, 0] += 0.5 * energy[c]
            for i in range(d):
                derivatives[BY_G, i] += by_g[i, c] + (0.0 if general else 0.5 * energy[c] * h[i])
                derivatives[BY_DECAY, i] += by_decay[i, c]
                derivatives[BY_RATE, i] += by_rate[i, c] * system.rate[i]
