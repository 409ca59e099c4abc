"""The exact GP by Cholesky factorisation: O(n³) time, O(n²) memory."""

from functools import cached_property
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import linalg

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.gram import embed, embed_pullback, fill_gram, gram_pullback
from gp_ppl.kernels.table import KernelTable, noise_pullback, noise_variance
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers import base
from gp_ppl.solvers.base import LOG_2PI, Evaluation, FactorisingSolver, Moments, Solver, SquareRoot
from gp_ppl.solvers.dense_root import CholeskyRoot
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations

# Up to here NumPy is nearly as quick as compiled code, which would take longer to compile than to fit.
UNCOMPILED_ROWS = 250
_WIDE_ROWS = 100  # That is the limit with more inputs, whose lengthscales take thousands of evaluations.
_FEW_AXES = 3
_NUMPY_BLOCK = 15_000  # values of a temporary array that the allocator still serves without asking the system
_Arrays = tuple[KernelTable, Floats, Floats]  # with the design and the known variances


@compiled
def _factorise(arrays: _Arrays, theta: Floats) -> tuple[Floats, Floats, float]:
    """The embedded points, the Cholesky factor of C = K + noise, and log |C|."""
    table, design, known_variance = arrays
    n = design.shape[1]
    points = embed(table, theta, design)
    matrix = np.empty((n, n))
    fill_gram(table, theta, points, points, matrix, np.bool_(True))
    noise = noise_variance(table, theta)
    for i in range(n):
        matrix[i, i] += noise + known_variance[i]
    return points, matrix, lapack.cholesky(matrix)


@compiled
def derivatives(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool, by_variance: Floats) -> Evaluation:
    """With the gradient, it also fills in the derivative by each row's variance."""
    table, design, _ = arrays
    gradient = np.zeros(len(theta))
    solved = y.copy()
    points, matrix, log_determinant = _factorise(arrays, theta)
    if not np.isfinite(log_determinant):
        return Evaluation(-np.inf, gradient, solved)
    lapack.solve_vector(matrix, solved, np.bool_(False))
    value = -0.5 * (lapack.dot(solved, solved) + log_determinant + len(y) * LOG_2PI)
    if not with_gradient:
        return Evaluation(value, gradient, solved)

    lapack.solve_vector(matrix, solved, np.bool_(True))
    lapack.invert_lower(matrix)
    lapack.square_lower(matrix)
    # The derivative by C is (aaᵀ − C⁻¹)/2, and each entry below the diagonal stands for two.
    by_noise = 0.0
    for i in range(len(y)):
        row = matrix[i]
        here = solved[i]
        for j in range(i + 1):
            row[j] = here * solved[j] - row[j]
        row[i] *= 0.5
        by_noise = by_noise + row[i]
        by_variance[i] = row[i]
    by_points = np.zeros(points.shape)
    by_others = np.zeros(points.shape)
    gram_pullback(table, theta, points, points, matrix, np.bool_(True), gradient, by_points, by_others)
    embed_pullback(table, theta, design, points, by_points + by_others, gradient)
    noise_pullback(table, theta, by_noise, gradient)
    return Evaluation(value, gradient, -solved)


@compiled
def _log_likelihood(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    return derivatives(arrays, theta, y, with_gradient, np.empty(len(y)))


def dense_cost(rows: int, factors: float) -> float:
    return 10 + rows**3 / base.FLOPS_PER_MICROSECOND + 0.003 * (1 + factors) * rows**2


def dense_obstacle(observations: Observations) -> str | None:
    if observations.total_rows <= limits.DENSE_ROWS:
        return None
    return (
        f"The exact method takes up to {limits.DENSE_ROWS:,} rows, not {observations.total_rows:,}. "
        'Use method="auto", which finds one that takes more.'
    )


class DenseSolver(FactorisingSolver):
    """With few rows, or a kernel that is written in Python, it compiles nothing unless it is told to."""

    keyword = "dense"
    log_likelihood = _log_likelihood
    shares_factorisation = True

    def __init__(
        self, covariance: Covariance, observations: Observations, compiled: bool | None = None, mixed: bool = False
    ) -> None:
        """With `mixed` it is compiled whatever the kernel, and calls back for factors that are written in Python."""
        if obstacle := dense_obstacle(observations):
            raise InputError(obstacle)
        super().__init__(covariance, observations)
        self.arrays: _Arrays = (covariance.table, observations.design, observations.known_variance)
        few = _WIDE_ROWS if len(covariance.table.axes) > _FEW_AXES else UNCOMPILED_ROWS
        wanted = len(observations) > few if compiled is None else compiled
        self._compiled = mixed or (covariance.is_compiled and wanted)

    @property
    def routines(self) -> ModuleType | SimpleNamespace:
        return lapack if self._compiled else lapack.uncompiled

    def on(self, observations: Observations) -> Solver:
        return DenseSolver(self.covariance, observations, self._compiled or None)

    def compiled(self) -> Solver:
        return DenseSolver(self.covariance, self.observations, compiled=True)

    @property
    def is_compiled(self) -> bool:
        return self._compiled

    @property
    def cost(self) -> float:
        cost = dense_cost(len(self.observations), self.covariance.work)
        return cost if self._compiled else 2 * cost + 200

    @property
    def sweep_cost(self) -> float:
        return 0.6 * dense_cost(len(self.observations), 0)

    def square_root(self, theta: Floats) -> SquareRoot:
        return CholeskyRoot(self.covariance, self.observations, theta)

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        if self._compiled:
            return super().evaluate(theta, with_gradient)
        pairs = Pairs(self.observations.design, self.observations.design)
        gradient = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            matrix, pullback = (
                self.covariance.linearised(theta, pairs) if with_gradient else (self.lower_gram(theta), None)
            )
            value, solved = self.factorised(matrix, self.row_variance(theta), self.observations.y)
            if pullback is None or not np.isfinite(value):
                return Evaluation(value, gradient, solved)
            self.routines.solve_vector(matrix, solved, True)
            self.routines.invert_lower(matrix)
            self.routines.square_lower(matrix)
            # The derivative by C is (aaᵀ − C⁻¹)/2, and each entry below the diagonal stands for two.
            by_matrix = np.tril(np.outer(solved, solved) - matrix)
            by_matrix.flat[:: len(solved) + 1] /= 2
            pullback(by_matrix, gradient)
            noise_pullback(self.covariance.table, theta, np.trace(by_matrix), gradient)
        return Evaluation(value, gradient, -solved)

    def factorise(self, theta: Floats) -> Factorisation:
        return _Cholesky(self, theta)

    def lower_gram(self, theta: Floats) -> Floats:
        """At least the lower triangle of K."""
        table, design, _ = self.arrays
        matrix = np.zeros((design.shape[1],) * 2)
        if self._compiled:
            points = embed(table, theta, design)
            fill_gram(table, theta, points, points, matrix, True)
            return matrix
        for chunk in chunks(len(matrix), max(_NUMPY_BLOCK // len(matrix), 64)):
            matrix[chunk, : chunk.stop] = self.covariance.values(
                theta, Pairs(design[:, chunk], design[:, : chunk.stop])
            )
        return matrix

    def factorised(self, matrix: Floats, variance: Floats, y: Floats) -> tuple[float, Floats]:
        """Turn K into the Cholesky factor L of K + variance, in place. Returns the log likelihood, and L⁻¹y."""
        matrix.flat[:: len(y) + 1] += variance
        log_determinant = self.routines.cholesky(matrix)
        white_y = y.copy()
        self.routines.solve_vector(matrix, white_y, False)
        value = -0.5 * (white_y @ white_y + log_determinant + len(y) * LOG_2PI)
        return value if np.isfinite(value) else -np.inf, white_y

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        prior = self.covariance.matrix(theta, design, design, self._compiled) + np.diag(self.row_variance(theta))
        return base.draw_normal(prior, rng, 1)[0]


class _Prior:
    """K at one θ, which several sets of observations share."""

    def __init__(self, solver: DenseSolver, theta: Floats) -> None:
        self._solver = solver
        self._theta = theta
        self.gram = solver.lower_gram(theta)

    @cached_property
    def root(self) -> Floats:
        """The Cholesky factor of K plus the solver's own noise, which is at least the jitter."""
        lower = self.gram.copy()
        lower.flat[:: len(lower) + 1] += self._solver.noise_variance(self._theta)
        base.require_factorised(self._solver.routines.cholesky(lower))
        return np.tril(lower)


class _Cholesky(Factorisation):
    """K + noise = LLᵀ."""

    solver: DenseSolver

    def __init__(self, solver: Solver, theta: Floats, prior: _Prior | None = None) -> None:
        super().__init__(solver, theta)
        self._prior = prior

    def _shared_prior(self) -> _Prior:
        if self._prior is None:
            self._prior = _Prior(self.solver, self.theta)
        return self._prior

    def observing(self, y: Floats, known_variance: Floats) -> Factorisation:
        return _Cholesky(self._solver_observing(y, known_variance), self.theta, self._shared_prior())

    @cached_property
    def _factors(self) -> tuple[float, Floats, Floats]:
        """The log likelihood, L in the lower triangle, and L⁻¹y."""
        solver = self.solver
        matrix = solver.lower_gram(self.theta) if self._prior is None else self._prior.gram.copy()
        value, white_y = solver.factorised(matrix, solver.row_variance(self.theta), solver.observations.y)
        return value, matrix, white_y

    @cached_property
    def log_likelihood(self) -> float:
        return self._factors[0]

    def _whitener(self) -> tuple[Floats, Floats]:
        value, lower, white_y = self._factors
        base.require_factorised(value)
        return lower, white_y

    def gradient(self, by_variance: bool = True) -> tuple[Evaluation, Floats]:
        solver = self.solver
        if not solver.is_compiled:
            return super().gradient(by_variance)
        by_rows = np.zeros(len(solver.observations))
        return derivatives(solver.arrays, self.theta, solver.observations.y, True, by_rows), by_rows

    def leave_one_out(self, rows: Ints) -> Moments:
        solver = self.solver
        inverse, solved = self._whitener()
        del self._factors  # They are overwritten here, which spares a copy of the matrix.
        solver.routines.solve_vector(inverse, solved, True)
        solver.routines.invert_lower(inverse)
        precision = base.sum_of_squares(inverse if solver.is_compiled else np.tril(inverse))
        return base.leave_out(solver.observations.y[rows], solved[rows], precision[rows])

    def _whitened(self, part: Covariance, lower: Floats, design: Floats) -> Floats:
        cross = part.matrix(self.theta, self.solver.observations.design, design, self.solver.is_compiled)
        # Multiplying by L⁻¹ is quicker, but with little noise it loses every digit of the variance.
        self.solver.routines.solve_lower(lower, cross)
        return cross

    def marginals(self, query: Query) -> Moments:
        return self._marginals(query, *self._whitener())

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        lower, _ = self._whitener()
        white = np.array(ys.T, order="C")
        self.solver.routines.solve_lower(lower, white)
        return Moments(*np.broadcast_arrays(*self._marginals(query, lower, white.T)))

    def _marginals(self, query: Query, lower: Floats, white_y: Floats) -> Moments:
        design = query.design
        part = self.solver.covariance.only(query.terms)
        mean = np.empty((*white_y.shape[:-1], design.shape[1]))
        variance = part.variance(self.theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(lower)):
            cross = self._whitened(part, lower, take_columns(design, chunk))
            mean[..., chunk] = white_y @ cross
            variance[chunk] -= base.sum_of_squares(cross)
        return Moments(mean, np.maximum(variance, 0.0))

    def sample(self, query: Query, rng: np.random.Generator, count: int) -> Floats:
        part = self.solver.covariance.only(query.terms)
        prior = base.prior_gram(part, self.theta, query.design)
        lower, white_y = self._whitener()
        cross = self._whitened(part, lower, query.design)
        return white_y @ cross + base.draw_normal(prior, rng, count, cross.T @ cross)

    def sample_at_rows(self, rng: np.random.Generator, count: int) -> Floats:
        if self.theta[-1]:  # The shortcut below would count this noise as part of the GP.
            return super().sample_at_rows(rng, count)
        # Matheron's rule corrects a draw from the prior, and needs no product of two matrices.
        solver = self.solver
        y = solver.observations.y
        variance = solver.observations.known_variance
        perturbed = y - np.sqrt(variance) * rng.standard_normal((count, len(y)))
        misfit = perturbed - rng.standard_normal((count, len(y))) @ self._shared_prior().root.T
        lower, _ = self._whitener()
        return perturbed - variance * linalg.cho_solve((lower.T, False), misfit.T, check_finite=False).T
