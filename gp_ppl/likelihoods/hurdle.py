"""What the hurdle likelihoods share: one probability decides whether y is zero, and the GP how large it is if not."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import check_counts
from gp_ppl.likelihoods.zero_inflated import PROBABILITY, checked_zero_probability
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting
from gp_ppl.priors.prior import Prior

_NO_INFORMATION = 1e-8  # what a zero says of the GP


class Hurdle(LikelihoodFamily):
    """With `zero_probability`, the first hyperparameter, y is 0. Otherwise it comes from `positive`."""

    link = "log"

    def __init__(self, positive: LikelihoodFamily, zero_probability: Setting) -> None:
        self._positive = positive
        self._zero_probability = checked_zero_probability(zero_probability)
        self.discrete = positive.discrete
        self.atoms = () if positive.discrete else (0.0,)
        vars(self).update(default_per_row=positive.default_per_row, takes_noise=positive.takes_noise)

    def settings(self) -> dict[str, Setting]:
        return {"zero_probability": self._zero_probability} | self._positive.settings()

    def register(self, hyperparameters: Hyperparameters) -> None:
        prior = Prior("Beta", alpha=1, beta=1)
        hyperparameters.add("zero_probability", "shape", self._zero_probability, lambda _: prior, support=PROBABILITY)
        self._positive.register(hyperparameters)

    def check(self, data: Dataset) -> None:
        if self.discrete:
            check_counts(data, self.keyword)
        require(data.y, data.rows, data.y >= 0, "y", f"A {self.keyword} likelihood takes 0 and positive values")

    def check_training(self, data: Dataset) -> None:
        if not data.y.any():
            raise InputError("Every value of y is 0, so nothing sets the size of the others. Give some positive rows.")

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        self._positive.check_per_row(per_row, rows)

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        """Zeros say nothing to the GP, and get the average of the other rows."""
        is_positive = y > 0
        working = self._positive.working(_positive_values(y), per_row)[0]
        return [np.where(is_positive, working, working[is_positive].mean() if is_positive.any() else 0.0)]

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return self._positive.scale(latent, residual)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return self._positive.observed(y, per_row)

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        positive = self._positive.log_density(_positive_values(y), f, parameters[1:], per_row)
        return np.where(y > 0, np.log1p(-parameters[0]) + positive, np.log(parameters[0]))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        by_f, by_others = self._positive.scores(_positive_values(y), f, parameters[1:], per_row)
        by_first, *by_rest = (np.where(y > 0, score, 0.0) for score in (*by_f, *by_others))
        by_zero = np.where(y > 0, -parameters[0] / (1 - parameters[0]), 1.0) + 0 * by_first
        return Scores([by_first], [by_zero, *by_rest])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        positive = self._positive.information(_positive_values(y), f, parameters[1:], per_row)[0]
        return [np.where(y > 0, positive, _NO_INFORMATION)]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        others = self._positive.parameter_information(_positive_values(y), f, parameters[1:], per_row)
        return [parameters[0] / (1 - parameters[0]), *(np.where(y > 0, each, 0.0) for each in others)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        positive = self._positive.cdf(y, f, parameters[1:], per_row)
        return parameters[0] * np.greater_equal(y, 0) + (1 - parameters[0]) * positive

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        rest = (level - parameters[0]) / (1 - parameters[0])
        positive = self._positive.quantile(np.where(rest > 0, rest, 0.5), f, parameters[1:], per_row)
        return np.where(rest > 0, positive, 0.0)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean, variance = self._positive.moments(f, parameters[1:], per_row)
        return (1 - parameters[0]) * mean, (1 - parameters[0]) * (variance + parameters[0] * mean**2)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        positive, arguments = self._positive.in_pymc(pm, f, parameters[1:], per_row, y)
        return getattr(pm, f"Hurdle{positive.__name__}"), {"psi": 1 - parameters[0], **arguments}


def _positive_values(y: Floats) -> Floats:
    """Return y with 1 in the place of 0, at which the formulas of the positive part may fail."""
    return np.where(y > 0, y, 1.0)
