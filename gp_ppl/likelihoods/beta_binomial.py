"""Successes among trials that are not independent."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import Rows, Scores, Tensor
from gp_ppl.likelihoods.binomial import Binomial
from gp_ppl.likelihoods.stable import logistic
from gp_ppl.native.jit import compiled
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


@compiled
def _accumulate(cells: Floats) -> Floats:
    """Add probabilities from zero successes up, until a count or a level is reached. Return that count, and the sum."""
    reached = np.empty((2, cells.shape[1]))
    for i in range(cells.shape[1]):
        most, level, trials, a, b, log_mass = cells[:, i]
        count = 0.0
        total = math.exp(log_mass)
        while count < min(most, trials) and total < level:
            log_mass += math.log((trials - count) * (count + a) / ((count + 1) * (trials - count - 1 + b)))
            total += math.exp(log_mass)
            count += 1
        reached[0, i] = count
        reached[1, i] = total
    return reached


def _shapes(f: Rows, parameters: Rows) -> tuple[Floats, Floats]:
    return parameters[0] * logistic(f[0]), parameters[0] * logistic(-f[0])


class BetaBinomial(Binomial):
    """Successes among `trials`, whose probability differs from row to row around μ = logistic(f).

    Parameters
    ----------
    precision : float or Prior, optional
        Two trials of one row correlate by 1/(1 + precision). As it grows, the counts become binomial.
    """

    keyword = "beta_binomial"
    log_concave = False

    def __init__(self, precision: Setting = None) -> None:
        self._precision = checked_setting("precision", precision)

    def settings(self) -> dict[str, Setting]:
        return {"precision": self._precision}

    def register(self, hyperparameters: Hyperparameters) -> None:
        prior = Prior("LogNormal", mu=math.log(20), sigma=2)
        hyperparameters.add("precision", "shape", self._precision, lambda _: prior)

    def remedy(self, too_narrow: bool) -> str:
        return "Check trials=, or try another kernel."

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        a, b = _shapes(f, parameters)
        constant = special.betaln(y + 1, per_row - y + 1) + np.log1p(per_row)
        constant = constant + special.gammaln(parameters[0] + per_row) - special.gammaln(parameters[0])
        successes = special.gammaln(y + a) - special.gammaln(a)
        return successes + (special.gammaln(per_row - y + b) - special.gammaln(b)) - constant

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        def by_log(shape: Floats, count: Floats) -> Floats:
            return shape * (special.digamma(count + shape) - special.digamma(shape))

        a, b = _shapes(f, parameters)
        by_a = by_log(a, y)
        by_b = by_log(b, per_row - y)
        return Scores([(b * by_a - a * by_b) / parameters[0]], [by_a + by_b - by_log(parameters[0], per_row)])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # The quasi-likelihood's: a binomial's, over the factor by which the variance exceeds a binomial's.
        return [super().information(y, f, parameters, per_row)[0] * (1 + parameters[0]) / (per_row + parameters[0])]

    def _accumulated(self, most: Floats, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        of_none = self.log_density(np.zeros(()), f, parameters, per_row)
        cells = np.array(np.broadcast_arrays(most, level, per_row, *_shapes(f, parameters), of_none), dtype=float)
        return _accumulate(cells.reshape(len(cells), -1)).reshape(2, *cells.shape[1:])

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        total = self._accumulated(np.floor(y), np.array(1.0), f, parameters, per_row)[1]
        return np.where(y >= per_row, 1.0, np.minimum(total, 1.0) * np.greater_equal(y, 0))

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self._accumulated(per_row, level, f, parameters, per_row)[0]

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean, variance = super().moments(f, parameters, per_row)
        return mean, variance * (per_row + parameters[0]) / (1 + parameters[0])

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "betabinom", (np.asarray(per_row, dtype=np.int64), *_shapes(f, parameters))

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        alpha, beta = (parameters[0] * pm.math.sigmoid(sign * f[0]) for sign in (1, -1))
        return pm.BetaBinomial, {"n": per_row.astype(np.int64), "alpha": alpha, "beta": beta}
