"""Hyperparameters as PyMC variables, and what is derived from them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.kernels.correlation import Correlated, CovarianceMatrix
from gp_ppl.kernels.factors import Factor
from gp_ppl.kernels.stationary import ELLIPSE_PARTS, Sheared, ellipse
from gp_ppl.priors.hyperparameter import Derived, Hyperparameters
from gp_ppl.pymc_bridge.variables import hyperparameter_variable

# A scalar for each slot. Taking them out of one vector would make each depend on all, and hide which are fixed.
Theta: TypeAlias = Sequence[TensorVariable]


def theta_of(hyperparameters: Hyperparameters, start: Floats, factors: Sequence[Factor] = ()) -> list[TensorVariable]:
    """Add a variable for each prior and each derived quantity to the current model, and return θ."""
    fixed = hyperparameters.fixed_theta()
    theta = [pt.constant(value) for value in fixed]
    for parameter in hyperparameters.free:
        values = hyperparameter_variable(parameter, start, "")
        for element, slot in enumerate(parameter.slots):
            if np.isnan(fixed[slot]):
                theta[slot] = values[element] if parameter.labels else values
    for derived in hyperparameters.derived:
        values = _derived(derived, hyperparameters, theta, start, factors)
        if values is not None:
            dims = f"{derived.name}_input" if derived.labels else None
            if dims:
                pm.modelcontext(None).add_coord(dims, derived.labels)
            pm.Deterministic(derived.name, values if dims else values[0], dims=dims)
    return theta


def vector(theta: Theta, slots: Sequence[int] | None = None) -> TensorVariable:
    """Return some slots, or all, as one tensor."""
    chosen = list(theta) if slots is None else [theta[slot] for slot in slots]
    return pt.stack(chosen) if chosen else pt.zeros(0)


def correlations(matrix: CovarianceMatrix, theta: Theta) -> TensorVariable:
    """Return the correlation matrix, from the partial correlations."""
    size = len(matrix.labels)
    rows, columns = np.array(matrix.cells, dtype=int).reshape(-1, 2).T
    shares = vector(theta, matrix.partials)
    places = np.zeros((size, matrix.rank or size), dtype=int)
    places[rows, columns] = 1 + np.arange(len(rows))
    partials = pt.concatenate([np.zeros(1), pt.where(rows == columns, shares, 2 * shares - 1)])[places]
    log_remainders = pt.log1p(-(partials**2))
    taken_before = pt.cumsum(log_remainders, axis=1) - log_remainders
    root = (partials if matrix.rank else partials + np.eye(size)) * pt.exp(taken_before / 2)
    return pt.where(np.eye(size, dtype=bool), 1.0, root @ root.T)


def covariances(matrix: CovarianceMatrix, theta: Theta) -> TensorVariable:
    sds = vector(theta, matrix.sds)
    return pt.outer(sds, sds) * correlations(matrix, theta)


def _derived(
    derived: Derived, hyperparameters: Hyperparameters, theta: Theta, start: Floats, factors: Sequence[Factor]
) -> TensorVariable | None:
    """Return its elements, or None where a user's NumPy formula takes no expressions. Nothing depends on them."""
    name_of = {slot: parameter.name for parameter in hyperparameters.all for slot in parameter.slots}
    for factor in factors:
        if isinstance(factor, Correlated) and getattr(derived.values, "__self__", None) is factor.matrix:
            return correlations(factor.matrix, theta)[np.triu_indices(len(factor.matrix.labels), 1)]
        if isinstance(factor, Sheared):
            part = derived.name.removeprefix(name_of[factor.shear].removesuffix("shear"))
            if part in ELLIPSE_PARTS:
                return _ellipse(theta, start, [*factor.lengthscales, factor.shear])[ELLIPSE_PARTS.index(part)][None]
    scalars = np.empty(len(theta), dtype=object)
    for slot, value in enumerate(theta):
        scalars[slot] = value
    with suppress(TypeError, ValueError, AttributeError):
        return pt.stack(list(derived.values(scalars)))
    return None


def _ellipse(theta: Theta, start: Floats, slots: Sequence[int]) -> list[TensorVariable]:
    """Return the major and minor lengthscales, and the azimuth within 90° of that at the start."""
    first, second, shear = (theta[slot] for slot in slots)
    across = first**2 * (1 + shear**2)
    up = second**2
    tilt = -shear * first * second
    major = pt.sqrt((across + up) / 2 + pt.sqrt((up - across) ** 2 / 4 + tilt**2))
    azimuth = pt.rad2deg(pt.arctan2(2 * tilt, up - across)) / 2
    typical = ellipse(*start[list(slots)])[2]
    return [major, first * second / major, azimuth + 180 * pt.round((typical - azimuth) / 180)]
