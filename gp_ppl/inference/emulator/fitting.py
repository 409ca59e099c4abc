"""Fitting an emulator to exact values and gradients, by L-BFGS on a robust loss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Mask
from gp_ppl.inference.emulator.network import Network
from gp_ppl.optimise import minimise

# The slopes at this share of the points, at each end of a coordinate, show whether the likelihood goes flat along it.
_TAIL_SHARE = 0.25
# It does if they differ by this ratio, and the points have this sd. Less will do for a lengthscale, which always does.
_FLAT_RATIO = 3.0
_FLAT_SD = 0.5
_FLAT_LENGTH_SD = 0.25
# After so many steps the features are whitened again, with this ridge.
_STAGE = 150
_RIDGE = 0.1
_DECAY = 0.03  # towards the weights at the start of a stage
_SOFTNESS = 3.0  # nats: below its floor a value counts by the log of its depth in these units
_FARTHEST = 30.0  # in sds or in logs, so that no point overflows single precision


class Kinds(NamedTuple):
    """Which coordinates are logs, and which of those are of lengthscales."""

    logged: Mask
    lengths: Mask


class Training(NamedTuple):
    """Exact evaluations of the log likelihood."""

    x: Floats  # (count, size)
    values: Floats
    gradients: Floats  # NaN where they could not be computed
    floors: Floats  # the value under which each point would lie outside the posterior


def _softened(values: Floats, floors: Floats) -> tuple[Floats, Floats]:
    """Soften values far down, and return the derivative too. It matters that a point is low, but not how low."""
    depth = np.maximum(floors - values, 0.0) / _SOFTNESS
    return np.maximum(values, floors) - _SOFTNESS * np.log1p(depth), 1 / (1 + depth)


def _inputs(net: Network, x: Floats) -> tuple[Floats, Floats]:
    """Return 1 with the linear features, and the powers that hidden units add up."""
    gaps = x - net.origin
    linear = np.clip(gaps * net.scale, -_FARTHEST, _FARTHEST)
    return np.column_stack([np.ones(len(x)), linear]), np.exp(np.minimum(net.power * gaps, _FARTHEST))


def _features(net: Network, x: Floats) -> Floats:
    linear, powers = _inputs(net, x)
    return np.hstack([linear, np.log(powers @ net.mixing + np.exp(np.minimum(linear @ net.tilt, _FARTHEST)))])


def _whitening(features: Floats) -> Floats:
    """Return a matrix that makes the features, all but the leading 1, roughly uncorrelated and of unit variance."""
    centre = features.mean(axis=0) * (np.arange(features.shape[1]) > 0)
    spread = np.maximum(np.sqrt(np.mean((features - centre) ** 2, axis=0)), 0.1)
    standard = (features - centre) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(features))
    matrix = (vectors / np.sqrt(values + _RIDGE)) @ vectors.T / spread[:, None]
    matrix[0] -= centre @ matrix
    return matrix


def _single(*arrays: Floats) -> list[Floats]:
    return [array.astype(np.float32) for array in arrays]


class _Loss:
    """Pseudo-Huber on values and gradients, as a function of all weights in one well-scaled vector.

    It works in single precision, which is twice as quick, on values less the network's `top`.
    """

    def __init__(self, net: Network, training: Training, inside: Mask, spread: Floats) -> None:
        x, values, gradients, floors = training
        self._net = net
        self._white = _whitening(_features(net, x[inside]))
        values, trust = _softened(values - net.top, floors - net.top)
        known = np.isfinite(gradients)
        gradients = np.where(known, gradients, 0.0)
        typical = np.sqrt(np.sum(gradients[inside] ** 2, axis=0) / known[inside].sum(axis=0))
        reach = known * trust[:, None] ** 2 / np.maximum(typical, 1 / spread)  # turns a slope into nats
        self._data = _single(*_inputs(net, x), values, floors - net.top, gradients * reach, reach)
        parts = np.log(net.mixing) / 2, net.tilt, np.linalg.solve(self._white, net.readout), np.array([0.0])
        self.start = np.concatenate([part.ravel() for part in parts])

    def network(self, weights: Floats) -> Network:
        net = self._net
        first = net.mixing.size
        second = net.mixing.size + net.tilt.size
        return net._replace(
            mixing=np.exp(2 * weights[:first]).reshape(net.mixing.shape),
            tilt=weights[first:second].reshape(net.tilt.shape),
            readout=self._white @ weights[second:-1].reshape(net.readout.shape),
            top=net.top + float(weights[-1]),
        )

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        net = Network._make([*_single(*self.network(weights)[:-1]), 0.0])
        rise = float(weights[-1])
        linear, powers, exact_values, floors, exact_slopes, reach = self._data
        lead = linear.shape[1]
        # The emulator is rise − ½‖r‖², with r = [linear, log sums] @ readout.
        tilted = np.exp(np.minimum(linear @ net.tilt, _FARTHEST))
        sums = powers @ net.mixing + tilted
        features = np.concatenate([linear, np.log(sums)], axis=1)
        residuals = features @ net.readout
        by_features = residuals @ net.readout.T
        by_unit_sums = by_features[:, lead:] / sums
        by_tilt = by_unit_sums * tilted
        gradients = -(by_features[:, 1:lead] + by_tilt @ net.tilt[1:].T) * net.scale
        gradients -= (by_unit_sums @ net.mixing.T) * powers * net.power
        values, slope = _softened(rise - 0.5 * np.einsum("ij,ij->i", residuals, residuals), floors)
        missed = values - exact_values
        off = gradients * reach - exact_slopes
        value_loss = np.sqrt(1 + missed**2)
        gradient_loss = np.sqrt(1 + off**2)

        # The derivative of the loss is that of by_value × the emulator plus its slope along `direction`.
        by_value = slope * missed / value_loss
        direction = off / gradient_loss * reach
        # A step along `direction` changes the features by this much.
        features_change = np.zeros_like(features)
        features_change[:, 1:lead] = direction * net.scale
        powers_change = direction * powers * net.power
        tilt_change = features_change[:, :lead] @ net.tilt
        features_change[:, lead:] = (powers_change @ net.mixing + tilted * tilt_change) / sums
        by_residuals = by_value[:, None] * residuals + features_change @ net.readout
        by_sums = by_unit_sums * features_change[:, lead:] - by_residuals @ net.readout[lead:].T / sums
        parts = (
            2 * net.mixing * (powers.T @ by_sums - powers_change.T @ by_unit_sums),
            linear.T @ (by_sums * tilted - by_tilt * tilt_change) - features_change[:, :lead].T @ by_tilt,
            -self._white.T @ (features.T @ by_residuals + features_change.T @ residuals),
            by_value.sum(keepdims=True),
        )
        change = weights - self.start
        loss = float(np.sum(value_loss - 1) + np.sum(gradient_loss - 1) + _DECAY * change @ change)
        if not np.isfinite(loss):
            return 1e12, change
        return loss, np.concatenate([part.ravel() for part in parts]) + 2 * _DECAY * change


def _axes(x: Floats, gradients: Floats, kinds: Kinds) -> tuple[Floats, Floats, Floats]:
    """Return the `origin`, `scale` and `power` of a network."""
    ordered = np.take_along_axis(np.abs(gradients), np.argsort(x, axis=0), axis=0)
    tail = max(round(_TAIL_SHARE * len(x)), 1)
    spread = x.std(axis=0) + 1e-300
    low = ordered[:tail].mean(axis=0) + 1e-12
    high = ordered[-tail:].mean(axis=0) + 1e-12
    flat = kinds.logged & (np.maximum(high / low, low / high) > _FLAT_RATIO) & (spread > _FLAT_SD)
    flat |= kinds.lengths & (spread > _FLAT_LENGTH_SD)
    power = np.where(kinds.lengths | (high < low), -1.0, 1.0) * np.where(kinds.logged, 2.0, 0.5 / spread)
    return np.median(x, axis=0), np.where(flat, 0.0, 1 / spread), power


def _first_guess(x: Floats, values: Floats, gradients: Floats, kinds: Kinds, rng: np.random.Generator) -> Network:
    """Return the concave quadratic that suits the gradients, in one feature for each coordinate."""
    size = x.shape[1]
    (origin, scale, power) = _axes(x, gradients, kinds)
    units = 2 * size + 6
    squares = size + 3
    coordinates = np.arange(size)
    log_mixing = rng.normal(-3.0, 1.0, (size, units))
    tilt = rng.normal(0.0, 0.5 / np.sqrt(size), (1 + size, units))
    log_mixing[np.resize(np.argsort(scale, kind="stable"), units - size), np.arange(size, units)] = 0.0
    log_mixing[:, :size] -= 2.0
    log_mixing[coordinates, coordinates] = 0.0
    tilt[0] = rng.normal(0.0, 1.5, units)
    tilt[:, :size] = 0.0
    readout = np.zeros((1 + size + units, squares))
    net = Network(origin, scale, power, np.exp(log_mixing), tilt, readout, 0.0)

    features = _features(net, x)
    powers = _inputs(net, x)[1]
    flat = scale == 0
    chosen = np.where(flat, 1 + size + coordinates, 1 + coordinates)
    centre = features[:, chosen].mean(axis=0)
    spread = features[:, chosen].std(axis=0) + 1e-12
    # This is the derivative of each standardised feature by its own coordinate.
    stretch = np.where(flat, power * powers / (1 + powers), scale) / spread
    terms = np.column_stack([np.ones(len(x)), (features[:, chosen] - centre) / spread])
    rows = np.array([np.linalg.lstsq(terms * stretch[:, [j]], gradients[:, j])[0] for j in coordinates])
    curvatures, vectors = np.linalg.eigh(-(rows[:, 1:] + rows[:, 1:].T) / 2)
    slopes = rows[:, 0] @ vectors
    roots = np.sqrt(np.maximum(curvatures, 0.05 + np.abs(slopes) / 4))  # so that the summit is never far away
    readout[chosen, :size] = vectors * roots / spread[:, None]
    readout[0, :size] = -centre @ readout[chosen, :size] - slopes / roots
    readout[:, size:] = _whitening(features) @ rng.normal(0.0, 0.1 / np.sqrt(units), (len(readout), squares - size))
    return net._replace(top=float(np.median(values + 0.5 * np.sum((features @ readout) ** 2, axis=1))))


def fitted(
    training: Training, kinds: Kinds, steps: int, rng: np.random.Generator, starts: Sequence[Network | None] = (None,)
) -> Network:
    """Take `steps` of L-BFGS from the most promising of `starts`, among which None stands for a quadratic."""
    x, values, gradients, floors = training
    known = np.isfinite(gradients).all(axis=1)
    depths = np.where(known, floors - values, np.inf)
    inside = known & (depths <= max(np.sort(depths)[min(x.shape[1] + 2, len(x) - 1)], 0.0))

    def improved(net: Network) -> tuple[float, Network]:
        loss = _Loss(net, training, inside, x[inside].std(axis=0) + 1e-300)
        lowest = minimise(loss, loss.start, gradient_tolerance=0.0, relative_tolerance=1e-5, steps=_STAGE)
        return lowest.value, loss.network(lowest.point)

    with np.errstate(all="ignore"):
        nets = [start or _first_guess(x[inside], values[inside], gradients[inside], kinds, rng) for start in starts]
        net = min(map(improved, nets), key=lambda pair: pair[0])[1]
        for _ in range(round(steps / _STAGE) - 1):
            net = improved(net)[1]
    return net
