"""Normal noise whose size varies."""

import math
from collections.abc import Mapping

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores
from gp_ppl.likelihoods.distributional import FIRST_NOISE_SHARE
from gp_ppl.likelihoods.normal import Gaussian
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Setting


class Heteroscedastic(Gaussian):
    """Normal noise whose log sd is a second GP. `Fit.predict(parameter="noise")` gives that sd.

    Parameters
    ----------
    kernel : Kernel or str
        Of the second GP. Its hyperparameters start with `noise_`.
    """

    keyword = "heteroscedastic"
    noise_is_latent = True

    def __init__(self, kernel: Kernel | str = "matern52") -> None:
        self.add_gp("noise", "log", kernel)

    def settings(self) -> dict[str, Setting]:
        return {"kernel": self.further_kernels[0]}

    def with_gps(self, kernels: Mapping[str, Kernel | str]) -> LikelihoodFamily:
        return Heteroscedastic(kernels["noise"]) if set(kernels) == {"noise"} else super().with_gps(kernels)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [y, np.full(len(y), math.log(FIRST_NOISE_SHARE * OutputScale.of(y).required_spread()))]

    def sd(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return np.exp(f[1])

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        by_f = (y - f[0]) * np.exp(-2 * f[1])
        return Scores([by_f, by_f * (y - f[0]) - 1], [])

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        by_f = self._tail_slope(y, side, f, parameters, per_row)
        return Scores([by_f, by_f * (y - f[0])], [])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [np.exp(-2 * f[1]), np.full_like(f[1], 2.0)]
