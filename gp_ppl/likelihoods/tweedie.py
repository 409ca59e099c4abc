"""Amounts that are often exactly zero, such as catches, rainfall or claims."""

import copy
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods import compound_poisson
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import scale_behind_link
from gp_ppl.likelihoods.stable import bounded_exp
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior

_POWERS = Support(1.0, 2.0)
_ZERO_SHARE = 0.2  # The working value of a zero is this share of the mean of y.
# As the power nears 1, the density turns into spikes at the multiples of one amount. Where y takes only such values,
# it has no maximum. From this power on, each amount has an sd of half its mean, and the spikes have merged.
_LEAST_SMOOTH_POWER = 1.2
_COARSE_MULTIPLE = 20  # Rounding to less than this fraction of the median is too fine for the spikes to be found.


def _is_coarse(y: Floats) -> bool:
    """Return whether all values are small multiples of one amount, as packs and rounded figures are."""
    if not np.any(y > 0):
        return False
    multiples = y[y > 0] / np.diff(np.union1d(y, 0.0)).min()
    return bool(np.median(multiples) <= _COARSE_MULTIPLE and np.allclose(multiples, np.round(multiples)))


class _Sum(NamedTuple):
    """y as a Poisson number of gamma amounts."""

    rate: Floats
    shape: Floats
    scale: Floats

    @classmethod
    def of(cls, f: Rows, parameters: Rows) -> "_Sum":
        dispersion, power = parameters
        rate = bounded_exp((2 - power) * f[0]) / (dispersion * (2 - power))
        return cls(rate, (2 - power) / (power - 1), dispersion * (power - 1) * bounded_exp((power - 1) * f[0]))


class Tweedie(LikelihoodFamily):
    """Amounts of zero or more, with mean μ = e^f and variance `dispersion` · μ^`power`. Low means give more zeros.

    Parameters
    ----------
    dispersion : float or Prior, optional
        Larger values give more noise and more zeros.
    power : float or Prior, optional
        Between 1, where y is nearly a multiple of a Poisson count, and 2, where it is nearly gamma. If y takes
        only small multiples of one amount, the default prior starts at 1.2, since lower powers would fit the rounding.

    References
    ----------
    Dunn and Smyth (2005), Series evaluation of Tweedie exponential dispersion model densities.
    """

    keyword = "tweedie"
    link = "log"
    atoms = (0.0,)

    def __init__(self, dispersion: Setting = None, power: Setting = None) -> None:
        self._dispersion = checked_setting("dispersion", dispersion)
        self._power = checked_setting("power", power, support=_POWERS)
        if isinstance(self._power, float) and self._power == _POWERS.upper:
            raise InputError('power is 2, which leaves no zeros. Give a number between 1 and 2, or use "gamma".')
        self.typical_dispersion = 1.0
        self.least_power = _POWERS.lower

    def settings(self) -> dict[str, Setting]:
        return {"dispersion": self._dispersion, "power": self._power}

    def bound(self, data: Dataset, kernel: Kernel) -> Self:
        # The dispersion has units. Its prior is centred where the GP explains half the variance, at a power of 1.5.
        family = copy.copy(self)
        if data.y.mean() > 0 and np.ptp(data.y):
            family.typical_dispersion = float(data.y.var() / data.y.mean() ** 1.5 / 2)
        family.least_power = _LEAST_SMOOTH_POWER if _is_coarse(data.y) else _POWERS.lower
        return family

    def register(self, hyperparameters: Hyperparameters) -> None:
        dispersion = Prior("LogNormal", mu=math.log(self.typical_dispersion), sigma=2.5)
        power = Prior("Uniform", lower=self.least_power, upper=_POWERS.upper)
        hyperparameters.add("dispersion", "shape", self._dispersion, lambda _: dispersion)
        hyperparameters.add("power", "shape", self._power, lambda _: power, support=_POWERS)

    def check(self, data: Dataset) -> None:
        require(data.y, data.rows, data.y >= 0, "y", "A tweedie likelihood takes 0 and positive values")

    def check_training(self, data: Dataset) -> None:
        if not data.y.any():
            raise InputError("Every value of y is 0, so nothing sets the size of the others. Give some positive rows.")

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [np.log(y + _ZERO_SHARE * (y.mean() or 1.0) * (y == 0).any())]

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return scale_behind_link(residual)

    def _series(self, y: Floats, parameters: Rows, slopes: bool) -> tuple[Floats, compound_poisson.Series]:
        """Return the log of y over the scale of one amount, and the density's series, both at a mean of 1."""
        rate, shape, scale = _Sum.of([np.zeros(())], parameters)
        log_size = np.log(np.where(y > 0, y, 1.0) / scale)
        return log_size, compound_poisson.series(np.log(rate) + shape * log_size, shape, y > 0, slopes)

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        rate, _, scale = _Sum.of(f, parameters)
        return self._series(y, parameters, False)[1].log_sum - np.log(np.where(y > 0, y, 1.0)) - rate - y / scale

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        power = parameters[1]
        rate, shape, scale = _Sum.of(f, parameters)
        size = y / scale
        log_size, (_, count, digamma) = self._series(y, parameters, True)
        by_f = (power - 1) * size - (2 - power) * rate
        of_series = count * (1 / (2 - power) - shape / (power - 1)) + (digamma - count * log_size) / (power - 1) ** 2
        by_power = rate * (f[0] - 1 / (2 - power)) + size * (f[0] + 1 / (power - 1)) + of_series
        return Scores([by_f], [rate + size - (1 + shape) * count, power * by_power])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        power = parameters[1]
        rate, _, scale = _Sum.of(f, parameters)
        return [(2 - power) ** 2 * rate + (power - 1) ** 2 * y / scale]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # The score by the power is steep even at the truth, so it is not cut short.
        by_power = self.scores(y, f, parameters, per_row).by_parameters[1]
        return [super().parameter_information(y, f, parameters, per_row)[0], by_power**2]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        rate, shape, scale = _Sum.of(f, parameters)
        return compound_poisson.cdf(y / scale, rate, shape)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        rate, shape, scale = _Sum.of(f, parameters)
        return scale * compound_poisson.quantile(level, rate, shape)

    def random(self, f: Rows, parameters: Rows, per_row: Floats, rng: np.random.Generator) -> Floats:
        return compound_poisson.random(*_Sum.of(f, parameters), rng=rng)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        return np.exp(f[0]), parameters[0] * np.exp(parameters[1] * f[0])

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        dispersion = parameters[0]
        power = parameters[1]
        rate = pm.math.exp((2 - power) * f[0]) / (dispersion * (2 - power))
        scale = dispersion * (power - 1) * pm.math.exp((power - 1) * f[0])
        return compound_poisson.observe, {"pm": pm, "rate": rate, "shape": (2 - power) / (power - 1), "scale": scale}
