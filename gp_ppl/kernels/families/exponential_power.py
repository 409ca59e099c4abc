"""The exponential-power kernel."""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.priors.prior import Prior


class ExponentialPower(Stationary):
    """The exponential-power kernel, amplitude² exp(−r^power).

    Its functions range from very rough to, at a power of exactly 2, smooth.

    Parameters
    ----------
    {shared parameters}
    power : float or Prior, optional
        Above 0, and at most 2.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.ExponentialPower(power=1.5)
    exponential_power(power=1.5)
    """

    keyword = "exponential_power"
    texture = "rough"
    hyperparameters = {"power": Prior("Uniform", lower=0, upper=2)}

    def derivatives(self) -> float:
        return math.inf if self.settings["power"] == 2 else 0

    @classmethod
    def correlation(cls, r2: Floats, *shapes: float) -> Floats:
        return np.exp(-(r2 ** (shapes[0] / 2)))
