"""The Matérn kernels of order 1/2, 3/2 and 5/2, which are Markov processes in one input."""

import math

import numpy as np

from gp_ppl.arrays import Floats, Values
from gp_ppl.kernels.factors import Profile
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import either

_TINY = 1e-300


@either
def matern12(r2: Floats, shape: float) -> tuple[Floats, Floats, float]:
    r = np.sqrt(r2)
    k = decay(r)
    return k, -0.5 * k * r / (r2 + _TINY), 0.0  # the slope counts as 0 at its pole, where no distance can change


@either
def matern32(r2: Floats, shape: float) -> tuple[Floats, Floats, float]:
    r = np.sqrt(3.0 * r2)
    k = decay(r)
    return (1.0 + r) * k, -1.5 * k, 0.0


@either
def matern52(r2: Floats, shape: float) -> tuple[Floats, Floats, float]:
    r = np.sqrt(5.0 * r2)
    k = decay(r)
    rough = (1.0 + r) * k
    return rough + (5.0 / 3.0) * r2 * k, (-5.0 / 6.0) * rough, 0.0


@either
def matern_spectrum(s: Values, inputs: int, nu: float) -> tuple[Values, Values, float]:
    """The log density for any ν, with its derivative by s."""
    half = 0.5 * inputs
    constant = half * math.log(2.0 * math.pi / nu) + math.lgamma(nu + half) - math.lgamma(nu)
    return constant - (nu + half) * np.log1p(0.5 * s / nu), -(nu + half) / (2.0 * nu + s), 0.0


class Matern12(Stationary):
    """The exponential kernel, amplitude² exp(−r).

    Its functions are continuous and have no slope, like a random walk. It is the usual choice for rough maps.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.Matern12(columns=["lon", "lat"], sphere=True)
    matern12(sphere=True, columns=[lon, lat])
    """

    keyword = "matern12"
    profile = Profile.MATERN12
    texture = "jagged"
    rules = (5.0, 8.0)
    states = 1
    smoothness = 0
    with_slopes = staticmethod(matern12)


class Matern32(Stationary):
    """The Matérn kernel of order 3/2, amplitude² (1 + √3 r) exp(−√3 r).

    Its functions have one derivative.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.Matern32(lengthscale=500, isotropic=True)
    matern32(lengthscale=500, isotropic=True)
    """

    keyword = "matern32"
    profile = Profile.MATERN32
    texture = "rough"
    rules = (4.5, 3.42)
    states = 2
    smoothness = 1
    with_slopes = staticmethod(matern32)


class Matern52(Stationary):
    """The Matérn kernel of order 5/2, amplitude² (1 + √5 r + 5r²/3) exp(−√5 r).

    Its functions have two derivatives. It is the default kernel.

    Parameters
    ----------
    {shared parameters}

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.Matern52(lengthscale=2) + gp.Linear()
    matern52(lengthscale=2) + linear
    """

    keyword = "matern52"
    profile = Profile.MATERN52
    texture = "fairly smooth"
    rules = (4.1, 2.65)
    states = 3
    smoothness = 2
    with_slopes = staticmethod(matern52)
