"""Overdispersed counts."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.poisson import CONTINUOUS_MEAN, Rates
from gp_ppl.likelihoods.stable import bounded_exp, softplus
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


class NegativeBinomial(Rates):
    """Overdispersed counts, with mean μ = exposure · e^f and variance μ + μ²/`dispersion`.

    Parameters
    ----------
    dispersion : float or Prior, optional
        As it grows, the counts become Poisson.
    """

    keyword = "negative_binomial"

    def __init__(self, dispersion: Setting = None) -> None:
        self._dispersion = checked_setting("dispersion", dispersion)

    def settings(self) -> dict[str, Setting]:
        return {"dispersion": self._dispersion}

    def register(self, hyperparameters: Hyperparameters) -> None:
        hyperparameters.add(
            "dispersion", "shape", self._dispersion, lambda _: Prior("LogNormal", mu=math.log(10), sigma=2)
        )

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        odds = f[0] + np.log(per_row / parameters[0])
        constant = special.betaln(parameters[0], y + 1) + np.log(parameters[0] + y)
        return y * odds - (y + parameters[0]) * softplus(odds) - constant

    def log_zero(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the log probability of no event, with all its digits however near zero it is."""
        return -parameters[0] * softplus(f[0] + np.log(per_row / parameters[0]))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        mean = per_row * bounded_exp(f[0])
        alpha = parameters[0]
        by_f = alpha * (y - mean) / (alpha + mean)
        return Scores(
            [by_f], [alpha * (special.digamma(y + alpha) - special.digamma(alpha) - np.log1p(mean / alpha)) - by_f]
        )

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [1 / (bounded_exp(-f[0]) / per_row + 1 / parameters[0])]

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "nbinom", (parameters[0], parameters[0] / (parameters[0] + per_row * bounded_exp(f[0])))

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        mean = per_row * bounded_exp(f[0])
        alpha = parameters[0]
        counted = mean < CONTINUOUS_MEAN
        limit = np.round(mean * special.gammaincinv(alpha, level) / alpha)
        return np.where(counted, stats.nbinom.ppf(level, alpha, alpha / (alpha + np.where(counted, mean, 1.0))), limit)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = per_row * np.exp(f[0])
        return mean, mean + mean**2 / parameters[0]

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.NegativeBinomial, {"mu": per_row * np.exp(f[0]), "alpha": parameters[0]}
