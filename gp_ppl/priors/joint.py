"""The joint prior over the unconstrained vector z that samplers and optimisers move in.

By its bounds, a free element is a logistic function of z, a bound plus or minus exp(z), or z in units of its prior.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, Values
from gp_ppl.native.interrupts import uninterrupted
from gp_ppl.native.jit import brief, either
from gp_ppl.priors.forms import Form, Support
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.prior import Prior, form_of, mass_within, own_support, pymc_variable

# Columns of a `PriorTable`: the transform, then the density as a `Form` without its bounds.
_LOWER, _UPPER, _SHIFT, _SCALE, _EXPONENT, _LOGGED, _DENSITY = range(7)
_FLAT = Form()[2:]
_TYPICAL_DRAWS = 2000  # enough to place the median and the quartiles of a prior


class PriorTable(NamedTuple):
    rows: Floats
    slots: Ints  # of θ, for each row
    fixed: Floats  # θ, with NaN where it is free
    jacobian: float  # 1 for the density of z, 0 for that of the values themselves


class Constrained(NamedTuple):
    """The prior at one z."""

    theta: Floats
    log_density: float
    gradient: Floats  # by z
    stretch: Floats  # d log θ/dz for a positive hyperparameter, and dθ/dz for any other


@brief
def constrain(z: Floats, table: PriorTable) -> Constrained:
    theta = np.empty(len(table.fixed))
    gradient = np.empty(len(z))
    stretch = np.empty(len(z))
    total = 0.0
    for i in range(len(theta)):
        theta[i] = table.fixed[i]
    for i in range(len(z)):
        row = table.rows[i]
        lower = row[_LOWER]
        upper = row[_UPPER]
        constant = row[_DENSITY]
        slope = row[_DENSITY + 1]
        rate = row[_DENSITY + 2]
        power = row[_DENSITY + 3]
        log_precision = row[_DENSITY + 4]
        precision = row[_DENSITY + 5]
        centre = row[_DENSITY + 6]
        left = row[_DENSITY + 7]
        right = row[_DENSITY + 8]
        by_z = 0.0
        if lower > -np.inf and upper < np.inf:
            share = 1.0 / (1.0 + math.exp(-z[i]))
            rest = 1.0 / (1.0 + math.exp(z[i]))
            value = lower + (upper - lower) * share
            speed = (upper - lower) * share * rest
            bend = rest - share
            total += left * math.log(share) + right * math.log(rest)
            by_z = left * rest - right * share
        elif lower > -np.inf:
            value = lower + math.exp(z[i])
            speed = math.exp(z[i])
            bend = 1.0
        elif upper < np.inf:
            value = upper - math.exp(-z[i])
            speed = math.exp(-z[i])
            bend = -1.0
        else:
            value = row[_SHIFT] + row[_SCALE] * z[i]
            speed = row[_SCALE]
            bend = 0.0
        total += constant + table.jacobian * math.log(speed)
        if precision:
            total -= 0.5 * precision * (value - centre) * (value - centre)
            by_z -= precision * (value - centre) * speed
        if rate or log_precision:
            u = math.log(value)
            tail = rate * math.exp(power * u)
            total += slope * u - tail - 0.5 * log_precision * (u - centre) * (u - centre)
            by_z += (slope - power * tail - log_precision * (u - centre)) * speed / value
        gradient[i] = by_z + table.jacobian * bend
        theta[table.slots[i]] = value if row[_EXPONENT] == 1.0 else math.sqrt(value)
        stretch[i] = row[_EXPONENT] * speed / value if row[_LOGGED] else speed
    return Constrained(theta, total, gradient, stretch)


@brief
def _constrain_each(points: Floats, table: PriorTable) -> tuple[Floats, Floats, Floats, Floats]:
    thetas = np.empty((len(points), len(table.fixed)))
    log_densities = np.empty(len(points))
    gradients = np.empty(points.shape)
    stretches = np.empty(points.shape)
    for row in range(len(points)):
        at = constrain(points[row], table)
        log_densities[row] = at.log_density
        for i in range(len(at.theta)):
            thetas[row, i] = at.theta[i]
        for i in range(len(at.gradient)):
            gradients[row, i] = at.gradient[i]
            stretches[row, i] = at.stretch[i]
    return thetas, log_densities, gradients, stretches


@either
def chain_rule(at: Constrained, slots: Ints, by_theta: Floats, which: int | slice) -> Values:
    """Elements of the gradient by z of the log prior plus a function with the derivatives `by_theta`."""
    return at.gradient[which] + by_theta[slots[which]] * at.stretch[which]


@functools.cache
def _pymc_density(prior: Prior, support: Support) -> Callable[[Floats], tuple[Floats, Floats]]:
    """A thread-safe function from a value to its log density and derivative."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    value = pt.dscalar("value")
    density = pm.logp(pymc_variable(prior, support), value)
    slope = pytensor.grad(density, value, disconnected_inputs="ignore")
    return functools.partial(uninterrupted, pm.pytensorf.compile([value], [density, slope], mode="NUMBA").vm.jit_fn)


def draw_prior(prior: Prior, support: Support, rng: np.random.Generator, size: int) -> Floats:
    """Draws of one element."""
    if form_of(prior) is not None:
        return prior_quantiles(prior, support, rng.uniform(size=size))
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size

    many = change_dist_size(pymc_variable(prior, support), size)
    draws = pm.draw(many, random_seed=int(rng.integers(2**31)), mode="FAST_COMPILE")
    return np.maximum(draws, np.nextafter(support.lower, math.inf))


def tail_mass(prior: Prior, support: Support, value: float) -> tuple[float, float]:
    """The prior's mass below and above a value."""
    if (form := form_of(prior)) is not None:
        return float(form.distribution().cdf(value)), float(form.distribution().sf(value))
    below = float(np.mean(draw_prior(prior, support, np.random.default_rng(0), 100_000) < value))
    return below, 1 - below


def prior_quantiles(prior: Prior, support: Support, levels: Floats) -> Floats:
    """Of one element."""
    if (form := form_of(prior)) is None:
        return np.quantile(draw_prior(prior, support, np.random.default_rng(0), _TYPICAL_DRAWS), levels)
    distribution = form.distribution()
    lowest, highest = distribution.cdf(support)
    return np.maximum(distribution.ppf(lowest + (highest - lowest) * levels), np.nextafter(support.lower, math.inf))


@functools.lru_cache(maxsize=4096)
def quartiles(prior: Prior, support: Support) -> Floats:
    return prior_quantiles(prior, support, np.array([0.25, 0.5, 0.75]))


def typical_theta(hyperparameters: Hyperparameters) -> Floats:
    """θ with each free element at its prior's median, and each PyMC expression at 1."""
    values = [
        (quartiles(s, p.support)[1] if isinstance(s, Prior) else s if isinstance(s, float) else 1.0, p.squared)
        for p in hyperparameters.all
        for s in p.settings
    ]
    return np.array([math.sqrt(value) if squared else value for value, squared in values])


class JointPrior:
    """Of one or more groups of hyperparameters, whose θ stand end to end."""

    def __init__(self, *groups: Hyperparameters) -> None:
        self._edges = np.cumsum([0, *(group.size for group in groups)])
        free = [
            (first + slot, setting, parameter, name)
            for first, group in zip(self._edges, groups, strict=False)
            for parameter in group.all
            for slot, setting, name in zip(parameter.slots, parameter.settings, parameter.element_names, strict=True)
            if isinstance(setting, Prior)
        ]
        self.slots = np.array([slot for slot, *_ in free], dtype=np.int64)
        self.priors = [(prior, parameter.support) for _, prior, parameter, _ in free]
        self.roles = np.array([parameter.role for _, _, parameter, _ in free], dtype=str)
        self.names = [name for *_, name in free]
        self.logged = np.array([parameter.support.lower >= 0 for _, _, parameter, _ in free], dtype=bool)
        self.powers = np.array([1 + parameter.squared for _, _, parameter, _ in free])  # of θ, which the prior is on
        self._groups = groups
        self._are_jacobians = np.array([parameter.is_jacobian for _, _, parameter, _ in free], dtype=bool)
        self._from_pymc = [i for i, (prior, _) in enumerate(self.priors) if form_of(prior) is None]
        rows = np.empty((len(free), _DENSITY + len(_FLAT)))
        for row, (_, prior, parameter, _) in zip(rows, free, strict=True):
            bounds = own_support(prior).within(parameter.support)
            form = form_of(prior)
            low, middle, high = quartiles(prior, bounds) if np.isinf(bounds).all() else (0.0, 0.0, 1.0)
            exponent = 0.5 if parameter.squared else 1.0
            logged = parameter.support.lower >= 0
            row[:] = *bounds, middle, high - low, exponent, logged, *_cut(form, prior, bounds)
        self._table = PriorTable(rows, self.slots, np.concatenate([group.fixed_theta() for group in groups]), 1.0)
        self._from_pymc += [i for i, row in enumerate(rows) if np.isnan(row[_DENSITY])]
        rows[self._from_pymc, _DENSITY:] = _FLAT

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def table(self) -> PriorTable | None:
        """With which `constrain` is all of `evaluate`; None if a density comes from PyMC."""
        return None if self._from_pymc else self._table

    @property
    def typical(self) -> Floats:
        return np.concatenate([typical_theta(group) for group in self._groups])

    def split(self, theta: Floats) -> list[Floats]:
        """θ of each group, along the last axis."""
        return [np.ascontiguousarray(part) for part in np.split(theta, self._edges[1:-1], axis=-1)]

    def as_penalty(self, flat: bool) -> "JointPrior":
        """For optimisers: the density of the values themselves, not of z; or none, with only the bounds."""
        penalty = copy.copy(self)
        rows = self._table.rows.copy()
        rows[self._are_jacobians | flat, _DENSITY:] = _FLAT
        table = self._table._replace(rows=rows, jacobian=0.0)
        vars(penalty).update(_table=table, _from_pymc=[] if flat else self._from_pymc)
        return penalty

    def evaluate(self, z: Floats) -> Constrained:
        at: Constrained = constrain(z, self._table)
        for i in self._from_pymc:
            exponent, logged = self._table.rows[i, [_EXPONENT, _LOGGED]]
            value = at.theta[self.slots[i]] ** (1 / exponent)
            density, slope = _pymc_density(*self.priors[i])(np.asarray(value))
            at.gradient[i] += float(slope) * at.stretch[i] * (value / exponent if logged else 1.0)
            at = at._replace(log_density=at.log_density + float(density))
        return at

    def evaluate_each(self, points: Floats) -> tuple[Floats, ...]:
        """Return the fields of `evaluate`, each with a first axis for the rows of `points`."""
        points = np.array(points, order="C")
        if self._from_pymc:
            return tuple(map(np.array, zip(*map(self.evaluate, points), strict=True)))
        return _constrain_each(points, self._table)  # type: ignore[no-any-return]

    def posterior(self, z: Floats, log_likelihood: Callable[[Floats], tuple[float, Floats]]) -> tuple[float, Floats]:
        """The log posterior and its gradient by z, given the log likelihood and its derivatives as a function of θ."""
        at = self.evaluate(z)
        if not -np.inf < at.log_density < np.inf:
            return -np.inf, at.gradient
        value, by_theta = log_likelihood(at.theta)
        return value + at.log_density, chain_rule(at, self.slots, by_theta, slice(None))

    def theta(self, z: Floats) -> Floats:
        return constrain(np.array(z), self._table).theta

    def thetas(self, points: Floats) -> Floats:
        """θ for each row of `points`."""
        return np.array([constrain(z, self._table).theta for z in np.array(points, order="C")])

    def unconstrain(self, theta: Floats) -> Floats:
        """z for θ, along the last axis. Values outside a prior's bounds move just inside."""
        lower, upper, shift, scale, exponent = self._table.rows[:, :_LOGGED].T
        values = theta[..., self.slots] ** (1 / exponent)
        above = np.isfinite(lower)
        below = np.isfinite(upper)
        margin = 1e-3 * np.where(above & below, upper - lower, np.abs(np.where(above, lower, upper)))
        from_lower, to_upper = (np.where(gap > 0, gap, margin) for gap in (values - lower, upper - values))
        logs = np.log(np.where(above, from_lower, 1.0) / np.where(below, to_upper, 1.0))
        return np.where(above | below, logs, (values - shift) / scale)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """`size` draws of θ."""
        return self._filled(size, lambda prior, support: draw_prior(prior, support, rng, size))

    def quantiles(self, levels: Floats) -> Floats:
        """A θ for each level."""
        return self._filled(len(levels), lambda prior, support: prior_quantiles(prior, support, levels))

    def _filled(self, size: int, values: Callable[[Prior, Support], Floats]) -> Floats:
        thetas = np.tile(self._table.fixed, (size, 1))
        for slot, prior, exponent in zip(self.slots, self.priors, self._table.rows[:, _EXPONENT], strict=True):
            thetas[:, slot] = values(*prior) ** exponent
        return thetas


def _cut(form: Form | None, prior: Prior, bounds: Support) -> tuple[float, ...]:
    """The density's columns for a prior that is cut to `bounds`, with NaN where the formula cannot hold it."""
    if form is None:
        return _FLAT
    if (form.left or form.right) and bounds != form[:2]:
        return Form(constant=math.nan)[2:]
    return form._replace(constant=form.constant - math.log(mass_within(prior, bounds)))[2:]
