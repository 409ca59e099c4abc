"""Sums of fading waves, which can come close to any stationary kernel (Wilson and Adams 2013)."""

from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, whole_number
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor, Pairs, Pullback, Wording
from gp_ppl.kernels.families.squared_exponential import SquaredExponential
from gp_ppl.kernels.stationary import Radial
from gp_ppl.priors.hyperparameter import Setting, checked_setting

_MOST_COMPONENTS = 10


class Wave(Factor):
    """cos(2πΔ/period) along one input."""

    unit_diagonal = True
    is_stationary = True
    smoothness = np.inf

    def __init__(self, column: int, period: int) -> None:
        super().__init__((column,), (column,), "cosine")
        self.periods = (period,)

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        left, right = (2 * np.pi / theta[self.periods[0]] * side[0] for side in pairs.sides())

        def pullback(weight: Floats, gradient: Floats) -> None:
            sine = np.sin(left) * np.cos(right) - np.cos(left) * np.sin(right)
            gradient[self.periods[0]] += np.vdot(weight, sine * (left - right))

        return np.cos(left) * np.cos(right) + np.sin(left) * np.sin(right), pullback

    def scales(self, theta: Floats) -> Floats:
        return theta[list(self.periods)] / (2 * np.pi)

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"a wave of {wording.distances(self.columns, theta[list(self.periods)], 3)}"


class SpectralMixture(Kernel):
    """Σ amplitude² cos(2πΔ/period) exp(−Δ²/2 lengthscale²): several waves, each of which slowly loses step.

    Periods start from the periodogram, and the longest is reported first. With several inputs, each wave is a product
    over them.

    Parameters
    ----------
    components : int
        How many waves.
    period, lengthscale, amplitude : float, duration, Prior or list, optional
        One for all waves, or a list with one for each.
    variance, columns, name, by
        As in `Kernel`.

    References
    ----------
    Wilson and Adams (2013), Gaussian process kernels for pattern discovery and extrapolation.
    """

    keyword = "spectral_mixture"

    def __init__(
        self,
        components: int = 2,
        *,
        period: Setting = None,
        lengthscale: Setting = None,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.settings["components"] = whole_number("components", components, 1, _MOST_COMPONENTS)
        for key, value in (("period", period), ("lengthscale", lengthscale)):
            self.settings[key] = setting = checked_setting(key, value)
            if isinstance(setting, list) and len(setting) != components:
                raise InputError(f"{key} has {len(setting)} values, but components is {components}. Give one for each.")

    def expand(self, context: Context) -> Products:
        products: Products = {}
        for i in range(self.settings["components"]):
            own = replace(context, prefix=f"{context.prefix}wave{i + 1}_")
            period, lengthscale = (
                setting[i] if isinstance(setting, list) else setting
                for setting in (self.settings["period"], self.settings["lengthscale"])
            )
            waves = map(Wave, context.columns, own.periods("period", period))
            fading = Radial(SquaredExponential(), tuple(context.columns), own.lengthscales("lengthscale", lengthscale))
            products[f"wave{i + 1}"] = (*waves, fading)
        return products
