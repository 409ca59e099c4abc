"""The Hilbert-space approximation."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from gp_ppl import limits
from gp_ppl.errors import InputError, whole_number
from gp_ppl.kernels.factors import Expansion
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import Plan
from gp_ppl.planning.methods.basis_solvers import (
    FIRST_LEVEL,
    basis_obstacle,
)
from gp_ppl.planning.methods.expansion import BasisMethod
from gp_ppl.planning.methods.sizing import RULES, Fixed, Level
from gp_ppl.planning.validation_points import ValidationPoints
from gp_ppl.policy import PLANNING


class HSGP(BasisMethod):
    """The Hilbert-space approximation: the function as a sum of sines, for up to three inputs.

    What you give is kept, and checked. The rest is grown until the check passes.

    Parameters
    ----------
    m : int or list, optional
        The number of sines, for all inputs or for each column of X.
    c, L : float or list, optional
        The sines live on [−L, L] about the middle of the data, where L is `c` times half their range. Give one.
    harmonics : int, optional
        The length of the series for each periodic term.
    refine : bool
        If False, sizes come from the published rules and their check-and-refit loop alone.

    References
    ----------
    Solin and Särkkä (2020), Hilbert space methods for reduced-rank Gaussian process regression.
    Riutort-Mayol et al. (2023), Practical Hilbert space approximate Bayesian Gaussian processes for probabilistic
    programming.

    Examples
    --------
    >>> gp.HSGP(m=40, c=1.5)
    HSGP(m=40, c=1.5)
    """

    keyword = "hsgp"
    takes_latent = True
    sums_rows = True

    def __init__(
        self,
        m: Any = None,
        c: Any = None,
        L: Any = None,
        *,
        harmonics: int | None = None,
        refine: bool = True,
    ) -> None:
        if c is not None and L is not None:
            raise InputError("Give c or L, not both: L is c times half the range of the input.")
        self.m = _each(m, lambda value: whole_number("m", value, 1))
        self.c = _each(c, lambda value: _above("c", value, 1))
        self.L = _each(L, lambda value: _above("L", value, 0))
        self.harmonics = None if harmonics is None else whole_number("harmonics", harmonics, 1)
        self._refines = bool(refine)

    def settings(self) -> dict[str, Any]:
        given = {"m": self.m, "c": self.c, "L": self.L, "harmonics": self.harmonics}
        return {k: v for k, v in given.items() if v is not None} | ({} if self._refines else {"refine": False})

    def _first_level(self) -> Level:
        return FIRST_LEVEL if self._refines else RULES

    def _fixed(self, regression: Regression) -> Fixed:
        count = len(regression.inputs.columns)
        values = []
        for name, value in (("m", self.m), ("c", self.c), ("L", self.L)):
            if isinstance(value, list) and len(value) not in (1, count):
                raise InputError(f"{name} has {len(value)} values. Give one, or {count}: one for each column of X.")
            values.append(None if value is None else np.broadcast_to(value, count).tolist())
        return Fixed(values[0], values[1], values[2], self.harmonics)

    def obstacle(self, regression: Regression) -> str | None:
        fixed = self._fixed(regression)
        half_ranges = regression.covariance.design.half_ranges
        for term in regression.covariance.terms:
            rows = [row for factor in term.factors if factor.expansion == Expansion.SINES for row in factor.rows]
            for row in rows:
                name = regression.inputs.names[row]
                if fixed.L and fixed.L[row] <= half_ranges[row]:
                    return f"L is {fixed.L[row]:g}, but must exceed half the range of {name!r}, {half_ranges[row]:g}."
                if fixed.c and half_ranges[row] == 0:
                    return f"Column {name!r} is constant, so c gives no domain. Give L, or drop the column."
            if fixed.m and (size := math.prod(fixed.m[row] for row in rows)) > limits.BASIS_FUNCTIONS:
                return (
                    f"The basis would have {size:,} functions, and the limit is {limits.BASIS_FUNCTIONS:,}. "
                    'Lower m, leave it to gp.HSGP(), or use method="statespace" or "vfe".'
                )
        return basis_obstacle(regression, [])

    def accepts(self, regression: Regression, plan: Plan, validation_points: ValidationPoints, share: float) -> bool:
        if self._refines:
            return super().accepts(regression, plan, validation_points, share)
        # The rules' own check, at the estimate: ℓ ≥ a₂cS/m, with c large enough for ℓ.
        estimate = ValidationPoints.of(validation_points.quantile(0.5)[None], validation_points.mode)
        needed = self._sizer(regression, estimate).size(RULES, self._cap(regression)).axes
        return all(
            has["m"] / has.get("L", 1) >= (needs["m"] - 1) / needs.get("L", 1) and has.get("L", 0) >= needs.get("L", 0)
            for has, needs in zip(plan.state.sized.axes, needed, strict=True)
        )

    def refine(
        self,
        regression: Regression,
        plan: Plan,
        validation_points: ValidationPoints,
        budget: float,
        aim: float = PLANNING.aimed_share,
    ) -> Plan:
        refined = super().refine(regression, plan, validation_points, budget, aim)
        return refined if self._refines else replace(refined, exhausted=refined.state.sized.capped)

    def _advice(self, regression: Regression, plan: Plan, validation_points: ValidationPoints) -> str:
        if self.settings():
            free = HSGP().refine(regression, plan, validation_points, np.inf)
            sines = [axis for axis in free.state.sized.axes if axis["kind"] == "sine"]
            if free.excess <= 1 and sines:
                c = math.ceil(10 * max(axis["c"] for axis in sines)) / 10
                m = max(math.ceil(axis["m"] * c / axis["c"]) for axis in sines)
                return f"Use gp.HSGP(), which sizes the basis itself; here it needs about m={m}, c={c:g}."
            if free.excess <= 1:
                return "Use gp.HSGP(), which sizes the basis itself."
        return super()._advice(regression, plan, validation_points)


def _each(value: Any, check: Callable[[Any], Any]) -> Any:
    return None if value is None else [check(item) for item in value] if np.ndim(value) else check(value)


def _above(name: str, value: Any, least: float) -> float:
    if not isinstance(value, Real) or not least < float(value) < np.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above {least}.")
    return float(value)
