"""The interface of every solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.table import noise_variance
from gp_ppl.native.jit import Compiled
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.factorisation import Evaluation as Evaluation
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.factorisation import Moments as Moments
from gp_ppl.solvers.observations import Observations

LOG_2PI = math.log(2 * math.pi)
# What rounding leaves of a conditional variance that is truly zero, as a share of the prior variance.
ROUNDING = 2e-15
# Floats that one chunk of a larger computation may hold.
CHUNK_VALUES = 2**20
# Cost estimates are in microseconds on a typical core; only their ratios decide anything.
FLOPS_PER_MICROSECOND = 30_000


class TooManyPoints(InputError):
    """A solver would need the full covariance of more points than it may hold."""


class SquareRoot(ABC):
    """F(θ), of shape (size, rows), with FᵀF the prior covariance: f = Fᵀv for standard normal v.

    The observations of the solver that made it give precisions Λ and targets y.
    """

    size: int

    @abstractmethod
    def products(self, theta: Floats) -> tuple[Floats, Floats, Any]:
        """FΛFᵀ, FΛy, and a `factor` for the other methods."""

    @abstractmethod
    def observe(self, y: Floats, precision: Floats) -> None:
        """Replace y and Λ."""

    @abstractmethod
    def quadratic(self, factor: Any, matrix: Floats) -> Floats:
        """The diagonal of Fᵀ M F."""

    @abstractmethod
    def times(self, factor: Any, vector: Floats, transposed: bool) -> Floats:
        """Fv, or Fᵀv."""

    @abstractmethod
    def pullback(
        self, theta: Floats, factor: Any, by_gram: Floats, by_projection: Floats, v: Floats, by_f: Floats
    ) -> Floats:
        """The derivative by log θ, from those by the two products and by f = Fᵀv."""

    @abstractmethod
    def symbolic(self) -> "Colouring":
        """The same root as a compiled function, for use inside PyTensor graphs."""


class Colouring(NamedTuple):
    """f = Fᵀv in compiled form. Each function takes `arrays` first."""

    arrays: tuple[object, ...]
    forward: Compiled  # (θ, w, centring) → f, and the log prior sd of each w
    backward: Compiled  # (θ, w, centring, derivative by f, by log sd) → derivatives by log θ and by w


SOLVERS: dict[str, type["Solver"]] = {}  # by keyword


class Solver(ABC):
    """A GP with normal noise, as a function of θ: all hyperparameters, the noise sd last.

    `log_likelihood(arrays, θ, y, with_gradient)` returns an `Evaluation`. If it is compiled, samplers and PyMC
    models call it without entering Python. Defining a subclass with a `keyword` registers it for saved files.
    """

    keyword: ClassVar[str]  # names the solver in saved files
    log_likelihood: ClassVar[Compiled]
    arrays: tuple[object, ...]
    depends_on_region = False  # whether its settings only suit θ near those they were chosen for
    draws_many_points = False  # whether joint draws within the data avoid the covariance of their points
    shares_factorisation = False  # whether many ys cost about as much as one, in `marginals_for_each`
    is_bound = False  # whether the log likelihood is only a lower bound

    def __init_subclass__(cls) -> None:
        if "keyword" in vars(cls):
            SOLVERS[cls.keyword] = cls

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        self.covariance = covariance
        self.observations = observations

    @property
    def is_compiled(self) -> bool:
        """Whether `log_likelihood` is compiled, and is the fastest way to its value."""
        compiled = hasattr(getattr(type(self), "log_likelihood", None), "py_func")
        return compiled and self.covariance.is_compiled and not self.observations.on_disk

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        return type(self).log_likelihood(self.arrays, theta, self.observations.y, with_gradient)

    def value(self, theta: Floats) -> float:
        return float(self.evaluate(theta, with_gradient=False).value)

    def values(self, thetas: Floats) -> Floats:
        """Return the log likelihood at each row of `thetas`."""
        return np.array(parallel_map(self.value, thetas))

    def marginals_at_once(self, thetas: Floats, query: Query) -> Moments | None:
        """Return (thetas, points) marginals, if the solver has a quicker way to them than one θ at a time."""
        return None

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return self.evaluate(theta)[:2]

    def compiled(self) -> "Solver":
        """The same solver with compiled code, for so many evaluations that compiling pays."""
        return self

    def at(self, theta: Floats) -> "Solver":
        """Return the solver whose own algebra serves θ. It is this one, unless the observations depend on θ."""
        return self

    def factorise(self, theta: Floats) -> Factorisation:
        """Return this solver at one θ. Everything that reads a fit goes through that."""
        return Factorisation(self, theta)

    @property
    def sweep_cost(self) -> float:
        """The estimated time of factorising other observations and leaving each row out."""
        return self.cost

    @property
    def prediction_cost(self) -> float:
        """What one more θ in a prediction counts as."""
        return self.cost

    def read_y(self) -> Floats:
        """As much of y as `log_likelihood` reads, and differentiates by."""
        return self.observations.y

    def for_any_y(self) -> "Solver":
        """A solver whose `log_likelihood` reads its y. Those that have reduced y to statistics override this."""
        return self

    def serving(self, thetas: Floats, design: Floats) -> list[tuple[Mask, "Solver"]]:
        """Which solver predicts which points; the last one can serve them all."""
        return [(np.ones(design.shape[1], dtype=bool), self)]

    def saved(self) -> dict[str, Floats]:
        """The arrays from which `restored` builds this solver again."""
        return {}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> "Solver":
        return cls(covariance, observations)

    def square_root(self, theta: Floats) -> "SquareRoot":
        """A square root of the covariance, for likelihoods under which the GP cannot be integrated out."""
        raise InputError('This method cannot sample the GP itself. Use method="exact" or "hsgp".')

    def noise_variance(self, theta: Floats) -> float:
        return float(noise_variance(self.covariance.table, theta))

    def row_variance(self, theta: Floats) -> Floats:
        return self.noise_variance(theta) + self.observations.known_variance

    @abstractmethod
    def on(self, observations: Observations) -> "Solver":
        """The same method and settings for other data. With the same design this should be quick."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The estimated time of one gradient."""

    @abstractmethod
    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        """The distribution of y in each of `rows`, given all other rows."""

    @abstractmethod
    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        """The posterior of the sum of `terms` at each point."""

    @abstractmethod
    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        """(count, points) joint draws of the sum of `terms` from its posterior."""

    @abstractmethod
    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """A draw of y at the training inputs from this solver's prior."""


class FactorisingSolver(Solver):
    """A solver whose posterior formulas all live in its `Factorisation`."""

    @abstractmethod
    def factorise(self, theta: Floats) -> Factorisation: ...

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        return self.factorise(theta).leave_one_out(rows)

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        return self.factorise(theta).marginals(Query(design, terms))

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        return self.factorise(theta).sample(Query(design, terms), rng, count)


def weights_query(covariance: Covariance, terms: Sequence[int]) -> Query:
    """Return a point for each feature of some dot products, at which their value is that feature's weight."""
    rows = [row for term in terms for factor in covariance.terms[term].factors for row in factor.rows]
    design = np.zeros((len(covariance.design.training), max(len(rows), 1)))
    design[rows, np.arange(len(rows))] = 1.0
    return Query(design, terms)


def leave_out(y: Floats, solved: Floats, precision: Floats) -> Moments:
    """Leave-one-out distributions from C⁻¹y and the diagonal of C⁻¹."""
    return Moments(y - solved / precision, 1 / precision)


def leave_out_low_rank(y: Floats, fitted: Moments, variance: Floats) -> Moments:
    """The same for C = low rank + diagonal, from the posterior of the low-rank part at those rows."""
    unexplained = np.maximum(1 - fitted.variance / variance, np.finfo(float).eps)
    return leave_out(y, (y - fitted.mean) / variance, unexplained / variance)


def sum_of_squares(matrix: Floats) -> Floats:
    """Down each column."""
    return np.einsum("ij,ij->j", matrix, matrix)


def prior_gram(covariance: Covariance, theta: Floats, design: Floats) -> Floats:
    """The prior covariance of points that are drawn jointly."""
    if design.shape[1] > limits.JOINT_POINTS:
        raise TooManyPoints(
            f"Joint draws at {design.shape[1]:,} points need their full covariance, and the limit is "
            f"{limits.JOINT_POINTS:,}. Draw at fewer points, or use predict for marginals."
        )
    return covariance.values(theta, Pairs(design, design))


def draw_normal(covariance: Floats, rng: np.random.Generator, count: int, less: Floats | float = 0.0) -> Floats:
    """(count, n) draws from N(0, covariance − less).

    Pivoting stops where only rounding error is left, so singular matrices need no jitter.
    """
    factor, pivots, rank, _ = lapack.dpstrf(covariance - less, tol=ROUNDING * np.diag(covariance).max(), lower=1)
    draws = np.empty((count, len(covariance)))
    draws[:, pivots - 1] = rng.standard_normal((count, len(covariance)))[:, :rank] @ np.tril(factor)[:, :rank].T
    return draws


def require_factorised(log_determinant: float) -> None:
    if not np.isfinite(log_determinant):
        raise InputError(
            "The covariance matrix cannot be factorised at these hyperparameters. "
            "Allow more noise, or bring the amplitudes closer to the spread of y."
        )


def require_storable(rows: int, columns: int, remedy: str) -> None:
    if rows * columns > limits.STORED_VALUES:
        raise InputError(
            f"Each gradient would hold {rows:,} rows by {columns:,} columns, over the limit of "
            f"{limits.STORED_VALUES:,} values. {remedy}"
        )
