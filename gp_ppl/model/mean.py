"""Mean functions: known ones, and those with parameters of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.priors.forms import REAL
from gp_ppl.priors.hyperparameter import Setting, checked_setting


class Mean:
    """A mean function with parameters of its own, such as a decay curve or an orbit, sampled with the kernel's.

    Parameters
    ----------
    function : callable
        `function(X, **values)` returns the mean at each row, by NumPy. X is an array (rows, columns) in your
        units, with dates as days since 1970.
    **parameters : Prior or float
        A prior or a fixed value for each. Each keyword names its posterior variable.

    Examples
    --------
    >>> def decay(X, start, rate):
    ...     return start * np.exp(-rate * X[:, 0])
    >>> gp.Mean(decay, start=gp.Prior("Normal", mu=10, sigma=5), rate=gp.Prior("LogNormal", mu=0, sigma=1))
    decay(start=Normal(mu=10.0, sigma=5.0), rate=LogNormal(mu=0.0, sigma=1.0))
    """

    def __init__(self, function: Callable[..., ArrayLike], /, **parameters: Setting) -> None:
        if not callable(function):
            raise InputError(f"Mean needs a function of X and of its parameters, not {function!r}.")
        self.function = function
        self.parameters = {name: checked_setting(name, value, support=REAL) for name, value in parameters.items()}
        if unusable := [name for name, value in self.parameters.items() if value is None or isinstance(value, list)]:
            name = unusable[0]
            raise InputError(f"The mean's parameter {name} is {parameters[name]!r}. Give one gp.Prior, or one number.")

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{getattr(self.function, '__name__', 'mean')}({listed})"


def mean_values(function: Callable[[Floats], ArrayLike], X: Floats, finite: bool = True) -> Floats:
    """Evaluate a user's function at (rows, columns) points, and check its result."""
    values = np.asarray(function(X), dtype=float)
    if values.size not in (1, len(X)) or (finite and not np.isfinite(values).all()):
        raise InputError(
            f"The mean function must return one finite number for each of the {len(X)} rows, "
            f"but returned shape {values.shape}{'' if np.isfinite(values).all() else ' with NaN or infinity'}."
        )
    return np.full(len(X), values.ravel())


@dataclass(frozen=True)
class KnownMean:
    """The part of the mean that is known. An estimated mean adds terms to the covariance."""

    inputs: Inputs
    known: float | Callable[[Floats], ArrayLike]

    def __call__(self, x: Floats) -> Floats:
        return (
            mean_values(self.known, self.inputs.as_given(x))
            if callable(self.known)
            else np.full(x.shape[1], self.known)
        )
