"""The Matérn kernel of any order."""

import functools
import math

import numpy as np
from scipy import interpolate, special

from gp_ppl.arrays import Floats
from gp_ppl.kernels.families.matern import matern_spectrum
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.priors.defaults import inverse_gamma_between
from gp_ppl.priors.forms import Support

_LARGEST_NU = 40.0  # beyond this the Bessel function overflows, and the kernel is all but the squared exponential
# Bessel functions are slow, so a large matrix is read from a spline in log r², which is good to about 1e-12.
_LOG_R2 = np.arange(-40.0, 12.0, 0.01)


def _by_bessel(r2: Floats, nu: float) -> Floats:
    x = np.sqrt(2 * nu * np.maximum(r2, 1e-300))
    with np.errstate(all="ignore"):
        values = np.exp((1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(x) - x + np.log(special.kve(nu, x)))
    return np.where(x > 1, np.nan_to_num(values), np.fmin(values, 1.0))


@functools.lru_cache(maxsize=8)
def _spline(nu: float) -> interpolate.PPoly:
    return interpolate.PPoly.from_spline(interpolate.make_interp_spline(_LOG_R2, _by_bessel(np.exp(_LOG_R2), nu), 5))


class Matern(Stationary):
    """The Matérn kernel of any order, fixed or estimated.

    Its functions have just under `nu` derivatives. Orders 1/2, 3/2 and 5/2 have faster classes of their own.

    Parameters
    ----------
    {shared parameters}
    nu : float or Prior, optional
        The order, up to 40.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.Matern(nu=1)
    matern(nu=1)
    """

    keyword = "matern"
    texture = "Matérn"
    hyperparameters = {"nu": inverse_gamma_between(0.3, 15.0)}

    def support_of(self, name: str) -> Support:
        return Support(0.0, _LARGEST_NU)

    def derivatives(self) -> float:
        nu = self.settings["nu"]
        return math.ceil(nu) - 1 if isinstance(nu, float) else 0

    @classmethod
    def correlation(cls, r2: Floats, *shapes: float) -> Floats:
        if r2.size < 4 * len(_LOG_R2):
            return _by_bessel(r2, shapes[0])
        log_r2 = np.log(np.maximum(r2, 1e-300))
        values = _spline(shapes[0])(np.clip(log_r2, *_LOG_R2[[0, -1]]))
        close = log_r2 < _LOG_R2[0]
        values[close] = _by_bessel(r2[close], shapes[0])
        return values

    @staticmethod
    def log_unit_spectrum(s: Floats, inputs: int, *shapes: float) -> Floats:
        return matern_spectrum(s, inputs, shapes[0])[0]
