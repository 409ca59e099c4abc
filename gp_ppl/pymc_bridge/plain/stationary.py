"""Correlations and spectral densities of the stationary families."""

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Mask
from gp_ppl.errors import InputError
from gp_ppl.kernels.families.exponential_power import ExponentialPower
from gp_ppl.kernels.families.general_matern import Matern
from gp_ppl.kernels.families.matern import Matern12, Matern32, Matern52
from gp_ppl.kernels.families.rational_quadratic import RationalQuadratic
from gp_ppl.kernels.families.squared_exponential import SquaredExponential
from gp_ppl.kernels.stationary import Radial
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta
from gp_ppl.pymc_bridge.plain.tracing import traced
from gp_ppl.solvers.base import require_storable

_MATERNS = {Matern12: (cov.Matern12, 0.5), Matern32: (cov.Matern32, 1.5), Matern52: (cov.Matern52, 2.5)}
# The trapezoid rule in t, with log τ = sinh(t)/√shape, covers Gamma(shape, shape) for any shape from 0.2 up.
_STEP = 0.04
_NODES = np.arange(-3.8, 2.8, _STEP)


def correlation(factor: Radial, theta: Theta, r2: TensorVariable, is_zero: Mask) -> TensorVariable:
    """Return the correlation at squared distances in lengthscales. `is_zero` marks those of a point with itself."""
    kernel = factor.kernel
    shapes = [theta[slot] for slot in factor.shapes if slot != factor.shear]
    # A root has no derivative at zero, so those distances are stepped around.
    positive = pt.where(is_zero, 1.0, r2)
    if type(kernel) is SquaredExponential:
        return cov.ExpQuad(1, ls=1.0).full_from_distance(r2, squared=True)
    if type(kernel) is RationalQuadratic:
        return cov.RatQuad(1, alpha=shapes[0], ls=1.0).full_from_distance(r2, squared=True)
    if type(kernel) in _MATERNS:
        values = _MATERNS[type(kernel)][0](1, ls=1.0).full_from_distance(pt.sqrt(positive))
    elif type(kernel) is ExponentialPower:
        values = pt.exp(-(positive ** (shapes[0] / 2)))
    elif type(kernel) is Matern:
        # A Bessel function has no derivative by its order, but a mixture of squared exponentials has.
        require_storable(is_zero.size, len(_NODES), "Use matern12, matern32 or matern52, or fewer rows.")
        log_variances, log_weights = _gamma_quadrature(shapes[0])
        values = pt.exp(log_weights - positive[..., None] * pt.exp(-log_variances) / 2).sum(axis=-1)
    else:
        values = traced(f"The correlation of {kernel.keyword}", lambda: kernel.correlation(positive, *shapes))
    return pt.where(is_zero, 1.0, values)


def log_unit_spectrum(factor: Radial, theta: Theta, s: TensorVariable, inputs: np.ndarray) -> TensorVariable:
    """Return the log spectral density at unit lengthscales, for each s = Σ (ωℓ)² over so many `inputs`."""
    kernel = factor.kernel
    shapes = [theta[slot] for slot in factor.shapes]
    half = inputs / 2
    if type(kernel) is SquaredExponential:
        return half * np.log(2 * np.pi) - s / 2
    if type(kernel) in (*_MATERNS, Matern):
        nu = shapes[0] if shapes else np.float64(_MATERNS[type(kernel)][1])
        constant = half * pt.log(2 * np.pi / nu) + pt.gammaln(nu + half) - pt.gammaln(nu)
        return constant - (nu + half) * pt.log1p(s / (2 * nu))
    if type(kernel) is RationalQuadratic:
        log_precisions, log_weights = _gamma_quadrature(shapes[0])
        each = half[:, None] * (np.log(2 * np.pi) - log_precisions) - s[:, None] * pt.exp(-log_precisions) / 2
        largest = pt.max(log_weights + each, axis=-1)
        return largest + pt.log(pt.exp(log_weights + each - largest[:, None]).sum(axis=-1))
    if np.ptp(inputs[inputs > 0]):
        raise InputError(f'The basis of {kernel.keyword} cannot be written in PyTensor. Use method="exact".')
    return traced(f"The spectrum of {kernel.keyword}", lambda: kernel.log_unit_spectrum(s, int(inputs.max()), *shapes))


def _gamma_quadrature(shape: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return nodes log τ and their log weights, for an average over τ ~ Gamma(shape, rate = shape)."""
    nodes = np.sinh(_NODES) / pt.sqrt(shape)
    log_density = shape * (pt.log(shape) + nodes - pt.exp(nodes)) - pt.gammaln(shape)
    return nodes, log_density + np.log(_STEP * np.cosh(_NODES)) - pt.log(shape) / 2
