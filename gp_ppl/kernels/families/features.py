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
from gp_ppl.kernels.correlation import Correlated, CovarianceMatrix
from gp_ppl.kernels.factors import DotProduct, Pairs, Pullback, Wording
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.priors.prior import Prior


class Constant(Kernel):
    """amplitude²: an unknown offset.

    Parameters
    ----------
    amplitude : float, Prior or None
        The sd of the offset. None takes the default prior, and a number fixes it.
    variance : float, Prior or None
        The square of the amplitude, in its place.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives each level of these columns an offset of its own.
    """

    keyword = "constant"

    def __init__(
        self, amplitude: Setting = None, *, variance: Setting = None, name: str | None = None, by: ColumnChoice = None
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, name=name, by=by)

    def expand(self, context: Context) -> Products:
        return {"": ()}


class Linear(Kernel):
    """Σ amplitude² (x − center)(x′ − center): a slope for each input, with `amplitude` as its sd.

    Parameters
    ----------
    amplitude : float, Prior, list or None
        The sd of each slope. None takes the default prior, and a number fixes it.
    variance : float, Prior or None
        The square of the amplitude, in its place.
    center : float, optional
        Where the line crosses zero. By default, at the mean of the training inputs.
    columns : str, int or list, optional
        The columns of X that it uses, by name or position. By default, all numbers and dates.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives each level of these columns slopes of its own.
    correlated : bool
        With `by`: adds an intercept at `center` for each level, and learns how it and the slopes correlate. Their
        sds are then called `sd`, and `amplitude` lists the intercept's first.

    Examples
    --------
    >>> gp.Linear(columns="day", by="subject", center=0, correlated=True)
    linear(center=0, correlated=True, columns=day, by=subject)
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
        correlated: bool = False,
    ) -> None:
        if not isinstance(correlated, bool):
            raise InputError(f"correlated is {correlated!r}. Give True or False.")
        if correlated and (by is None or variance is not None):
            raise InputError("correlated needs the levels in by=, and takes sds as amplitude, not as variance.")
        if center is not None and not (isinstance(center, int | float | np.number) and np.isfinite(center)):
            raise InputError(f"center is {center!r}. Give a finite number, or None for the mean of the inputs.")
        super().__init__(
            amplitude=None if correlated else amplitude, variance=variance, columns=columns, name=name, by=by
        )
        self.settings |= {"center": None if center is None else float(center), "correlated": correlated}
        self._sds = checked_setting("amplitude", amplitude) if correlated else None

    def _arguments(self) -> dict[str, Setting]:
        return super()._arguments() | ({"amplitude": self._sds} if self.settings["correlated"] else {})

    def expand(self, context: Context) -> Products:
        slopes = {context.inputs.names[c]: slope_factor(context, c, self.settings["center"]) for c in context.columns}
        if not self.settings["correlated"]:
            return {name: (factor,) for name, factor in slopes.items()}
        rows = tuple(factor.rows[0] for factor in slopes.values())
        labels = ["intercept", *slopes]
        units = [1.0, *np.sqrt(np.mean(context.design.training[list(rows)] ** 2, axis=1))]

        def default(i: int) -> Prior:
            if not units[i]:
                raise InputError(f"Column {labels[i]!r} is constant, so the data say nothing about its slope. Drop it.")
            return context.output.amplitude(units[i])

        matrix = CovarianceMatrix(context, labels, self._sds, default)
        return {"": (CorrelatedLine(rows, tuple(context.columns), "linear", matrix),)}


class CorrelatedFeatures(Correlated):
    """φ(x) Σ φ(x′)ᵀ."""

    def features(self, rows: Floats) -> Floats:
        """Return φ, given this factor's rows of a design."""
        return rows

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        left = self.features(pairs.left)
        right = self.features(pairs.right)

        def pullback(weight: Floats, gradient: Floats) -> None:
            self.matrix.pullback(theta, (left * weight if pairs.paired else left @ weight) @ right.T, gradient)

        return Pairs(self.matrix.at(theta) @ left, right, pairs.paired).dot(), pullback

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{'times ' * wording.follows}a line in {wording.inputs(self.columns)} with its own intercept"


class CorrelatedLine(CorrelatedFeatures):
    """φ(x) = [1, x]."""

    def features(self, rows: Floats) -> Floats:
        return np.vstack([np.ones(rows.shape[1]), rows])


def slope_factor(context: Context, column: int, center: float | None = None) -> DotProduct:
    offset = context.inputs.columns[column].offset
    shift = context.design.training[column].mean() if center is None else center - offset
    return DotProduct(context.design.add(partial(_shifted, column, shift)), (column,), linear_in=column)


def _shifted(column: int, shift: float, x: Floats) -> Floats:
    return x[column : column + 1] - shift


class Features(Kernel):
    """amplitude² φ(x)·φ(x′): a weighted sum of features, with independent Normal(0, amplitude) weights.

    `Fit.weights()` gives the posterior of the weights.

    Parameters
    ----------
    function : callable
        Maps an array (rows, columns) in your units, with dates in days since 1970, to an array (rows, features).
    amplitude : float, Prior or None
        The sd of each weight. None takes the default prior, and a number fixes it.
    variance : float, Prior or None
        The square of the amplitude, in its place.
    columns : str, int or list, optional
        The columns of X that it uses, by name or position. By default, all numbers and dates.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives each level of these columns weights of its own.

    Examples
    --------
    >>> gp.Matern32() + gp.Features(lambda X: X >= 1899, name="dam")
    matern32 + features(name=dam)
    """

    keyword = "features"
    takes_function = True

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
        """All monomials up to `degree`, lowest first, of the inputs scaled to [−1, 1].

        Parameters
        ----------
        degree : int
            The highest total power.
        **options
            `amplitude`, `variance`, `columns`, `name` or `by`, as for `Features`.

        Returns
        -------
        Kernel
            In text, `polynomial(degree=...)`.
        """
        return Polynomial(degree, **options)

    @staticmethod
    def radial(count: int, width: Setting = None, **options: Setting) -> Kernel:
        """Gaussian bumps on an even grid of centres.

        Parameters
        ----------
        count : int
            Centres along each input.
        width : float, optional
            The sd of a bump. By default, the spacing of the centres.
        **options
            `amplitude`, `variance`, `columns`, `name` or `by`, as for `Features`.

        Returns
        -------
        Kernel
            In text, `radial(count=...)`.
        """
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
