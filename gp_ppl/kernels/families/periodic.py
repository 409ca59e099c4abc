"""Kernels for functions that repeat."""

import math

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Expansion, Wording
from gp_ppl.kernels.families.squared_exponential import SquaredExponential
from gp_ppl.kernels.stationary import Radial
from gp_ppl.native.jit import compiled
from gp_ppl.priors.defaults import inverse_gamma_between
from gp_ppl.priors.hyperparameter import Setting

_SHARP_TO_SINE = inverse_gamma_between(0.2, 10.0)  # from a sharp peak in each cycle to a pure sine wave


class Cycle(Radial):
    """The squared exponential of points that are wrapped on a circle of radius 1/ℓ for each input."""

    def __init__(self, columns: tuple[int, ...], lengthscales: tuple[int, ...], periods: tuple[int, ...]) -> None:
        super().__init__(SquaredExponential(), columns, lengthscales)
        self.family = "periodic"
        self.periods = periods
        self.expansion = Expansion.HARMONICS

    def _angles(self, theta: Floats, points: Floats) -> Floats:
        return 2 * np.pi / theta[list(self.periods), None] * points

    def embedded(self, theta: Floats, points: Floats) -> Floats:
        angles = self._angles(theta, points)
        return np.vstack([Radial.embedded(self, theta, wave(angles)) for wave in (np.cos, np.sin)])

    def embedding_pullback(self, theta: Floats, points: Floats, embedded: Floats, by_embedded: Floats) -> Floats:
        cos, sin = np.split(embedded, 2)
        by_cos, by_sin = np.split(by_embedded, 2)
        outward = np.sum(cos * by_cos + sin * by_sin, axis=1)
        turning = np.sum((by_sin * cos - by_cos * sin) * self._angles(theta, points), axis=1)
        return -np.bincount([*self.lengthscales, *self.periods], [*outward, *turning], len(theta))

    def phrase(self, theta: Floats, wording: Wording) -> str:
        periods = wording.distances(self.columns, theta[list(self.periods)], 4)
        return f"{'modulated by ' if wording.follows else ''}a cycle of {periods}"


@compiled
def log_harmonic_variances(lengthscale: float, count: int) -> tuple[Floats, Floats]:
    """log of 2 Iⱼ(z) exp(−z) (half that for j = 0) at z = ℓ⁻², for j < count, and its derivative by log ℓ.

    Ratios of neighbouring Bessel functions recur stably downwards, and the variances sum to one.
    """
    z = min(max(lengthscale**-2.0, 1e-100), 1e8)
    ratios = np.zeros(count + 20 + int(10.0 * math.sqrt(z)))
    tail = 0.0
    for j in range(len(ratios) - 2, 0, -1):
        ratios[j] = 1.0 / (2.0 * j / z + ratios[j + 1])
        tail = ratios[j] * (1.0 + tail)
    values = np.empty(count)
    slopes = np.empty(count)
    running = -math.log1p(2.0 * tail)
    for j in range(count):
        values[j] = running + (math.log(2.0) if j else 0.0)
        slopes[j] = -2.0 * (j + z * (ratios[j + 1] - 1.0))
        running += math.log(ratios[j + 1])
    return values, slopes


class Periodic(Kernel):
    """amplitude² exp(−2 Σ sin²(πΔ/period)/lengthscale²): functions that repeat exactly.

    Parameters
    ----------
    lengthscale : float or Prior, optional
        The shape of a cycle, with no unit: near 0.2 it has sharp peaks, and above 2 it is close to a sine wave.
    amplitude : float or Prior, optional
        The sd of the function.
    period : float, duration or Prior, optional
        Such as 11 or "1y". By default it is estimated, starting from the periodogram. Fix it if you know it.
    variance, columns, name, by, separate
        As in `Kernel`.

    Examples
    --------
    >>> gp.Linear() + gp.Periodic(period="1y")
    linear + periodic(period=1y)
    """

    keyword = "periodic"
    hyperparameters = {"lengthscale": _SHARP_TO_SINE, "period": "period"}

    def __init__(
        self,
        lengthscale: Setting = None,
        amplitude: Setting = None,
        *,
        period: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
        **settings: Setting,
    ) -> None:
        settings |= {"lengthscale": lengthscale, "period": period}
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by, **settings)

    def expand(self, context: Context) -> Products:
        sharpness = context.per_input(
            "lengthscale", "smoothness", self.settings["lengthscale"], lambda _: _SHARP_TO_SINE
        )
        return {"": (Cycle(tuple(context.columns), sharpness, context.periods("period", self.settings["period"])),)}


class LocallyPeriodic(Periodic):
    """`Periodic` times exp(−Σ (Δ/decay)²/2): a cycle whose shape drifts over the distance `decay`.

    Parameters
    ----------
    lengthscale, amplitude, period
        As in `Periodic`.
    decay : float, duration or Prior, optional
        How far apart two cycles can lie and still look alike, in the units of the input.
    variance, columns, name, by, separate
        As in `Kernel`.
    """

    keyword = "locally_periodic"
    hyperparameters = {**Periodic.hyperparameters, "decay": "lengthscale"}

    def expand(self, context: Context) -> Products:
        cycle = super().expand(context)[""]
        decays = context.lengthscales("decay", self.settings["decay"])
        return {"": (*cycle, Radial(SquaredExponential(), tuple(context.columns), decays))}
