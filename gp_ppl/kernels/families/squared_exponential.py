"""The squared-exponential kernel."""

import math

from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import Profile
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import either


@either
def squared_exponential(r2: Floats, shape: float) -> tuple[Floats, Floats, float]:
    k = decay(0.5 * r2)
    return k, -0.5 * k, 0.0


@either
def squared_exponential_spectrum(s: float, inputs: int) -> tuple[float, float, float]:
    """The log density, with its derivatives by s and by the log of a shape."""
    return 0.5 * inputs * math.log(2.0 * math.pi) - 0.5 * s, -0.5, 0.0


class SquaredExponential(Stationary):
    """The squared-exponential kernel, amplitude² exp(−r²/2).

    Its functions are infinitely smooth, which few measured things are.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.SquaredExponential(lengthscale=2, amplitude=1)
    se(lengthscale=2, amplitude=1)
    """

    keyword = "se"
    profile = Profile.SQUARED_EXPONENTIAL
    texture = "smooth"
    rules = (3.2, 1.75)
    smoothness = math.inf
    with_slopes = staticmethod(squared_exponential)
