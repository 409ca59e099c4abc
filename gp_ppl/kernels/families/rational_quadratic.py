"""The rational quadratic kernel."""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.factors import Profile
from gp_ppl.kernels.families.squared_exponential import squared_exponential_spectrum
from gp_ppl.kernels.stationary import Stationary
from gp_ppl.native.exponential import decay
from gp_ppl.native.jit import compiled, either
from gp_ppl.priors.defaults import inverse_gamma_between


@either
def rational_quadratic(r2: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
    exponent = alpha * np.log1p(0.5 * r2 / alpha)
    k = decay(exponent)
    rate = 0.5 / (1.0 + 0.5 * r2 / alpha)
    return k, -rate * k, (r2 * rate - exponent) * k


@compiled
def rational_quadratic_spectrum(s: float, inputs: int, alpha: float) -> tuple[float, float, float]:
    """The log density as a mixture of SEs of precision τ ~ Gamma(α, rate α), with its derivatives by s and log α.

    The closed form is a Bessel function with no usable derivative in its order. The trapezoid rule in
    log τ converges geometrically, and gives the derivatives as averages.
    """
    order = alpha - 0.5 * inputs
    s = max(s, 1e-200)
    root = math.sqrt(order * order + 2.0 * alpha * s)
    peak = (order + root) / (2.0 * alpha) if order > 0.0 else s / (root - order)
    step = min(0.3, 0.6 / math.sqrt(root))
    centre = math.log(peak)
    top = order * centre - alpha * peak - 0.5 * s / peak
    total = inverse = spread = 0.0
    for direction in (1, -1):
        for k in range(0 if direction == 1 else 1, 2000):
            u = centre + direction * k * step
            tau = math.exp(u)
            weight = math.exp(order * u - alpha * tau - 0.5 * s / tau - top)
            if not weight > 1e-16:
                break
            total = total + weight
            inverse = inverse + weight / tau
            spread = spread + weight * (u - tau)
    digamma = (math.lgamma(alpha * 1.0001) - math.lgamma(alpha * 0.9999)) / (0.0002 * alpha)
    value = alpha * math.log(alpha) - math.lgamma(alpha) + top + math.log(total * step)
    value += squared_exponential_spectrum(0.0, inputs)[0]
    return value, -0.5 * inverse / total, alpha * (math.log(alpha) + 1.0 - digamma + spread / total)


class RationalQuadratic(Stationary):
    """The rational quadratic kernel, amplitude² (1 + r²/(2·alpha))^(−alpha).

    Its functions are smooth, and mix many lengthscales.

    Parameters
    ----------
    {shared parameters}
    alpha : float or Prior, optional
        The smaller, the wider the mix. A large one gives the squared exponential.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> gp.RationalQuadratic(alpha=1)
    rq(alpha=1)
    """

    keyword = "rq"
    profile = Profile.RATIONAL_QUADRATIC
    texture = "multi-scale"
    smoothness = math.inf
    hyperparameters = {"alpha": inverse_gamma_between(0.3, 20.0)}
    with_slopes = staticmethod(rational_quadratic)
