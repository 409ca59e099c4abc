"""The keywords of `gp.Custom` and `gp.Likelihood`: hyperparameters that the user names."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.priors.forms import POSITIVE, REAL, Support
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, checked_setting, is_symbolic
from gp_ppl.priors.prior import Prior, own_support, per_input


def checked_keywords(
    owner: str,
    function: Callable[..., object],
    given: Mapping[str, Setting],
    leading: int = 0,
    also: Sequence[str] = (),
) -> dict[str, Setting]:
    """The function must take them, after `leading` positional arguments and beside the keywords in `also`."""
    if not callable(function) or hasattr(function, "diag") or is_symbolic(function):
        raise InputError(
            f"gp.{owner} takes a function that builds the PyMC object from its hyperparameters, "
            f"not a {type(function).__name__}. Wrap it in def or lambda."
        )
    try:
        inspect.signature(function).bind(*[None] * leading, **dict.fromkeys([*given, *also]))
    except TypeError as error:
        raise InputError(
            f"The function of gp.{owner} does not match its keywords: {error}. "
            f"Give a gp.Prior or a number for each of its arguments{' after f' * leading}."
        ) from None
    settings = {name: checked_setting(name, value, support=REAL) for name, value in given.items()}
    for name, setting in settings.items():
        if any(element is None for element in _elements(setting)):
            raise InputError(f"{name} has no default prior in gp.{owner}. Give a gp.Prior or a number.")
    return settings


def _elements(setting: Setting) -> list[Setting]:
    if is_symbolic(setting) and setting.ndim:
        return [setting[i] for i in range(setting.type.shape[0] or int(setting.shape[0].eval(mode="FAST_COMPILE")))]
    return per_input(setting) if isinstance(setting, Prior) else setting if isinstance(setting, list) else [setting]


def _is_vector(setting: Setting) -> bool:
    if isinstance(setting, Prior):
        return any(np.ndim(value) for value in setting.parameters.values())
    return bool(setting.ndim) if is_symbolic(setting) else isinstance(setting, list)


def _support(elements: Sequence[Setting]) -> Support:
    """Each prior keeps its own bounds. This only says whether derivatives are by the log."""
    positive = (own_support(e).lower >= 0 if isinstance(e, Prior) else isinstance(e, float) and e > 0 for e in elements)
    return POSITIVE if all(positive) else REAL


def register(
    hyperparameters: Hyperparameters, settings: Mapping[str, Setting], prefix: str = "", columns: Sequence[str] = ()
) -> dict[str, int | tuple[int, ...]]:
    """The slots of each keyword. A vector with an element for each of `columns` is labelled by them."""
    slots: dict[str, int | tuple[int, ...]] = {}
    for name, setting in settings.items():
        elements = _elements(setting)
        labels = columns if len(columns) == len(elements) else [str(i) for i in range(len(elements))]
        added = hyperparameters.add(
            prefix + name, "shape", elements, elements.__getitem__, labels, support=_support(elements)
        )
        slots[name] = tuple(added) if _is_vector(setting) else added[0]
    return slots


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0].rstrip('.')}"
