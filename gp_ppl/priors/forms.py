"""The one formula that the common priors share, so that they need no PyTensor graph."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import special, stats


class Support(NamedTuple):
    """The values that a hyperparameter can take."""

    lower: float
    upper: float

    def within(self, other: "Support") -> "Support":
        return Support(max(self.lower, other.lower), min(self.upper, other.upper))

    def __str__(self) -> str:
        return f"({self.lower:g}, {self.upper:g}{']' if math.isfinite(self.upper) else ')'}"


POSITIVE = Support(0.0, math.inf)
REAL = Support(-math.inf, math.inf)


class Form(NamedTuple):
    """With u = log v and s = (v − lower)/(upper − lower), the log density of v is

    constant + slope·u − rate·exp(power·u) − log_precision·(u − centre)²/2
    − precision·(v − centre)²/2 + left·log s + right·log(1 − s).
    """

    lower: float = 0.0
    upper: float = math.inf
    constant: float = 0.0
    slope: float = 0.0
    rate: float = 0.0
    power: float = 0.0
    log_precision: float = 0.0
    precision: float = 0.0
    centre: float = 0.0
    left: float = 0.0
    right: float = 0.0

    def distribution(self) -> stats.distributions.rv_frozen:
        if self.log_precision:
            return stats.lognorm(self.log_precision**-0.5, scale=math.exp(self.centre))
        if self.precision:
            return stats.norm(self.centre, self.precision**-0.5)
        if self.rate:
            return stats.gengamma((self.slope + 1) / self.power, self.power, scale=self.rate ** (-1 / self.power))
        return stats.beta(self.left + 1, self.right + 1, self.lower, self.upper - self.lower)


def _gamma_of_power(shape: float, rate: float, power: float) -> Form:
    """The form for value**power ~ Gamma(shape, rate)."""
    constant = shape * math.log(rate) - math.lgamma(shape) + math.log(abs(power))
    return Form(constant=constant, slope=shape * power - 1, rate=rate, power=power)


def _normal_constant(sigma: float) -> float:
    return -math.log(sigma * math.sqrt(2 * math.pi))


FORMS: dict[tuple[str, ...], Callable[..., Form]] = {
    ("InverseGamma", "alpha", "beta"): lambda alpha, beta: _gamma_of_power(alpha, beta, -1),
    ("Gamma", "alpha", "beta"): lambda alpha, beta: _gamma_of_power(alpha, beta, 1),
    ("Exponential", "lam"): lambda lam: _gamma_of_power(1, lam, 1),
    ("HalfNormal", "sigma"): lambda sigma: _gamma_of_power(0.5, 0.5 / sigma**2, 2),
    ("LogNormal", "mu", "sigma"): lambda mu, sigma: Form(
        constant=_normal_constant(sigma), slope=-1.0, log_precision=sigma**-2, centre=mu
    ),
    ("Normal", "mu", "sigma"): lambda mu, sigma: Form(*REAL, _normal_constant(sigma), precision=sigma**-2, centre=mu),
    ("Uniform", "lower", "upper"): lambda lower, upper: Form(lower, upper, -math.log(upper - lower)),
    ("Beta", "alpha", "beta"): lambda alpha, beta: Form(
        0.0, 1.0, -special.betaln(alpha, beta), left=alpha - 1, right=beta - 1
    ),
}
