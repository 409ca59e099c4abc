"""Each family's correlation and spectral density, at unit lengthscale and amplitude.

A correlation is a function of r² = Σ (Δ/ℓ)², a density of s = Σ (ωℓ)² with ω the angular frequency.
"""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import compiled, uncounted

SQUARED_EXPONENTIAL, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC, DOT_PRODUCT = range(6)
_EULER = np.array([2 * (-1) ** j * sum(math.comb(32, k) for k in range(max(j - 7, 0), 33)) / 2**32 for j in range(40)])


@uncounted
def correlate(profile: int, alpha: float, r2: Floats, value: Floats, slope: Floats, by_alpha: Floats) -> None:
    """Fill in the correlation at each r², with its derivatives by r² and (where it has one) by log α."""
    if profile == SQUARED_EXPONENTIAL:
        for j in range(len(r2)):
            k = decay(0.5 * r2[j])
            value[j], slope[j] = k, -0.5 * k
    elif profile == MATERN12:
        for j in range(len(r2)):
            r = np.sqrt(r2[j])
            k = decay(r)
            value[j], slope[j] = k, -0.5 * k / r if r > 0.0 else 0.0
    elif profile == MATERN32:
        for j in range(len(r2)):
            r = np.sqrt(3.0 * r2[j])
            k = decay(r)
            value[j], slope[j] = (1.0 + r) * k, -1.5 * k
    elif profile == MATERN52:
        for j in range(len(r2)):
            r = np.sqrt(5.0 * r2[j])
            k = decay(r)
            value[j], slope[j] = (1.0 + r + r * r * (1.0 / 3.0)) * k, -5.0 / 6.0 * (1.0 + r) * k
    else:
        for j in range(len(r2)):
            by_alpha[j] = np.log1p(0.5 * r2[j] / alpha)
        for j in range(len(r2)):
            k = decay(alpha * by_alpha[j])
            rate = 0.5 / (1.0 + 0.5 * r2[j] / alpha)
            value[j], slope[j], by_alpha[j] = k, -rate * k, (r2[j] * rate - alpha * by_alpha[j]) * k


@compiled
def log_spectral_density(profile: int, alpha: float, inputs: int, s: float) -> tuple[float, float, float]:
    """The log density in `inputs` dimensions, with its derivatives by s and by log α."""
    half = 0.5 * inputs
    gaussian = half * math.log(2.0 * math.pi)
    if profile == SQUARED_EXPONENTIAL:
        return gaussian - 0.5 * s, -0.5, 0.0
    if profile == RATIONAL_QUADRATIC:
        value, by_s, by_alpha = _gamma_mixture(alpha, half, s)
        return gaussian + value, by_s, by_alpha
    nu = profile - MATERN12 + 0.5
    constant = half * math.log(2.0 * math.pi / nu) + math.lgamma(nu + half) - math.lgamma(nu)
    return constant - (nu + half) * math.log1p(0.5 * s / nu), -(nu + half) / (2.0 * nu + s), 0.0


@compiled
def _gamma_mixture(alpha: float, half: float, s: float) -> tuple[float, float, float]:
    """log E[τ^(−half) exp(−s/2τ)] for τ ~ Gamma(α, rate α): the rational quadratic as a mixture of SEs.

    The closed form is a Bessel function with no usable derivative in its order. The trapezoid rule in
    log τ converges geometrically, and gives the derivatives as averages.
    """
    order, s = alpha - half, max(s, 1e-200)
    root = math.sqrt(order * order + 2.0 * alpha * s)
    peak = (order + root) / (2.0 * alpha) if order > 0.0 else s / (root - order)
    step = min(0.3, 0.6 / math.sqrt(root))
    centre = math.log(peak)
    top = order * centre - alpha * peak - 0.5 * s / peak
    total = inverse = spread = 0.0
    for direction in (1, -1):
        for k in range(0 if direction == 1 else 1, 2000):
            u = centre + direction * k * step
            tau = math.exp(u)
            weight = math.exp(order * u - alpha * tau - 0.5 * s / tau - top)
            if not weight > 1e-16:
                break
            total, inverse, spread = total + weight, inverse + weight / tau, spread + weight * (u - tau)
    digamma = (math.lgamma(alpha * 1.0001) - math.lgamma(alpha * 0.9999)) / (0.0002 * alpha)
    value = alpha * math.log(alpha) - math.lgamma(alpha) + top + math.log(total * step)
    return value, -0.5 * inverse / total, alpha * (math.log(alpha) + 1.0 - digamma + spread / total)


@compiled
def log_harmonic_variances(lengthscale: float, count: int) -> tuple[Floats, Floats]:
    """log of 2 Iⱼ(z) exp(−z) (half that for j = 0) at z = ℓ⁻², for j < count, and its derivative by log ℓ.

    Ratios of neighbouring Bessel functions recur stably downwards, and the variances sum to one.
    """
    z = min(max(lengthscale**-2.0, 1e-100), 1e8)
    ratios = np.zeros(count + 20 + int(10.0 * math.sqrt(z)))
    tail = 0.0
    for j in range(len(ratios) - 2, 0, -1):
        ratios[j] = 1.0 / (2.0 * j / z + ratios[j + 1])
        tail = ratios[j] * (1.0 + tail)
    values, slopes = np.empty(count), np.empty(count)
    running = -math.log1p(2.0 * tail)
    for j in range(count):
        values[j] = running + (math.log(2.0) if j else 0.0)
        slopes[j] = -2.0 * (j + z * (ratios[j + 1] - 1.0))
        running += math.log(ratios[j + 1])
    return values, slopes


@compiled
def log_boundary_loss(profile: int, alpha: float, width: float) -> tuple[float, float, float]:
    """The log of the variance that sines lose at the centre of a domain `width` lengthscales wide.

    It is the alternating sum 2(k(w) − k(2w) + …) over mirror images, taken by Euler's method so that it also
    holds when the kernel outreaches them all. With its derivatives by log ℓ and by log α.
    """
    r2 = np.empty(len(_EULER))
    for j in range(len(r2)):
        r2[j] = ((j + 1) * width) ** 2
    value, slope, by_alpha = np.empty(len(r2)), np.empty(len(r2)), np.zeros(len(r2))
    correlate(profile, alpha, r2, value, slope, by_alpha)
    loss = by_length = by_shape = 0.0
    for j in range(len(r2)):
        loss += _EULER[j] * value[j]
        by_length -= _EULER[j] * 2.0 * r2[j] * slope[j]
        by_shape += _EULER[j] * by_alpha[j]
    loss = max(loss, 0.0) + 1e-30
    return math.log(loss), by_length / loss, by_shape / loss


def reach(profile: int, alpha: float, correlation: float) -> float:
    """The distance, in lengthscales, at which the correlation has fallen to the given level (at most 1e4)."""
    distances = np.geomspace(0.5, 1e4, 400)
    value, slope, by_alpha = np.empty((3, len(distances)))
    correlate(profile, alpha, distances**2, value, slope, by_alpha)
    return float(distances[min(int(np.sum(value > correlation)), len(distances) - 1)])
