"""The exponential-power kernel."""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.priors.prior import Prior


class ExponentialPower(Stationary):
    """amplitude² exp(−r^power), for a power up to 2: functions from very rough to, at exactly 2, smooth."""

    keyword, texture = "exponential_power", "rough"
    hyperparameters = {"power": Prior("Uniform", lower=0, upper=2)}

    def derivatives(self) -> float:
        return math.inf if self.settings["power"] == 2 else 0

    @classmethod
    def correlation(cls, r2: Floats, *shapes: float) -> Floats:
        return np.exp(-(r2 ** (shapes[0] / 2)))
