"""Positive measurements with errors in proportion."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.likelihoods.base import Rows, Tensor
from gp_ppl.likelihoods.censored import Censored


class LogNormal(Censored):
    """log y is normal around the GP, with sd `noise`. So the response, e^f, is the median of y."""

    keyword = "lognormal"
    link = "log"

    def check(self, data: Dataset) -> None:
        remedy = "A lognormal likelihood takes positive values. For one below a limit, give the limit and censored="
        require(data.y, data.rows, data.y > 0, "y", remedy)

    def remedy(self, too_narrow: bool) -> str:
        return 'Try likelihood="gamma", or transform="log" with likelihood="student_t".'

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [np.log(np.maximum(y, np.finfo(float).tiny))]

    def _log_jacobian(self, y: Floats) -> Floats:
        return -np.log(y)

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(np.maximum(y, 0.0)) - f[0]) / parameters[0])

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return np.exp(f[0] + parameters[0] * special.ndtri(level))

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(f[0] + parameters[0] ** 2 / 2)
        return mean, mean**2 * np.expm1(parameters[0] ** 2)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return self._limited(pm, pm.LogNormal, {"mu": f[0], "sigma": parameters[0]}, per_row, y)
