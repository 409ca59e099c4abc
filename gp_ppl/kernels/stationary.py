"""Kernels that depend only on r² = Σ (Δ/ℓ)² over the inputs."""

import inspect
from collections.abc import Hashable
from functools import partial
from typing import ClassVar

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.kernels import sphere as globe
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Expansion, Factor, Pairs, Profile, Pullback, Wording
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Derived, Setting, checked_setting
from gp_ppl.priors.prior import Prior

_STEP = 1e-5  # of log r²
_SLOW = 0.4  # a lengthscale beyond this share of the half-range reads as a trend
# With equal lengthscales, a shear of ±1.5 makes the ellipse of equal correlation four times as long as it is wide.
_SHEAR_PRIOR = Prior("Normal", mu=0.0, sigma=1.5)
ELLIPSE_PARTS = ("major", "minor", "azimuth")
_PARAMETERS = """\
lengthscale : float, duration, Prior or list, optional
    The distance over which the function changes, for each column. None takes the default prior, and a number
    fixes it. With Δ the difference between two points, r² = Σ (Δ/lengthscale)².
amplitude, variance : float or Prior, optional
    The sd of the function, or its square.
columns, name, by, separate : optional
    As for every `Kernel`.
isotropic : bool
    Gives all columns one lengthscale. They should share a unit.
anisotropic : bool
    For two columns, fits the direction in which correlation reaches furthest. The summary gains the `major`
    and `minor` lengthscales, and the `azimuth` of the first in degrees clockwise from north (the second column).
sphere : bool
    Reads two columns as degrees of longitude and latitude. The one lengthscale is then in km, along chords."""


class Stationary(Kernel, abstract=True):
    """A family states its `correlation`, and its `hyperparameters` beyond the lengthscales: its shapes.

    It may add `log_unit_spectrum`, for HSGP. A compiled family states `with_slopes` instead of
    `correlation`, and has a `profile`.
    """

    profile: ClassVar[Profile] = Profile.IN_PYTHON
    rules: ClassVar[tuple[float, float]] = Factor.rules
    states: ClassVar[int] = 0
    texture: ClassVar[str] = "stationary"

    def __init_subclass__(cls, abstract: bool = False) -> None:
        super().__init_subclass__(abstract)
        if cls.__doc__:
            cls.__doc__ = inspect.cleandoc(cls.__doc__).replace("{shared parameters}", _PARAMETERS)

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
        anisotropic: bool = False,
        sphere: bool = False,
        **shapes: Setting,
    ) -> None:
        geometry = {"isotropic": isotropic, "anisotropic": anisotropic, "sphere": sphere}
        for word, value in geometry.items():
            if not isinstance(value, bool):
                raise InputError(f"{word} is {value!r}. Give True or False.")
        if anisotropic and (isotropic or sphere):
            other = "sphere" if sphere else "isotropic"
            raise InputError(f"{other}=true has one lengthscale for all directions. Drop it, or anisotropic=true.")
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by, **shapes)
        own = {"lengthscale": checked_setting("lengthscale", lengthscale), **geometry}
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
        columns = tuple(context.columns)
        setting = self.settings["lengthscale"]
        if self.settings["sphere"]:
            rows, lengthscale = _on_sphere(context, setting)
            return {"": (Chordal(self, columns, rows, lengthscale, self._shapes(context)),)}
        lengthscales = context.lengthscales("lengthscale", setting, self.settings["isotropic"])
        if self.settings["anisotropic"]:
            return {"": (Sheared(self, columns, lengthscales, self._shapes(context), _shear(context, lengthscales)),)}
        return {"": (Radial(self, columns, lengthscales, self._shapes(context)),)}

    def _shapes(self, context: Context) -> tuple[int, ...]:
        shapes = [
            context.declared(name, self.settings[name], default, self.support_of(name))
            for name, default in self.hyperparameters.items()
        ]
        return tuple(np.array(shapes, dtype=int).tolist())


def _two_columns(context: Context, word: str, example: str) -> list[str]:
    columns = [context.inputs.columns[position] for position in context.columns]
    if len(columns) != 2 or any(column.kind != "numbers" for column in columns):
        raise InputError(
            f"{word}=true needs two columns of numbers, not {', '.join(column.name for column in columns)}. "
            f"Name them, as in columns=[{example}]."
        )
    return [column.name for column in columns]


def _on_sphere(context: Context, setting: Setting) -> tuple[tuple[int, ...], int]:
    """The rows of the design that hold the places in space, and the slot of the lengthscale in km."""
    names = _two_columns(context, "sphere", "longitude, latitude")
    if names[0].lower().startswith("lat") and names[1].lower().startswith(("lon", "lng")):
        raise InputError(
            f"Are the columns swapped? sphere=true takes longitude, then latitude: columns=[{names[1]}, {names[0]}]."
        )
    rows = context.design.add(partial(globe.checked_in_space, context.columns, names), centred=False)
    places = context.design.training[list(rows)]
    return rows, context.scalar(
        "lengthscale", "lengthscale", setting, lambda: globe.scale_of(names[0], places).lengthscale(2)
    )


def _shear(context: Context, lengthscales: tuple[int, ...]) -> int:
    """Unlike an angle, a shear neither wraps round nor swaps the axes, so its posterior has one mode."""
    _two_columns(context, "anisotropic", "east, north")
    register = context.hyperparameters
    real = Support(-np.inf, np.inf)
    slot = register.add(context.prefix + "shear", "shape", None, lambda _: _SHEAR_PRIOR, support=real, hidden=True)[0]
    for part, name in enumerate(ELLIPSE_PARTS):
        register.derived.append(Derived(context.prefix + name, (), partial(_of_ellipse, part, [*lengthscales, slot])))
    return slot


def _of_ellipse(part: int, slots: list[int], thetas: Floats) -> Floats:
    return ellipse(*np.moveaxis(thetas[..., slots], -1, 0))[part][..., None]


def ellipse(first: Floats, second: Floats, shear: Floats) -> tuple[Floats, Floats, Floats]:
    """The longest and shortest lengthscales, and the direction of the longest in degrees from the second axis
    towards the first: clockwise from north. Directions lie within 90° of their average, which is from 0 to 180."""
    across = first**2 * (1 + shear**2)
    up = second**2
    tilt = -shear * first * second
    major = np.sqrt((across + up) / 2 + np.hypot((up - across) / 2, tilt))
    turn = np.exp(1j * np.arctan2(2 * tilt, up - across))
    average = np.angle(turn.mean()) % (2 * np.pi)
    return major, first * second / major, np.degrees(average + np.angle(turn * np.exp(-1j * average))) / 2


class Radial(Factor):
    unit_diagonal = is_stationary = True

    def __init__(
        self, kernel: Stationary, columns: tuple[int, ...], lengthscales: tuple[int, ...], shapes: tuple[int, ...] = ()
    ) -> None:
        super().__init__(columns, columns, kernel.keyword)
        self.kernel = kernel
        self.lengthscales = lengthscales
        self.shapes = shapes
        self._own_shapes = list(shapes)  # those that the correlation takes
        self.profile = kernel.profile
        self.rules = kernel.rules
        self.states = kernel.states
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
        return self.kernel.correlation(self._scaled(theta, pairs).squared_distance(), *theta[self._own_shapes])

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        scaled = self._scaled(theta, pairs)
        shapes = theta[self._own_shapes]
        r2 = scaled.squared_distance()
        correlation = self.kernel.correlation
        if self.profile == Profile.IN_PYTHON:
            values = correlation(r2, *shapes)
            change = correlation(r2 * (1 + _STEP), *shapes) - correlation(r2 * (1 - _STEP), *shapes)
            slope = np.divide(change, 2 * _STEP * r2, out=np.zeros_like(r2), where=r2 > 0)
            by_shapes = [
                self.slope(lambda t: correlation(r2, *t[self._own_shapes]), theta, s) for s in self._own_shapes
            ]
        else:
            values, slope, by_shape = self.kernel.with_slopes(r2, shapes[0] if len(shapes) else 0.0)
            by_shapes = [np.asarray(by_shape)]

        def pullback(weight: Floats, gradient: Floats) -> None:
            by_scaled = scaled.distance_pullback(weight * slope)
            gradient += self.embedding_pullback(theta, pairs.left, scaled.left, by_scaled.left)
            gradient += self.embedding_pullback(theta, pairs.right, scaled.right, by_scaled.right)
            for slot, by_slot in zip(self._own_shapes, by_shapes, strict=False):
                gradient[slot] += np.vdot(weight, by_slot)

        return values, pullback

    def log_spectral_density(self, theta: Floats, frequencies: Floats) -> Floats:
        lengthscales = theta[list(self.lengthscales)]
        s = np.sum((frequencies * lengthscales[:, None]) ** 2, axis=0)
        return np.log(lengthscales).sum() + self.kernel.log_unit_spectrum(s, len(self.rows), *theta[list(self.shapes)])

    def phrase(self, theta: Floats, wording: Wording) -> str:
        lengthscales = theta[list(self.lengthscales)]
        texture = self.kernel.texture
        reach = wording.distances(self.columns, lengthscales, 2)
        if wording.follows:
            return f"whose shape drifts over {reach}"
        slow = np.all(lengthscales > _SLOW * wording.half_ranges[list(self.columns)])
        return f"a {texture} trend, bending over {reach}" if slow else f"{texture} variation over {reach}"


class Chordal(Radial):
    """Of the straight distance between places on a sphere."""

    def __init__(
        self, kernel: Stationary, columns: tuple[int, ...], rows: tuple[int, ...], slot: int, shapes: tuple[int, ...]
    ) -> None:
        super().__init__(kernel, columns, (slot,) * len(rows), shapes)
        self.rows = rows
        self.expansion = None
        self.states = 0

    @property
    def identity(self) -> Hashable:
        return self.family, "sphere", self.columns

    def phrase(self, theta: Floats, wording: Wording) -> str:
        reach = f"{float(f'{theta[self.lengthscales[0]]:.2g}'):,g} km"
        return (
            f"whose shape drifts over {reach}" if wording.follows else f"{self.kernel.texture} variation over {reach}"
        )


class Sheared(Radial):
    """In two inputs, with correlation reaching further along a direction of its own."""

    def __init__(
        self,
        kernel: Stationary,
        columns: tuple[int, ...],
        lengthscales: tuple[int, ...],
        shapes: tuple[int, ...],
        shear: int,
    ) -> None:
        super().__init__(kernel, columns, lengthscales, shapes)
        self.shapes = (*shapes, shear)
        self.shear = shear
        self.real = (shear,)
        self.expansion = None
        self.states = 0

    @property
    def identity(self) -> Hashable:
        return self.family, "anisotropic", self.rows

    def embedded(self, theta: Floats, points: Floats) -> Floats:
        first, second = super().embedded(theta, points)
        return np.array([first + theta[self.shear] * second, second])

    def embedding_pullback(self, theta: Floats, points: Floats, embedded: Floats, by_embedded: Floats) -> Floats:
        by_scaled = np.array([by_embedded[0], by_embedded[1] + theta[self.shear] * by_embedded[0]])
        gradient = super().embedding_pullback(theta, points, super().embedded(theta, points), by_scaled)
        gradient[self.shear] += by_embedded[0] @ embedded[1]
        return gradient

    def phrase(self, theta: Floats, wording: Wording) -> str:
        *axes, azimuth = ellipse(*theta[[*self.lengthscales, self.shear]])
        major, minor = (float(f"{length:.2g}") for length in axes)
        first, second = (wording.inputs((column,)) for column in self.columns)
        line = f"a line {azimuth:.0f}° from {second} towards {first}"
        subject = "whose shape drifts" if wording.follows else f"{self.kernel.texture} variation"
        return f"{subject} over {major:,g} along {line}, and {minor:,g} across"
