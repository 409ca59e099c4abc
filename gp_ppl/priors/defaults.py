"""Default priors, set from the data so that results do not depend on units or offsets."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.priors.prior import Prior

TAIL_MASS = 0.01
_FEW_INPUTS = 3  # a series or a map, in which every input is there because it matters
_HEAVIEST_TAIL = 0.5  # the inverse-gamma's shape that puts the median near four spans, and 1% beyond 10,000


def inverse_gamma_between(lower: float, upper: float) -> Prior:
    """The inverse-gamma prior with 1% of its mass below `lower` and 1% above `upper`."""

    def excess(log_alpha: float) -> float:
        high, low = special.gammaincinv(math.exp(log_alpha), [1 - TAIL_MASS, TAIL_MASS])
        return math.log(high / low) - math.log(upper / lower)

    return _inverse_gamma_above(lower, math.exp(optimize.brentq(excess, -4, 12, xtol=1e-13)))


def _inverse_gamma_above(lower: float, alpha: float) -> Prior:
    return Prior("InverseGamma", alpha=alpha, beta=float(lower * special.gammaincinv(alpha, 1 - TAIL_MASS)))


@dataclass(frozen=True)
class InputScale:
    """What one input column can resolve."""

    name: str
    span: float
    gap: float  # the median distance between neighbouring distinct values
    rows: int

    @classmethod
    def of(cls, name: str, values: Floats) -> "InputScale":
        distinct = np.unique(values)
        if len(distinct) < 2:
            raise InputError(
                f"Column {name!r} is constant, so the data say nothing about its lengthscale or period. "
                "Drop the column, add rows, or give the kernel fixed values or priors."
            )
        return cls(name, float(np.ptp(distinct)), float(np.median(np.diff(distinct))), len(values))

    def _neighbours(self, inputs: int) -> float:
        # Points lie further apart in several inputs than their gaps along any one suggest.
        return float(self.span / self.rows ** (1 / inputs) / 4)

    def resolution(self, inputs: int) -> float:
        """Return the shortest lengthscale that the rows can tell from noise, for a term of so many inputs."""
        return max(self.gap, self._neighbours(inputs))

    def lengthscale(self, inputs: int) -> Prior:
        shortest = max(self.resolution(inputs), self.span / 1000)
        prior = inverse_gamma_between(shortest, 2 * self.span)
        if inputs <= _FEW_INPUTS:
            return prior
        # Distances add up over inputs, so one that does not matter needs an ever longer lengthscale to stay out of
        # the way (Hvarfner, Hellsten and Nardi 2024). The lower end stays, and the tail grows heavier.
        wide = inverse_gamma_between(self._neighbours(inputs), 2 * self.span).parameters["alpha"]
        return _inverse_gamma_above(shortest, max(wide * (_FEW_INPUTS / inputs) ** 3, _HEAVIEST_TAIL))

    def period(self) -> Prior:
        return inverse_gamma_between(min(2 * self.gap, self.span / 2), self.span)


@dataclass(frozen=True)
class OutputScale:
    spread: float  # of y around its own average
    size: float  # of y around the model's mean

    @classmethod
    def of(cls, residual: Floats) -> "OutputScale":
        return cls(float(np.std(residual)) if np.ptp(residual) else 0.0, float(np.sqrt(np.mean(residual**2))))

    def required_spread(self) -> float:
        if self.spread == 0:
            raise InputError(
                "y is constant, or has one row, so it has no spread to set the default priors from. "
                "Add rows, or give the mean, the amplitude and the noise as fixed values or priors."
            )
        return self.spread

    def amplitude(self, unit: float) -> Prior:
        """`unit` is the size of the term at amplitude 1."""
        return inverse_gamma_between(0.01 * self.required_spread() / unit, 10 * self.size / unit)

    def noise(self) -> Prior:
        # An inverse-gamma's left tail is a wall, which would bias precise measurements.
        return Prior("LogNormal", mu=math.log(0.15 * self.required_spread()), sigma=1.5)
