"""Counts given that they are not zero: the positive part of a hurdle."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.negative_binomial import NegativeBinomial
from gp_ppl.likelihoods.poisson import Poisson, Rates
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting

_LARGEST_LOG_RATE = 100.0  # The square of a rate and its inverse then stay finite.
_LEAST_INFORMATION = 1e-8  # At a tiny rate the variance cancels.
_HIGHEST_LEVEL = 1 - 1e-15


class PositiveCounts(Rates):
    """The GP is the log rate of the `counts` before their zeros are taken away."""

    def __init__(self, counts: Poisson | NegativeBinomial) -> None:
        self._counts = counts

    def settings(self) -> dict[str, Setting]:
        return self._counts.settings()

    def register(self, hyperparameters: Hyperparameters) -> None:
        self._counts.register(hyperparameters)

    def _positive_share(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return -np.expm1(self._counts.log_zero(f, parameters, per_row))

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        arguments = _bounded(f), parameters, per_row
        return self._counts.log_density(y, *arguments) - np.log(self._positive_share(*arguments))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        arguments = _bounded(f), parameters, per_row
        log_zero = self._counts.log_zero(*arguments)
        odds = np.exp(log_zero) / -np.expm1(log_zero)
        pairs = zip(self._counts.scores(y, *arguments), self._counts.scores(np.zeros(()), *arguments), strict=True)
        return Scores(*([at_y + odds * at_zero for at_y, at_zero in zip(*pair, strict=True)] for pair in pairs))

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # The score is y times the ratio of the counts' mean to their variance, less a constant.
        mean, variance = self._counts.moments(_bounded(f), parameters, per_row)
        return [np.maximum((mean / variance) ** 2 * self.moments(f, parameters, per_row)[1], _LEAST_INFORMATION)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        arguments = _bounded(f), parameters, per_row
        above = (1 - self._counts.cdf(y, *arguments)) / self._positive_share(*arguments)
        return np.clip(1 - above, 0.0, 1.0) * np.greater_equal(y, 1)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        arguments = _bounded(f), parameters, per_row
        overall = np.minimum(1 - (1 - level) * self._positive_share(*arguments), _HIGHEST_LEVEL)
        return np.maximum(self._counts.quantile(overall, *arguments), 1.0)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        arguments = _bounded(f), parameters, per_row
        mean, variance = self._counts.moments(*arguments)
        share = self._positive_share(*arguments)
        return mean / share, np.maximum(variance / share - (mean / share) ** 2 * (1 - share), 0.0)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        """Return the counts with their zeros, which PyMC's hurdles take away."""
        return self._counts.in_pymc(pm, f, parameters, per_row, y)


def _bounded(f: Rows) -> list[Floats]:
    return [np.clip(f[0], -_LARGEST_LOG_RATE, _LARGEST_LOG_RATE)]
