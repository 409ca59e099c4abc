"""Kernels that depend only on r² = Σ (Δ/ℓ)² over the inputs."""

from typing import ClassVar

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Expansion, Factor, Pairs, Profile, Pullback, Wording
from gp_ppl.priors.hyperparameter import Setting, checked_setting

_STEP = 1e-5  # of log r²
_SLOW = 0.4  # a lengthscale beyond this share of the half-range reads as a trend


class Stationary(Kernel, abstract=True):
    """A family states its `correlation`, and its `hyperparameters` beyond the lengthscales: its shapes.

    It may add `log_unit_spectrum`, for HSGP. A compiled family states `with_slopes` instead of
    `correlation`, and has a `profile`.
    """

    profile: ClassVar[Profile] = Profile.IN_PYTHON
    rules: ClassVar[tuple[float, float]] = Factor.rules
    states: ClassVar[int] = 0
    texture: ClassVar[str] = "stationary"

    def __init__(
        self,
        lengthscale: Setting = None,
        amplitude: Setting = None,
        *,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
        isotropic: bool = False,
        **shapes: Setting,
    ) -> None:
        if not isinstance(isotropic, bool):
            raise InputError(f"isotropic is {isotropic!r}. Give True or False.")
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by, **shapes)
        own = {"lengthscale": checked_setting("lengthscale", lengthscale), "isotropic": isotropic}
        self.settings = own | self.settings

    @classmethod
    def correlation(cls, r2: Floats, *shapes: float) -> Floats:
        return cls.with_slopes(r2, shapes[0] if shapes else 0.0)[0]

    @staticmethod
    def with_slopes(r2: Floats, shape: float, /) -> tuple[Floats, Floats, Floats | float]:
        """The correlation, with its derivatives by r² and by the log of its one shape."""
        raise NotImplementedError

    @staticmethod
    def log_unit_spectrum(s: Floats, inputs: int, *shapes: float) -> Floats:
        """The log spectral density at unit lengthscales, as a function of s = Σ (ωℓ)²."""
        raise NotImplementedError

    def derivatives(self) -> float:
        return self.smoothness

    def expand(self, context: Context) -> Products:
        lengthscales = context.lengthscales("lengthscale", self.settings["lengthscale"], self.settings["isotropic"])
        shapes = [
            context.declared(name, self.settings[name], default, self.support_of(name))
            for name, default in self.hyperparameters.items()
        ]
        return {"": (Radial(self, tuple(context.columns), lengthscales, tuple(np.array(shapes, dtype=int).tolist())),)}


class Radial(Factor):
    unit_diagonal = True

    def __init__(
        self, kernel: Stationary, columns: tuple[int, ...], lengthscales: tuple[int, ...], shapes: tuple[int, ...] = ()
    ) -> None:
        super().__init__(columns, columns, kernel.keyword)
        self.kernel, self.lengthscales, self.shapes = kernel, lengthscales, shapes
        self.profile, self.rules, self.states = kernel.profile, kernel.rules, kernel.states
        self.smoothness = kernel.derivatives()
        has_spectrum = type(kernel).log_unit_spectrum is not Stationary.log_unit_spectrum
        self.expansion = Expansion.SINES if has_spectrum or self.profile != Profile.IN_PYTHON else None

    def embedded(self, theta: Floats, points: Floats) -> Floats:
        return points / theta[list(self.lengthscales), None]

    def embedding_pullback(self, theta: Floats, points: Floats, embedded: Floats, by_embedded: Floats) -> Floats:
        """The gradient by θ."""
        return -np.bincount(self.lengthscales, np.einsum("ij,ij->i", embedded, by_embedded), len(theta))

    def _scaled(self, theta: Floats, pairs: Pairs) -> Pairs:
        return Pairs(self.embedded(theta, pairs.left), self.embedded(theta, pairs.right), pairs.paired)

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.kernel.correlation(self._scaled(theta, pairs).squared_distance(), *theta[list(self.shapes)])

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        scaled, shapes = self._scaled(theta, pairs), theta[list(self.shapes)]
        r2, correlation = scaled.squared_distance(), self.kernel.correlation
        if self.profile == Profile.IN_PYTHON:
            values = correlation(r2, *shapes)
            change = correlation(r2 * (1 + _STEP), *shapes) - correlation(r2 * (1 - _STEP), *shapes)
            slope = np.divide(change, 2 * _STEP * r2, out=np.zeros_like(r2), where=r2 > 0)
            by_shapes = [self.slope(lambda t: correlation(r2, *t[list(self.shapes)]), theta, s) for s in self.shapes]
        else:
            values, slope, by_shape = self.kernel.with_slopes(r2, shapes[0] if len(shapes) else 0.0)
            by_shapes = [np.asarray(by_shape)]

        def pullback(weight: Floats, gradient: Floats) -> None:
            by_scaled = scaled.distance_pullback(weight * slope)
            gradient += self.embedding_pullback(theta, pairs.left, scaled.left, by_scaled.left)
            gradient += self.embedding_pullback(theta, pairs.right, scaled.right, by_scaled.right)
            for slot, by_slot in zip(self.shapes, by_shapes, strict=False):
                gradient[slot] += np.vdot(weight, by_slot)

        return values, pullback

    def log_spectral_density(self, theta: Floats, frequencies: Floats) -> Floats:
        lengthscales = theta[list(self.lengthscales)]
        s = np.sum((frequencies * lengthscales[:, None]) ** 2, axis=0)
        return np.log(lengthscales).sum() + self.kernel.log_unit_spectrum(s, len(self.rows), *theta[list(self.shapes)])

    def phrase(self, theta: Floats, wording: Wording) -> str:
        lengthscales, texture = theta[list(self.lengthscales)], self.kernel.texture
        reach = wording.distances(self.columns, lengthscales, 2)
        if wording.follows:
            return f"whose shape drifts over {reach}"
        slow = np.all(lengthscales > _SLOW * wording.half_ranges[list(self.columns)])
        return f"a {texture} trend, bending over {reach}" if slow else f"{texture} variation over {reach}"
