"""Optimisation by L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), and bisection of many intervals at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gp_ppl.arrays import Floats, Mask

Objective = Callable[[Floats], tuple[float, Floats]]  # It returns a value and its gradient.

_PENALTY = 1e3  # A point that cannot be evaluated counts as at least this much worse than the start.
_LIMIT_REACHED = 1  # This is SciPy's status when the steps or the evaluations run out.


class Optimum(NamedTuple):
    point: Floats
    value: float
    converged: bool


def minimise(
    loss: Objective,
    start: Floats,
    *,
    gradient_tolerance: float,
    relative_tolerance: float,
    steps: int = 15_000,
    evaluations: int = 15_000,
    memory: int = 10,
    bounds: Sequence[tuple[float, float]] | None = None,
) -> Optimum:
    """Descend until the gradient, or the relative gain of a step, is within its tolerance."""
    options = {
        "maxiter": steps,
        "maxfun": evaluations,
        "gtol": gradient_tolerance,
        "ftol": relative_tolerance,
        "maxcor": memory,
    }
    result = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Optimum(result.x, float(result.fun), result.status != _LIMIT_REACHED)


def maximise(objective: Objective, start: Floats, root: Floats, steps: int, tolerance: float) -> Optimum:
    """Climb a log density in the coordinates u of start + root @ u. `root` may also be a vector of scales."""
    stretch = root.__matmul__ if root.ndim == 2 else root.__mul__
    pull_back = root.T.__matmul__ if root.ndim == 2 else root.__mul__
    first_value = objective(start)[0]
    if not np.isfinite(first_value):
        return Optimum(start, -np.inf, converged=not len(start))
    if not len(start):
        return Optimum(start, first_value, converged=True)

    def loss(u: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + stretch(u))
        if np.isfinite(value) and np.isfinite(gradient).all():
            # Taking off the first value makes the stopping rule independent of the units of y.
            return first_value - value, -pull_back(gradient)
        # This bowl leads the line search back to the start.
        return _PENALTY + u @ u, 2 * u

    lowest = minimise(
        loss,
        np.zeros(len(start)),
        gradient_tolerance=tolerance,
        relative_tolerance=1e-6 * tolerance,
        steps=steps,
        evaluations=2 * steps,
        memory=20,
    )
    return Optimum(start + stretch(lowest.point), first_value - lowest.value, lowest.converged)


def bisect(is_past: Callable[[Floats], Mask], lower: Floats, upper: Floats, halvings: int) -> Floats:
    """Return for each interval the least value that `is_past`, to within so many `halvings` of its length."""
    for _ in range(halvings):
        middle = (lower + upper) / 2
        past = is_past(middle)
        lower = np.where(past, lower, middle)
        upper = np.where(past, middle, upper)
    return upper
