"""What can be told from the structure of a `pm.gp.cov` covariance."""

import copy
import functools
import operator
from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

_DERIVATIVES = {cov.Matern32: 1.0, cov.Matern52: 2.0} | dict.fromkeys(
    (cov.ExpQuad, cov.RatQuad, cov.Cosine, cov.Periodic, cov.Linear, cov.Polynomial, cov.Constant), np.inf
)
_UNDER_THE_ROOT = np.float64(1e-30)  # keeps the derivative finite at distance 0
_JOINING = (cov.Add, cov.Prod, cov.Exponentiated, cov.WrappedPeriodic)


def _members(covariance: cov.BaseCovariance) -> list[object]:
    """Its attributes, with the items of lists in their place."""
    return [item for value in vars(covariance).values() for item in (value if isinstance(value, list) else [value])]


def parts_of(covariance: cov.BaseCovariance) -> Iterator[cov.BaseCovariance]:
    """Itself, and all that it is made of."""
    yield covariance
    for member in _members(covariance):
        if isinstance(member, cov.BaseCovariance):
            yield from parts_of(member)


def _square_dist(part: cov.Stationary, X: TensorVariable, Xs: TensorVariable | None) -> TensorVariable:
    Xs = X if Xs is None else Xs
    ls = part.ls.astype("float64")
    weights = pt.broadcast_to(ls**-2, (part.n_dims,))
    terms = [pt.square(X[:, j][:, None] - Xs[:, j][None, :]) * weights[j] for j in range(part.n_dims)]
    return functools.reduce(operator.add, terms)


def with_exact_distances(covariance: cov.BaseCovariance) -> cov.BaseCovariance:
    """A copy that subtracts before it squares. PyMC's x² − 2xx′ + x′² loses every digit on timestamps."""

    def changed(value: object) -> object:
        if isinstance(value, list):
            return [changed(item) for item in value]
        return with_exact_distances(value) if isinstance(value, cov.BaseCovariance) else value

    result = copy.copy(covariance)
    vars(result).update({name: changed(value) for name, value in vars(covariance).items()})
    if getattr(type(result), "square_dist", None) is cov.Stationary.square_dist and hasattr(result, "ls"):
        result.square_dist = functools.partial(_square_dist, result)
    if type(result) in (cov.Matern32, cov.Matern52):  # PyMC's 1e-12 under the root would cost the last four digits
        vars(result)["_sqrt"] = lambda squared: pt.sqrt(squared + _UNDER_THE_ROOT)
    return result


def is_stationary(covariance: cov.BaseCovariance) -> bool:
    """A subclass with a `full` of its own may do anything, whatever it inherits from."""
    plain = (cov.Stationary.full, cov.Periodic.full, cov.Constant.full)
    return all(type(part) in _JOINING or type(part).full in plain for part in parts_of(covariance))


def smoothness(covariance: cov.BaseCovariance) -> float:
    """How many derivatives its functions are known to have. A user's warping or scaling may have none."""
    return min(np.inf if type(part) in _JOINING else _DERIVATIVES.get(type(part), 0.0) for part in parts_of(covariance))


def _has_true_spectrum(part: cov.BaseCovariance) -> bool:
    if isinstance(part, cov.Add):  # PyMC would add a constant to the density, where it is a spike at 0
        return not any(isinstance(member, TensorVariable) for member in _members(part))
    order = [
        name
        for kind in type(part).__mro__
        for name in ("power_spectral_density", "full_from_distance")
        if name in vars(kind)
    ]
    return order[:1] == ["power_spectral_density"]  # else it was inherited from another formula


def spectral_density(covariance: cov.BaseCovariance, omega: TensorVariable) -> TensorVariable | None:
    """At (count, active columns) frequencies, where PyMC gives one."""
    parts = list(parts_of(covariance))
    if not (is_stationary(covariance) and all(map(_has_true_spectrum, parts))):
        return None
    if any(list(part.active_dims) != list(covariance.active_dims) for part in parts):
        return None
    try:
        return covariance.power_spectral_density(omega)
    except (NotImplementedError, ValueError):
        return None
