"""Factors: what a kernel becomes once it is bound to data. A covariance is a sum of products of them.

A factor must state its values. Everything else is a capability that it may offer, and methods ask for
capabilities, never for families.
"""

from collections.abc import Callable, Hashable
from enum import Enum, IntEnum
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gp_ppl.arrays import Floats
from gp_ppl.native.python_calls import Receiver

ABSENT = -1
# Takes the derivative by each value, and adds to the gradient by θ.
Pullback = Callable[[Floats, Floats], None]
# Near the cube root of the rounding error, where central differences are most accurate.
_STEP = 1e-5
_DISTANCES = np.geomspace(1e-12, 1e12, 1200)


class Profile(IntEnum):
    """The formulas that are compiled. For any other, compiled code calls the factor in Python."""

    IN_PYTHON = 0
    DOT_PRODUCT = 1
    SAME_LEVEL = 2
    SQUARED_EXPONENTIAL = 3
    MATERN12 = 4
    MATERN32 = 5
    MATERN52 = 6
    RATIONAL_QUADRATIC = 7


class Expansion(Enum):
    """How a factor can be written as a sum of basis functions."""

    SINES = "sine"
    HARMONICS = "harmonic"
    FEATURES = "features"
    LEVELS = "levels"


class Request(IntEnum):
    """What compiled code may ask of a factor, with the arrays that it passes."""

    MATRIX = 0  # θ, left, right, out
    PAIRED = 1  # the same, for point i on the left with point i on the right
    MATRIX_PULLBACK = 2  # θ, left, right, the derivative by each value, the gradient
    PAIRED_PULLBACK = 3
    SPECTRUM = 4  # θ, (rows, functions) frequencies, their log densities, the (functions, slots) Jacobian


class Pairs(NamedTuple):
    """Two sets of (rows, points) points: each with each, or if `paired`, the i-th with the i-th."""

    left: Floats
    right: Floats
    paired: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.left.shape[1:] if self.paired else (self.left.shape[1], self.right.shape[1])

    def only(self, rows: tuple[int, ...]) -> "Pairs":
        return Pairs(self.left[list(rows)], self.right[list(rows)], self.paired)

    def sides(self) -> tuple[Floats, Floats]:
        """Shaped to broadcast against each other, after the leading axis of rows."""
        return (self.left, self.right) if self.paired else (self.left[:, :, None], self.right[:, None, :])

    def dot(self) -> Floats:
        return np.einsum("ij,ij->j", self.left, self.right) if self.paired else self.left.T @ self.right

    def squared_distance(self) -> Floats:
        if self.paired:
            return np.sum((self.left - self.right) ** 2, axis=0)
        return cdist(self.left.T, self.right.T, "sqeuclidean")

    def distance_pullback(self, weight: Floats) -> "Pairs":
        """The derivatives of Σ weight·squared_distance by the two sides."""
        if self.paired:
            return Pairs(2 * weight * (self.left - self.right), 2 * weight * (self.right - self.left), True)
        by_left = self.left * weight.sum(axis=1) - self.right @ weight.T
        return Pairs(2 * by_left, 2 * (self.right * weight.sum(axis=0) - self.left @ weight))


class Factor(Receiver):
    """A covariance at unit amplitude, as a function of θ and of some `rows` of the design."""

    profile = Profile.IN_PYTHON
    expansion: Expansion | None = None
    # For a sine basis: the boundary in lengthscales, and functions per lengthscale (Riutort-Mayol's a₁ and a₂).
    # No rule is published for most kernels, and these only start the refinement.
    rules = (5.0, 2.65)
    states = 0  # the size of its state-space form in one input, if it has one
    smoothness = 0.0  # how many derivatives its functions have
    unit_diagonal = False  # whether k(x, x) is always 1
    is_stationary = False  # whether it depends only on the differences in its rows
    on_levels = False  # whether it gives each level of its columns a value or a function of its own
    lengthscales: tuple[int, ...] = ()  # slots of θ, one for each row
    periods: tuple[int, ...] = ()
    shapes: tuple[int, ...] = ()  # slots of its other hyperparameters
    shear = ABSENT  # the one of `shapes` by which its first coordinate leans on its second
    real: tuple[int, ...] = ()  # those of its slots that are not positive

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], family: str) -> None:
        super().__init__()
        self.rows = rows
        self.columns = columns  # It depends on these inputs.
        self.family = family

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys((*self.periods, *self.lengthscales, *self.shapes)))

    @property
    def identity(self) -> Hashable:
        """Equal for factors that differ only in their slots, whose terms can therefore swap places."""
        return self.family, self.rows

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        """The covariance of `pairs`, which hold only this factor's rows."""
        raise NotImplementedError

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        """The values, and their pullback. By default that takes central differences."""

        def pullback(weight: Floats, gradient: Floats) -> None:
            for slot in self.slots:
                gradient[slot] += np.vdot(weight, self.slope(lambda moved: self.values(moved, pairs), theta, slot))

        return self.values(theta, pairs), pullback

    def slope(self, function: Callable[[Floats], Floats], theta: Floats, slot: int) -> Floats:
        """The derivative by one slot, or by its log if it is positive."""
        shift = np.zeros(len(theta))
        step = _STEP * self.step_size(theta, slot)
        shift[slot] = step if slot in self.real else step * theta[slot]
        return (function(theta + shift) - function(theta - shift)) / (2 * step)

    def step_size(self, theta: Floats, slot: int) -> float:
        """A change in the slot, or in its log, over which the values change markedly."""
        return 1.0

    def log_spectral_density(self, theta: Floats, frequencies: Floats) -> Floats:
        """At (rows, count) angular frequencies. A factor that expands in sines and is not compiled states it."""
        raise NotImplementedError

    def scales(self, theta: Floats) -> Floats:
        """Along each row, its lengthscale, or a distance that serves as one."""
        return theta[list(self.lengthscales)] if self.lengthscales else self.reach(theta, np.exp(-0.5))

    def reach(self, theta: Floats, correlation: float) -> Floats:
        """Along each row, the distance beyond which a stationary factor's correlation stays below the given one."""
        reaches = np.empty(len(self.rows))
        for row in range(len(self.rows)):
            far = np.zeros((len(self.rows), len(_DISTANCES) + 1))
            far[row, 1:] = _DISTANCES
            with np.errstate(all="ignore"):
                values = np.abs(self.values(theta, Pairs(np.zeros((len(far), 1)), far))[0])
            reaches[row] = _DISTANCES[np.flatnonzero(values[:-1] >= correlation * values[0]).max(initial=0)]
        return reaches

    def phrase(self, theta: Floats, wording: "Wording") -> str:
        """What it contributes to a fit, for `Fit.describe`."""
        return f"{'times ' if wording.follows else ''}{self.family} variation in {wording.inputs(self.columns)}"

    def answer(self, request: int, *arrays: Floats) -> None:
        theta = arrays[0].copy()
        if request == Request.SPECTRUM:
            frequencies, values, jacobian = arrays[1:]
            values[:] = self.log_spectral_density(theta, frequencies)
            for slot in self.slots:
                slope = self.slope(lambda moved: self.log_spectral_density(moved, frequencies), theta, slot)
                jacobian[:, slot] = np.where(np.isfinite(slope), slope, 0.0)
            return
        pairs = Pairs(arrays[1], arrays[2], request in (Request.PAIRED, Request.PAIRED_PULLBACK))
        if request in (Request.MATRIX, Request.PAIRED):
            arrays[3][...] = self.values(theta, pairs)
        elif self.slots:
            self.linearised(theta, pairs)[1](*arrays[3:])


class Wording(NamedTuple):
    """What a factor needs in order to describe itself."""

    follows: bool  # whether another factor of its term has spoken first
    inputs: Callable[[tuple[int, ...]], str]  # the names of some columns
    distances: Callable[[tuple[int, ...], Floats, int], str]  # along some columns, to so many digits
    half_ranges: Floats


def no_pullback(weight: Floats, gradient: Floats) -> None:
    """Of a factor without hyperparameters."""


class DotProduct(Factor):
    """Of finitely many features. `linear_in` is the column of which its one feature is a straight line."""

    profile = Profile.DOT_PRODUCT
    expansion = Expansion.FEATURES

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], linear_in: int = ABSENT) -> None:
        super().__init__(rows, columns, "features")
        self.linear_in = linear_in
        self.smoothness = np.inf

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return pairs.dot()

    def phrase(self, theta: Floats, wording: Wording) -> str:
        if self.linear_in == ABSENT:
            return "times a sum of features" if wording.follows else "a sum of features"
        return f"{'growing with' if wording.follows else 'a linear trend in'} {wording.inputs(self.columns)}"


class SameLevel(Factor):
    """1 where two points agree in all its rows, and 0 elsewhere."""

    profile = Profile.SAME_LEVEL
    unit_diagonal = True
    smoothness = np.inf
    expansion = Expansion.LEVELS
    on_levels = True

    def __init__(self, columns: tuple[int, ...]) -> None:
        super().__init__(columns, columns, "categorical")

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return (pairs.squared_distance() == 0).astype(float)

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{'' if wording.follows else 'an offset '}for each {wording.inputs(self.columns)}"
