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
from gp_ppl.kernels.gram import gram
from gp_ppl.kernels.table import noise_variance
from gp_ppl.solvers.observations import Observations

LOG_2PI = math.log(2 * math.pi)
# Floats that one chunk of a larger computation may hold.
CHUNK_VALUES = 2**20
# Cost estimates are in microseconds on a typical core; only their ratios decide anything.
FLOPS_PER_MICROSECOND = 30_000


class Moments(NamedTuple):
    mean: Floats
    variance: Floats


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

    arrays: tuple[Any, ...]
    forward: Any  # (θ, w, centring) → f, and the log prior sd of each w
    backward: Any  # (θ, w, centring, derivative by f, by log sd) → derivatives by log θ and by w


class Solver(ABC):
    """A GP with normal noise, as a function of θ: all hyperparameters, the noise sd last.

    `body(arrays, θ, y, with_gradient)` is compiled. It returns the log likelihood (−∞ where it cannot
    be computed) and its derivatives by log θ and by y.
    """

    keyword: ClassVar[str]  # names the solver in saved files
    body: ClassVar[Any]
    arrays: tuple[Any, ...]
    depends_on_region = False  # whether its settings only suit θ near those they were chosen for
    is_bound = False  # whether the log likelihood is only a lower bound

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        self.covariance = covariance
        self.observations = observations

    def value(self, theta: Floats) -> float:
        return float(type(self).body(self.arrays, theta, self.observations.y, False)[0])

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient, _ = type(self).body(self.arrays, theta, self.observations.y, True)
        return value, gradient

    def read_y(self) -> Floats:
        """As much of y as `body` reads, and differentiates by."""
        return self.observations.y

    def for_any_y(self) -> "Solver":
        """A solver whose `body` reads its y. Those that have reduced y to statistics override this."""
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
        raise InputError('Only method="exact", "hsgp" and "svgp" take a likelihood other than "normal".')

    def feature_weights(self, theta: Floats, term: int) -> Moments:
        """The posterior of the weights of a term that is one dot product, or a constant."""
        rows = [row for factor in self.covariance.terms[term].factors for row in factor.rows]
        # The term's value at a point whose features are a unit vector is that feature's weight.
        design = np.zeros((len(self.observations.design), max(len(rows), 1)))
        design[rows, np.arange(len(rows))] = 1.0
        return self.marginals(theta, design, [term])

    def noise_variance(self, theta: Floats) -> float:
        return float(noise_variance(self.covariance.table, theta))

    def row_variance(self, theta: Floats) -> Floats:
        return self.noise_variance(theta) + self.observations.known_variance

    @abstractmethod
    def on(self, observations: Observations) -> "Solver":
        """The same method and settings for other data."""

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
        raise InputError(
            f"Joint draws at {design.shape[1]:,} points need their full covariance, and the limit is "
            f"{limits.JOINT_POINTS:,}. Draw at fewer points, or use predict for marginals."
        )
    return gram(covariance.table, theta, design, design)


def draw_normal(covariance: Floats, rng: np.random.Generator, count: int, less: Floats | float = 0.0) -> Floats:
    """(count, n) draws from N(0, covariance − less).

    Pivoting stops where only rounding error is left, so singular matrices need no jitter.
    """
    factor, pivots, rank, _ = lapack.dpstrf(covariance - less, tol=1e-12 * np.diag(covariance).max(), lower=1)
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
