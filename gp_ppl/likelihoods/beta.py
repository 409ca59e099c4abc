"""Proportions."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import logistic, softplus
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


class Beta(LikelihoodFamily):
    """A likelihood for proportions, with mean μ = logistic(f) and variance μ(1 − μ)/(1 + `precision`).

    For a beta prior, see `Prior`.

    Parameters
    ----------
    precision : float or Prior, optional
        Larger values mean less noise, as more trials would.

    References
    ----------
    Ferrari and Cribari-Neto (2004), Beta regression for modelling rates and proportions.
    """

    keyword = "beta"
    link = "logit"
    log_concave = False

    def __init__(self, precision: Setting = None) -> None:
        self._precision = checked_setting("precision", precision)

    def settings(self) -> dict[str, Setting]:
        return {"precision": self._precision}

    def check(self, data: Dataset) -> None:
        takes = "A beta likelihood takes proportions strictly between 0 and 1"
        require(data.y, data.rows, (data.y >= 0) & (data.y <= 1), "y", f"{takes}. Divide percentages by 100")
        remedy = 'For shares of a count use "binomial" with trials=; or move 0 and 1 inwards by half your resolution'
        require(data.y, data.rows, (data.y > 0) & (data.y < 1), "y", f"{takes}. {remedy}")

    def register(self, hyperparameters: Hyperparameters) -> None:
        # Wide, since the same noise in log odds takes a precision of 1/μ times as much near zero.
        prior = Prior("LogNormal", mu=math.log(50), sigma=2.5)
        hyperparameters.add("precision", "shape", self._precision, lambda _: prior)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [special.logit(y)]

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        # By Γ(a) = Γ(a + 1)/a, which leaves nothing to overflow as a or b vanishes.
        precision = parameters[0]
        mean = logistic(f[0])
        a = precision * mean
        constant = special.gammaln(precision) + 2 * np.log(precision) + (precision - 1) * np.log1p(-y) - np.log(y)
        gammas = special.gammaln(a + 1) + special.gammaln(precision - a + 1)
        return constant + a * special.logit(y) - gammas + f[0] - 2 * softplus(f[0])

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        precision = parameters[0]
        mean = logistic(f[0])
        rest = logistic(-f[0])
        by_log_a, by_log_b = (
            1 + shape * (log - special.digamma(shape + 1))
            for shape, log in ((precision * mean, np.log(y)), (precision * rest, np.log1p(-y)))
        )
        by_precision = by_log_a + by_log_b + precision * special.digamma(precision)
        return Scores([rest * by_log_a - mean * by_log_b], [by_precision])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # Fisher's, with a + 1 for a²ψ′(a): that is right at both ends, and the trigamma function is slow.
        return [1 + (parameters[0] - 2) * logistic(f[0]) * logistic(-f[0])]

    def tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        # The upper tail is the lower one of 1 − y, whose shapes are swapped.
        a, b = (parameters[0] * logistic(sign * side * f[0]) for sign in (-1, 1))
        return special.betainc(a, b, np.clip(np.where(side > 0, 1 - y, y), 0.0, 1.0))

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "beta", (parameters[0] * logistic(f[0]), parameters[0] * logistic(-f[0]))

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = logistic(f[0])
        return mean, mean * logistic(-f[0]) / (1 + parameters[0])

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        alpha, beta = (parameters[0] * pm.math.sigmoid(sign * f[0]) for sign in (1, -1))
        return pm.Beta, {"alpha": alpha, "beta": beta}
