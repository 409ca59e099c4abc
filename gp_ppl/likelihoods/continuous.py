"""Likelihoods for measurements."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import require
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods.base import Likelihood
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, checked_setting
from gp_ppl.priors.prior import Prior
from gp_ppl.solvers.base import LOG_2PI


class _Gaussian(Likelihood):
    """Normal noise whose sd a subclass gives."""

    @abstractmethod
    def _sd(self, f: Any, own: Any, size: Floats) -> Any: ...

    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats:
        return normal_log_density(y, f[0], self._sd(f, own, size) ** 2)

    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        return "norm", (f[0], self._sd(f, own, size))

    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        return pm.Normal, {"mu": f[0], "sigma": self._sd(f, own, size)}


def normal_log_density(y: Floats, mean: Floats, variance: Floats) -> Floats:
    return -0.5 * (LOG_2PI + np.log(variance) + (y - mean) ** 2 / variance)


class Normal(_Gaussian):
    """Here `size` is the known error of each row."""

    keyword, takes_noise, extra = "normal", True, "y_error"
    default_per_row = 0.0

    def check_per_row(self, size: Floats, rows: Ints) -> None:
        require(size, rows, size >= 0, "y_error", "Give standard deviations")

    def _sd(self, f: Any, own: Any, size: Floats) -> Any:
        return np.hypot(own[0], size)

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        precision = self._sd(f, own, size) ** -2
        by_f = (y - f[0]) * precision
        return [by_f], [(by_f**2 - precision) * own[0] ** 2]

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        return [np.ones_like(f[0]) / self._sd(f, own, size) ** 2]


class Heteroscedastic(_Gaussian):
    """Normal noise whose log sd is a second GP, with a `kernel` of its own."""

    keyword, noise_is_latent = "heteroscedastic", True

    def __init__(self, kernel: Kernel | str = "matern52") -> None:
        self.setting = as_kernel(kernel)
        self.further_kernels = (self.setting,)

    def working(self, y: Floats, size: Floats) -> list[Floats]:
        return [y, np.full(len(y), math.log(0.3 * OutputScale.of(y).required_spread()))]

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return OutputScale(1.0, 1.0) if latent else OutputScale.of(residual)

    def _sd(self, f: Any, own: Any, size: Floats) -> Any:
        return np.exp(f[1])

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        by_f = (y - f[0]) * np.exp(-2 * f[1])
        return [by_f, by_f * (y - f[0]) - 1], []

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        return [np.exp(-2 * f[1]), np.full_like(f[1], 2.0)]


class StudentT(Likelihood):
    """Noise with heavy tails, for data with outliers. `noise` is its scale and `nu` its degrees of freedom."""

    keyword, takes_noise = "student_t", True

    def __init__(self, nu: Any = None) -> None:
        self.setting = checked_setting("nu", nu)

    def register(self, own: Hyperparameters) -> None:
        own.add("nu", "shape", self.setting, lambda _: Prior("Gamma", alpha=2, beta=0.1))

    def log_density(self, y: Floats, f: Floats, own: Any, size: Floats) -> Floats:
        nu, scale = own
        constant = -special.betaln(nu / 2, 0.5) - np.log(scale * np.sqrt(nu))
        return constant - (nu + 1) / 2 * np.log1p(((y - f[0]) / scale) ** 2 / nu)

    def scores(self, y: Floats, f: Floats, own: Any, size: Floats) -> tuple[list[Floats], list[Floats]]:
        (nu, scale), residual = own, y - f[0]
        by_f = (nu + 1) * residual / (nu * scale**2 + residual**2)
        by_scale = by_f * residual - 1
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        return [by_f], [(nu * (digammas - np.log1p((residual / scale) ** 2 / nu)) + by_scale) / 2, by_scale]

    def information(self, y: Floats, f: Floats, own: Any, size: Floats) -> list[Floats]:
        # Fisher's information on average, but small at an outlier.
        nu, scale = own
        return [(nu + 1) ** 2 / (nu + 3) / (nu * scale**2 + (y - f[0]) ** 2)]

    def in_scipy(self, f: Floats, own: Any, size: Floats) -> tuple[str, tuple[Any, ...]]:
        return "t", (own[0], f[0], own[1])

    def in_pymc(self, pm: Any, f: Any, own: Any, size: Floats) -> tuple[Any, dict[str, Any]]:
        return pm.StudentT, {"nu": own[0], "mu": f[0], "sigma": own[1]}
