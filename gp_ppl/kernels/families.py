"""The stationary and periodic kernels. α stands for amplitude², and r² for Σ (Δ/ℓ)² over the inputs.

Each hyperparameter is None (the default prior), a number (fixed), a `Prior`, or a list with one per input.
"""

from typing import Any, ClassVar

from gp_ppl.errors import InputError
from gp_ppl.kernels import profiles
from gp_ppl.kernels.base import ColumnChoice, Leaf
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.table import ABSENT, Factor
from gp_ppl.priors import defaults
from gp_ppl.priors.hyperparameter import checked_setting


class _Radial(Leaf):
    _profile: ClassVar[int]
    _rules: ClassVar[tuple[float, float]]
    _states: ClassVar[int] = 0

    def __init__(
        self,
        lengthscale: Any = None,
        amplitude: Any = None,
        *,
        variance: Any = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        isotropic: bool = False,
    ) -> None:
        if not isinstance(isotropic, bool):
            raise InputError(f"isotropic is {isotropic!r}. Give True or False.")
        lengthscale = checked_setting("lengthscale", lengthscale)
        super().__init__(amplitude, variance, columns, name, lengthscale=lengthscale, isotropic=isotropic)

    def _expand(self, context: Context) -> dict[str, tuple[Factor, ...]]:
        slots = context.lengthscales("lengthscale", self._settings["lengthscale"], self._settings["isotropic"])
        return {"": (self._factor(context, slots, self._alpha_slot(context)),)}

    def _alpha_slot(self, context: Context) -> int:
        return ABSENT

    @classmethod
    def _factor(cls, context: Context, lengthscales: tuple[int, ...], alpha: int = ABSENT) -> Factor:
        return Factor(cls._profile, tuple(context.columns), lengthscales, (), alpha, cls._rules, cls._states)


class SquaredExponential(_Radial):
    """α exp(−r²/2): infinitely smooth functions."""

    keyword = "se"
    _profile, _rules = profiles.SQUARED_EXPONENTIAL, (3.2, 1.75)


class Matern12(_Radial):
    """α exp(−r): continuous functions with no slope, like a random walk."""

    keyword = "matern12"
    # No rule is published for this kernel or the rational quadratic; theirs only start the refinement.
    _profile, _rules, _states = profiles.MATERN12, (5.0, 8.0), 1


class Matern32(_Radial):
    """α (1 + √3 r) exp(−√3 r): functions with one derivative."""

    keyword = "matern32"
    _profile, _rules, _states = profiles.MATERN32, (4.5, 3.42), 2


class Matern52(_Radial):
    """α (1 + √5 r + 5r²/3) exp(−√5 r): functions with two derivatives."""

    keyword = "matern52"
    _profile, _rules, _states = profiles.MATERN52, (4.1, 2.65), 3


class RationalQuadratic(_Radial):
    """α (1 + r²/(2·alpha))^(−alpha): smooth functions that mix many lengthscales."""

    keyword = "rq"
    _profile, _rules = profiles.RATIONAL_QUADRATIC, (5.0, 2.65)

    def __init__(
        self,
        lengthscale: Any = None,
        amplitude: Any = None,
        *,
        alpha: Any = None,
        variance: Any = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        isotropic: bool = False,
    ) -> None:
        super().__init__(lengthscale, amplitude, variance=variance, columns=columns, name=name, isotropic=isotropic)
        self._settings["alpha"] = checked_setting("alpha", alpha)

    def _alpha_slot(self, context: Context) -> int:
        return context.scalar("alpha", "shape", self._settings["alpha"], defaults.rational_quadratic_alpha)


class Periodic(Leaf):
    """α exp(−2 Σ sin²(πΔ/period)/ℓ²): functions that repeat exactly. This ℓ has no unit."""

    keyword = "periodic"

    def __init__(
        self,
        lengthscale: Any = None,
        amplitude: Any = None,
        *,
        period: Any = None,
        variance: Any = None,
        columns: ColumnChoice = None,
        name: str | None = None,
    ) -> None:
        lengthscale, period = checked_setting("lengthscale", lengthscale), checked_setting("period", period)
        super().__init__(amplitude, variance, columns, name, lengthscale=lengthscale, period=period)

    def _expand(self, context: Context) -> dict[str, tuple[Factor, ...]]:
        lengthscales = context.per_input(
            "lengthscale",
            "smoothness",
            self._settings["lengthscale"],
            lambda _: defaults.periodic_lengthscale(),
        )
        periods = context.per_input(
            "period", "period", self._settings["period"], lambda column: context.scale(column).period()
        )
        return {"": (Factor(profiles.SQUARED_EXPONENTIAL, tuple(context.columns), lengthscales, periods),)}


class LocallyPeriodic(Periodic):
    """`Periodic` times exp(−Σ (Δ/decay)²/2): a cycle whose shape drifts over the distance `decay`."""

    keyword = "locally_periodic"

    def __init__(
        self,
        lengthscale: Any = None,
        amplitude: Any = None,
        *,
        period: Any = None,
        decay: Any = None,
        variance: Any = None,
        columns: ColumnChoice = None,
        name: str | None = None,
    ) -> None:
        super().__init__(lengthscale, amplitude, period=period, variance=variance, columns=columns, name=name)
        self._settings["decay"] = checked_setting("decay", decay)

    def _expand(self, context: Context) -> dict[str, tuple[Factor, ...]]:
        cycle = super()._expand(context)[""]
        envelope = SquaredExponential._factor(context, context.lengthscales("decay", self._settings["decay"]))
        return {"": (*cycle, envelope)}
