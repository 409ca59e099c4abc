"""The sum of a Poisson number of gamma amounts, whose density and distribution function are series over that number.

The terms of each series form a smooth bell. Where it is wide, every few terms stand for all, as in the trapezoid rule,
so the cost has a bound however many amounts there are.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Mask
from gp_ppl.likelihoods.base import Tensor
from gp_ppl.native.jit import compiled

_DEPTH = 30.0  # A series stops where its terms have fallen so many nats below the largest.
_TERMS_PER_SD = 1.5  # The trapezoid rule on a normal curve then errs by exp(−2π² · 1.5²), which is below rounding.
_FEW = 50  # Around fewer amounts the bell is cut off at one amount, so every term is summed.
_TABLED = 128  # Gamma functions of so many counts are kept while the shape stays the same.
_LOG_FACTORIALS = special.gammaln(np.arange(_TABLED) + 1.0)
_NORMAL_SHAPE = 1e6  # Beyond it the cube root of a gamma variable is normal to 1e-8 (Wilson and Hilferty 1931).
_LAST_TERM = 1e-13  # of the incomplete gamma function's series, as a share of the sum
_MOST_AMOUNTS = 1e15  # Beyond this a count has no neighbours in floating point.
_REACH = 6.5  # The distribution function takes the counts within so many sds of their mean, and a few more.
_DENSITY_TERMS = 100  # of a series in PyMC, which reach 7 sds each way at the least
# The terms of the distribution function hold a step, which is sharp if the amounts hardly differ.
_CDF_TERMS = 256
_CDF_TERMS_PER_SD = 10
_LEAST_LOG = -700.0
_QUANTILE_STEPS = 80
_QUANTILE_TOLERANCE = 1e-7  # of the last Newton step in log y, after which the error is about its square


class Series(NamedTuple):
    """Of the terms exp(j · slope)/(j! Γ(j · shape)) for j = 1, 2, ... The averages are weighted by those terms."""

    log_sum: Floats
    amounts: Floats  # the average of j
    digamma: Floats  # the average of j · ψ(j · shape)


@compiled
def _digamma(x: float) -> float:
    shifted = 0.0
    while x < 10:
        shifted -= 1 / x
        x += 1
    square = 1 / x**2
    return shifted + math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


@compiled
def _gammas(count: float, shape: float, slopes: bool, table: Floats) -> tuple[float, float]:
    """Return log(j! Γ(j · shape)) and ψ(j · shape). Each row of the table holds a shape, and those two for it."""
    row = int(min(count, _TABLED))
    if row == _TABLED or table[row, 0] != shape:
        table[row, 0] = shape
        table[row, 1] = math.lgamma(count + 1) + math.lgamma(count * shape)
        table[row, 2] = _digamma(count * shape) if slopes else 0.0
    return table[row, 1], table[row, 2]


@compiled
def _series(slope: Floats, shape: Floats, slopes: bool) -> Floats:
    results = np.full((3, len(slope)), np.nan)
    table = np.full((_TABLED + 1, 3), np.nan)
    for i in range(len(slope)):
        if not (np.isfinite(slope[i]) and 0 < shape[i] < np.inf):
            continue
        log_peak = (slope[i] - shape[i] * math.log(shape[i])) / (1 + shape[i])
        peak = max(np.rint(math.exp(min(log_peak, math.log(_MOST_AMOUNTS)))), 1.0)
        stride = max(np.floor(math.sqrt(peak / (1 + shape[i])) / _TERMS_PER_SD) * (peak > _FEW), 1.0)
        top = peak * slope[i] - _gammas(peak, shape[i], slopes, table)[0]
        total = of_count = of_digamma = 0.0
        for direction in (1.0, -1.0):
            count = peak if direction > 0 else peak - stride
            for _ in range(_TABLED):
                if count < 1:
                    break
                log_gammas, digamma = _gammas(count, shape[i], slopes, table)
                height = count * slope[i] - log_gammas - top
                if height < -_DEPTH:
                    break
                term = math.exp(min(height, -_LEAST_LOG))
                total += term
                of_count += term * count
                of_digamma += term * count * digamma
                count += direction * stride
        results[0, i] = top + math.log(total * stride)
        results[1, i] = of_count / total
        results[2, i] = of_digamma / total
    return results


def series(slope: Floats, shape: Floats, wanted: Mask, slopes: bool = False) -> Series:
    """Sum the series where it is `wanted`, and give zeros elsewhere. The last average is found only for `slopes`."""
    slope, shape, wanted = np.broadcast_arrays(slope, shape, wanted)
    results = np.zeros((3, *slope.shape))
    results[:, wanted] = _series(slope[wanted], shape[wanted], slopes)
    return Series(*results)


def cdf(size: Floats, rate: Floats, shape: Floats) -> Floats:
    """Return the probability of a sum up to `size`, for amounts of scale 1."""
    size, rate, shape = np.broadcast_arrays(size, np.minimum(rate, _MOST_AMOUNTS), shape)
    total = np.array(np.exp(-rate) * (size >= 0))
    inside = size > 0
    total[inside] += _positive_cdf(size[inside], rate[inside], shape[inside])
    return np.minimum(total, 1.0)


@compiled
def _gamma_cdf(shape: float, size: float, log_size: float, log_gamma: float) -> float:
    """Return the incomplete gamma function, given log Γ(shape). SciPy's would find that anew for every term."""
    if shape > _NORMAL_SHAPE:
        return 0.5 * math.erfc((1 - 1 / (9 * shape) - (size / shape) ** (1 / 3)) * math.sqrt(4.5 * shape))
    log_front = shape * log_size - size - log_gamma
    if size > shape and log_front < -_DEPTH:
        return 1.0
    term = total = 1 / shape
    while term > _LAST_TERM * total:
        shape += 1
        term *= size / shape
        total += term
    return math.exp(log_front) * total


@compiled
def _positive_cdf(size: Floats, rate: Floats, shape: Floats) -> Floats:
    """Return the probability of a sum above zero and up to `size`, for flat arrays."""
    results = np.full(len(size), np.nan)
    table = np.full((_TABLED + 1, 3), np.nan)
    for i in range(len(size)):
        if not (0 < rate[i] < np.inf and 0 < shape[i] < np.inf and size[i] >= 0):
            continue
        sd = math.sqrt(rate[i])
        stride = max(np.floor(sd / math.sqrt(1 + shape[i]) / _TERMS_PER_SD) * (rate[i] > _FEW), 1.0)
        count = max(np.floor(rate[i] - _REACH * sd), 1.0)
        bounded = min(size[i], math.exp(-_LEAST_LOG))
        log_size = math.log(bounded)
        log_rate = math.log(rate[i])
        total = mass = 0.0
        while count <= rate[i] + _REACH * (sd + 1):
            log_factorial = _LOG_FACTORIALS[int(count)] if count < _TABLED else math.lgamma(count + 1)
            log_gamma = _gammas(count, shape[i], np.bool_(False), table)[0] - log_factorial
            weight = math.exp(min((count - 1) * log_rate - rate[i] - log_factorial, 0.0))
            total += weight * _gamma_cdf(count * shape[i], bounded, log_size, log_gamma)
            mass += weight
            count += stride
        # Dividing by the summed weights undoes the stride, and the rounding of large counts.
        results[i] = -math.expm1(-rate[i]) * total / max(mass, 1e-300)
    return results


def quantile(level: Floats, rate: Floats, shape: Floats) -> Floats:
    """Invert `cdf` by Newton's method in the log of the size, within a bracket."""
    level, rate, shape = np.broadcast_arrays(level, np.minimum(rate, _MOST_AMOUNTS), shape)
    sizes = np.zeros(level.shape)
    inside = level > np.exp(-rate)
    rate = rate[inside]
    shape = shape[inside]
    wanted = level[inside] - np.exp(-rate)
    # The start is the quantile of a gamma distribution with the moments of the positive sums.
    share = -np.expm1(-rate)
    mean = rate * shape / share
    variance = mean * (1 + shape + rate * shape - mean)
    start = special.gammaincinv(mean**2 / variance, np.minimum(wanted / share, 1 - 1e-15)) * variance / mean
    log_size = np.log(np.maximum(start, math.exp(_LEAST_LOG)))
    low = np.full(len(rate), _LEAST_LOG)
    high = np.log(mean + np.sqrt(variance * wanted / np.maximum(share - wanted, 1e-15 * share)))  # Cantelli's bound
    active = np.arange(len(rate))
    for _ in range(_QUANTILE_STEPS):
        here = log_size[active]
        excess = _positive_cdf(np.exp(here), rate[active], shape[active]) - wanted[active]
        low[active] = np.where(excess < 0, here, low[active])
        high[active] = np.where(excess < 0, high[active], here)
        log_sum = series(np.log(rate[active]) + shape[active] * here, shape[active], np.array(True)).log_sum
        moved = here - excess * np.exp(np.minimum(rate[active] + np.exp(here) - log_sum, -_LEAST_LOG))
        is_bracketed = (low[active] <= moved) & (moved <= high[active])
        log_size[active] = np.where(is_bracketed, moved, (low[active] + high[active]) / 2)
        active = active[np.abs(log_size[active] - here) > _QUANTILE_TOLERANCE]
        if not len(active):
            break
    sizes[inside] = np.exp(log_size)
    return sizes


def random(
    rate: Floats, shape: Floats, scale: Floats, rng: np.random.Generator, size: tuple[int, ...] | None = None
) -> Floats:
    """Draw one sum for each element."""
    return rng.gamma(rng.poisson(np.minimum(rate, _MOST_AMOUNTS), size) * shape, scale)


def observe(name: str, pm: ModuleType, rate: Tensor, shape: Tensor, scale: Tensor, observed: Floats) -> Tensor:
    """Add the sums to the current PyMC model, with a fixed number of terms around the peak of each series."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    def counts_around(peak: Tensor, spacing: Tensor, terms: int) -> tuple[Tensor, Tensor]:
        stride = pt.switch(peak > _FEW, pt.maximum(pt.floor(spacing), 1.0), 1.0)
        first = pt.maximum(pt.floor(peak) - stride * (terms // 2), 1.0)
        counts = first[..., None] + stride[..., None] * np.arange(terms)
        return disconnected_grad(counts), disconnected_grad(stride)

    def log_density(y: Tensor, rate: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        positive = pt.switch(y > 0, y, 1.0)
        slope = pt.log(rate) + shape * pt.log(positive / scale)
        peak = pt.exp((slope - shape * pt.log(shape)) / (1 + shape))
        counts, stride = counts_around(peak, pt.sqrt(peak / (1 + shape)) / _TERMS_PER_SD, _DENSITY_TERMS)
        terms = counts * slope[..., None] - pt.gammaln(counts + 1) - pt.gammaln(counts * shape[..., None])
        top = disconnected_grad(terms.max(axis=-1))
        log_sum = top + pt.log(stride * pt.exp(terms - top[..., None]).sum(axis=-1))
        return pt.switch(y > 0, log_sum - pt.log(positive) - y / scale, 0.0) - rate

    def log_cdf(y: Tensor, rate: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        counts, stride = counts_around(rate, pt.sqrt(rate) / _CDF_TERMS_PER_SD, _CDF_TERMS)
        weights = pt.exp(counts * pt.log(rate)[..., None] - rate[..., None] - pt.gammaln(counts + 1))
        below = pt.gammainc(counts * shape[..., None], (y / scale)[..., None])
        return pt.log(pt.exp(-rate) + stride * (weights * below).sum(axis=-1))

    return pm.CustomDist(name, rate, shape, scale, logp=log_density, logcdf=log_cdf, random=random, observed=observed)
