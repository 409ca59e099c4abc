"""Times to an event whose hazard is a power of time."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Rows, Tensor
from gp_ppl.likelihoods.stable import bounded_exp
from gp_ppl.likelihoods.times import Times

_RARE = -40.0  # Below this z the lower tail is e^z to all digits.


class Weibull(Times):
    """Times to an event, which exceed t with probability exp(−(t/e^f)^`shape`). The GP is the log of the scale.

    Parameters
    ----------
    shape : float or Prior, optional
        Above 1 the hazard rises with time, and below 1 it falls.
    """

    keyword = "weibull"
    shape_information = np.pi**2 / 6 + (1 - np.euler_gamma) ** 2

    def standard_log_density(self, z: Floats) -> Floats:
        return z - bounded_exp(z)

    def standard_slope(self, z: Floats) -> Floats:
        return 1 - bounded_exp(z)

    def standard_curvature(self, z: Floats) -> Floats:
        return bounded_exp(z)

    def standard_log_tail(self, z: Floats, side: Floats) -> Floats:
        hazard = bounded_exp(z)
        if np.all(side > 0):
            return -hazard
        return np.where(side > 0, -hazard, np.where(z < _RARE, z, np.log(-np.expm1(-hazard))))

    def standard_tail_slope(self, z: Floats, side: Floats) -> Floats:
        hazard = bounded_exp(z)
        return -hazard if np.all(side > 0) else np.where(side > 0, -hazard, 1 / special.exprel(hazard))

    def standard_quantile(self, level: Floats) -> Floats:
        return np.log(-np.log1p(-level))

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        first, second = (special.gammaln(1 + order / parameters[0]) for order in (1, 2))
        mean = np.exp(f[0] + first)
        return mean, mean**2 * np.expm1(second - 2 * first)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Weibull, {"alpha": parameters[0], "beta": pm.math.exp(f[0])}
