"""The base class of all kernels, and their sums and products."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from gp_ppl.arrays import Floats, Values
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.columns import Column
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor
from gp_ppl.kernels.formula import Formula
from gp_ppl.priors.forms import POSITIVE, Support
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.priors.prior import Prior, own_support

ColumnChoice = str | int | Sequence[str | int] | None
# The products that a kernel sums, each under a label for its amplitude ("" if there is only one).
Products = dict[str, tuple[Factor, ...]]
WORD = r"[^\W\d][\w.]*"
FAMILIES: dict[str, type["Kernel"]] = {}  # by keyword


def _full_signature(family: type["Kernel"]) -> inspect.Signature:
    """Return the arguments of a family's constructor, with those that `**` gathers listed by name.

    Help and completion then show them, and no family has to repeat the ones that all share.
    """
    _, *parameters = inspect.signature(family.__init__).parameters.values()
    named = {each.name: each for each in parameters if each.kind is not each.VAR_KEYWORD}
    if family.takes_function:  # The user's function may take any names.
        return inspect.Signature(parameters)
    if len(named) < len(parameters):
        for name in [*family.hyperparameters, *COMMON_ARGUMENTS]:
            named.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None))
    return inspect.Signature(list(named.values()))


class Kernel:
    """A covariance function. Join kernels with `+` and `*`; `str(kernel)` is its text form.

    To add a family, subclass this, list its `hyperparameters` and write `covariance`. The class is then
    known to kernel text and to `gp.load` by its `keyword`, which defaults to its name in lower case.

    Parameters
    ----------
    amplitude : float, Prior or None
        The sd of the function. None takes the default prior, and a number fixes it.
    variance : float, Prior or None
        The square of the amplitude, in its place.
    columns : str, int or list, optional
        The columns of X that it uses, by name or position. By default, all numbers and dates.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives an independent function for each level of these columns, with shared hyperparameters.
    separate : bool, str or list, optional
        With `by`: the hyperparameters of which each level has its own, partly pooled. True takes them all.
    **settings
        A number or a `Prior` for each of the class's `hyperparameters`.

    Attributes
    ----------
    hyperparameters : dict
        The default of each: a `Prior`, a number, or "lengthscale" or "period" for one value an input,
        under the prior that built-in kernels use.
    smoothness : float
        How many derivatives its functions have. `predict(derivative=)` needs at least one.

    Examples
    --------
    >>> class Cauchy(gp.Kernel):
    ...     hyperparameters = {"lengthscale": "lengthscale"}
    ...
    ...     def covariance(self, x1, x2, lengthscale):
    ...         return 1 / (1 + np.sum(((x1 - x2) / lengthscale) ** 2, axis=-1))
    >>> Cauchy(lengthscale=2) + gp.Linear()
    cauchy(lengthscale=2) + linear
    """

    keyword: ClassVar[str] = ""
    hyperparameters: ClassVar[Mapping[str, str | float | Prior]] = {}
    smoothness: ClassVar[float] = 0.0
    # Whether its own hyperparameters set its size, so that it gets no amplitude.
    scales_itself: ClassVar[bool] = False
    # Whether its first argument is the user's own code. Text and files cannot hold that, and ask for it again.
    takes_function: ClassVar[bool] = False
    function: Callable[..., Values]
    reads_levels: ClassVar[bool] = False  # whether its `columns` hold levels

    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls, abstract: bool = False) -> None:
        cls.__signature__ = _full_signature(cls)
        if abstract:
            return
        cls.keyword = vars(cls).get("keyword") or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        known = FAMILIES.get(cls.keyword)
        if known is not None and known.__module__.startswith("gp_ppl.") and known.__module__ != cls.__module__:
            raise InputError(f"The keyword {cls.keyword!r} belongs to a built-in kernel. Give {cls.__name__} another.")
        FAMILIES[cls.keyword] = cls

    def __init__(
        self,
        *,
        amplitude: Setting = None,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
        separate: Setting = None,
        **settings: Setting,
    ) -> None:
        if amplitude is not None and variance is not None:
            raise InputError("A kernel takes amplitude or variance (its square), not both. Drop one.")
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"[^/\0]+", name)):
            raise InputError(f"A kernel's name must be text without a slash or a NUL, not {name!r}.")
        for unknown in settings.keys() - self.hyperparameters.keys():
            raise unknown_name(f"argument of {self.keyword}", unknown, [*self.hyperparameters, *COMMON_ARGUMENTS])
        self.amplitude = checked_setting("amplitude", amplitude)
        self.variance = checked_setting("variance", variance)
        self.columns = checked_columns("columns", columns)
        self.by = checked_columns("by", by)
        self.name = name
        self.separate = _checked_separate(separate, self.by)
        # All other arguments, from which its text form is written.
        self.settings = {
            key: checked_setting(key, settings.get(key), support=self.support_of(key)) for key in self.hyperparameters
        }

    def covariance(self, x1: Floats, x2: Floats, **values: Floats) -> Floats:
        """The covariance at amplitude 1, which a subclass writes with NumPy.

        Parameters
        ----------
        x1, x2 : ndarray
            Points in your units, with their columns along the last axis. The other axes broadcast.
        **values : float or ndarray
            Each of the `hyperparameters`, by name.

        Returns
        -------
        ndarray
            One value for each pair of points.
        """
        raise InputError(f"{type(self).__name__} is not a whole kernel. Subclass gp.Kernel and write `covariance`.")

    def spectral_density(self, omega: Floats, **values: Floats) -> Floats:
        """The Fourier transform of a stationary `covariance`. A subclass that writes it can use HSGP.

        Parameters
        ----------
        omega : ndarray
            Angular frequencies, of shape (count, columns).
        **values : float or ndarray
            Each of the `hyperparameters`, by name.

        Returns
        -------
        ndarray
            The integral of k(Δ) exp(−iω·Δ) over Δ, at each frequency.
        """
        raise NotImplementedError

    def support_of(self, name: str) -> Support:
        """The values that one of the `hyperparameters` may take: by default those that its default prior allows.

        Parameters
        ----------
        name : str
            The hyperparameter.

        Returns
        -------
        tuple of float
            Its lower and upper bound.
        """
        default = self.hyperparameters[name]
        if isinstance(default, Prior):
            return own_support(default)
        return POSITIVE if isinstance(default, str) or default > 0 else Support(-np.inf, np.inf)

    def expand(self, context: Context) -> Products:
        """Bind to data. Only a family with compiled or structured factors overrides this.

        Parameters
        ----------
        context : Context
            Its columns, and the register of hyperparameters.

        Returns
        -------
        dict
            The products of factors that it sums, by a label for each amplitude.
        """
        slots = {
            name: context.declared(name, self.settings[name], default, self.support_of(name))
            for name, default in self.hyperparameters.items()
        }
        stationary = type(self).spectral_density is not Kernel.spectral_density
        spectrum = self.spectral_density if stationary else None
        return {"": (Formula(context, self.keyword, slots, self.covariance, spectrum, self.smoothness),)}

    def completed(self, column: Column) -> Column:
        """Check the column of a family that `reads_levels`, and add any levels that the data lack.

        Parameters
        ----------
        column : Column
            With the levels that the data hold.

        Returns
        -------
        Column
            By default, the same.
        """
        return column

    def leaves(self) -> list["Kernel"]:
        """The named kernels that it is made of.

        Returns
        -------
        list of Kernel
            From left to right.
        """
        return [self]

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other)

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other)

    def __radd__(self, other: "Kernel | int") -> "Kernel":
        return self if other == 0 else Sum(other, self)  # so that sum(kernels) works

    def __rmul__(self, other: "Kernel") -> "Kernel":
        return Product(other, self)

    def _arguments(self) -> dict[str, Setting]:
        return self.settings | {key: getattr(self, key) for key in COMMON_ARGUMENTS}

    def __repr__(self) -> str:
        arguments = self._arguments()
        given = [f"{k}={_text(k, v)}" for k, v in arguments.items() if v is not None and v is not False]
        return f"{self.keyword}({', '.join(given)})" if given else self.keyword


COMMON_ARGUMENTS = ("amplitude", "variance", "columns", "by", "separate", "name")


class Combination(Kernel, abstract=True):
    def __init__(self, *parts: object) -> None:
        self.parts: list[Kernel] = []
        for part in parts:
            if not isinstance(part, Kernel):
                raise InputError(
                    f"A kernel cannot be joined with {part!r}. To scale it, set its amplitude or variance."
                )
            self.parts += part.parts if isinstance(part, type(self)) else [part]

    def leaves(self) -> list[Kernel]:
        return [leaf for part in self.parts for leaf in part.leaves()]


class Sum(Combination, abstract=True):
    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination, abstract=True):
    def __repr__(self) -> str:
        return " * ".join(f"({part})" if isinstance(part, Sum) else repr(part) for part in self.parts)


def checked_columns(argument: str, columns: ColumnChoice) -> list[str | int] | None:
    if columns is None:
        return None
    chosen = np.atleast_1d(np.asarray(columns, dtype=object)).tolist()
    if not chosen or not all(isinstance(column, str | int | np.integer) for column in chosen):
        raise InputError(f"{argument} is {columns!r}. Give names, or positions that count from 0.")
    return [str(column) if isinstance(column, str) else int(column) for column in chosen]


def _checked_separate(separate: Setting, by: list[str | int] | None) -> bool | list[str]:
    if separate is None or separate is False:
        return False
    if by is None or len(by) != 1:
        raise InputError("separate gives each level its own hyperparameters, and needs one column in by=.")
    names = [separate] if isinstance(separate, str) else separate
    if names is not True and not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise InputError(f'separate is {separate!r}. Give True, or names such as ["lengthscale", "amplitude"].')
    return True if names is True else list(names)


def level_columns(kernel: Kernel) -> list[str | int]:
    """The columns that it names as levels."""
    return [c for leaf in kernel.leaves() for c in [*(leaf.by or []), *(leaf.columns or []) * leaf.reads_levels]]


def _text(key: str, value: Setting) -> str:
    if isinstance(value, list):
        items = [_text(key, item) for item in value]
        return items[0] if key in ("columns", "by", "separate") and len(items) == 1 else f"[{', '.join(items)}]"
    if isinstance(value, str):
        plain = re.fullmatch(WORD, value) and value.lower() not in ("none", "true", "false")
        return value if plain else '"' + value.replace('"', '""') + '"'
    return repr(value).removesuffix(".0")
