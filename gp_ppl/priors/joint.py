"""The joint prior over the unconstrained vector z that samplers and optimisers move in.

A free element is lower + exp(z), or a logistic function of z where its prior has two bounds.
"""

import copy
import functools
import math
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.native.jit import brief
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.prior import LogForm, Prior, log_form, pymc_variable, support

_LOWER, _UPPER, _ROOT, _FORM = 0, 1, 2, 3


@brief
def constrain(
    z: Floats, table: Floats, slots: Ints, fixed: Floats, jacobian: float
) -> tuple[Floats, float, Floats, Floats]:
    """θ, the log density of the priors that have a `LogForm`, its gradient, and d log θ/dz."""
    theta, gradient, stretch = fixed.copy(), np.empty(len(z)), np.empty(len(z))
    total = 0.0
    for i in range(len(z)):
        lower, upper, root = table[i, _LOWER], table[i, _UPPER], table[i, _ROOT]
        constant, slope, rate, power, precision, centre = table[i, _FORM:]
        if upper < np.inf:
            share = 1.0 / (1.0 + np.exp(-z[i]))
            value, speed = lower + (upper - lower) * share, (upper - lower) * share * (1.0 - share)
            bend = 1.0 - 2.0 * share
        else:
            value, speed, bend = lower + np.exp(z[i]), np.exp(z[i]), 1.0
        u = np.log(value)
        tail = rate * np.exp(power * u)
        total += constant + (slope - 1.0) * u - tail - 0.5 * precision * (u - centre) ** 2
        total += jacobian * np.log(speed)
        gradient[i] = (slope - 1.0 - power * tail - precision * (u - centre)) * speed / value + jacobian * bend
        theta[slots[i]] = value**root
        stretch[i] = root * speed / value
    return theta, total, gradient, stretch


@functools.cache
def _pymc_density(prior: Prior) -> Any:
    """A thread-safe function from a value to its log density and derivative."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    value = pt.dscalar("value")
    density = pm.logp(pymc_variable(prior), value)
    slope = pytensor.grad(density, value, disconnected_inputs="ignore")
    return pm.pytensorf.compile([value], [density, slope], mode="NUMBA").vm.jit_fn


_FLAT = LogForm(slope=1.0)


class JointPrior:
    def __init__(self, hyperparameters: Hyperparameters) -> None:
        free = [
            (slot, setting, parameter)
            for parameter in hyperparameters.all
            for slot, setting in zip(parameter.slots, parameter.settings, strict=True)
            if isinstance(setting, Prior)
        ]
        self.slots = np.array([slot for slot, _, _ in free], dtype=np.int64)
        self.priors = [prior for _, prior, _ in free]
        self.roles = np.array([parameter.role for _, _, parameter in free], dtype=str)
        self.names = [parameter.element_names[slot - parameter.slots.start] for slot, _, parameter in free]
        self._fixed = hyperparameters.fixed_theta()
        self._jacobian = 1.0
        self._from_pymc = [i for i, prior in enumerate(self.priors) if log_form(prior) is None]
        self._table = np.empty((len(free), _FORM + len(_FLAT)))
        for row, (_, prior, parameter) in zip(self._table, free, strict=True):
            lower, upper = support(prior)
            row[:] = max(lower, 0.0), upper, 0.5 if parameter.squared else 1.0, *(log_form(prior) or _FLAT)

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def arguments(self) -> tuple[Floats, Ints, Floats, float] | None:
        """With which `constrain` is all of `evaluate`; None if a density comes from PyMC."""
        return None if self._from_pymc else (self._table, self.slots, self._fixed, self._jacobian)

    def as_penalty(self, flat: bool) -> "JointPrior":
        """For optimisers: the density of the values themselves, not of z; or none, with only the bounds."""
        penalty = copy.copy(self)
        penalty._jacobian = 0.0
        if flat:
            penalty._table, penalty._from_pymc = self._table.copy(), []
            penalty._table[:, _FORM:] = _FLAT
        return penalty

    def evaluate(self, z: Floats) -> tuple[Floats, float, Floats, Floats]:
        """θ, the log density, its gradient in z, and d log θ/dz."""
        theta, total, gradient, stretch = constrain(z, self._table, self.slots, self._fixed, self._jacobian)
        for i in self._from_pymc:
            root = self._table[i, _ROOT]
            value = theta[self.slots[i]] ** (1 / root)
            density, slope = _pymc_density(self.priors[i])(np.asarray(value))
            total += float(density)
            gradient[i] += float(slope) * value * stretch[i] / root
        return theta, total, gradient, stretch

    def thetas(self, points: Floats) -> Floats:
        """θ for each row of `points`."""
        rows = np.array(points, order="C")
        return np.array([constrain(z, self._table, self.slots, self._fixed, 0.0)[0] for z in rows])

    def unconstrain(self, theta: Floats) -> Floats:
        """z for θ, along the last axis. Values outside a prior's bounds move just inside."""
        lower, upper, root = self._table[:, :_FORM].T
        values = theta[..., self.slots] ** (1 / root)
        bounded = np.isfinite(upper)
        margin = 1e-3 * np.where(bounded, upper - lower, lower)
        values = np.where(values <= lower, lower + margin, np.where(values >= upper, upper - margin, values))
        return np.log((values - lower) / np.where(bounded, upper - values, 1.0))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """`size` draws of θ."""
        thetas = np.tile(self._fixed, (size, 1))
        for slot, prior, root in zip(self.slots, self.priors, self._table[:, _ROOT], strict=True):
            form = log_form(prior)
            thetas[:, slot] = (_pymc_draws(prior, rng, size) if form is None else form.draw(rng, size)) ** root
        return thetas


def _pymc_draws(prior: Prior, rng: np.random.Generator, size: int) -> Floats:
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size

    seed = int(rng.integers(2**31))
    draws = pm.draw(change_dist_size(pymc_variable(prior), size), random_seed=seed, mode="FAST_COMPILE")
    return np.maximum(draws, math.ulp(0.0))
