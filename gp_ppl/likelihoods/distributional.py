"""Any family, with GPs in the place of some of its hyperparameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LINKS, LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import logistic
from gp_ppl.likelihoods.wrapper import Wrapper
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.forms import POSITIVE, REAL, Support
from gp_ppl.priors.hyperparameter import Hyperparameter, Hyperparameters
from gp_ppl.priors.joint import quartiles, typical_theta
from gp_ppl.priors.prior import Prior, own_support

NOISE = "noise"
FIRST_NOISE_SHARE = 0.3  # A GP of the noise is centred on this share of the spread of y.
_LINK_OF = {POSITIVE: "log", REAL: "identity", Support(0.0, 1.0): "logit", Support(1.0, 2.0): "shifted_logit"}
# Further than this from its centre, a GP no longer moves its parameter, whose formulas would lose all their digits.
_REACH = 20.0
_NOISE_REACH = 100.0  # The noise is in the units of y, so its centre could be anywhere.
_NORMAL_IQR = 1.349
_LEAST_INFORMATION = 1e-6


class _Varying(NamedTuple):
    """A hyperparameter that a GP sets. `centre`, `unit` and `reach` are on the scale of its link."""

    slot: int
    link: str
    centre: float
    unit: float
    reach: float

    def value(self, f: Floats) -> Floats:
        return LINKS[self.link].inverse(np.clip(f, self.centre - self.reach, self.centre + self.reach))

    def slope(self, f: Floats) -> Floats:
        """Return the derivative by f of the parameter's log, or behind the identity link of the parameter."""
        inside = np.abs(f - self.centre) < self.reach
        if self.link == "logit":
            return inside * logistic(-f)
        if self.link == "shifted_logit":
            return inside * logistic(-f) * logistic(f) / (1 + logistic(f))
        return inside * 1.0

    def in_pymc(self, pm: ModuleType, f: Tensor) -> Tensor:
        if self.link in ("logit", "shifted_logit"):
            return pm.math.sigmoid(f) + float(self.link == "shifted_logit")
        return pm.math.exp(f) if self.link == "log" else f


def registered(family: LikelihoodFamily) -> Hyperparameters:
    """Return the hyperparameters of a family, other than its noise."""
    hyperparameters = Hyperparameters()
    family.register(hyperparameters)
    return hyperparameters


def parameter_names(family: LikelihoodFamily) -> list[str]:
    """Return the names of the parameters that have a GP, or could have one."""
    single = [] if family.takes_labels else [p.name for p in registered(family).all if len(p.slots) == 1]
    return [*family.parameter_links, *single, *[NOISE] * family.takes_noise]


def _varying(parameter: Hyperparameter) -> _Varying:
    """Choose the link from the values that the parameter's prior allows, and centre the GP on that prior."""
    (prior,) = parameter.settings
    if not isinstance(prior, Prior):
        raise InputError(f"{parameter.name} is fixed at {prior}, so it cannot vary. Give it a gp.Prior, or no terms.")
    support = own_support(prior).within(parameter.support)
    if support not in _LINK_OF:
        raise InputError(
            f"The prior of {parameter.name} confines it to {support}, for which there is no link. Give it a prior on "
            "all numbers, on the positive ones, or on (0, 1)."
        )
    link = _LINK_OF[support]
    lower, centre, upper = LINKS[link].forward(np.array(quartiles(prior, parameter.support))).tolist()
    if link == "identity":
        return _Varying(parameter.slots.start, link, centre, (upper - lower) / _NORMAL_IQR, math.inf)
    return _Varying(parameter.slots.start, link, centre, 1.0, _REACH)


class Distributional(Wrapper):
    """The GPs of the parameters follow those of the inner family, and the other hyperparameters keep their order."""

    def __init__(self, inner: LikelihoodFamily, kernels: Mapping[str, Kernel]) -> None:
        super().__init__(inner)
        known = parameter_names(inner)
        for name in (name for name in kernels if name not in known):
            raise unknown_name(f"parameter of the {inner.keyword} likelihood", name, known)
        own = registered(inner)
        by_name = {parameter.name: parameter for parameter in own.all}
        self._kernels = {name: kernels[name] for name in known if name in kernels}
        self._inner_gps = len(inner.latent_names)
        self._varying: dict[str, _Varying] = {}
        for name, kernel in self._kernels.items():
            if name in inner.parameter_links:  # The inner family has this GP already.
                place = list(inner.parameter_links).index(name)
                self.further_kernels = (*self.further_kernels[:place], kernel, *self.further_kernels[place + 1 :])
                continue
            noise = _Varying(own.size, "log", 0.0, 1.0, _NOISE_REACH)
            self._varying[name] = _varying(by_name[name]) if name in by_name else noise
            self.add_gp(name, self._varying[name].link, kernel)
        self._typical = typical_theta(own)
        self._slots = own.size + inner.takes_noise
        taken = {varying.slot for varying in self._varying.values()}
        self._kept = [slot for slot in range(self._slots) if slot not in taken]
        self.real = tuple(place for place, slot in enumerate(self._kept) if slot in inner.real)
        vars(self)["takes_noise"] = inner.takes_noise and own.size not in taken

    @property
    def added_kernels(self) -> Mapping[str, Kernel]:
        return self._kernels

    def with_gps(self, kernels: Mapping[str, Kernel | str]) -> LikelihoodFamily:
        return self.inner.with_gps({**self._kernels, **kernels})

    def __repr__(self) -> str:
        varying = (f"{name} ~ {kernel!r}".removesuffix(" ~ ") for name, kernel in self._kernels.items())
        return f"{self.inner!r} with varying {', '.join(varying)}"

    def bound(self, data: Dataset, kernel: Kernel) -> LikelihoodFamily:
        return Distributional(self.inner.bound(data, kernel), self._kernels)

    def register(self, hyperparameters: Hyperparameters) -> None:
        for parameter in registered(self.inner).all:
            if parameter.name not in self._varying:
                start = hyperparameters.size
                hyperparameters.all.append(replace(parameter, slots=range(start, start + len(parameter.slots))))

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        working = self.inner.working(y, per_row)
        log_noise = math.log(FIRST_NOISE_SHARE * (float(np.std(working[0])) or 1.0))
        centres = [v.centre if v.slot < len(self._typical) else log_noise for v in self._varying.values()]
        return [*working, *(np.full(np.shape(working[0]), centre) for centre in centres)]

    def sharpest_at(self, y: Floats, parameters: Rows, per_row: Floats) -> Floats:
        centres = [np.array(varying.centre) for varying in self._varying.values()]
        return self.inner.sharpest_at(y, self._merged(parameters, self._values(centres)), per_row)

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        if latent < self._inner_gps:
            return self.inner.scale(latent, residual)
        unit = list(self._varying.values())[latent - self._inner_gps].unit
        return OutputScale(unit, unit)

    def _values(self, f: Rows) -> list[Floats]:
        return [varying.value(values) for varying, values in zip(self._varying.values(), f, strict=True)]

    def _merged(self, parameters: Rows, varying: Sequence[Floats]) -> list[Floats]:
        """Return all the hyperparameters of the inner family, in its order."""
        by_slot = {slot: parameters[place] for place, slot in enumerate(self._kept)}
        by_slot |= {each.slot: values for each, values in zip(self._varying.values(), varying, strict=True)}
        return [by_slot[slot] for slot in range(self._slots)]

    def _arguments(self, f: Rows, parameters: Rows) -> tuple[Rows, Rows]:
        """Return f and the parameters as the inner family takes them."""
        f = np.broadcast_arrays(*f)
        return f[: self._inner_gps], self._merged(parameters, self._values(f[self._inner_gps :]))

    def _chained(self, scores: Scores, f: Rows) -> Scores:
        """Turn the inner family's scores into those of this one."""
        pairs = zip(self._varying.values(), f[self._inner_gps :], strict=True)
        by_gps = [scores.by_parameters[varying.slot] * varying.slope(values) for varying, values in pairs]
        return Scores([*scores.by_f, *by_gps], [scores.by_parameters[slot] for slot in self._kept])

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.log_density(y, *self._arguments(f, parameters), per_row)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return self._chained(self.inner.scores(y, *self._arguments(f, parameters), per_row), f)

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.log_tail(y, side, *self._arguments(f, parameters), per_row)

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        return self._chained(self.inner.tail_scores(y, side, *self._arguments(f, parameters), per_row), f)

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        arguments = (y, *self._arguments(f, parameters), per_row)
        by_slot = self.inner.parameter_information(*arguments)
        of_gps = [
            by_slot[varying.slot] * varying.slope(values) ** 2 + _LEAST_INFORMATION / varying.unit**2
            for varying, values in zip(self._varying.values(), f[self._inner_gps :], strict=True)
        ]
        return [np.array(each) for each in np.broadcast_arrays(*self.inner.information(*arguments), *of_gps)]

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.cdf(y, *self._arguments(f, parameters), per_row)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return self.inner.quantile(level, *self._arguments(f, parameters), per_row)

    def random(self, f: Rows, parameters: Rows, per_row: Floats, rng: np.random.Generator) -> Floats:
        return self.inner.random(*self._arguments(f, parameters), per_row, rng)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        return self.inner.moments(*self._arguments(f, parameters), per_row)

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        return self.inner.probability_range(y, *self._arguments(f, parameters), per_row)

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        pairs = zip(self._varying.values(), f[self._inner_gps :], strict=True)
        merged = self._merged(parameters, [varying.in_pymc(pm, values) for varying, values in pairs])
        return self.inner.in_pymc(pm, f[: self._inner_gps], merged, per_row, y)
