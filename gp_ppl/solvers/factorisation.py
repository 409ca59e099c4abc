"""A solver at one θ, which answers any number of questions from the work that they share."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.solvers.observations import Observations

if TYPE_CHECKING:
    from gp_ppl.solvers.base import Solver


class Moments(NamedTuple):
    mean: Floats
    variance: Floats

    def mixed(self, weights: Floats) -> "Moments":
        """Return the moments of a mixture over the first axis."""
        mean = weights @ self.mean
        return Moments(mean, weights @ (self.variance + (self.mean - mean) ** 2))

    def squared_shifts(self, expected: "Moments") -> Floats:
        """Return the squared error of each mean plus that of each sd, both in the `expected` sds."""
        in_sds = np.sqrt(self.variance) - np.sqrt(expected.variance)
        return ((self.mean - expected.mean) ** 2 + in_sds**2) / expected.variance


class Evaluation(NamedTuple):
    """The log likelihood (−∞ where it cannot be computed), and its derivatives if they were asked for."""

    value: float
    by_theta: Floats  # by the log of each positive hyperparameter, and by each other one itself
    by_y: Floats


class Query(NamedTuple):
    """The sum of some terms of the covariance, at some points."""

    design: Floats  # (design rows, points)
    terms: Sequence[int]


class Factorisation:
    """This class asks its solver anew each time, so that any solver has one. Subclasses keep what they can reuse."""

    def __init__(self, solver: "Solver", theta: Floats) -> None:
        self.solver = solver
        self.theta = theta

    @cached_property
    def log_likelihood(self) -> float:
        """It is −∞ where the covariance cannot be factorised."""
        return self.solver.value(self.theta)

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        """Return the derivatives by θ and by every y, and those by each row's known variance unless unwanted."""
        evaluation = self.solver.for_any_y().evaluate(self.theta)
        if not (by_variance and np.isfinite(evaluation.value)):
            return evaluation, np.zeros(len(self.solver.observations))
        return evaluation, self._by_variance(evaluation)

    def _by_variance(self, evaluation: Evaluation) -> Floats:
        precision = 1 / self.leave_one_out(np.arange(len(self.solver.observations))).variance
        return 0.5 * (evaluation.by_y**2 - precision)

    def leave_one_out(self, rows: Ints) -> Moments:
        """Return the distribution of y in each of `rows`, given all other rows."""
        return self.solver.leave_one_out(self.theta, rows)

    def marginals(self, query: Query) -> Moments:
        """Return the posterior mean and variance at each point."""
        return self.solver.marginals(self.theta, *query)

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        """Return (count, points) `marginals`, with each of the (count, rows) `ys` in the place of y."""
        variance = self.solver.observations.known_variance
        return Moments(*np.swapaxes([self.observing(y, variance).marginals(query) for y in ys], 0, 1))

    def sample(self, query: Query, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, points) joint draws from the posterior."""
        return self.solver.draw(self.theta, *query, rng, count)

    def sample_at_rows(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, rows) joint draws of the whole GP at the training rows."""
        query = Query(self.solver.observations.design, range(len(self.solver.covariance.terms)))
        return self.sample(query, rng, count)

    def observing(self, y: Floats, known_variance: Floats) -> "Factorisation":
        """Return the same θ with other observations at the same points, as each sweep of EP needs."""
        return self._solver_observing(y, known_variance).factorise(self.theta)

    def _solver_observing(self, y: Floats, known_variance: Floats) -> "Solver":
        return self.solver.on(Observations(self.solver.observations.design, y, known_variance))
