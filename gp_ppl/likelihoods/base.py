"""Distributions of y given latent GPs.

`f` has one leading row for each latent GP, and `parameters` holds the likelihood's own hyperparameters. `per_row` is
what it needs to know of each row, such as an exposure. If its `row_data` has several names, each is a field, as in
`per_row["exposure"]`. Everything broadcasts.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import special, stats

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting

Rows: TypeAlias = Floats | Sequence[Floats]  # one array for each GP, or for each hyperparameter
Tensor: TypeAlias = Any  # a PyTensor expression
FAMILIES: dict[str, type["LikelihoodFamily"]] = {}  # by keyword
_STEP = 1e-5  # of a central difference
_ROUNDED = -37.0  # A probability whose log is lower cannot be told from zero beside 1.
_STEEPEST = 8.0  # A steeper score says that its parameter is far off, and no longer how well it is known.


class Link(NamedTuple):
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


def _shifted_logit(value: Floats) -> Floats:
    return special.logit(value - 1)


def _shifted_logistic(f: Floats) -> Floats:
    return 1 + special.expit(f)


LINKS = {
    "identity": Link(np.positive, np.positive),
    "log": Link(np.log, np.exp),
    "logit": Link(special.logit, special.expit),
    "shifted_logit": Link(_shifted_logit, _shifted_logistic),  # for a number between 1 and 2
}


class Support(NamedTuple):
    """Where a likelihood gives probabilities. Everywhere else it gives densities."""

    discrete: bool = False  # at all whole numbers
    atoms: tuple[float, ...] = ()  # at these values

    @property
    def has_probabilities(self) -> bool:
        return self.discrete or bool(self.atoms)

    def is_probability(self, y: Floats) -> Mask:
        """Return whether the score of each y is a probability."""
        return self.discrete | np.isin(y, self.atoms)


class Scores(NamedTuple):
    """Derivatives of the log density."""

    by_f: list[Floats]  # by each latent GP
    by_parameters: list[Floats]  # by the log of each positive hyperparameter, and by each other one itself


class LikelihoodFamily(ABC):
    """A family states `log_density`, `in_pymc`, and either `in_scipy` or `cdf`, `moments` and `quantile`.

    The rest has defaults. Defining a subclass with a `keyword` registers it, for `likelihood=` and for saved files.
    """

    keyword: ClassVar[str]
    discrete: bool = False
    atoms: tuple[float, ...] = ()  # values of a continuous y at which `log_density` is a log probability
    log_concave: ClassVar[bool] = True  # in f, so that expectation propagation is sure to work
    separable: ClassVar[bool] = False  # whether it is a product of a Bernoulli likelihood for each GP
    # Whether the GP can follow an observation or ignore it. EP then serves only while the GP is nearly normal.
    multimodal: ClassVar[bool] = False
    moment_nodes: ClassVar[int] = 24  # over f, for the mean and sd of a new observation
    expectation_nodes: ClassVar[int | None] = None  # over f, for the mean log density, if few are exact
    takes_noise: ClassVar[bool] = False  # as its last hyperparameter
    takes_labels: ClassVar[bool] = False  # whether y may name classes, which it then sees as 0, 1, ...
    takes_function: ClassVar[bool] = False  # whether its first argument is the user's code, kept as `function`
    function: Callable[..., Tensor]
    extra: ClassVar[str] = ""  # the name of its row data, if there is only one
    default_per_row: ClassVar[float] = 1.0
    link: ClassVar[str] = "identity"
    # Whether y is normal around the first GP with the second as its log sd.
    noise_is_latent: ClassVar[bool] = False
    further_kernels: tuple[Kernel, ...] = ()  # of further latent GPs
    latent_names: tuple[str, ...] = ("f",)
    prefixes: tuple[str, ...] = ("", "noise_")  # of the names of each GP's hyperparameters
    parameter_links: Mapping[str, str] = MappingProxyType({})  # of the parameters that further GPs set
    real: tuple[int, ...] = ()  # the places of hyperparameters that are not positive

    def __init_subclass__(cls) -> None:
        if "keyword" in vars(cls):
            FAMILIES[cls.keyword] = cls

    def add_gp(self, parameter: str, link: str, kernel: Kernel | str) -> None:
        """Let a further GP set a parameter, through the inverse of a link. It becomes the next row of `f`."""
        self.prefixes = (*self.prefixes[: len(self.latent_names)], f"{parameter}_")
        self.latent_names = (*self.latent_names, parameter if link == "identity" else f"{link}_{parameter}")
        self.further_kernels = (*self.further_kernels, as_kernel(kernel))
        self.parameter_links = {**self.parameter_links, parameter: link}

    def with_gps(self, kernels: Mapping[str, Kernel | str]) -> "LikelihoodFamily":
        """Return this family with a GP for each named parameter, in the place of any that it has already.

        The link is the log for a positive parameter, the logit for a probability, and otherwise the identity.
        """
        from gp_ppl.likelihoods.distributional import Distributional  # It is a subclass.

        return Distributional(self, {name: as_kernel(kernel) for name, kernel in kernels.items()}) if kernels else self

    @property
    def plain(self) -> "LikelihoodFamily":
        """The family as it is without `with_gps`, and without weights, offsets or other changes to its rows."""
        return self

    @property
    def added_kernels(self) -> Mapping[str, Kernel]:
        """What `with_gps` needs to make it from `plain`."""
        return {}

    @property
    def support(self) -> Support:
        return Support(self.discrete, self.atoms)

    @property
    def row_data(self) -> Mapping[str, float]:
        """The default of each number that it takes for a row, by name."""
        return {self.extra: self.default_per_row} if self.extra else {}

    @property
    def optional_row_data(self) -> Collection[str]:
        """The names of row data that a new observation may lack, though the fitted ones had them."""
        return ()

    def field(self, per_row: Floats, name: str) -> Floats:
        """Return one of the row data from `per_row`."""
        return per_row[name] if len(self.row_data) > 1 else per_row

    def weights(self, per_row: Floats) -> Floats:
        """Return the factor of each row's log likelihood, which `log_density` includes."""
        return np.ones(len(per_row))

    def offsets(self, per_row: Floats) -> Floats:
        """Return what `offset=` adds to the first GP in each row."""
        return np.zeros(len(per_row))

    def packed(self, given: Mapping[str, Floats], rows: int) -> Floats:
        """Return `per_row` for so many rows, from whichever of its row data were given."""
        columns = {name: given.get(name, np.full(rows, default, float)) for name, default in self.row_data.items()}
        if len(columns) > 1:
            return np.asarray(np.rec.fromarrays(list(columns.values()), dtype=[(name, float) for name in columns]))
        return next(iter(columns.values()), np.full(rows, self.default_per_row))

    def settings(self) -> dict[str, Setting | Kernel]:
        """The keyword arguments that build it again."""
        return {}

    def __repr__(self) -> str:
        given = {name: value for name, value in self.settings().items() if value is not None}
        listed = [f"{name}={value}" if len(self.settings()) > 1 else str(value) for name, value in given.items()]
        return f"{self.keyword}({', '.join(listed)})" if given else self.keyword

    def bound(self, data: Dataset, kernel: Kernel) -> "LikelihoodFamily":
        """The family to use for these data, if that depends on them. It must not change this object."""
        return self

    def check(self, data: Dataset) -> None:  # noqa: B027
        """Raise an error if y cannot come from this distribution."""

    def check_training(self, data: Dataset) -> None:  # noqa: B027
        """The same for what only data to be fitted must satisfy, such as having two classes."""

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:  # noqa: B027
        """The same for the per-row argument."""

    def register(self, hyperparameters: Hyperparameters) -> None:  # noqa: B027
        """Add hyperparameters other than the noise."""

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        """A rough value of each latent GP at each row: near the likelihood's peak, or near its edge if it has none."""
        return [y]

    def sharpest_at(self, y: Floats, parameters: Rows, per_row: Floats) -> Floats:
        """Return where the first GP puts the likelihood's peak or step, for these hyperparameters."""
        return self.working(y, per_row)[0]

    def part(self, latent: int, y: Floats) -> Floats:
        """Where it is `separable`: the 0 or 1 that each row says to one GP, or NaN where it says nothing."""
        raise NotImplementedError

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        """What sets the default priors of one GP, from its working values less its mean."""
        # A further parameter has no working values that vary, so its GP takes the unit of its link.
        return OutputScale(1.0, 1.0) if latent and self.parameter_links else OutputScale.of(residual)

    def remedy(self, too_narrow: bool) -> str:
        """Say what to try when the intervals of new observations are `too_narrow`, or else of the wrong shape.

        A check says this only if no other likelihood and no further formula would do better.
        """
        if self.link == "identity":
            return "Try another kernel or a transform, and free the noise if it is fixed."
        return "Try another likelihood, or another kernel."

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        """y on the scale of the inverse link, for plots."""
        return y

    @abstractmethod
    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats: ...

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        """By central differences, unless a family knows better."""
        return self._differences(lambda f, parameters: self.log_density(y, f, parameters, per_row), f, parameters)

    def _differences(self, function: Callable[[Rows, Rows], Floats], f: Rows, parameters: Rows) -> Scores:
        def slope(values: Rows, i: int, step: Floats | float, density: Callable[[Rows], Floats]) -> Floats:
            up, down = ([v + sign * step if j == i else v for j, v in enumerate(values)] for sign in (1, -1))
            return (density(up) - density(down)) / (2 * _STEP)

        steps = [_STEP * (1.0 if i in self.real else value) for i, value in enumerate(parameters)]
        return Scores(
            [slope(f, g, _STEP, lambda f: function(f, parameters)) for g in range(len(f))],
            [slope(parameters, i, h, lambda p: function(f, p)) for i, h in enumerate(steps)],
        )

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the log probability of a value up to y where `side` is −1, and above y where it is 1."""
        tail = self.tail(y, side, f, parameters, per_row)
        if np.all(tail > 0):
            return np.log(tail)
        # Where a tail rounds to zero, the density falls at the same rate, and shows the way back.
        with np.errstate(all="ignore"):
            return np.where(tail > 0, np.log(tail), np.fmin(self.log_density(y, f, parameters, per_row), _ROUNDED))

    def tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        """Return the same without the log: from `cdf`, unless a family can keep more digits of the upper tail."""
        below = self.cdf(y, f, parameters, per_row)
        return np.where(side < 0, below, 1 - below)

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        """Return the derivatives of `log_tail`: by central differences, unless a family knows better."""
        return self._differences(lambda f, parameters: self.log_tail(y, side, f, parameters, per_row), f, parameters)

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        """Return the like of `information` for each hyperparameter, in the units of its score.

        By default it is the squared score, whose average is Fisher's information.
        """
        steepness = map(np.abs, self.scores(y, f, parameters, per_row).by_parameters)
        return [score * np.minimum(score, _STEEPEST) for score in steepness]

    @abstractmethod
    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        """For each latent GP, a positive number like minus the second derivative, such as Fisher's information."""

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        """The name and arguments of the same distribution in `scipy.stats`."""
        raise NotImplementedError

    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        name, arguments = self.in_scipy(f, parameters, per_row)
        return getattr(stats, name).cdf(y, *arguments)

    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        name, arguments = self.in_scipy(f, parameters, per_row)
        return getattr(stats, name).ppf(level, *arguments)

    def random(self, f: Rows, parameters: Rows, per_row: Floats, rng: np.random.Generator) -> Floats:
        """Draw one y for each value of the GPs: by `quantile`, unless a family knows a quicker way."""
        return self.quantile(rng.uniform(np.finfo(float).tiny, 1.0, np.shape(f[0])), f, parameters, per_row)

    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        name, arguments = self.in_scipy(f, parameters, per_row)
        return getattr(stats, name).stats(*np.broadcast_arrays(*arguments), moments="mv")

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        """The probabilities below and up to an observation, which differ at a point mass or a censored value."""
        upper = self.cdf(y, f, parameters, per_row)
        if self.atoms:
            mass = np.where(np.isin(y, self.atoms), np.exp(self.log_density(y, f, parameters, per_row)), 0.0)
            return np.maximum(upper - mass, 0.0), upper
        return self.cdf(y - 1, f, parameters, per_row) if self.discrete else upper, upper

    @abstractmethod
    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        """What makes the same observed variable in PyMC when called with a name, these arguments and `observed`."""


@functools.cache
def normal_quadrature(latents: int, count: int | None = None) -> tuple[Floats, Floats]:
    """Gauss-Hermite (latents, count) nodes and their weights, for independent standard normals."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count or (32 if latents == 1 else 9))
    grid = np.indices((len(nodes),) * latents).reshape(latents, -1)
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=0)
