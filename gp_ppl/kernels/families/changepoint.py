"""A change of level, or of behaviour, at an unknown place (Lloyd, Duvenaud, Grosse, Tenenbaum and Ghahramani 2014)."""

import datetime
import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import Column
from gp_ppl.kernels.base import ColumnChoice, Kernel, Product, Products, Sum
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.dynamics import only_column
from gp_ppl.kernels.factors import Factor, Pairs, Pullback, Wording
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.priors.prior import Prior

_ANYWHERE = Support(-np.inf, np.inf)
# A switch much sharper than the spacing would make the likelihood a staircase, which NUTS cannot climb.
_WIDTH_IN_GAPS = 0.7
_WIDTH_IN_SPANS = 0.004


class Switch(Factor):
    """s(x) s(x′), where s is a logistic curve that rises (or with `sign` −1, falls) at the location."""

    smoothness = np.inf

    def __init__(self, position: int, column: Column, location: int, width: int, sign: float) -> None:
        super().__init__((position,), (position,), "after" if sign > 0 else "before")
        self.shapes = (location, width)
        self.real = (location,)
        self.column = column
        self.sign = sign

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        location, width = theta[list(self.shapes)]
        left, right = (self.sign * (side[0] - (location - self.column.offset)) / width for side in pairs.sides())
        values = expit(left) * expit(right)

        def pullback(weight: Floats, gradient: Floats) -> None:
            weighted = weight * values
            for side in (left, right):
                by_side = weighted * expit(-side)
                gradient[self.shapes[0]] -= self.sign * by_side.sum() / width
                gradient[self.shapes[1]] -= np.sum(by_side * side)

        return values, pullback

    def step_size(self, theta: Floats, slot: int) -> float:
        return float(theta[self.shapes[1]]) if slot in self.real else 1.0

    def scales(self, theta: Floats) -> Floats:
        return theta[[self.shapes[1]]]

    def phrase(self, theta: Floats, wording: Wording) -> str:
        location, width = theta[list(self.shapes)]
        if self.column.kind == "dates":
            date = self.column.decode(np.array([location - self.column.offset]))[0]
            place = f"{date:%Y-%m-%d}" if width > 0.5 else f"{date:%Y-%m-%d %H:%M}"
        else:
            place = f"{self.column.name} = {location:.{max(-math.floor(math.log10(2 * width)), 0)}f}"
        return f"{'only' if wording.follows else 'a change of level'} {self.family} {place}"


class Changepoint(Kernel):
    """A change at an unknown place along one input.

    By itself it is a step in the level. With `before` and `after` it passes from one kernel to another, as
    (1 − s)(1 − s′) before + s s′ after, where s = logistic((x − location)/width). In a product it switches the other
    factors on. Add several for several changes.

    Parameters
    ----------
    before, after : Kernel or str, optional
        What holds on each side, along the same input unless they name their own `columns`.
    location : float, date or Prior, optional
        By default anywhere within the data. A date is reported, and given a prior, in days since 1970;
        `Fit.describe` states it as a date.
    width : float, duration or Prior, optional
        Three quarters of the change happen within two widths of the location. By default it is near the spacing.
    amplitude : float, Prior or list, optional
        The sd of the step; or of each term of `before`, then of `after`.
    variance, columns, name, by
        As in `Kernel`.

    Examples
    --------
    >>> gp.Changepoint(before="se", after=gp.Matern12())
    changepoint(before=se, after=matern12)
    """

    keyword = "changepoint"

    def __init__(
        self,
        before: Kernel | str | None = None,
        after: Kernel | str | None = None,
        *,
        location: Setting = None,
        width: Setting = None,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self._sides = {
            side: _checked_side(side, k) for side, k in (("before", before), ("after", after)) if k is not None
        }
        self.settings |= {side: repr(kernel) for side, kernel in self._sides.items()}
        self.settings |= {"location": _checked_location(location), "width": checked_setting("width", width)}

    def expand(self, context: Context) -> Products:
        position = only_column(context, self.keyword)
        column = context.inputs.columns[position]
        x = context.design.training[position]

        def anywhere() -> Prior:
            first = float(x.min() + column.offset)
            return Prior("Uniform", lower=first, upper=first + context.scale(position).span)

        def sharp() -> Prior:
            scale = context.scale(position)
            return Prior(
                "LogNormal", mu=math.log(max(_WIDTH_IN_GAPS * scale.gap, _WIDTH_IN_SPANS * scale.span)), sigma=0.5
            )

        given = self.settings["location"]
        given = _days_since_1970(given, column) if isinstance(given, str) else given
        location = context.scalar("location", "location", given, anywhere, _ANYWHERE)
        width = context.scalar("width", "shape", self.settings["width"], sharp)
        products: Products = {}
        for side, kernel in self._sides.items():
            switch = Switch(position, column, location, width, 1.0 if side == "after" else -1.0)
            terms = _expanded(kernel, replace(context, prefix=f"{context.prefix}{side}_"))
            products |= {f"{side}_{i + 1}" if len(terms) > 1 else side: (*t, switch) for i, t in enumerate(terms)}
        return products or {"": (Switch(position, column, location, width, 1.0),)}


def _expanded(kernel: Kernel, context: Context) -> list[tuple[Factor, ...]]:
    if not isinstance(kernel, Sum | Product):
        columns = context.columns if kernel.columns is None else list(map(context.inputs.position, kernel.columns))
        return list(kernel.expand(replace(context, columns=columns)).values())
    parts = [
        _expanded(part, replace(context, prefix=f"{context.prefix}{i + 1}_")) for i, part in enumerate(kernel.parts)
    ]
    if isinstance(kernel, Sum):
        return [term for part in parts for term in part]
    terms: list[tuple[Factor, ...]] = [()]
    for part in parts:
        terms = [(*term, *factors) for term in terms for factors in part]
    return terms


def _checked_side(side: str, given: Kernel | str) -> Kernel:
    from gp_ppl.kernels.text import as_kernel  # which imports every family, this one too

    kernel = as_kernel(given)
    for leaf in kernel.leaves():
        if leaf.amplitude is not None or leaf.variance is not None or leaf.by is not None:
            raise InputError(f"{side} is {kernel}. Give amplitude, variance and by to the changepoint itself.")
        if leaf.takes_function:
            raise InputError(f"{side} cannot hold a function of your own. Multiply {leaf.keyword} by a changepoint.")
    return kernel


def _checked_location(location: Setting) -> Setting:
    if not isinstance(location, str | datetime.date | np.datetime64):
        return checked_setting("location", location, support=_ANYWHERE)
    try:
        return pd.Timestamp(location).isoformat().removesuffix("T00:00:00")
    except ValueError:
        raise InputError(f'location is {location!r}. Give a number, a prior, or a date such as "2020-03-15".') from None


def _days_since_1970(date: str, column: Column) -> float:
    if column.kind != "dates":
        raise InputError(f"location is a date, but column {column.name!r} holds {column.kind}. Give a number.")
    return float(column.encode(pd.Series([pd.Timestamp(date)]))[0] + column.offset)
