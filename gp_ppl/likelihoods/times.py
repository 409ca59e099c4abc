"""What the likelihoods for times to an event share: log y is the GP plus a standard variable over the `shape`."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import warn
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import LEFT, RIGHT
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores
from gp_ppl.likelihoods.stable import bounded_exp
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


class Times(LikelihoodFamily):
    """An accelerated failure time model. A family states the distribution of z = shape · (log y − f)."""

    link = "log"
    shape_information: ClassVar[float]  # Fisher's, of the log of the shape

    def __init__(self, shape: Setting = None) -> None:
        self._shape = checked_setting("shape", shape)

    @abstractmethod
    def standard_log_density(self, z: Floats) -> Floats: ...

    @abstractmethod
    def standard_slope(self, z: Floats) -> Floats: ...

    @abstractmethod
    def standard_curvature(self, z: Floats) -> Floats:
        """Return minus the second derivative of the log density."""

    @abstractmethod
    def standard_log_tail(self, z: Floats, side: Floats) -> Floats: ...

    @abstractmethod
    def standard_tail_slope(self, z: Floats, side: Floats) -> Floats: ...

    @abstractmethod
    def standard_quantile(self, level: Floats) -> Floats: ...

    def settings(self) -> dict[str, Setting]:
        return {"shape": self._shape}

    def register(self, hyperparameters: Hyperparameters) -> None:
        # 95% of it lies between 0.1, where times spread over many decades, and 40, where they differ by a few percent.
        hyperparameters.add("shape", "shape", self._shape, lambda _: Prior("LogNormal", mu=math.log(2), sigma=1.5))

    def check(self, data: Dataset) -> None:
        remedy = f'A {self.keyword} likelihood takes positive times. Mark one before the first visit as "left" of it'
        require(data.y, data.rows, data.y > 0, "y", remedy)

    def check_training(self, data: Dataset) -> None:
        sides = data.extras.get("censored", np.zeros(0))
        if LEFT in sides and RIGHT not in sides and "y_upper" not in data.extras:
            warn(
                'censored says that events came before their times, since True means "left". For subjects who were '
                'still waiting at the end, give "right" or 1.'
            )

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [np.log(y)]

    def _standardised(self, y: Floats, f: Rows, parameters: Rows) -> Floats:
        return parameters[0] * (np.log(np.maximum(y, np.finfo(float).tiny)) - f[0])

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.standard_log_density(self._standardised(y, f, parameters)) + (np.log(parameters[0]) - np.log(y))

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        z = self._standardised(y, f, parameters)
        slope = self.standard_slope(z)
        return Scores([-parameters[0] * slope], [1 + z * slope])

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.standard_log_tail(self._standardised(y, f, parameters), side)

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        z = self._standardised(y, f, parameters)
        slope = self.standard_tail_slope(z, side)
        return Scores([-parameters[0] * slope], [z * slope])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [parameters[0] ** 2 * self.standard_curvature(self._standardised(y, f, parameters))]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [np.array(self.shape_information)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return -np.expm1(self.log_tail(y, np.array(RIGHT), f, parameters, per_row)) * np.greater(y, 0)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return bounded_exp(f[0] + self.standard_quantile(level) / parameters[0])
