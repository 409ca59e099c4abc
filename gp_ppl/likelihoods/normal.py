"""Normal noise."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import normal_hazard
from gp_ppl.solvers.base import LOG_2PI


class Gaussian(LikelihoodFamily):
    """Normal noise whose sd a subclass gives."""

    @abstractmethod
    def sd(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats: ...

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return normal_log_density(y, f[0], self.sd(f, parameters, per_row) ** 2)

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.log_ndtr(side * (f[0] - y) / self.sd(f, parameters, per_row))

    def _tail_slope(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the derivative of `log_tail` by the first GP. That by the log sd is this times the residual."""
        sd = self.sd(f, parameters, per_row)
        return side * normal_hazard(side * (y - f[0]) / sd) / sd

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "norm", (f[0], self.sd(f, parameters, per_row))

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.Normal, {"mu": f[0], "sigma": self.sd(f, parameters, per_row)}


def normal_log_density(y: Floats, mean: Floats, variance: Floats) -> Floats:
    return -0.5 * (LOG_2PI + np.log(variance) + (y - mean) ** 2 / variance)


class Normal(Gaussian):
    """Here `per_row` is the known error of each row."""

    keyword = "normal"
    takes_noise = True
    extra = "y_error"
    expectation_nodes = 2  # The log density is quadratic in f.
    default_per_row = 0.0

    def bound(self, data: Dataset, kernel: Kernel) -> LikelihoodFamily:
        return FAMILIES["censored_normal"]() if "censored" in data.extras else self

    def with_gps(self, kernels: Mapping[str, Kernel | str]) -> LikelihoodFamily:
        if set(kernels) == {"noise"}:
            return FAMILIES["heteroscedastic"]().with_gps(kernels)
        return super().with_gps(kernels)

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        require(per_row, rows, per_row >= 0, "y_error", "Give standard deviations")

    def sd(self, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return np.sqrt(parameters[0] ** 2 + per_row**2)  # PyTensor has no hypot.

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        precision = self.sd(f, parameters, per_row) ** -2
        by_f = (y - f[0]) * precision
        return Scores([by_f], [(by_f**2 - precision) * parameters[0] ** 2])

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        by_f = self._tail_slope(y, side, f, parameters, per_row)
        return Scores([by_f], [by_f * (y - f[0]) * (parameters[0] / self.sd(f, parameters, per_row)) ** 2])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [np.ones_like(f[0]) / self.sd(f, parameters, per_row) ** 2]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [2 * (parameters[0] / self.sd(f, parameters, per_row)) ** 4]
