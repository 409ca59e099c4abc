"""The one error and the one warning that users need to know."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from types import FrameType


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result that should not be trusted yet."""


def warn(message: str) -> None:
    """Raise a `FitWarning` that points at the caller's own line."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gp_ppl"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def unknown_name(what: str, given: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    names = [str(name) for name in known]
    by_folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(given).casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {listed or '(there are none)'}.")


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that says what `name` accepts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {int(value):,}, and the limit here is {most:,}. Give fewer.")
    return int(value)


def probability(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}. Give a number between 0 and 1, such as 0.95.")
    return float(value)
