"""Functions of a latent GP that stay finite and quick on the wide grids of a quadrature."""

import functools

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats

_LARGEST_EXPONENT = 300.0  # e^300 rules a value out as surely as infinity does, and can still be squared


def bounded_exp(f: Floats) -> Floats:
    return np.exp(np.clip(f, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def softplus(f: Floats) -> Floats:
    """log(1 + e^f), several times quicker than `np.logaddexp`."""
    return np.maximum(f, 0.0) + np.log1p(np.exp(-np.minimum(np.abs(f), _LARGEST_EXPONENT)))


def logistic(f: Floats) -> Floats:
    """1 / (1 + e^−f), and never zero."""
    return 1.0 / (1.0 + bounded_exp(-f))


def normal_hazard(z: Floats) -> Floats:
    """Return the standard normal density over its upper tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))


def trigamma(x: Floats) -> Floats:
    """Return ψ′(x) to about 1e-7 by its recurrence and its series, many times quicker than SciPy."""
    inverse = 1 / (x + 4)
    square = inverse**2
    series = inverse * (1 + inverse / 2 + square * (1 / 6 - square * (1 / 30 - square / 42)))
    return series + 1 / x**2 + 1 / (x + 1) ** 2 + 1 / (x + 2) ** 2 + 1 / (x + 3) ** 2


@functools.cache
def _logistic_as_normals() -> tuple[Floats, Floats]:
    """Variances and weights. The logistic distribution is a mixture of normals whose sd is twice Kolmogorov's."""
    sds = np.exp(np.linspace(-0.55, 2.05, 14))  # the trapezoid rule in the log of the sd
    weights = sds * stats.kstwobign.pdf(sds / 2)
    return sds**2, weights / weights.sum()


def log_expected_logistic(mean: Floats, variance: Floats) -> Floats:
    """log E logistic(f) for a normal f, to about 1e-8 at any variance (Stefanski 1991)."""
    # Far to the left the logistic is e^f times its mirror image, and e^f only shifts a normal.
    far = mean < -variance / 2
    centre = np.where(far, -mean - variance, mean)
    variances, weights = _logistic_as_normals()
    total = sum(w * special.ndtr(centre / np.sqrt(variance + v)) for v, w in zip(variances, weights, strict=True))
    return np.where(far, mean + variance / 2, 0.0) + np.log(np.maximum(total, np.finfo(float).tiny))
