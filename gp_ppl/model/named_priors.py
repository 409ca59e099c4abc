"""Priors that the user gives by the names that the summary shows."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.priors.forms import REAL
from gp_ppl.priors.hyperparameter import Hyperparameter, Setting, checked_setting
from gp_ppl.priors.prior import Prior, per_input


def checked_priors(priors: Mapping[str, Setting] | None) -> dict[str, Setting]:
    """Return the argument `priors`, with each number as a float."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise InputError('priors takes a dict by name, such as {"age": gp.Prior("Normal", mu=0, sigma=1)}.')
    checked = {name: checked_setting(name, value, support=REAL) for name, value in priors.items()}
    for name, value in checked.items():
        if not (isinstance(value, float) or (isinstance(value, Prior) and len(per_input(value)) == 1)):
            raise InputError(f"The prior of {name} is {priors[name]!r}. Give one gp.Prior, or one number to fix it.")
    return {name: per_input(value)[0] if isinstance(value, Prior) else value for name, value in checked.items()}


def with_named_priors(parameter: Hyperparameter, priors: Mapping[str, Setting]) -> Hyperparameter:
    """Return the hyperparameter with the priors that name it, or one of its elements."""
    given = [priors.get(name, priors.get(parameter.name)) for name in parameter.element_names]
    if parameter.hidden or all(setting is None for setting in given):
        return parameter
    if parameter.squared:
        raise InputError(f"{parameter.name} has a prior in priors=, and its variance has one too. Drop one.")
    settings = [
        default if setting is None else checked_setting(parameter.name, setting, support=parameter.support)
        for default, setting in zip(parameter.settings, given, strict=True)
    ]
    return replace(parameter, settings=tuple(settings))


def require_known(priors: Mapping[str, Setting], names: Collection[str]) -> None:
    for name in priors:
        if name not in names:
            raise unknown_name("name in priors", name, names)
