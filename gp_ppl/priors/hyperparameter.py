"""Named hyperparameters, and their places in the vector θ that solvers take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.durations import as_duration, is_duration
from gp_ppl.priors.forms import POSITIVE, Support
from gp_ppl.priors.prior import Prior, mass_within, per_input

Role = Literal["lengthscale", "smoothness", "period", "shape", "amplitude", "noise", "location"]
# None (the default prior), a number, a duration, a `Prior`, a PyTensor expression, or a list of these.
Setting: TypeAlias = Any


def is_symbolic(value: object) -> bool:
    """Whether this is a PyTensor expression, without importing PyTensor."""
    return hasattr(value, "owner") and hasattr(value, "broadcastable")


class _Labelled(list[Setting]):
    """Settings that came as a pandas Series, with its labels."""

    def __init__(self, items: Sequence[Setting], labels: Sequence[str]) -> None:
        super().__init__(items)
        self.labels = list(labels)


def _require_order(name: str, setting: Setting, labels: Sequence[str]) -> None:
    """Refuse a Series whose labels show that its values would land on the wrong elements."""
    if isinstance(setting, _Labelled) and setting.labels != list(labels) and set(setting.labels) == set(labels):
        raise InputError(
            f"{name} has its values in the order {', '.join(setting.labels)}. "
            f"Give them in the order {', '.join(labels)}."
        )


def checked_setting(name: str, value: Setting, zero_allowed: bool = False, support: Support = POSITIVE) -> Setting:
    """A hyperparameter as the user gave it: None, a number, a duration, a `Prior`, or a list of these."""
    for prior in per_input(value) if isinstance(value, Prior) else []:
        mass_within(prior, support)
    if value is None or isinstance(value, Prior) or is_symbolic(value):
        return value
    if is_duration(value):
        value = as_duration(value)
    elif isinstance(value, list | tuple) or np.ndim(value) == 1:
        items = [checked_setting(name, item, zero_allowed, support) for item in value]
        if not items or any(isinstance(item, list) for item in items):
            raise InputError(f"{name} is {value!r}. Give one value, or a flat list with one for each input.")
        if isinstance(value, _Labelled):
            return value
        is_labelled = isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
        return _Labelled(items, list(map(str, value.index))) if is_labelled else items
    elif isinstance(value, np.generic) or not isinstance(value, float):
        try:
            value = float(value)
        except (TypeError, ValueError):
            raise InputError(f"{name} is {value!r}. Give a number, a gp.Prior, or None.") from None
    if not (np.isfinite(value) and (support.lower < value <= support.upper or (zero_allowed and value == 0))):
        wanted = "a positive, finite number" if support == POSITIVE else f"a finite number in {support}"
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return value


@dataclass(frozen=True)
class Hyperparameter:
    name: str
    role: Role
    slots: range
    settings: tuple[Setting, ...]  # for each element a Prior, a number or a PyTensor expression
    labels: tuple[str, ...]  # of the elements; a scalar has none
    squared: bool  # the settings describe its square, a variance
    columns: tuple[int, ...]  # the input along which each element is measured, if any
    support: Support = POSITIVE
    hidden: bool = False  # it means nothing by itself, and users see what is `Derived` from it
    is_jacobian: bool = False  # its prior only makes that of what is derived flat, so a MAP estimate leaves it out

    @property
    def free(self) -> bool:
        return not all(isinstance(setting, float) for setting in self.settings)

    @property
    def dimension(self) -> str:
        return f"{self.name}_input"

    @property
    def square_name(self) -> str:
        return self.name.removesuffix("amplitude") + ("variance" if self.role == "amplitude" else "_variance")

    @property
    def element_names(self) -> list[str]:
        return [f"{self.name}[{label}]" for label in self.labels] or [self.name]

    def values(self, theta: Floats) -> Floats:
        """Its part of θ, along the last axis."""
        return theta[..., self.slots.start : self.slots.stop] if self.labels else theta[..., self.slots.start]


class Derived(NamedTuple):
    """A quantity that users see beside the hyperparameters, such as the correlations that follow from a factor."""

    name: str
    labels: tuple[str, ...]  # a scalar has none
    values: Callable[[Floats], Floats]  # from θ along the last axis, to its elements along the last axis


class Hyperparameters:
    """All hyperparameters of a model, free and fixed, in the order of θ."""

    def __init__(self) -> None:
        self.all: list[Hyperparameter] = []
        self.derived: list[Derived] = []

    @property
    def size(self) -> int:
        return self.all[-1].slots.stop if self.all else 0

    @property
    def free(self) -> list[Hyperparameter]:
        return [parameter for parameter in self.all if parameter.free]

    @property
    def names(self) -> set[str]:
        """By which `theta_from` takes values."""
        return {p.name for p in self.all} | {p.square_name for p in self.all if p.role in ("amplitude", "noise")}

    def only(self, slot: int) -> "Hyperparameters":
        """Return one element as a group by itself, without its name."""
        slot %= self.size
        parameter = next(parameter for parameter in self.all if slot in parameter.slots)
        setting = parameter.settings[slot - parameter.slots.start]
        group = Hyperparameters()
        group.all.append(replace(parameter, name="", slots=range(1), settings=(setting,), labels=(), columns=()))
        return group

    def add(
        self,
        name: str,
        role: Role,
        setting: Setting,
        default: Callable[[int], Prior],
        labels: Sequence[str] = (),
        *,
        squared: bool = False,
        columns: Sequence[int] = (),
        support: Support = POSITIVE,
        hidden: bool = False,
        is_jacobian: bool = False,
    ) -> range:
        """Register a hyperparameter with an element for each label; `default` gives an element's prior."""
        _require_order(name, setting, labels)
        count = max(len(labels), 1)
        if isinstance(setting, Prior):
            setting = per_input(setting, count)
        elif is_symbolic(setting) and setting.ndim:
            setting = [setting[i] for i in range(count)]
        elif not isinstance(setting, list):
            setting = [setting] * count
        if len(setting) != count:
            raise InputError(f"{name} has {len(setting)} values, but needs {count}: one for each input.")
        if any(parameter.name == name for parameter in self.all):
            raise InputError(f"Two hyperparameters would be called {name!r}. Give the kernels distinct names.")
        settings = tuple(default(i) if item is None else item for i, item in enumerate(setting))
        slots = range(self.size, self.size + count)
        shown = tuple(labels) if count > 1 else ()
        self.all.append(
            Hyperparameter(name, role, slots, settings, shown, squared, tuple(columns), support, hidden, is_jacobian)
        )
        return slots

    def slots_of(self, *roles: Role) -> Ints:
        return np.array([s for p in self.all if p.role in roles for s in p.slots], dtype=np.int64)

    def logged(self) -> Mask:
        """The slots of positive hyperparameters. Derivatives are by their logs, and by the others themselves."""
        return np.array([p.support.lower >= 0 for p in self.all for _ in p.slots], dtype=bool)

    def fixed_theta(self) -> Floats:
        """θ with its fixed values, and NaN where it is free."""
        return np.array(
            [
                (setting**0.5 if parameter.squared else setting) if isinstance(setting, float) else np.nan
                for parameter in self.all
                for setting in parameter.settings
            ]
        )

    def theta_from(self, values: Mapping[str, Setting]) -> Floats:
        """θ for named values. An amplitude or the noise may be given as a variance."""
        theta = self.fixed_theta()
        known = {parameter.name: (parameter, 1.0) for parameter in self.all}
        known |= {p.square_name: (p, 0.5) for p in self.all if p.role in ("amplitude", "noise")}
        for name, value in values.items():
            if name not in known:
                raise unknown_name("hyperparameter", name, [parameter.name for parameter in self.free])
            parameter, exponent = known[name]
            if not parameter.free:
                raise InputError(f"{name} is fixed in this model. Build the model with the value you want.")
            setting = checked_setting(name, value, parameter.role == "noise", parameter.support)
            _require_order(name, setting, parameter.labels)
            numbers = np.atleast_1d(setting)
            if numbers.dtype.kind != "f" or len(numbers) not in (1, len(parameter.slots)):
                raise InputError(f"{name} is {value!r}. Give {len(parameter.slots)} number(s).")
            theta[parameter.slots] = numbers**exponent
        missing = [parameter.name for parameter in self.all if np.isnan(theta[parameter.slots]).any()]
        if missing:
            raise InputError(f"No value for {', '.join(missing)}. Give one for every free hyperparameter.")
        return theta
