"""Noise with heavy tails."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import trigamma
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting
from gp_ppl.priors.prior import Prior


class StudentT(LikelihoodFamily):
    """Noise with heavy tails, for data with outliers. `noise` is then its scale.

    Parameters
    ----------
    nu : float or Prior, optional
        The degrees of freedom; fewer give heavier tails. By default Gamma(2, 0.1).
    """

    keyword = "student_t"
    takes_noise = True
    log_concave = False
    multimodal = True

    def __init__(self, nu: Setting = None) -> None:
        self._nu = checked_setting("nu", nu)

    def settings(self) -> dict[str, Setting]:
        return {"nu": self._nu}

    def register(self, hyperparameters: Hyperparameters) -> None:
        hyperparameters.add("nu", "shape", self._nu, lambda _: Prior("Gamma", alpha=2, beta=0.1))

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        nu, scale = parameters
        constant = -special.betaln(nu / 2, 0.5) - np.log(scale * np.sqrt(nu))
        return constant - (nu + 1) / 2 * np.log1p(((y - f[0]) / scale) ** 2 / nu)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        nu, scale = parameters
        residual = y - f[0]
        by_f = (nu + 1) * residual / (nu * scale**2 + residual**2)
        by_scale = by_f * residual - 1
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        return Scores([by_f], [(nu * (digammas - np.log1p((residual / scale) ** 2 / nu)) + by_scale) / 2, by_scale])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        # Fisher's information on average, but small at an outlier.
        nu, scale = parameters
        return [(nu + 1) ** 2 / (nu + 3) / (nu * scale**2 + (y - f[0]) ** 2)]

    def draw_variances(self, residuals: Floats, parameters: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's variance given its residual. This noise is normal with an inverse-gamma variance."""
        nu, scale = parameters
        return (nu * scale**2 + residuals**2) / rng.chisquare(nu + 1, len(residuals))

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        nu = parameters[0]
        of_nu = nu**2 * (trigamma(nu / 2) - trigamma((nu + 1) / 2)) / 4 - nu * (nu + 5) / (2 * (nu + 1) * (nu + 3))
        return [np.maximum(of_nu, 0.0), 2 * nu / (nu + 3)]

    def tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.stdtr(parameters[0], side * (f[0] - y) / parameters[1])

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        nu, scale = parameters
        arguments = f, parameters, per_row
        by_f = side * np.exp(self.log_density(y, *arguments) - self.log_tail(y, side, *arguments))
        # The derivative of the incomplete beta function by its shape has no closed form.
        (by_nu,) = self._differences(lambda _, own: self.log_tail(y, side, f, [*own, scale], per_row), [], [nu])[1]
        return Scores([by_f], [by_nu, by_f * (y - f[0])])

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "t", (parameters[0], f[0], parameters[1])

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return pm.StudentT, {"nu": parameters[0], "mu": f[0], "sigma": parameters[1]}

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        """With ν ≤ 1 there is no mean, and the centre stands for it."""
        nu, scale = parameters
        return f[0], np.where(nu > 2, scale**2 * nu / np.maximum(nu - 2, 1e-300), np.inf) + 0 * f[0]
