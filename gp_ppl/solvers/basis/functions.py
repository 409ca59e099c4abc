"""Basis functions and the prior variances of their weights.

A term's functions are products with one choice for each axis, given by an order (0 for none):
a stationary axis has sin(ωⱼ(x + L))/√L with ωⱼ = jπ/2L; a periodic one has 1, cos, sin, cos 2·, sin 2·, …;
a dot product has its features; and a column of levels has an indicator for each. Variances multiply as kernels do, so
any product of kernels expands.

Order 0 on a stationary axis is a constant that holds the variance the sines lose to their boundary. Without it
a term would vanish as its lengthscale outgrew L, and the posterior would silently lose that tail.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask, chunks, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Request
from gp_ppl.kernels.families.periodic import log_harmonic_variances
from gp_ppl.kernels.profiles import IN_PYTHON, log_boundary_loss, log_spectral_density
from gp_ppl.kernels.table import (
    ABSENT,
    AMPLITUDE,
    FIRST_AXIS,
    FIRST_FACTOR,
    FIRST_LEVEL,
    HANDLE,
    LENGTHSCALE,
    LEVEL_COUNT,
    PERIOD,
    PROFILE,
    ROW,
    SHAPE,
    STOP_AXIS,
    STOP_FACTOR,
    KernelTable,
    level_codes,
)
from gp_ppl.native.jit import compiled
from gp_ppl.native.lapack import dot
from gp_ppl.native.python_calls import ask
from gp_ppl.solvers.base import CHUNK_VALUES
from gp_ppl.solvers.basis.reduction import LEAST_FUNCTIONS, Reduction, reduce

_BLOCK = 512
_SPECTRUM = int(Request.SPECTRUM)
_PERIOD_MARGIN = 1.5  # how much shorter than typical a period may turn out


class Functions(NamedTuple):
    term: Ints  # (m,)
    order: Ints  # (m, axes)
    half_width: Floats  # L of each stationary axis, and 0 for the others


@compiled
def _axis_values(axis: Ints, half_width: float, theta: Floats, x: Floats, top: int, by_period: bool) -> Floats:
    """Rows 1 to `top` are the axis's functions of those orders, or their derivatives by log period."""
    n = len(x)
    values = np.empty((top + 2, n))
    if half_width == 0.0 and axis[PERIOD] == ABSENT:  # a feature
        for i in range(n):
            values[1, i] = x[i]
        return values
    periodic = axis[PERIOD] != ABSENT
    angle = np.empty(n)
    turn_cos = np.empty(n)
    turn_sin = np.empty(n)
    cos = np.empty(n)
    sin = np.zeros(n)
    for i in range(n):
        if periodic:
            angle[i] = 2.0 * np.pi * x[i] / theta[axis[PERIOD]]
            cos[i] = 1.0
            values[1, i] = 0.0 if by_period else 1.0
        else:
            angle[i] = 0.5 * np.pi * (x[i] / half_width + 1.0)
            cos[i] = half_width**-0.5 if abs(x[i]) < half_width else 0.0
        turn_cos[i] = np.cos(angle[i])
        turn_sin[i] = np.sin(angle[i])
    # Each order is the last one turned once more, which spares the trigonometric calls.
    for j in range(1, (top // 2 if periodic else top) + 1):
        for i in range(n):
            cos[i], sin[i] = (
                cos[i] * turn_cos[i] - sin[i] * turn_sin[i],
                sin[i] * turn_cos[i] + cos[i] * turn_sin[i],
            )
        if not periodic:
            for i in range(n):
                values[j, i] = sin[i]
        elif by_period:
            for i in range(n):
                values[2 * j, i] = j * angle[i] * sin[i]
                values[2 * j + 1, i] = -j * angle[i] * cos[i]
        else:
            for i in range(n):
                values[2 * j, i] = cos[i]
                values[2 * j + 1, i] = sin[i]
    return values


@compiled
def _indicators(codes: Floats, x: Floats, top: int) -> Floats:
    """Rows 1 to `top` are 1 where x holds that one of the `codes`."""
    values = np.empty((top + 1, len(x)))
    for order in range(1, top + 1):
        for i in range(len(x)):
            values[order, i] = x[i] == codes[order - 1]
    return values


@compiled
def _top_order(order: Ints, axis: int, first: int) -> int:
    top = 0
    for b in range(first, len(order)):
        top = max(top, order[b, axis])
    return top


@compiled
def evaluate(
    table: KernelTable, functions: Functions, first: int, theta: Floats, design: Floats, period_axis: int
) -> Floats:
    """(functions from `first` on, points) values; or their derivatives by the log period of one axis."""
    order = functions.order
    n = design.shape[1]
    out = np.ones((len(order) - first, n))
    for a in range(len(table.axes)):
        top = _top_order(order, a, first)
        for start in range(0, n if top else 0, _BLOCK):
            x = design[table.axes[a, ROW], start : start + _BLOCK]
            if table.axes[a, LEVEL_COUNT]:
                values = _indicators(table.levels[table.axes[a, FIRST_LEVEL] :], x, top)
            else:
                values = _axis_values(table.axes[a], functions.half_width[a], theta, x, top, a == period_axis)
            for b in range(first, len(order)):
                target = out[b - first, start : start + _BLOCK]
                source = values[order[b, a]]
                if order[b, a]:
                    for i in range(len(x)):
                        target[i] *= source[i]
                elif a == period_axis:
                    for i in range(len(x)):
                        target[i] = 0.0
    return out


@compiled
def _add_python_spectrum(factor: Ints, functions: Functions, theta: Floats, values: Floats, jacobian: Floats) -> None:
    """For a factor that is not compiled. Its term has sines alone, with no constant."""
    _, order, half_width = functions
    first = factor[FIRST_AXIS]
    count = len(values)
    frequencies = np.empty((factor[STOP_AXIS] - first, count))
    for a in range(len(frequencies)):
        for b in range(count):
            frequencies[a, b] = 0.5 * np.pi * max(order[b, first + a], 1) / half_width[first + a]
    densities = np.empty(count)
    slopes = np.zeros(jacobian.shape)
    ask(factor[HANDLE], _SPECTRUM, (theta, frequencies, densities, slopes))
    for b in range(count):
        if order[b, first]:
            values[b] += densities[b]
            for slot in range(len(theta)):
                jacobian[b, slot] += slopes[b, slot]


@compiled
def log_variances(table: KernelTable, functions: Functions, theta: Floats) -> tuple[Floats, Floats]:
    """The log prior variance of each weight, and its (m, slots) Jacobian by log θ."""
    term, order, half_width = functions
    values = np.empty(len(term))
    jacobian = np.zeros((len(term), len(theta)))
    log_theta = np.log(theta)
    losses = np.zeros((len(table.axes), 3))
    for factor in table.factors:
        for a in range(factor[FIRST_AXIS], factor[STOP_AXIS]):
            if half_width[a] > 0.0 and factor[PROFILE] != IN_PYTHON:
                width = 2.0 * half_width[a] / theta[table.axes[a, LENGTHSCALE]]
                losses[a, 0], losses[a, 1], losses[a, 2] = log_boundary_loss(
                    factor[PROFILE], theta[factor[SHAPE]], width
                )
    for b in range(len(term)):
        slot = table.terms[term[b], AMPLITUDE]
        values[b] = 2.0 * log_theta[slot]
        jacobian[b, slot] = 2.0
        for f in range(table.terms[term[b], FIRST_FACTOR], table.terms[term[b], STOP_FACTOR]):
            first = table.factors[f, FIRST_AXIS]
            stop = table.factors[f, STOP_AXIS]
            shape = table.factors[f, SHAPE]
            if half_width[first] == 0.0 or table.factors[f, PROFILE] == IN_PYTHON:
                continue
            s = 0.0
            inputs = 0
            for a in range(first, stop):
                s += (0.5 * np.pi * order[b, a] / half_width[a] * theta[table.axes[a, LENGTHSCALE]]) ** 2
                inputs += order[b, a] > 0
            density = by_s = by_shape = 0.0
            if inputs:
                density, by_s, by_shape = log_spectral_density(table.factors[f, PROFILE], theta[shape], inputs, s)
            values[b] += density
            jacobian[b, shape] += by_shape
            for a in range(first, stop):
                slot = table.axes[a, LENGTHSCALE]
                if order[b, a]:
                    values[b] += log_theta[slot]
                    jacobian[b, slot] += (
                        1.0 + 2.0 * by_s * (0.5 * np.pi * order[b, a] / half_width[a] * theta[slot]) ** 2
                    )
                else:
                    values[b] += losses[a, 0]
                    jacobian[b, slot] += losses[a, 1]
                    jacobian[b, shape] += losses[a, 2]
    for factor in table.factors:
        if factor[PROFILE] == IN_PYTHON and half_width[factor[FIRST_AXIS]] > 0.0:
            _add_python_spectrum(factor, functions, theta, values, jacobian)
    for a in range(len(table.axes)):
        if table.axes[a, PERIOD] != ABSENT:
            slot = table.axes[a, LENGTHSCALE]
            harmonics, slopes = log_harmonic_variances(theta[slot], _top_order(order, a, np.int64(0)) // 2 + 1)
            for b in range(len(term)):
                if order[b, a]:
                    values[b] += harmonics[order[b, a] // 2]
                    jacobian[b, slot] += slopes[order[b, a] // 2]
    return values, jacobian


@compiled
def period_pullback(
    table: KernelTable,
    functions: Functions,
    first: int,
    theta: Floats,
    design: Floats,
    by_values: Floats,
    gradient: Floats,
) -> None:
    """Pull derivatives by the values of the functions from `first` on back to their periods."""
    for a in range(len(table.axes)):
        if table.axes[a, PERIOD] != ABSENT and _top_order(functions.order, a, first):
            moved = evaluate(table, functions, first, theta, design, a)
            for b in range(len(moved)):
                gradient[table.axes[a, PERIOD]] += dot(moved[b], by_values[b])


@dataclass(frozen=True)
class Basis:
    """Functions for some terms of a covariance. Those that move with an unknown period come last."""

    covariance: Covariance
    functions: Functions
    static: int  # how many do not move
    # A value of θ on the short side of those that the basis is meant for; NaN if it must serve any.
    typical: Floats

    @classmethod
    def of(cls, covariance: Covariance, term: Ints, order: Ints, half_width: Floats, typical: Floats) -> "Basis":
        periods = covariance.table.axes[:, PERIOD]
        unknown = (periods != ABSENT) & np.isnan(covariance.hyperparameters.fixed_theta()[periods])
        moving = (order[:, unknown] > 0).any(axis=1)
        rank = np.argsort(moving, kind="stable")
        functions = Functions(term[rank], np.ascontiguousarray(order[rank]), np.array(half_width))
        return cls(covariance, functions, int((~moving).sum()), typical)

    def __len__(self) -> int:
        return len(self.functions.term)

    @property
    def terms(self) -> list[int]:
        return np.unique(self.functions.term).tolist()

    def within(self, terms: list[int]) -> Mask:
        return np.isin(self.functions.term, terms)

    def only(self, kept: Mask) -> "Basis":
        term, order, half_width = self.functions
        functions = Functions(term[kept], order[kept], half_width)
        return replace(self, functions=functions, static=int(kept[: self.static].sum()))

    def values(self, theta: Floats, design: Floats) -> Floats:
        return evaluate(self.covariance.table, self.functions, 0, theta, design, ABSENT)

    def static_values(self, design: Floats) -> Floats:
        static = self.only(np.arange(len(self)) < self.static)
        return static.values(self.covariance.hyperparameters.fixed_theta(), design)

    def log_variances(self, theta: Floats) -> Floats:
        return log_variances(self.covariance.table, self.functions, theta)[0]

    def reduction(self, gram: Floats, noise: float, largest_share: float) -> Reduction | None:
        if self.static < len(self) or np.isnan(self.typical).any():
            return None
        return reduce(gram, np.exp(self.log_variances(self.typical)) / noise, largest_share)

    def has_new_level(self, term: int, design: Floats) -> Mask:
        """Return at which points a term has a level that the training rows lack. Its functions are zero there."""
        is_new = np.zeros(design.shape[1], dtype=bool)
        for row, codes in level_codes(self.covariance.table, term):
            is_new |= ~np.isin(design[row], codes)
        return is_new

    def likely_rank(self) -> int:
        """About how many dimensions the functions span over the data, without looking at them."""
        _, order, half_width = self.functions
        if len(self) < LEAST_FUNCTIONS or self.static < len(self) or np.isnan(self.typical).any():
            return len(self)
        axes = np.flatnonzero(half_width)
        covered = self.covariance.design.half_ranges[self.covariance.table.axes[axes, ROW]] / half_width[axes]
        shares = np.minimum(1.1 * covered + 6 / np.maximum(order[:, axes].max(axis=0), 1), 1.0)
        return int(np.where(order[:, axes] > 0, shares, 1.0).prod(axis=1).sum())

    def prior_weights(self, theta: Floats, rng: np.random.Generator, count: int) -> Floats:
        return np.exp(0.5 * self.log_variances(theta)) * rng.standard_normal((count, len(self)))

    def combine(self, theta: Floats, weights: Floats, design: Floats) -> Floats:
        """The function at each point, for each row of `weights`."""
        out = np.empty((len(weights), design.shape[1]))
        for chunk in chunks(design.shape[1], CHUNK_VALUES // max(len(self), 1)):
            out[:, chunk] = weights @ self.values(theta, take_columns(design, chunk))
        return out

    def top_frequency(self) -> float:
        """The highest angular frequency of any function, its axes added together."""
        _, order, half_width = self.functions
        periods = self.covariance.table.axes[:, PERIOD]
        sines = order @ np.divide(np.pi / 2, half_width, out=np.zeros_like(half_width), where=half_width > 0)
        periodic = periods != ABSENT
        return float(
            np.max(sines + order[:, periodic] // 2 @ (2 * np.pi * _PERIOD_MARGIN / self.typical[periods[periodic]]))
        )

    def widened(self, half_width: Floats) -> "Basis":
        """The same frequencies on a wider domain, where they lie closer together."""
        term, order, narrow = self.functions
        static = np.arange(len(term)) < self.static
        for axis in np.flatnonzero(half_width > narrow):
            ratio = half_width[axis] / narrow[axis]
            last = np.ceil(order[:, axis] * ratio).astype(np.int64)
            copies = np.where(order[:, axis] > 0, last - np.ceil((order[:, axis] - 1) * ratio).astype(np.int64), 1)
            term, order, static = (np.repeat(array, copies, axis=0) for array in (term, order, static))
            order[:, axis] = np.repeat(last - np.cumsum(copies) + 1, copies) + np.arange(len(term))
        functions = Functions(term, order, np.maximum(half_width, narrow))
        return replace(self, functions=functions, static=int(static.sum()))
