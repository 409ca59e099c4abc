"""The compiled families, by their `Profile`.

A correlation is a function of r² = Σ (Δ/ℓ)², and a density of s = Σ (ωℓ)² with ω the angular frequency.
"""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import Profile
from gp_ppl.kernels.families.matern import matern12, matern32, matern52, matern_spectrum
from gp_ppl.kernels.families.rational_quadratic import rational_quadratic, rational_quadratic_spectrum
from gp_ppl.kernels.families.squared_exponential import squared_exponential, squared_exponential_spectrum
from gp_ppl.native.jit import compiled, uncounted

IN_PYTHON, DOT_PRODUCT, SAME_LEVEL, SQUARED_EXPONENTIAL, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC = map(
    int, Profile
)
EULER_WEIGHTS = np.array(
    [2 * (-1) ** j * sum(math.comb(32, k) for k in range(max(j - 7, 0), 33)) / 2**32 for j in range(40)]
)


@uncounted
def correlate(profile: int, shape: float, r2: Floats, value: Floats, slope: Floats, by_shape: Floats) -> None:
    """Fill in the correlation at each r², with its derivatives by r² and (where it has one) by the log of its shape."""
    if profile == SQUARED_EXPONENTIAL:
        for j in range(len(r2)):
            value[j], slope[j], _ = squared_exponential(r2[j], shape)
    elif profile == MATERN12:
        for j in range(len(r2)):
            value[j], slope[j], _ = matern12(r2[j], shape)
    elif profile == MATERN32:
        for j in range(len(r2)):
            value[j], slope[j], _ = matern32(r2[j], shape)
    elif profile == MATERN52:
        for j in range(len(r2)):
            value[j], slope[j], _ = matern52(r2[j], shape)
    elif profile == RATIONAL_QUADRATIC:
        for j in range(len(r2)):
            value[j], slope[j], by_shape[j] = rational_quadratic(r2[j], shape)
    elif profile == SAME_LEVEL:
        for j in range(len(r2)):
            value[j] = 1.0 if r2[j] == 0.0 else 0.0
            slope[j] = 0.0
    else:
        raise ValueError("This profile has no compiled correlation.")


@compiled
def log_spectral_density(profile: int, shape: float, inputs: int, s: float) -> tuple[float, float, float]:
    """The log density in `inputs` dimensions, with its derivatives by s and by the log of its shape."""
    if profile == SQUARED_EXPONENTIAL:
        return squared_exponential_spectrum(s, inputs)
    if profile == RATIONAL_QUADRATIC:
        return rational_quadratic_spectrum(s, inputs, shape)
    if MATERN12 <= profile <= MATERN52:
        return matern_spectrum(s, inputs, profile - MATERN12 + 0.5)
    raise ValueError("This profile has no compiled spectral density.")


@compiled
def log_boundary_loss(profile: int, shape: float, width: float) -> tuple[float, float, float]:
    """The log of the variance that sines lose at the centre of a domain `width` lengthscales wide.

    It is the alternating sum 2(k(w) − k(2w) + …) over mirror images, taken by Euler's method so that it also
    holds when the kernel outreaches them all. With its derivatives by log ℓ and by the log of its shape.
    """
    r2 = np.empty(len(EULER_WEIGHTS))
    for j in range(len(r2)):
        r2[j] = ((j + 1) * width) ** 2
    value = np.empty(len(r2))
    slope = np.empty(len(r2))
    by_shape = np.zeros(len(r2))
    correlate(profile, shape, r2, value, slope, by_shape)
    loss = by_length = by_log_shape = 0.0
    for j in range(len(r2)):
        loss += EULER_WEIGHTS[j] * value[j]
        by_length -= EULER_WEIGHTS[j] * 2.0 * r2[j] * slope[j]
        by_log_shape += EULER_WEIGHTS[j] * by_shape[j]
    loss = max(loss, 0.0) + 1e-30
    return math.log(loss), by_length / loss, by_log_shape / loss
