"""Covariances between fixed points, as expressions of θ."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import places_among
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.dynamics import LEAST_FREQUENCY
from gp_ppl.kernels.factors import DotProduct, Factor, Pairs, SameLevel
from gp_ppl.kernels.families.areas import BetweenAreas
from gp_ppl.kernels.families.autoregression import BetweenSteps
from gp_ppl.kernels.families.changepoint import Switch
from gp_ppl.kernels.families.coregion import BetweenLevels
from gp_ppl.kernels.families.features import CorrelatedFeatures
from gp_ppl.kernels.families.oscillator import Rotating, Swing
from gp_ppl.kernels.families.periodic import Cycle
from gp_ppl.kernels.families.seasonal import Harmonics
from gp_ppl.kernels.families.spectral_mixture import Wave
from gp_ppl.kernels.formula import Formula
from gp_ppl.kernels.pooling import Deviations, Pooled
from gp_ppl.kernels.stationary import Radial, Sheared
from gp_ppl.kernels.table import JITTER
from gp_ppl.pymc_bridge.covariance_factor import CovarianceFactor
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta, covariances, vector
from gp_ppl.pymc_bridge.plain.stationary import correlation
from gp_ppl.pymc_bridge.plain.tracing import traced


def covariance_of(covariance: Covariance, theta: Theta, pairs: Pairs) -> TensorVariable:
    """Return the covariance of `pairs`, which hold every row of the design."""
    total = pt.zeros(pairs.shape)
    for term in covariance.terms:
        factors = (_values_or_ones(factor, theta, pairs.only(factor.rows)) for factor in term.factors)
        total += math.prod(factors, start=theta[term.amplitude] ** 2)
    return total


class CovarianceFunction(BaseCovariance):
    """Our covariance as PyMC's GPs take it. Their X is the transpose of a design, and has to be an array."""

    def __init__(self, covariance: Covariance, theta: Theta) -> None:
        self._of = functools.partial(covariance_of, covariance, theta)

    def full(self, X: Floats, Xs: Floats | None = None) -> TensorVariable:
        return self._of(Pairs(X.T, X.T if Xs is None else Xs.T))

    def diag(self, X: Floats) -> TensorVariable:
        return self._of(Pairs(X.T, X.T, paired=True))


def _values_or_ones(factor: Factor, theta: Theta, pairs: Pairs) -> TensorVariable:
    """PyTensor 2 can rewrite zeros over a variable without end, so distances that are all zero stay out of a graph."""
    if factor.unit_diagonal and not _differences(pairs).any():
        return pt.as_tensor(np.ones(pairs.shape))
    return factor_values(factor, theta, pairs)


def jitter_of(covariance: Covariance, theta: Theta) -> TensorVariable:
    """Return what our solvers add to the diagonal of a covariance that they factorise."""
    amplitudes = vector(theta, [term.amplitude for term in covariance.terms])
    return (JITTER * covariance.table.sizes * amplitudes**2).sum()


def named_values(factor: Formula, theta: Theta) -> dict[str, TensorVariable]:
    """Return the arguments of a user's kernel."""
    named = factor.named_slots.items()
    return {name: theta[slots] if isinstance(slots, int) else vector(theta, slots) for name, slots in named}


def fixed_values(factor: Factor, theta: Theta) -> Floats | None:
    """Return a θ of numbers for a factor that has nothing free, and otherwise None."""
    if not all(isinstance(theta[slot], Constant) for slot in factor.slots):
        return None
    return np.array([value.data if isinstance(value, Constant) else np.nan for value in theta])


def _differences(pairs: Pairs) -> Floats:
    """Subtracting before anything is scaled or squared keeps the digits of timestamps."""
    left, right = pairs.sides()
    return left - right


@functools.singledispatch
def factor_values(factor: Factor, theta: Theta, pairs: Pairs) -> TensorVariable:
    """Return one factor's covariance of `pairs`, which hold only its rows."""
    fixed = fixed_values(factor, theta)
    if fixed is None:
        raise InputError(
            f"The kernel {factor.family} has no formula in PyTensor. Fix its hyperparameters, write it as a "
            "gp.Custom, or use Model.pymc."
        )
    return pt.as_tensor(factor.values(fixed, pairs))


@factor_values.register
def _(factor: DotProduct, theta: Theta, pairs: Pairs) -> TensorVariable:
    return pt.as_tensor(pairs.dot())


@factor_values.register
def _(factor: SameLevel, theta: Theta, pairs: Pairs) -> TensorVariable:
    return pt.as_tensor(~_differences(pairs).any(axis=0))


@factor_values.register
def _(factor: Radial, theta: Theta, pairs: Pairs) -> TensorVariable:
    if type(factor.kernel).__module__.partition(".")[0] != "gp_ppl" and fixed_values(factor, theta) is not None:
        return factor_values.dispatch(Factor)(factor, theta, pairs)
    differences = _differences(pairs)
    scaled = [difference / theta[slot] for difference, slot in zip(differences, factor.lengthscales, strict=True)]
    if isinstance(factor, Sheared):
        scaled[0] += theta[factor.shear] * scaled[1]
    return correlation(factor, theta, sum(each**2 for each in scaled), np.asarray(~differences.any(axis=0)))


@factor_values.register
def _(factor: Cycle, theta: Theta, pairs: Pairs) -> TensorVariable:
    axes = zip(_differences(pairs), factor.periods, factor.lengthscales, strict=True)
    return pt.exp(-2 * sum((pt.sin(np.pi * gap / theta[period]) / theta[length]) ** 2 for gap, period, length in axes))


@factor_values.register
def _(factor: Wave, theta: Theta, pairs: Pairs) -> TensorVariable:
    return pt.cos(2 * np.pi * _differences(pairs)[0] / theta[factor.periods[0]])


@factor_values.register
def _(factor: Switch, theta: Theta, pairs: Pairs) -> TensorVariable:
    location, width = (theta[slot] for slot in factor.shapes)
    centred = location - np.float64(factor.column.offset)
    left, right = (pt.sigmoid(factor.sign * (side[0] - centred) / width) for side in pairs.sides())
    return left * right


@factor_values.register
def _(factor: Swing, theta: Theta, pairs: Pairs) -> TensorVariable:
    gap = np.abs(_differences(pairs)[0])
    undamped = 2 * np.pi / theta[factor.periods[0]]
    decay = undamped / (2 * theta[factor.shapes[0]])
    stiffness = undamped**2 - decay**2
    frequency = pt.sqrt(pt.maximum(pt.abs(stiffness), (LEAST_FREQUENCY * decay) ** 2))
    rate = pt.minimum(frequency, decay)  # This keeps the branch that is not taken finite.
    overdamped = pt.exp((rate - decay) * gap) * (1 + (1 - decay / rate) * pt.expm1(-2 * rate * gap) / 2)
    return pt.where(stiffness >= 0, _damped_wave(decay, frequency, gap), overdamped)


@factor_values.register
def _(factor: Rotating, theta: Theta, pairs: Pairs) -> TensorVariable:
    gap = np.abs(_differences(pairs)[0])
    quality, extra_quality, harmonic = (theta[slot] for slot in factor.shapes)

    def wave(cycles: int, excess: TensorVariable) -> TensorVariable:
        frequency = 2 * np.pi * cycles / theta[factor.periods[0]]
        return _damped_wave(frequency / (2 * pt.sqrt(excess * (1 + excess))), frequency, gap)

    return (wave(1, quality + extra_quality) + harmonic * wave(2, quality)) / (1 + harmonic)


@factor_values.register
def _(factor: Harmonics, theta: Theta, pairs: Pairs) -> TensorVariable:
    cycles = np.abs(_differences(pairs)[0]) / theta[factor.periods[0]]
    memory, roughness = (theta[slot] for slot in factor.shapes)
    orders = np.arange(1.0, len(factor.sizes) + 1)
    shares = orders ** (-1 / roughness)
    waves = pt.cos(2 * np.pi * cycles[..., None] * orders)
    return pt.exp(-cycles / memory) * (shares * waves).sum(axis=-1) / shares.sum()


def _damped_wave(decay: TensorVariable, frequency: TensorVariable, gap: Floats) -> TensorVariable:
    return pt.exp(-decay * gap) * (pt.cos(frequency * gap) + decay / frequency * pt.sin(frequency * gap))


def _through(matrix: TensorVariable, left: Floats, right: Floats, paired: bool) -> TensorVariable:
    """Return leftᵀ matrix right, for (features, points) sides."""
    return (pt.dot(matrix, left) * right).sum(axis=0) if paired else pt.dot(pt.dot(left.T, matrix), right)


@factor_values.register
def _(factor: CorrelatedFeatures, theta: Theta, pairs: Pairs) -> TensorVariable:
    matrix = covariances(factor.matrix, theta)
    return _through(matrix, factor.features(pairs.left), factor.features(pairs.right), pairs.paired)


@factor_values.register
def _(factor: BetweenLevels, theta: Theta, pairs: Pairs) -> TensorVariable:
    matrix = covariances(factor.matrix, theta)
    left, right = (np.equal.outer(factor.codes, side[0]).astype(float) for side in (pairs.left, pairs.right))
    is_new = places_among(factor.codes, pairs.sides()[0][0]) == len(factor.codes)
    within_new_level = is_new & (_differences(pairs)[0] == 0)
    return _through(matrix, left, right, pairs.paired) + within_new_level * pt.diag(matrix).mean()


@factor_values.register
def _(factor: BetweenAreas, theta: Theta, pairs: Pairs) -> TensorVariable:
    spatial, independent = factor.parts(pairs)
    share = theta[factor.shapes[0]] if factor.shapes else pt.constant(np.float64(1))
    return share * spatial + (1 - share) * independent


@factor_values.register
def _(factor: BetweenSteps, theta: Theta, pairs: Pairs) -> TensorVariable:
    lags, is_known = factor.lags(pairs)
    # At a correlation of 0, where samplers start, the derivatives of its powers 0 and 1 would be 0 × ∞.
    base = theta[factor.shapes[0]]
    return is_known * pt.where(lags == 0, 1.0, pt.where(lags == 1, base, base ** np.maximum(lags, 2)))


def _ratios(deviations: Deviations, theta: Theta, level: int) -> TensorVariable:
    return pt.exp(theta[deviations.spread] * theta[deviations.scores[level]])


@factor_values.register
def _(factor: Pooled, theta: Theta, pairs: Pairs) -> TensorVariable:
    left, right = (places_among(factor.codes, side[0]) for side in (pairs.left, pairs.right))
    blocks = [pt.zeros(1)]
    places = np.zeros(pairs.shape, dtype=int)  # of each value among those of all blocks
    for level in np.intersect1d(left, right):
        here = np.flatnonzero((left == level) & (right == level) if pairs.paired else left == level)
        there = here if pairs.paired else np.flatnonzero(right == level)
        within = Pairs(pairs.left[:, here], pairs.right[:, there], pairs.paired)
        numbers = places.max() + 1 + np.arange(math.prod(within.shape)).reshape(within.shape)
        places[here if pairs.paired else np.ix_(here, there)] = numbers
        blocks.append(_within_level(factor, theta, level, within).ravel())
    return pt.concatenate(blocks)[places]


def _within_level(factor: Pooled, theta: Theta, level: int, pairs: Pairs) -> TensorVariable:
    own = list(theta)
    for slots, deviations in factor.varied:
        for slot in slots:
            own[slot] = theta[slot] * _ratios(deviations, theta, level)
    values = pt.ones(pairs.shape) * (1 if factor.size is None else _ratios(factor.size, theta, level) ** 2)
    for inner in factor.factors:
        rows: Sequence[int] = [factor.rows.index(row, 1) for row in inner.rows]
        values *= _values_or_ones(inner, own, pairs.only(tuple(rows)))
    return values


@factor_values.register
def _(factor: Formula, theta: Theta, pairs: Pairs) -> TensorVariable:
    if fixed_values(factor, theta) is not None:
        return factor_values.dispatch(Factor)(factor, theta, pairs)
    left, right = (np.moveaxis(side, 0, -1) for side in pairs.sides())
    named = named_values(factor, theta)
    return traced(f"The covariance of {factor.family}", lambda: factor.covariance(left, right, **named))


@factor_values.register
def _(factor: CovarianceFactor, theta: Theta, pairs: Pairs) -> TensorVariable:
    return factor.expression([theta[slot] for slot in factor.shapes], pairs)
