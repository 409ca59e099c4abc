"""A prior by the name of its PyMC distribution."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.durations import as_duration, is_duration
from gp_ppl.priors.forms import FORMS, POSITIVE, Form, Support

# A prior that reaches outside a hyperparameter's support is cut there, unless that changes what the user asked for.
_OUTSIDE_MASS_IGNORED = 0.01


class Prior:
    """A prior on a hyperparameter: any continuous PyMC distribution, in the units of your data.

    Parameters
    ----------
    distribution : str
        Its name in PyMC, such as "InverseGamma".
    **parameters : float, str or sequence
        Its parameters, as PyMC names them. Each may be a duration ("7d"), or hold a value for each input.

    Examples
    --------
    >>> gp.Matern32(lengthscale=gp.Prior("InverseGamma", alpha=5, beta=1))
    matern32(lengthscale=InverseGamma(alpha=5.0, beta=1.0))
    """

    def __init__(self, distribution: str, /, **parameters: Any) -> None:
        self.distribution = distribution
        self.parameters = {name: self._checked(name, value) for name, value in sorted(parameters.items())}
        for prior in per_input(self):
            own_support(prior)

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


def per_input(prior: Prior, count: int | None = None) -> list[Prior]:
    """One prior with scalar parameters for each of `count` inputs; by default, as many as it has values for."""
    count = count or max(map(np.size, prior.parameters.values()), default=1)
    if any(np.ndim(value) and len(value) != count for value in prior.parameters.values()):
        raise InputError(f"The prior {prior} needs one value of each parameter, or {count}: one per input.")
    priors = [object.__new__(Prior) for _ in range(count)]
    for i, element in enumerate(priors):
        element.distribution = prior.distribution
        element.parameters = {k: v[i] if np.ndim(v) else v for k, v in prior.parameters.items()}
    return priors


def stacked(settings: Sequence[Any]) -> Prior | None:
    """The one prior of which `settings` are the elements, if there is such."""
    if not all(isinstance(setting, Prior) for setting in settings):
        return None
    first: Prior = settings[0]
    if all(setting == first for setting in settings):
        return first
    if len({(s.distribution, *s.parameters) for s in settings}) > 1:
        return None
    if form_of(first) is None or own_support(first) != POSITIVE:
        return None
    return Prior(first.distribution, **{k: [s.parameters[k] for s in settings] for k in first.parameters})


def form_of(prior: Prior) -> Form | None:
    """The density of a prior with scalar parameters, if it needs no PyMC."""
    make = FORMS.get((prior.distribution, *prior.parameters))
    if make is None:
        return None
    for name, value in prior.parameters.items():
        if name not in ("mu", "lower", "upper") and not 1e-150 < value < 1e150:
            raise InputError(f"{name} of the prior {prior} must be positive, and within 1e±150.")
    if prior.parameters.get("lower", -math.inf) >= prior.parameters.get("upper", math.inf):
        raise InputError(f"The prior {prior} is empty. Give a lower end below the upper one.")
    return make(**prior.parameters)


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
def own_support(prior: Prior) -> Support:
    """The bounds of a prior with scalar parameters."""
    if (form := form_of(prior)) is not None:
        return Support(form.lower, form.upper)
    import pymc as pm
    import pytensor.tensor as pt

    family = _named_distribution(prior)
    try:
        with pm.Model(model=None) as model:
            variable = family("value", **_plain_parameters(prior))
        transform = model.rvs_to_transforms[variable]
        ends = pt.as_tensor([-np.inf, np.inf])
        ends = ends if transform is None else transform.backward(ends, *variable.owner.inputs)
        pm.logp(variable, pm.draw(variable, random_seed=0, mode="FAST_COMPILE")).eval(mode="FAST_COMPILE")
        return Support(*sorted(float(end) for end in ends.eval(mode="FAST_COMPILE")))
    except Exception as error:  # PyMC reports bad parameters with many kinds of error
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"PyMC cannot use the prior {prior}: {reason}. Check pm.{family.__name__}.") from error


def _mass_below(prior: Prior, value: float) -> float:
    if (form := form_of(prior)) is not None:
        return float(form.distribution().cdf(value))
    import pymc as pm

    whole = _named_distribution(prior).dist(**_plain_parameters(prior))
    try:
        return float(np.exp(pm.logcdf(whole, np.float64(value)).eval(mode="FAST_COMPILE")))
    except NotImplementedError as error:
        raise InputError(f"PyMC cannot cut the prior {prior} at {value:g}. Choose one that ends there.") from error


@functools.cache
def mass_within(prior: Prior, support: Support) -> float:
    """The share of a prior with scalar parameters that a hyperparameter with this support keeps."""
    lower, upper = own_support(prior)
    below = _mass_below(prior, support.lower) if lower < support.lower else 0.0
    mass = (_mass_below(prior, support.upper) if upper > support.upper else 1.0) - below
    if mass >= 1 - _OUTSIDE_MASS_IGNORED:
        return mass
    if support == POSITIVE:
        raise InputError(
            f"The prior {prior} puts {1 - mass:.0%} of its mass on negative values, but this hyperparameter is "
            "positive. Use InverseGamma, LogNormal, or TruncatedNormal with lower=0."
        )
    raise InputError(f"The prior {prior} puts {1 - mass:.0%} of its mass outside {support}. Use one within that.")


def pymc_variable(prior: Prior, support: Support, name: str | None = None, **options: object) -> Any:
    """The prior, cut to `support`, as a variable of the current PyMC model; with no name, as a free distribution."""
    import pymc as pm

    family = _named_distribution(prior)
    parameters = _plain_parameters(prior)
    whole = own_support(per_input(prior)[0])
    if (cut := whole.within(support)) != whole:
        ends = {end: np.float64(value) for end, value in cut._asdict().items() if math.isfinite(value)}
        family, parameters = pm.Truncated, {"dist": family.dist(**parameters)} | ends
    return family.dist(**parameters) if name is None else family(name, **parameters, **options)
