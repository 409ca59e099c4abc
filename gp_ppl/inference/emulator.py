"""An emulator of the log likelihood: a quadratic plus a GP, fitted to exact values and gradients.

Its coordinates are log θ (θ itself where that may be negative). The likelihood goes flat where a lengthscale grows
or a term fades away, so each coordinate is bent until it goes flat there too. The GP's kernel is a product over
the coordinates that favours effects of one or two at a time, which is how hyperparameters mostly act. The quadratic
is concave, the sum levels off a little above the highest exact value, and the prior is kept exact, so the emulated
posterior always has tails that fall off.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from gp_ppl.arrays import Floats, Ints, Mask, Values, chunks
from gp_ppl.native.jit import compiled, either
from gp_ppl.solvers.base import Evaluation

_BEND = 0.8  # per unit of log θ; a likelihood goes flat over about a factor of ten
_TAIL_SHARE = 0.25  # of the points at each end of a coordinate, whose slopes show whether it goes flat
_DOUBTFUL = 1e-4  # the nugget at a doubt of 1
_HEADROOM = 1.5  # nats above the highest exact value at which the emulator starts to level off, and as many more
_STIFFNESS = 100.0  # nats at twice the radius of the fence
_NARROW_SD = 0.3  # a coordinate that varies less than this is left straight


class Shape(NamedTuple):
    """Of the GP's kernel along each coordinate."""

    lengthscale: float  # in sds of the points
    share: float  # of the factor that varies; a small one favours effects of few coordinates
    nugget: float = 1e-9


# From a wide posterior with sharp turns, through one that is nearly normal, to values with some noise in them.
SHAPES = (Shape(3.0, 0.2), Shape(6.0, 0.4), Shape(12.0, 1.0), Shape(4.0, 0.3, 1e-5))
_CENTRE, _DIRECTION, _FLOOR, _SHIFT, _SCALE = range(5)


class Arrays(NamedTuple):
    slots: Ints
    logged: Mask
    axes: Floats  # (5, size): how each coordinate is bent, shifted and scaled
    constant: float
    slope: Floats
    curvature: Floats
    share: float
    points: Floats  # (size, count)
    weights: Floats  # (1 + size, count): of each value, then of each derivative
    ceiling: float  # above which values are bent flat
    fence: Floats  # (size, 1 + size), or no rows: an affine map to units in which the fence is the unit sphere


@either
def _bent(x: Values, centre: Values, direction: Values, floor: Values) -> tuple[Values, Values]:
    """A coordinate whose slope falls from 1 to `floor` in the given direction, and that slope."""
    t = -_BEND * direction * (x - centre)
    small = np.exp(-np.abs(t))
    softplus, logistic = np.maximum(t, 0.0) + np.log1p(small), ((t > 0) + (t <= 0) * small) / (1.0 + small)
    return floor * (x - centre) - (1.0 - floor) * direction * softplus / _BEND, floor + (1.0 - floor) * logistic


@either
def _along(gap: Floats, share: float) -> tuple[Floats, Floats, Floats]:
    """One coordinate's factor of the kernel, and its first two derivatives as shares of it."""
    near = 1.0 / (1.0 + gap * gap)
    factor = 1.0 - share + share * near
    bend = share * near * near / factor
    return factor, -2.0 * gap * bend, (6.0 - 8.0 * near) * bend


@compiled
def _beyond(fence: Floats, v: Floats) -> tuple[float, Floats]:
    """The penalty for lying outside the fence, and its derivatives."""
    pull, squares = np.zeros(fence.shape[1] - 1), 0.0
    for row in fence:
        u = row[0]
        for j in range(len(pull)):
            u += row[1 + j] * v[j]
        squares += u * u
        for j in range(len(pull)):
            pull[j] += u * row[1 + j]
    radius = max(math.sqrt(squares), 1.0)
    for j in range(len(pull)):
        pull[j] *= 2 * _STIFFNESS * (radius - 1.0) / radius
    return _STIFFNESS * (radius - 1.0) ** 2, pull


@compiled
def _log_likelihood(arrays: Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    (size, count), axes = arrays.points.shape, arrays.axes
    room, by_theta = np.empty((2 * size + 3, max(count, size))), np.empty(len(theta))
    first, second, product, total, v = room[:size], room[size : 2 * size], room[-3], room[-2], room[-1]
    for i in range(len(theta)):
        by_theta[i] = 0.0
    for j in range(count):
        product[j], total[j] = 1.0, arrays.weights[0, j]
    for i in range(size):
        x = math.log(theta[arrays.slots[i]]) if arrays.logged[i] else theta[arrays.slots[i]]
        bent, stretch = _bent(x, axes[_CENTRE, i], axes[_DIRECTION, i], axes[_FLOOR, i])
        here = v[i] = (bent - axes[_SHIFT, i]) / axes[_SCALE, i]
        by_theta[arrays.slots[i]] = stretch / axes[_SCALE, i]
        points, weights, once, twice = arrays.points[i], arrays.weights[1 + i], first[i], second[i]
        for j in range(count):
            factor, once[j], twice[j] = _along(here - points[j], arrays.share)
            product[j] *= factor
            total[j] -= once[j] * weights[j]
    beyond, pull = _beyond(arrays.fence, v)
    value = arrays.constant
    for j in range(count):
        value += product[j] * total[j]
    for i in range(size):
        weights, once, twice, slope = arrays.weights[1 + i], first[i], second[i], 0.0
        for j in range(size):
            slope += arrays.curvature[i, j] * v[j]
        value += v[i] * (arrays.slope[i] + 0.5 * slope)
        for j in range(count):
            slope += product[j] * (once[j] * total[j] + weights[j] * (once[j] * once[j] - twice[j]))
        pull[i] *= by_theta[arrays.slots[i]]
        by_theta[arrays.slots[i]] *= arrays.slope[i] + slope
    if value > arrays.ceiling:
        rise = math.tanh((value - arrays.ceiling) / _HEADROOM)
        value = arrays.ceiling + _HEADROOM * rise
        for i in range(len(theta)):
            by_theta[i] *= 1.0 - rise * rise
    for i in range(size):
        by_theta[arrays.slots[i]] -= pull[i]
    return Evaluation(value - beyond, by_theta, y)


class Training(NamedTuple):
    """Exact evaluations. `doubt` is 0 within the posterior, and grows for points far below it."""

    x: Floats  # (count, size)
    values: Floats
    gradients: Floats
    doubt: Floats


class Emulator:
    """Has as much of a solver's interface as a sampler uses."""

    log_likelihood, is_compiled = _log_likelihood, True

    def __init__(self, training: Training, slots: Ints, logged: Mask, shape: Shape, fenced: bool = False) -> None:
        x, values, gradients, doubt = training
        trust = 1 / (1 + doubt**2)
        bends = _bends(x[doubt <= 1], gradients[doubt <= 1])
        bent, stretch = _bent(x, *bends)
        shift = np.average(bent, axis=0, weights=trust)
        scale = np.sqrt(np.average((bent - shift) ** 2, axis=0, weights=trust)) + 1e-300
        v, by_v = (bent - shift) / scale, gradients / np.maximum(stretch, 1e-12) * scale
        slope, curvature = _concave_quadratic(v, by_v, trust, stretch)
        residuals, by_v = values - v @ slope - 0.5 * np.sum(v @ curvature * v, axis=1), by_v - slope - v @ curvature
        constant = np.average(residuals, weights=trust)
        # A coordinate along which the quadratic misses much gets a shorter lengthscale.
        missed = np.average(by_v**2, axis=0, weights=trust) ** 0.25 + 1e-3
        length = shape.lengthscale * np.sqrt(np.mean(missed**2)) / missed
        targets = np.column_stack([residuals - constant, by_v * length])
        weights, misfit = _interpolate(v / length, targets, shape, doubt)
        self.shape, self.misfit = shape, misfit - len(x) * np.log(length).sum()  # comparable between shapes
        self.arrays = Arrays(
            slots,
            logged,
            np.array([*bends, shift, scale * length]),
            float(constant),
            slope * length,
            curvature * np.outer(length, length),
            shape.share,
            np.ascontiguousarray((v / length).T),
            np.ascontiguousarray(weights.T),
            float(values.max()) + _HEADROOM,
            _fence((v / length)[doubt == 0]) if fenced else np.empty((0, 1 + len(slots))),
        )
        self.cost = 2 + 0.003 * x.size

    def compiled(self) -> "Emulator":
        return self

    def read_y(self) -> Floats:
        return np.empty(0)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return _log_likelihood(self.arrays, theta, self.read_y(), True)[:2]

    def value(self, theta: Floats) -> float:
        return self.value_and_gradient(theta)[0]


def _fence(points: Floats) -> Floats:
    """An ellipsoid a little beyond all the points."""
    centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points, rowvar=False))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance) + 1e-12)))
    radius = np.linalg.norm((points - centre) @ whiten.T, axis=1).max() + 1.0
    return np.ascontiguousarray(np.column_stack([-whiten @ centre, whiten]) / radius)


def _bends(x: Floats, gradients: Floats) -> tuple[Floats, Floats, Floats]:
    """For each coordinate its centre, the direction in which the likelihood goes flat, and how flat."""
    ordered = np.take_along_axis(np.abs(gradients), np.argsort(x, axis=0), axis=0)
    tail = max(round(_TAIL_SHARE * len(x)), 1)
    low, high = ordered[:tail].mean(axis=0) + 1e-12, ordered[-tail:].mean(axis=0) + 1e-12
    floor = np.where(x.std(axis=0) < _NARROW_SD, 1.0, np.minimum(high / low, low / high) ** 4)
    return np.median(x, axis=0), np.where(high < low, 1.0, -1.0), floor


def _concave_quadratic(v: Floats, by_v: Floats, trust: Floats, stretch: Floats) -> tuple[Floats, Floats]:
    """Its slope at 0 and its Hessian, from the gradients. Those where a coordinate has gone flat say little."""
    terms, rows = np.column_stack([np.ones(len(v)), v]), []
    for along, weight in zip(by_v.T, (np.sqrt(trust)[:, None] * np.sqrt(stretch)).T, strict=True):
        weighted = terms * weight[:, None]
        rows.append(linalg.solve(weighted.T @ weighted + 1e-6 * np.eye(terms.shape[1]), weighted.T @ (along * weight)))
    coefficients = np.array(rows)
    values, vectors = np.linalg.eigh(coefficients[:, 1:] + coefficients[:, 1:].T)
    return coefficients[:, 0].copy(), (vectors * np.minimum(values / 2, -0.01)) @ vectors.T


def _interpolate(v: Floats, targets: Floats, shape: Shape, doubt: Floats) -> tuple[Floats, float]:
    """The GP's weights for (count, 1 + size) values and gradients, and minus its log marginal likelihood."""
    count, size = v.shape
    matrix, axes = np.zeros((count, size + 1, count, size + 1)), np.arange(size)
    for chunk in chunks(count, 16):  # the lower triangle alone
        factors, once, twice = _along(v[chunk, None] - v[: chunk.stop], shape.share)
        product, block = factors.prod(axis=2)[..., None], matrix[chunk, :, : chunk.stop].transpose(0, 2, 1, 3)
        left = np.concatenate([product, product * once], axis=2)
        np.multiply(left[..., None], np.concatenate([np.ones_like(product), -once], axis=2)[:, :, None], out=block)
        block[:, :, 1 + axes, 1 + axes] = -product * twice
    flat = matrix.reshape(targets.size, -1)
    flat.flat[:: targets.size + 1] += np.repeat(shape.nugget + _DOUBTFUL * doubt**3, size + 1)
    factor = linalg.cho_factor(flat.T, overwrite_a=True, check_finite=False)
    weights = linalg.cho_solve(factor, targets.ravel(), check_finite=False)
    misfit = 0.5 * special.xlogy(targets.size, weights @ targets.ravel()) + np.log(np.diag(factor[0])).sum()
    return weights.reshape(targets.shape), float(misfit)
