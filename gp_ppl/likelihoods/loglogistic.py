"""Times to an event whose hazard may rise and then fall."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Rows, Tensor
from gp_ppl.likelihoods.stable import logistic, softplus
from gp_ppl.likelihoods.times import Times


class LogLogistic(Times):
    """Times to an event, which exceed t with probability 1/(1 + (t/e^f)^`shape`). The GP is the log of the median.

    The tail is heavy: times have a finite mean only if the shape is above 1, and a finite sd only above 2.

    Parameters
    ----------
    shape : float or Prior, optional
        Above 1 the hazard rises and then falls. Otherwise it only falls.
    """

    keyword = "loglogistic"
    shape_information = (3 + np.pi**2) / 9

    def standard_log_density(self, z: Floats) -> Floats:
        return z - 2 * softplus(z)

    def standard_slope(self, z: Floats) -> Floats:
        return -np.tanh(z / 2)

    def standard_curvature(self, z: Floats) -> Floats:
        return 2 * logistic(z) * logistic(-z)

    def standard_log_tail(self, z: Floats, side: Floats) -> Floats:
        return -softplus(side * z)

    def standard_tail_slope(self, z: Floats, side: Floats) -> Floats:
        return -side * logistic(side * z)

    def standard_quantile(self, level: Floats) -> Floats:
        return special.logit(level)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        shape = parameters[0]
        first, second = (1 / np.sinc(np.where(shape > order, order / shape, 0.0)) for order in (1, 2))
        median = np.exp(f[0])
        return np.where(shape > 1, median * first, np.inf), np.where(shape > 2, median**2 * (second - first**2), np.inf)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        def times(centre: Tensor, shape: Tensor, size: Tensor) -> Tensor:
            return pm.math.exp(pm.Logistic.dist(centre, 1 / shape, size=size))

        return lambda name, observed: pm.CustomDist(name, f[0], parameters[0], dist=times, observed=observed), {}
