"""Positive amounts."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import bounded_exp, trigamma
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


class Gamma(LikelihoodFamily):
    """A likelihood for positive amounts, with mean μ = e^f and sd μ/√`shape`. For a gamma prior, see `Prior`.

    Parameters
    ----------
    shape : float or Prior, optional
        1 gives the exponential distribution, and larger values less noise.
    """

    keyword = "gamma"
    link = "log"

    def __init__(self, shape: Setting = None) -> None:
        self._shape = checked_setting("shape", shape)

    def settings(self) -> dict[str, Setting]:
        return {"shape": self._shape}

    def check(self, data: Dataset) -> None:
        remedy = 'A gamma likelihood takes positive values. For counts, use "poisson" or "negative_binomial"'
        require(data.y, data.rows, data.y > 0, "y", remedy)

    def register(self, hyperparameters: Hyperparameters) -> None:
        # 95% of it lies between noise of 2% and of 250% of the mean.
        hyperparameters.add("shape", "shape", self._shape, lambda _: Prior("LogNormal", mu=math.log(20), sigma=2.5))

    def remedy(self, too_narrow: bool) -> str:
        return 'Try likelihood="lognormal", or transform="log" with likelihood="student_t".'

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [np.log(y)]

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        shape = parameters[0]
        excess = np.log(y) - f[0]
        return shape * (excess - bounded_exp(excess)) + (shape * np.log(shape) - special.gammaln(shape) - np.log(y))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        shape = parameters[0]
        excess = np.log(y) - f[0]
        by_f = shape * (bounded_exp(excess) - 1)
        return Scores([by_f], [shape * (excess + np.log(shape) - special.digamma(shape)) - by_f])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [parameters[0] * bounded_exp(np.log(y) - f[0])]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # It runs from 1 for a small shape to 1/2 for a large one, where its terms cancel.
        return [np.clip(parameters[0] ** 2 * trigamma(parameters[0]) - parameters[0], 0.5, 1.0)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.gammainc(parameters[0], np.maximum(y, 0.0) * parameters[0] * bounded_exp(-f[0]))

    def tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        size = np.maximum(y, 0.0) * parameters[0] * bounded_exp(-f[0])
        if np.all(side > 0):
            return special.gammaincc(parameters[0], size)
        return np.where(side > 0, special.gammaincc(parameters[0], size), special.gammainc(parameters[0], size))

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.gammaincinv(parameters[0], level) / parameters[0] * bounded_exp(f[0])

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(f[0])
        return mean, mean**2 / parameters[0]

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Gamma, {"alpha": parameters[0], "beta": parameters[0] * np.exp(-f[0])}
