"""The exact GP by Cholesky factorisation: O(n³) time, O(n²) memory."""

from collections.abc import Sequence
from types import ModuleType, SimpleNamespace

import numpy as np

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
from gp_ppl.solvers.base import LOG_2PI, Evaluation, Moments, Solver, SquareRoot
from gp_ppl.solvers.dense_root import CholeskyRoot
from gp_ppl.solvers.observations import Observations

# Up to here NumPy is nearly as quick as compiled code, which would take longer to compile than to fit.
UNCOMPILED_ROWS = 250
_WIDE_ROWS, _FEW_AXES = 100, 3  # or up to here with more inputs, whose lengthscales take thousands of evaluations
_NUMPY_BLOCK = 15_000  # values of a temporary array that the allocator still serves without asking the system
_Arrays = tuple[KernelTable, Floats, Floats]  # with the design and the known variances


@compiled
def _factorise(arrays: _Arrays, theta: Floats) -> tuple[Floats, Floats, float]:
    """The embedded points, the Cholesky factor of C = K + noise, and log |C|."""
    table, design, known_variance = arrays
    n = design.shape[1]
    points, matrix = embed(table, theta, design), np.empty((n, n))
    fill_gram(table, theta, points, points, matrix, np.bool_(True))
    noise = noise_variance(table, theta)
    for i in range(n):
        matrix[i, i] += noise + known_variance[i]
    return points, matrix, lapack.cholesky(matrix)


@compiled
def derivatives(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool, by_variance: Floats) -> Evaluation:
    """With the gradient, it also fills in the derivative by each row's variance."""
    table, design, _ = arrays
    gradient, solved = np.zeros(len(theta)), y.copy()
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
        row, here = matrix[i], solved[i]
        for j in range(i + 1):
            row[j] = here * solved[j] - row[j]
        row[i] *= 0.5
        by_noise, by_variance[i] = by_noise + row[i], row[i]
    by_points = np.zeros(points.shape)
    by_others = np.zeros(points.shape)
    gram_pullback(table, theta, points, points, matrix, np.bool_(True), gradient, by_points, by_others)
    embed_pullback(table, theta, design, points, by_points + by_others, gradient)
    noise_pullback(table, theta, by_noise, gradient)
    return Evaluation(value, gradient, -solved)


@compiled
def _log_likelihood(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    return derivatives(arrays, theta, y, with_gradient, np.empty(len(y)))


def dense_cost(rows: int, factors: int) -> float:
    return 10 + rows**3 / base.FLOPS_PER_MICROSECOND + 0.003 * (1 + factors) * rows**2


def dense_obstacle(observations: Observations) -> str | None:
    if observations.total_rows <= limits.DENSE_ROWS and not observations.on_disk:
        return None
    return (
        f"The exact method takes up to {limits.DENSE_ROWS:,} rows, not {observations.total_rows:,}. "
        'Use method="auto", which finds one that takes more.'
    )


class DenseSolver(Solver):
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
    def _lapack(self) -> ModuleType | SimpleNamespace:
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
        cost = dense_cost(len(self.observations), len(self.covariance.table.factors))
        return cost if self._compiled else 2 * cost + 200

    @property
    def sweep_cost(self) -> float:
        return 0.6 * dense_cost(len(self.observations), 0)

    def square_root(self, theta: Floats) -> SquareRoot:
        return CholeskyRoot(self.covariance, self.observations, theta)

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        if self._compiled:
            return super().evaluate(theta, with_gradient)
        pairs, gradient = Pairs(self.observations.design, self.observations.design), np.zeros(len(theta))
        with np.errstate(all="ignore"):
            matrix, pullback = self.covariance.linearised(theta, pairs) if with_gradient else (self._gram(theta), None)
            value, solved = self._factorised(matrix, self.row_variance(theta), self.observations.y)
            if pullback is None or not np.isfinite(value):
                return Evaluation(value, gradient, solved)
            self._lapack.solve_vector(matrix, solved, True)
            self._lapack.invert_lower(matrix)
            self._lapack.square_lower(matrix)
            # The derivative by C is (aaᵀ − C⁻¹)/2, and each entry below the diagonal stands for two.
            by_matrix = np.tril(np.outer(solved, solved) - matrix)
            by_matrix.flat[:: len(solved) + 1] /= 2
            pullback(by_matrix, gradient)
            noise_pullback(self.covariance.table, theta, np.trace(by_matrix), gradient)
        return Evaluation(value, gradient, -solved)

    def with_variance_gradient(self, theta: Floats) -> tuple[Evaluation, Floats]:
        if not self._compiled:
            return super().with_variance_gradient(theta)
        by_variance = np.zeros(len(self.observations))
        return derivatives(self.arrays, theta, self.observations.y, True, by_variance), by_variance

    def _gram(self, theta: Floats) -> Floats:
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

    def _factorised(self, matrix: Floats, variance: Floats, y: Floats) -> tuple[float, Floats]:
        """Turn K into the Cholesky factor L of K + variance, in place. Returns the log likelihood, and L⁻¹y."""
        matrix.flat[:: len(y) + 1] += variance
        log_determinant, white_y = self._lapack.cholesky(matrix), y.copy()
        self._lapack.solve_vector(matrix, white_y, False)
        value = -0.5 * (white_y @ white_y + log_determinant + len(y) * LOG_2PI)
        return value if np.isfinite(value) else -np.inf, white_y

    def _whitener(self, theta: Floats) -> tuple[Floats, Floats]:
        """L in the lower triangle, and L⁻¹y."""
        matrix = self._gram(theta)
        value, white_y = self._factorised(matrix, self.row_variance(theta), self.observations.y)
        base.require_factorised(value)
        return matrix, white_y

    def cavities(self, theta: Floats) -> base.Cavities:
        gram, noise = self._gram(theta), self.noise_variance(theta)

        def given(y: Floats, variance: Floats) -> tuple[float, Moments]:
            matrix = gram.copy()
            value, solved = self._factorised(matrix, noise + variance, y)
            self._lapack.solve_vector(matrix, solved, True)
            self._lapack.invert_lower(matrix)
            precision = base.sum_of_squares(matrix if self._compiled else np.tril(matrix))
            return value, base.leave_out(y, solved, precision)

        return given

    def value_and_left_out(self, theta: Floats, rows: Ints) -> tuple[float, Moments]:
        value, (mean, variance) = self.cavities(theta)(self.observations.y, self.observations.known_variance)
        base.require_factorised(value)
        return value, Moments(mean[rows], variance[rows])

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        return self.value_and_left_out(theta, rows)[1]

    def _whitened(self, part: Covariance, theta: Floats, lower: Floats, design: Floats) -> Floats:
        cross = part.matrix(theta, self.observations.design, design, self._compiled)
        # Multiplying by L⁻¹ is quicker, but with little noise it loses every digit of the variance.
        self._lapack.solve_lower(lower, cross)
        return cross

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        return self._marginals(theta, design, terms, *self._whitener(theta))

    def marginals_for_each(self, theta: Floats, design: Floats, terms: Sequence[int], ys: Floats) -> Moments:
        lower, white = self._whitener(theta)[0], np.array(ys.T, order="C")
        self._lapack.solve_lower(lower, white)
        return Moments(*np.broadcast_arrays(*self._marginals(theta, design, terms, lower, white.T)))

    def _marginals(
        self, theta: Floats, design: Floats, terms: Sequence[int], lower: Floats, white_y: Floats
    ) -> Moments:
        part = self.covariance.only(terms)
        mean, variance = np.empty((*white_y.shape[:-1], design.shape[1])), part.variance(theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(lower)):
            cross = self._whitened(part, theta, lower, take_columns(design, chunk))
            mean[..., chunk] = white_y @ cross
            variance[chunk] -= base.sum_of_squares(cross)
        return Moments(mean, np.maximum(variance, 0.0))

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        part = self.covariance.only(terms)
        prior = base.prior_gram(part, theta, design)
        lower, white_y = self._whitener(theta)
        cross = self._whitened(part, theta, lower, design)
        return white_y @ cross + base.draw_normal(prior, rng, count, cross.T @ cross)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        prior = self.covariance.matrix(theta, design, design, self._compiled) + np.diag(self.row_variance(theta))
        return base.draw_normal(prior, rng, 1)[0]
