"""Kernels that are dot products of finitely many features: Bayesian linear regression."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context, FeatureMap
from gp_ppl.kernels.factors import DotProduct
from gp_ppl.priors.hyperparameter import Setting, checked_setting


class Constant(Kernel):
    """amplitude²: an unknown level."""

    keyword = "constant"

    def __init__(
        self, amplitude: Setting = None, *, variance: Setting = None, name: str | None = None, by: ColumnChoice = None
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, name=name, by=by)

    def expand(self, context: Context) -> Products:
        return {"": ()}


class Linear(Kernel):
    """Σ amplitude² (x − center)(x′ − center): a slope for each input, with `amplitude` as its sd.

    `center` is where the line crosses zero: by default the mean of the training inputs.
    """

    keyword = "linear"

    def __init__(
        self,
        amplitude: Setting = None,
        *,
        variance: Setting = None,
        center: float | None = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        if center is not None and not (isinstance(center, int | float | np.number) and np.isfinite(center)):
            raise InputError(f"center is {center!r}. Give a finite number, or None for the mean of the inputs.")
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.settings["center"] = None if center is None else float(center)

    def expand(self, context: Context) -> Products:
        return {context.inputs.names[c]: (slope_factor(context, c, self.settings["center"]),) for c in context.columns}


def slope_factor(context: Context, column: int, center: float | None = None) -> DotProduct:
    offset = context.inputs.columns[column].offset
    shift = context.design.training[column].mean() if center is None else center - offset
    return DotProduct(context.design.add(partial(_shifted, column, shift)), (column,), linear_in=column)


def _shifted(column: int, shift: float, x: Floats) -> Floats:
    return x[column : column + 1] - shift


class Features(Kernel):
    """amplitude² φ(x)·φ(x′): a weighted sum of features, with independent Normal(0, amplitude) weights.

    `function` maps an array (rows, columns) in the user's units, dates in days since 1970, to an array
    (rows, features). `Fit.weights()` gives the posterior of the weights.
    """

    keyword, takes_function = "features", True

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        amplitude: Setting = None,
        *,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"Features needs a function from inputs to features, not {function!r}.")
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.function = function

    @staticmethod
    def polynomial(degree: int, **options: Setting) -> Kernel:
        """All monomials up to `degree`, lowest first, of the inputs scaled to [−1, 1]."""
        return Polynomial(degree, **options)

    @staticmethod
    def radial(count: int, width: Setting = None, **options: Setting) -> Kernel:
        """Gaussian bumps on an even grid of `count` centres per input; `width` defaults to their spacing."""
        return RadialBasis(count, width, **options)

    def expand(self, context: Context) -> Products:
        return _dot_product(context, partial(_user_features, self.function, context.inputs, context.columns), False)


def _dot_product(context: Context, features: FeatureMap, centred: bool = True) -> Products:
    return {"": (DotProduct(context.design.add(features, centred), tuple(context.columns)),)}


def _user_features(function: Callable[[Floats], ArrayLike], inputs: Inputs, columns: list[int], x: Floats) -> Floats:
    rows = x.shape[1]
    features = np.asarray(function(inputs.as_given(x)[:, columns]), dtype=float)
    if features.ndim not in (1, 2) or len(features) != rows:
        raise InputError(
            f"The feature function returned shape {features.shape} for {rows} rows. "
            "It must return an array of shape (rows, features)."
        )
    if not np.isfinite(features).all():
        raise InputError("The feature function returned NaN or infinity. It must be finite at every input.")
    return np.atleast_2d(features.T)


def _half_ranges(context: Context, features: int) -> Floats:
    if features > limits.BASIS_FUNCTIONS:
        raise InputError(f"{features:,} features exceed the limit of {limits.BASIS_FUNCTIONS:,}. Use fewer.")
    half_ranges = context.design.half_ranges[context.columns, None]
    return np.where(half_ranges > 0, half_ranges, 1.0)


class Polynomial(Kernel):
    keyword = "polynomial"

    def __init__(
        self,
        degree: int = 2,
        *,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.settings["degree"] = whole_number("degree", degree, 0)

    def expand(self, context: Context) -> Products:
        degree = self.settings["degree"]
        half_ranges = _half_ranges(context, comb(degree + len(context.columns), len(context.columns)))
        return _dot_product(context, partial(_monomials, degree, context.columns, half_ranges))


def _monomials(degree: int, columns: list[int], half_ranges: Floats, x: Floats) -> Floats:
    scaled = x[columns] / half_ranges
    choices = (combinations_with_replacement(range(len(columns)), power) for power in range(degree + 1))
    return np.array([scaled[list(choice)].prod(axis=0) for group in choices for choice in group])


class RadialBasis(Kernel):
    keyword = "radial"

    def __init__(
        self,
        count: int = 10,
        width: Setting = None,
        *,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        width = checked_setting("width", width)
        if not isinstance(width, float | None):
            raise InputError(f"width is {width!r}. Give one number: the features are fixed, not estimated.")
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.settings |= {"count": whole_number("count", count, 2), "width": width}

    def expand(self, context: Context) -> Products:
        count = self.settings["count"]
        half_ranges = _half_ranges(context, count ** len(context.columns))
        centres = np.array(list(product(np.linspace(-1, 1, count), repeat=len(context.columns)))) * half_ranges.T
        width = self.settings["width"] or 2 * half_ranges / (count - 1)
        return _dot_product(context, partial(_bumps, centres, width, context.columns))


def _bumps(centres: Floats, width: Setting, columns: list[int], x: Floats) -> Floats:
    return np.array([np.exp(-0.5 * np.sum(((x[columns] - c[:, None]) / width) ** 2, axis=0)) for c in centres])
