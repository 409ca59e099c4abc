"""The Hilbert-space basis: its functions at fixed points, and the prior variances of their weights."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.factors import Expansion, Factor, Profile
from gp_ppl.kernels.families.matern import Matern32, Matern52
from gp_ppl.kernels.families.squared_exponential import SquaredExponential
from gp_ppl.kernels.formula import Formula
from gp_ppl.kernels.profiles import EULER_WEIGHTS
from gp_ppl.kernels.stationary import Radial
from gp_ppl.pymc_bridge.covariance_factor import CovarianceFactor
from gp_ppl.pymc_bridge.graphs import BUILDING
from gp_ppl.pymc_bridge.plain.covariance import fixed_values, named_values
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta, vector
from gp_ppl.pymc_bridge.plain.stationary import correlation, log_unit_spectrum
from gp_ppl.pymc_bridge.plain.tracing import traced
from gp_ppl.solvers.basis.functions import Basis

_CYCLE_POINTS = 1024  # resolve a periodic kernel down to a lengthscale of 0.01
_ROUNDING = 1e-16  # of a sum of values up to 1
_LEAST_DENSITY = np.float64(1e-150)  # Its log has two finite derivatives.
# PyMC's spectral density of the rational quadratic has no derivative by its shape, and Matérn 1/2 has none at all.
_WITH_SPECTRUM = {SquaredExponential: cov.ExpQuad, Matern32: cov.Matern32, Matern52: cov.Matern52}


class _Part(NamedTuple):
    places: Ints  # among the functions of the basis
    functions: TensorVariable
    log_variances: TensorVariable


class _Floored(cov.Covariance):
    """A kernel whose spectral density cannot underflow, where its root would have no gradient."""

    def __init__(self, kernel: cov.Covariance) -> None:
        super().__init__(kernel.input_dim)
        self._kernel = kernel

    def power_spectral_density(self, omega: TensorVariable) -> TensorVariable:
        return pt.maximum(self._kernel.power_spectral_density(omega), _LEAST_DENSITY)


def _factors_with_axes(basis: Basis, term: int) -> list[tuple[Factor, slice]]:
    terms = basis.covariance.terms
    first = sum(len(factor.rows) for earlier in terms[:term] for factor in earlier.factors)
    edges = first + np.cumsum([0, *(len(factor.rows) for factor in terms[term].factors)])
    return [(factor, slice(edges[i], edges[i + 1])) for i, factor in enumerate(terms[term].factors)]


def expansion(basis: Basis, theta: Theta, design: Floats) -> tuple[TensorVariable, TensorVariable]:
    """Return the (functions, points) values, and the log prior variance of each function's weight."""
    parts = [part for term in basis.terms if (part := _by_pymc(basis, term, theta, design))]
    rest = np.ones(len(basis), dtype=bool)
    for part in parts:
        rest[part.places] = False
    if rest.any():
        others = basis.only(rest)
        parts.append(_Part(np.flatnonzero(rest), _functions(others, theta, design), _log_variances(others, theta)))
    places, functions, log_variances = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(places))
    return pt.concatenate(functions)[order], pt.concatenate(log_variances)[order]


def _by_pymc(basis: Basis, term: int, theta: Theta, design: Floats) -> _Part | None:
    """Return a term's sines from `pm.gp.HSGP`, if it has them.

    It has only whole grids of sines under one kernel: no products, no pruned grid, and no constant for the boundary.
    """
    terms, orders, half_widths = basis.functions
    factors = _factors_with_axes(basis, term)
    if len(factors) != 1:
        return None
    ((factor, axes),) = factors
    if type(factor) is not Radial or type(factor.kernel) not in _WITH_SPECTRUM:
        return None
    places = np.flatnonzero((terms == term) & orders[:, axes].all(axis=1))
    own = orders[places, axes]
    counts = own.max(axis=0, initial=1)
    if len(places) != counts.prod():
        return None
    widths = half_widths[axes]
    kernel = _WITH_SPECTRUM[type(factor.kernel)](len(widths), ls=vector(theta, factor.lengthscales))
    # It centres X on the middle of its range, so two corners of our domain join the points.
    X = np.vstack([design[list(factor.rows)].T, -widths, widths])
    # This spares compiling for its constants, and keeps them in double precision.
    with BUILDING, pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", cast_policy="numpy+floatX"):
        process = pm.gp.HSGP(m=counts.tolist(), L=widths.tolist(), cov_func=_Floored(kernel))
        functions, sds = process.prior_linearized(X)
        functions = functions.eval()[:-2].T
    grid = np.column_stack([axis.ravel() for axis in np.meshgrid(*(1 + np.arange(count) for count in counts))])
    in_its_order = np.empty_like(places)
    in_its_order[np.lexsort(grid.T)] = places[np.lexsort(own.T)]
    amplitude = theta[basis.covariance.terms[term].amplitude]
    return _Part(in_its_order, pt.as_tensor(functions), 2 * pt.log(amplitude * sds))


def _functions(basis: Basis, theta: Theta, design: Floats) -> TensorVariable:
    """Return the (functions, points) values. They are constants, unless a period is free."""
    _, orders, half_widths = basis.functions
    fixed = np.ones((len(basis), design.shape[1]))
    moving = []
    for factor, axes in (pair for term in basis.terms for pair in _factors_with_axes(basis, term)):
        for i, (row, order, half_width) in enumerate(zip(factor.rows, orders.T[axes], half_widths[axes], strict=True)):
            x = design[row]
            is_used = order > 0
            if factor.expansion == Expansion.SINES:
                sines = np.sin(np.outer(order[is_used], np.pi * (x + half_width) / (2 * half_width)))
                fixed[is_used] *= sines / np.sqrt(half_width)
            elif factor.expansion == Expansion.FEATURES:
                fixed[is_used] *= x
            elif factor.expansion == Expansion.LEVELS:
                fixed[is_used] *= np.unique(basis.covariance.design.training[row])[order[is_used, None] - 1] == x
            else:
                # The orders from 1 are 1, cos, sin, cos 2·, sin 2·, and so on. Order 0 also gives 1.
                turns = 2 * np.pi * np.outer(order // 2, x)
                phase = np.pi / 2 * ((order > 1) & (order % 2 == 1))[:, None]
                period = theta[factor.periods[i]]
                if isinstance(period, Constant):
                    fixed *= np.cos(turns / period.data - phase)
                else:
                    moving.append(pt.cos(turns / period - phase))
    return pt.mul(fixed, *moving) if moving else pt.as_tensor(fixed)


def _log_variances(basis: Basis, theta: Theta) -> TensorVariable:
    terms, orders, half_widths = basis.functions
    parts = []
    for term in basis.terms:
        own = orders[terms == term]
        part = pt.ones(len(own)) * 2 * pt.log(theta[basis.covariance.terms[term].amplitude])
        for factor, axes in _factors_with_axes(basis, term):
            if factor.expansion == Expansion.SINES:
                part += _of_sines(factor, theta, own[:, axes], half_widths[axes])
            elif factor.expansion == Expansion.HARMONICS:
                part += sum(map(_of_harmonics, (theta[slot] for slot in factor.lengthscales), own[:, axes].T))
        parts.append(part)
    return pt.concatenate(parts)[np.argsort(np.argsort(terms, kind="stable"))]


def _of_sines(factor: Factor, theta: Theta, orders: Ints, half_widths: Floats) -> TensorVariable:
    frequencies = np.pi * orders / (2 * half_widths)
    if not isinstance(factor, Radial):
        return _user_spectrum(factor, theta, frequencies)
    is_sine = orders > 0
    inputs = is_sine.sum(axis=1)
    lengthscales = vector(theta, factor.lengthscales)
    s = ((frequencies * lengthscales) ** 2).sum(axis=1)
    total = (inputs > 0) * log_unit_spectrum(factor, theta, s, inputs) + (is_sine * pt.log(lengthscales)).sum(axis=1)
    if factor.profile == Profile.IN_PYTHON or is_sine.all():
        return total
    # Order 0 is a constant. It holds the variance that sines lose to their boundary: a sum over its mirror images.
    distances = np.outer(2 * half_widths, 1 + np.arange(len(EULER_WEIGHTS)))
    mirrored = correlation(factor, theta, (distances / lengthscales[:, None]) ** 2, np.zeros(distances.shape, bool))
    losses = pt.maximum(mirrored @ EULER_WEIGHTS, 0.0) + np.float64(1e-30)
    return total + (~is_sine * pt.log(losses)).sum(axis=1)


def _user_spectrum(factor: Factor, theta: Theta, frequencies: Floats) -> TensorVariable:
    if (fixed := fixed_values(factor, theta)) is not None:
        return pt.as_tensor(factor.log_spectral_density(fixed, frequencies.T))

    def density() -> object:
        if isinstance(factor, CovarianceFactor):
            return factor.spectrum_expression([theta[slot] for slot in factor.shapes], frequencies)
        assert isinstance(factor, Formula) and factor.spectrum is not None
        return factor.spectrum(frequencies, **named_values(factor, theta))

    return pt.log(pt.maximum(traced(f"The spectral density of {factor.family}", density), _LEAST_DENSITY))


def _of_harmonics(lengthscale: TensorVariable, orders: Ints) -> TensorVariable:
    """Return the logs of the kernel's Fourier coefficients. They are Bessel functions, which JAX lacks."""
    harmonics = orders // 2
    angles = np.linspace(0, 2 * np.pi, _CYCLE_POINTS + 2 * harmonics.max(), endpoint=False)
    kernel = pt.exp((np.cos(angles) - 1) / lengthscale**2)
    transform = np.where(harmonics > 0, 2, 1)[:, None] * np.cos(np.outer(harmonics, angles)) / len(angles)
    return pt.log(pt.maximum(pt.dot(transform, kernel), np.float64(_ROUNDING)))
