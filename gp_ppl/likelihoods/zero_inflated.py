"""Counts with more zeros than their rate explains."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats, Mask
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.negative_binomial import NegativeBinomial
from gp_ppl.likelihoods.poisson import Poisson, Rates
from gp_ppl.likelihoods.stable import logistic, softplus
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior

PROBABILITY = Support(0.0, 1.0)


def checked_zero_probability(setting: Setting) -> Setting:
    checked = checked_setting("zero_probability", setting, support=PROBABILITY)
    if isinstance(checked, float) and checked == 1:
        raise InputError("zero_probability is 1, which leaves only zeros. Give a number between 0 and 1.")
    return checked


class ZeroInflated(Rates):
    """With `zero_probability`, the first hyperparameter, y is 0. Otherwise it comes from `counts`."""

    log_concave = False

    def __init__(self, counts: Rates, zero_probability: Setting) -> None:
        self._counts = counts
        self._zero_probability = checked_zero_probability(zero_probability)

    def settings(self) -> dict[str, Setting]:
        return {"zero_probability": self._zero_probability} | self._counts.settings()

    def check_training(self, data: Dataset) -> None:
        if not data.y.any():
            raise InputError('Every count is 0, so extra zeros cannot be told from a low rate. Use "poisson".')

    def register(self, hyperparameters: Hyperparameters) -> None:
        prior = Prior("Beta", alpha=1, beta=2)
        hyperparameters.add("zero_probability", "shape", self._zero_probability, lambda _: prior, support=PROBABILITY)
        self._counts.register(hyperparameters)

    def _parts(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Mask, Floats]:
        """The log probability of y by way of `counts`, where y is zero, and there the log of `zero_probability`."""
        counted = np.asarray(np.log1p(-parameters[0]) + self._counts.log_density(y, f, parameters[1:], per_row))
        zero = np.broadcast_to(np.equal(y, 0), counted.shape)
        return counted, zero, np.broadcast_to(np.log(parameters[0]), counted.shape)[zero]

    def _counted_share(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """The probability that y came from `counts`."""
        counted, zero, extra = self._parts(y, f, parameters, per_row)
        share = np.ones(counted.shape)
        share[zero] = logistic(counted[zero] - extra)
        return share

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        density, zero, extra = self._parts(y, f, parameters, per_row)
        density[zero] = extra + softplus(density[zero] - extra)
        return density

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        share = self._counted_share(y, f, parameters, per_row)
        share[share < 1e-100] = 0.0  # `logistic` stops at e^−300, which the score of a huge rate would outweigh
        by_f, by_others = self._counts.scores(y, f, parameters[1:], per_row)
        return Scores([share * by_f[0]], [1 - share / (1 - parameters[0]), *(share * score for score in by_others)])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        share = self._counted_share(y, f, parameters, per_row)
        return [share * self._counts.information(y, f, parameters[1:], per_row)[0]]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        extra = parameters[0]
        positive = -np.expm1(self._counts.log_density(np.zeros(()), f, parameters[1:], per_row))
        of_extra = extra**2 * positive / ((1 - extra) * (extra + (1 - extra) * (1 - positive)))
        return [of_extra, *super().parameter_information(y, f, parameters, per_row)[1:]]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        counted = self._counts.cdf(y, f, parameters[1:], per_row)
        return parameters[0] * np.greater_equal(y, 0) + (1 - parameters[0]) * counted

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        rest = (level - parameters[0]) / (1 - parameters[0])
        return np.where(rest > 0, self._counts.quantile(np.where(rest > 0, rest, 0.5), f, parameters[1:], per_row), 0.0)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean, variance = self._counts.moments(f, parameters[1:], per_row)
        return (1 - parameters[0]) * mean, (1 - parameters[0]) * (variance + parameters[0] * mean**2)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        counts, arguments = self._counts.in_pymc(pm, f, parameters[1:], per_row, y)
        return getattr(pm, f"ZeroInflated{counts.__name__}"), {"psi": 1 - parameters[0], **arguments}


class ZeroInflatedPoisson(ZeroInflated):
    """Poisson counts, of which some are replaced by zeros. The GP is the log rate of those that are not.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of such a zero, the same in every row.

    References
    ----------
    Lambert (1992), Zero-inflated Poisson regression, with an application to defects in manufacturing.
    """

    keyword = "zero_inflated_poisson"

    def __init__(self, zero_probability: Setting = None) -> None:
        super().__init__(Poisson(), zero_probability)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """Overdispersed counts, of which some are replaced by zeros. The GP is the log rate of those that are not.

    Parameters
    ----------
    zero_probability : float or Prior, optional
        The chance of such a zero, the same in every row.
    dispersion : float or Prior, optional
        As in `NegativeBinomial`.
    """

    keyword = "zero_inflated_negative_binomial"

    def __init__(self, zero_probability: Setting = None, dispersion: Setting = None) -> None:
        super().__init__(NegativeBinomial(dispersion), zero_probability)
