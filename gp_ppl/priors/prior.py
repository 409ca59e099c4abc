"""A prior by the name of its PyMC distribution."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.durations import as_duration, is_duration

# A prior on the whole line is cut at zero, unless that would change what the user asked for.
_NEGATIVE_MASS_IGNORED = 0.01


class LogForm(NamedTuple):
    """The density of u = log(value): constant + slope·u − rate·exp(power·u) − precision·(u − centre)²/2.

    The common priors all have this form, and so need no PyTensor graph compiled.
    """

    constant: float = 0.0
    slope: float = 0.0
    rate: float = 0.0
    power: float = 0.0
    precision: float = 0.0
    centre: float = 0.0

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        if self.precision:
            return rng.lognormal(self.centre, self.precision**-0.5, size)
        return rng.gamma(self.slope / self.power, 1 / self.rate, size) ** (1 / self.power)


def _gamma_of_power(shape: float, rate: float, power: float) -> LogForm:
    """The form for value**power ~ Gamma(shape, rate)."""
    constant = shape * math.log(rate) - math.lgamma(shape) + math.log(abs(power))
    return LogForm(constant, shape * power, rate, power)


def _log_normal(mu: float, sigma: float) -> LogForm:
    return LogForm(-math.log(sigma * math.sqrt(2 * math.pi)), precision=sigma**-2, centre=mu)


_LOG_FORMS: dict[tuple[str, ...], Any] = {
    ("InverseGamma", "alpha", "beta"): lambda alpha, beta: _gamma_of_power(alpha, beta, -1),
    ("Gamma", "alpha", "beta"): lambda alpha, beta: _gamma_of_power(alpha, beta, 1),
    ("Exponential", "lam"): lambda lam: _gamma_of_power(1, lam, 1),
    ("HalfNormal", "sigma"): lambda sigma: _gamma_of_power(0.5, 0.5 / sigma**2, 2),
    ("LogNormal", "mu", "sigma"): _log_normal,
}


class Prior:
    """Any continuous PyMC distribution, in the user's units: `Prior("InverseGamma", alpha=5, beta=1)`.

    A parameter may be a duration (`"7d"`), or a sequence with a value for each input.
    """

    def __init__(self, distribution: str, /, **parameters: Any) -> None:
        self.distribution = distribution
        self.parameters = {name: self._checked(name, value) for name, value in sorted(parameters.items())}
        for prior in self._per_input(max(map(np.size, self.parameters.values()), default=1)):
            prior._check()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{self.distribution}({arguments})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def _checked(self, name: str, value: Any) -> Any:
        if is_duration(value):
            return as_duration(value)
        try:
            numbers = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if numbers.ndim > 1 or numbers.size == 0 or not np.isfinite(numbers).all():
            raise InputError(f"{name} of the {self.distribution} prior is {value!r}. Give a finite number.")
        return value if isinstance(value, float) and not isinstance(value, np.generic) else numbers.tolist()

    def _per_input(self, count: int) -> list["Prior"]:
        if any(np.ndim(value) and len(value) != count for value in self.parameters.values()):
            raise InputError(f"The prior {self} needs one value of each parameter, or {count}: one per input.")
        priors = [object.__new__(Prior) for _ in range(count)]
        for i, prior in enumerate(priors):
            prior.distribution = self.distribution
            prior.parameters = {k: v[i] if np.ndim(v) else v for k, v in self.parameters.items()}
        return priors

    def _check(self) -> None:
        if (self.distribution, *self.parameters) not in _LOG_FORMS:
            support(self)
            return
        for name, value in self.parameters.items():
            if name != "mu" and not 1e-150 < value < 1e150:
                raise InputError(f"{name} of the prior {self} must be positive, and within 1e±150.")


def per_input(prior: Prior, count: int) -> list[Prior]:
    """One prior with scalar parameters for each of `count` inputs."""
    return prior._per_input(count)


def stacked(settings: Sequence[Any]) -> Prior | None:
    """The one prior of which `settings` are the elements, if there is such."""
    if not all(isinstance(setting, Prior) for setting in settings):
        return None
    first: Prior = settings[0]
    if all(setting == first for setting in settings):
        return first
    if len({(s.distribution, *s.parameters) for s in settings}) > 1 or log_form(first) is None:
        return None
    return Prior(first.distribution, **{k: [s.parameters[k] for s in settings] for k in first.parameters})


def log_form(prior: Prior) -> LogForm | None:
    make = _LOG_FORMS.get((prior.distribution, *prior.parameters))
    return None if make is None else make(**prior.parameters)


def _named_distribution(prior: Prior) -> Any:
    import pymc as pm

    known = {n: d for n, d in vars(pm).items() if isinstance(d, type) and issubclass(d, pm.Continuous)}
    if prior.distribution not in known:
        raise unknown_name("continuous PyMC distribution", prior.distribution, sorted(known))
    return known[prior.distribution]


def _plain_parameters(prior: Prior) -> dict[str, Any]:
    # PyTensor would store a Python float as float32 where it fits, and then compute in float32.
    return {name: np.float64(value) for name, value in prior.parameters.items()}


@functools.cache
def support(prior: Prior) -> tuple[float, float]:
    """The bounds of a prior with scalar parameters. The lower one is negative if it has to be cut at zero."""
    if log_form(prior) is not None:
        return 0.0, math.inf
    import pymc as pm
    import pytensor.tensor as pt

    family = _named_distribution(prior)
    try:
        with pm.Model(model=None) as model:
            variable = family("value", **_plain_parameters(prior))
        transform = model.rvs_to_transforms[variable]
        ends = pt.as_tensor([-np.inf, np.inf])
        ends = ends if transform is None else transform.backward(ends, *variable.owner.inputs)
        lower, upper = (float(end) for end in ends.eval(mode="FAST_COMPILE"))
        example = pm.draw(variable, random_seed=0, mode="FAST_COMPILE")
        pm.logp(variable, example).eval(mode="FAST_COMPILE")
        negative = np.exp(pm.logcdf(variable, 0.0).eval(mode="FAST_COMPILE")) if lower < 0 else 0.0
    except Exception as error:  # PyMC reports bad parameters with many kinds of error
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"PyMC cannot use the prior {prior}: {reason}. Check pm.{family.__name__}.") from error
    if negative > _NEGATIVE_MASS_IGNORED:
        raise InputError(
            f"The prior {prior} puts {negative:.0%} of its mass on negative values, but hyperparameters are "
            "positive. Use InverseGamma, LogNormal, or TruncatedNormal with lower=0."
        )
    return lower, upper


def pymc_variable(prior: Prior, name: str | None = None, **options: Any) -> Any:
    """The prior as a variable of the current PyMC model, or as a free distribution when it has no name."""
    import pymc as pm

    family, parameters = _named_distribution(prior), _plain_parameters(prior)
    lower, upper = support(prior) if all(map(np.isscalar, parameters.values())) else (0.0, math.inf)
    if lower < 0:
        whole = family.dist(**parameters)
        family, parameters = pm.Truncated, {"dist": whole, "lower": 0.0}
        parameters |= {"upper": upper} if math.isfinite(upper) else {}
    return family.dist(**parameters) if name is None else family(name, **parameters, **options)
