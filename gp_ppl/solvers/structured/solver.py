"""The GP with covariance C = B + W A Wᵀ, by Woodbury's identity: B is a `Core`, and the rest is `Shared`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import noise_pullback
from gp_ppl.solvers import base
from gp_ppl.solvers.base import LOG_2PI, Evaluation, Moments, Solver
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.factorisation import Factorisation
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.structured.blocks import Blocks, terms_within
from gp_ppl.solvers.structured.core import Core, Factoriser
from gp_ppl.solvers.structured.grid import Grid
from gp_ppl.solvers.structured.lattice import Lattice, stationary_terms, steps_of
from gp_ppl.solvers.structured.shared import Knots, Root, Shared

_ROWS_FOR_A_POINT = 8


class _Conditioned:
    """With A = R Rᵀ, the shared terms are W R v for standard normal v, whose posterior is N(mean, spread spreadᵀ)."""

    def __init__(self, factoriser: Factoriser, root: Root | None, weights: Floats, y: Floats, variance: Floats) -> None:
        if root is None:
            raise np.linalg.LinAlgError("The shared terms are not finite.")
        self.core = factoriser(variance)
        self.root = root
        self.y = y
        identity = np.eye(root.matrix.shape[1])
        lower = np.linalg.cholesky(identity + root.matrix.T @ self.core.gram @ root.matrix)
        self.spread = (
            linalg.solve_triangular(lower, identity, lower=True, check_finite=False).T if lower.size else lower
        )
        self.mean = self.spread @ (self.core.solve(y) @ weights @ root.matrix @ self.spread)
        residual = y - weights @ (root.matrix @ self.mean)
        self.alpha = self.core.solve(residual)
        log_determinant = self.core.log_determinant + 2 * np.log(np.diag(lower)).sum()
        self.value = -0.5 * (residual @ self.alpha + self.mean @ self.mean + log_determinant + len(y) * LOG_2PI)
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The log likelihood is not finite.")

    def precisions(self, gradient: Floats | None = None) -> Floats:
        return self.core.precisions(self.alpha, self.root.matrix @ self.spread, gradient)

    def left_out(self) -> Moments:
        return base.leave_out(self.y, self.alpha, np.maximum(self.precisions(), np.finfo(float).tiny))


class _Woodbury(Factorisation):
    """The parts that depend on θ alone are kept for other observations."""

    solver: "StructuredSolver"

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        return self.solver.derivatives(self.theta, with_gradient=True)

    @cached_property
    def _prior(self) -> tuple[Factoriser, Root | None] | None:
        """The core and the root of the shared terms, or None if the core cannot take any known variances."""
        core = self.solver.core.suited_to(None)
        if core is None:
            return None
        with np.errstate(all="ignore"):
            return core.at(self.theta, False), self.solver.shared.at(self.theta, False)[0]

    def observing(self, y: Floats, known_variance: Floats) -> Factorisation:
        solver = self._solver_observing(y, known_variance)
        if self._prior is None:
            return solver.factorise(self.theta)
        try:
            at = _Conditioned(*self._prior, self.solver.shared.weights, y, solver.row_variance(self.theta))
        except np.linalg.LinAlgError:
            return solver.factorise(self.theta)
        return _Observed(solver, self.theta, at)


class _Observed(Factorisation):
    def __init__(self, solver: Solver, theta: Floats, conditioned: _Conditioned) -> None:
        super().__init__(solver, theta)
        self._conditioned = conditioned
        self.log_likelihood = float(conditioned.value)

    def leave_one_out(self, rows: Ints) -> Moments:
        mean, variance = self._conditioned.left_out()
        return Moments(mean[rows], variance[rows])


class StructuredSolver(Solver):
    def __init__(self, covariance: Covariance, observations: Observations, core: Core, shared: Shared) -> None:
        super().__init__(covariance, observations)
        self.core = core
        self.shared = shared
        self.depends_on_region = not shared.is_exact
        self._suited = core.suited_to(observations.known_variance)

    @property
    def is_usable(self) -> bool:
        """Whether the core can take these rows' known variances."""
        return self._suited is not None

    def on(self, observations: Observations) -> Solver:
        design = self.observations.design
        if observations.design is design or np.array_equal(observations.design, design):
            solver: Solver = type(self)(self.covariance, observations, self.core, self.shared)
        else:
            solver = self.restored(self.covariance, observations, self.saved())
        unusable = isinstance(solver, StructuredSolver) and not solver.is_usable
        return DenseSolver(self.covariance, observations) if unusable else solver

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        raise NotImplementedError

    @property
    def cost(self) -> float:
        return (self._suited or self.core).cost + self.shared.cost

    def _conditioned(self, theta: Floats, root: Root | None, with_gradient: bool = False) -> _Conditioned:
        factoriser = (self._suited or self.core).at(theta, with_gradient)
        return _Conditioned(factoriser, root, self.shared.weights, self.observations.y, self.row_variance(theta))

    def _required(self, theta: Floats) -> _Conditioned:
        try:
            return self._conditioned(theta, self.shared.at(theta, False)[0])
        except np.linalg.LinAlgError:
            base.require_factorised(np.nan)
            raise

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        return self.derivatives(theta, with_gradient)[0]

    def derivatives(self, theta: Floats, with_gradient: bool) -> tuple[Evaluation, Floats]:
        """Return `evaluate`, and the derivative by each row's variance."""
        gradient = np.zeros(len(theta))
        by_variance = np.zeros(len(self.observations))
        with np.errstate(all="ignore"):
            root, pullback = self.shared.at(theta, with_gradient)
            try:
                at = self._conditioned(theta, root, with_gradient)
            except np.linalg.LinAlgError:
                return Evaluation(-np.inf, gradient, np.zeros(len(self.observations))), by_variance
            if with_gradient:
                by_variance = (at.alpha**2 - at.precisions(gradient)) / 2
                noise_pullback(self.covariance.table, theta, by_variance.sum(), gradient)
                projected = at.alpha @ self.shared.weights
                explained = at.core.gram @ at.root.matrix @ at.spread
                pullback((np.outer(projected, projected) - at.core.gram + explained @ explained.T) / 2, gradient)
        return Evaluation(float(at.value), gradient, -at.alpha), by_variance

    def factorise(self, theta: Floats) -> Factorisation:
        return _Woodbury(self, theta)

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        mean, variance = self._required(theta).left_out()
        return Moments(mean[rows], variance[rows])

    def _at_points(
        self, at: _Conditioned, theta: Floats, design: Floats, terms: Sequence[int], joint: bool
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean; the covariance with v; what the core explains if v is known; and the loadings on v's error."""
        cross = at.core.cross(at.alpha, design, [t for t in terms if t in self.core.terms], joint)
        with_v = at.root.whiten(self.shared.cross(theta, design, terms))
        loadings = at.spread.T @ (with_v - at.root.matrix.T @ cross.onto_shared)
        return cross.mean + at.mean @ with_v, with_v, cross.explained, loadings

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        at = self._required(theta)
        mean = np.empty(design.shape[1])
        variance = self.covariance.only(terms).variance(theta, design)
        for chunk in chunks(design.shape[1], 4 * base.CHUNK_VALUES // (self.core.width + 4 * self.shared.size)):
            mean[chunk], with_v, explained, loadings = self._at_points(at, theta, design[:, chunk], terms, False)
            variance[chunk] += base.sum_of_squares(loadings) - base.sum_of_squares(with_v) - explained
        return Moments(mean, np.maximum(variance, 0.0))

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        if len(terms) == len(self.covariance.terms) and np.array_equal(design, self.observations.design):
            at = self._required(theta)
            mean = self.shared.weights @ (at.root.matrix @ at.mean)
            if (draws := at.core.draw_at_rows(at.y - mean, at.root.matrix @ at.spread, rng, count)) is not None:
                return np.add(draws, mean, order="C")
        prior = base.prior_gram(self.covariance.only(terms), theta, design)
        mean, with_v, explained, loadings = self._at_points(self._required(theta), theta, design, terms, True)
        given_v = base.draw_normal(prior, rng, count, with_v.T @ with_v + explained)
        return mean + given_v + rng.standard_normal((count, len(loadings))) @ loadings

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        at = self._required(theta)
        return at.core.simulate(rng) + self.shared.weights @ (at.root.matrix @ rng.standard_normal(len(at.mean)))


class GroupedSolver(StructuredSolver):
    """A block for each level of a column: time and memory are linear in the number of levels."""

    keyword = "grouped"
    draws_many_points = True  # at its own rows
    core: Blocks

    @classmethod
    def of(cls, covariance: Covariance, observations: Observations, column: int, knots: Knots) -> Self:
        own = terms_within(covariance, observations.design, column)
        shared = Shared(
            covariance, [t for t in range(len(covariance.terms)) if t not in own], observations.design, knots
        )
        return cls(covariance, observations, Blocks(covariance, observations.design, column, shared), shared)

    def saved(self) -> dict[str, Floats]:
        # The first pair is no knot, and keeps the array from being empty.
        return {"knots": np.array([(self.core.column, 0), *self.shared.knots.items()])}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Self:
        (column, _), *knots = saved["knots"].astype(int).tolist()
        return cls.of(covariance, observations, column, dict(knots))


class KroneckerSolver(StructuredSolver):
    """One separable term on a grid of p by n cells, in O(p³ + n³) time in the place of O(p³n³)."""

    keyword = "kronecker"
    core: Grid

    @classmethod
    def of(cls, covariance: Covariance, observations: Observations, term: int, split: Sequence[int]) -> Self:
        others = [t for t, each in enumerate(covariance.terms) if t != term and not each.is_noise]
        shared = Shared(covariance, others, observations.design, {})
        return cls(covariance, observations, Grid(covariance, observations.design, term, split, shared), shared)

    def saved(self) -> dict[str, Floats]:
        return {"split": np.array([self.core.terms[0], *self.core.split])}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Self:
        term, *split = saved["split"].astype(int).tolist()
        return cls.of(covariance, observations, term, split)


class ToeplitzSolver(StructuredSolver):
    """Stationary terms on n even steps, in O(n²) time in the place of O(n³)."""

    keyword = "toeplitz"
    core: Lattice

    @classmethod
    def of(cls, covariance: Covariance, observations: Observations, column: int, steps: Ints) -> Self:
        own = stationary_terms(covariance, column)
        shared = Shared(covariance, [t for t in range(len(covariance.terms)) if t not in own], observations.design, {})
        return cls(covariance, observations, Lattice(covariance, observations.design, column, steps, shared), shared)

    @property
    def prediction_cost(self) -> float:
        return self.cost + 50.0 * self.core.size  # a few hundred points, each of which meets every step

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        """For many points it pays to factorise the matrix, as each then costs a third of its Fourier transforms."""
        if len(self.observations) <= min(limits.AUTO_DENSE_ROWS, _ROWS_FOR_A_POINT * design.shape[1]):
            return DenseSolver(self.covariance, self.observations).marginals(theta, design, terms)
        return super().marginals(theta, design, terms)

    def saved(self) -> dict[str, Floats]:
        return {"column": np.array([self.core.column])}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        """Other rows need not be evenly spaced, nor have few gaps."""
        column = int(saved["column"][0])
        steps = steps_of(observations.design[column])
        if steps is None:
            return DenseSolver(covariance, observations)
        return cls.of(covariance, observations, column, steps)
