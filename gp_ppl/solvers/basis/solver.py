"""The basis solver: after one pass over the data, a gradient costs O(m³) at any n."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import ABSENT, KernelTable, noise_pullback, noise_variance
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers import base
from gp_ppl.solvers.base import Evaluation, Moments, Solver, SquareRoot
from gp_ppl.solvers.basis import statistics
from gp_ppl.solvers.basis.domain import ExpansionSolver
from gp_ppl.solvers.basis.functions import Basis, Functions, evaluate, log_variances, period_pullback
from gp_ppl.solvers.basis.reduction import NOT_REDUCED, regress_reduced
from gp_ppl.solvers.basis.root import BasisRoot
from gp_ppl.solvers.basis.statistics import Nodes
from gp_ppl.solvers.basis.weights import GRADIENT, POSTERIOR, VALUE, WeightFit, Weights, regress
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations, key_of


class _Arrays(NamedTuple):
    table: KernelTable
    functions: Functions
    gram: Floats
    loadings: Floats  # in its place, if the basis is reduced
    projection: Floats
    energy: float
    rows: float
    log_precision: float
    known_noise: bool  # the rows' known variances are all the noise there is
    reads_y: bool
    # Kept only for functions that move with a period, or for a y that changes:
    nodes: Nodes
    static_values: Floats


@compiled
def _regression(arrays: _Arrays, theta: Floats, y: Floats, level: int) -> tuple[WeightFit, Floats, Floats, Floats]:
    """Also the Jacobian of the log variances, the moving functions at the nodes, and the nodes' targets."""
    gram = arrays.gram
    projection = arrays.projection.copy()
    energy = arrays.energy
    design = arrays.nodes.design
    weight = arrays.nodes.weight
    target = arrays.nodes.target.copy()
    static = len(arrays.static_values)
    m = len(arrays.functions.term)
    if arrays.reads_y:
        for i in range(len(y)):
            target[i] = weight[i] * y[i]
        energy = lapack.dot(target, y)
        for b in range(static):
            projection[b] = lapack.dot(arrays.static_values[b], target)
    moving = np.empty((0, 0))
    if static < m:
        gram = gram.copy()
        moving = evaluate(arrays.table, arrays.functions, static, theta, design, np.int64(ABSENT))
        weighted = np.empty(moving.shape)
        for b in range(len(moving)):
            projection[static + b] = lapack.dot(moving[b], target)
            for i in range(len(weight)):
                weighted[b, i] = moving[b, i] * weight[i]
        lapack.multiply(weighted, arrays.static_values, gram[static:, :static], np.bool_(True), 0.0)
        lapack.multiply(weighted, moving, gram[static:, static:], np.bool_(True), 0.0)
    variances, jacobian = log_variances(arrays.table, arrays.functions, theta)
    noise = 1.0 if arrays.known_noise else noise_variance(arrays.table, theta)
    if len(arrays.loadings):
        fit = regress_reduced(arrays.loadings, projection, energy, arrays.rows, variances, noise, level)
    else:
        fit = regress(gram, projection, energy, arrays.rows, variances, noise, level)
    return fit, jacobian, moving, target


@compiled
def _log_likelihood(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    static = len(arrays.static_values)
    m = len(arrays.functions.term)
    level = (POSTERIOR if static < m else GRADIENT) if with_gradient else VALUE
    fit, jacobian, moving, target = _regression(arrays, theta, y, level)
    value = fit.value + 0.5 * arrays.log_precision
    gradient = lapack.apply(jacobian, fit.by_log_variances, np.bool_(True))
    if not (with_gradient and np.isfinite(value)):
        return Evaluation(value, gradient, target)
    noise = 1.0
    if not arrays.known_noise:
        noise = noise_variance(arrays.table, theta)
        noise_pullback(arrays.table, theta, fit.by_noise, gradient)

    weight = arrays.nodes.weight
    by_y = np.zeros(len(weight))
    for b in range(m if len(weight) else 0):
        values = arrays.static_values[b] if b < static else moving[b - static]
        for i in range(len(weight)):
            by_y[i] += fit.mean[b] * values[i]
    for i in range(len(weight)):
        by_y[i] = (weight[i] * by_y[i] - target[i]) / noise
    if static < m:
        # The derivative by Φ is (μ residualᵀ − ΣΦ)/σ², of which only the moving rows are needed.
        covariance = np.zeros((m - static, m))
        for b in range(static, m):
            for k in range(b, m):
                for j in range(k + 1):
                    covariance[b - static, j] += fit.root[k, b] * fit.root[k, j]
        by_values = np.zeros(moving.shape)
        lapack.multiply(covariance[:, :static], arrays.static_values, by_values, np.bool_(False), 0.0)
        lapack.multiply(covariance[:, static:], moving, by_values, np.bool_(False), 1.0)
        for b in range(len(moving)):
            for i in range(len(weight)):
                by_values[b, i] = -fit.mean[static + b] * by_y[i] - by_values[b, i] * weight[i] / noise
        period_pullback(arrays.table, arrays.functions, static, theta, arrays.nodes.design, by_values, gradient)
    return Evaluation(value, gradient, by_y)


def pass_cost(rows: int, size: int) -> float:
    """Return the estimated time of reducing other observations to statistics, and of leaving each row out."""
    return rows * size * (0.01 + 2 * size / base.FLOPS_PER_MICROSECOND)


def basis_cost(size: int, rank: int, moving: int = 0, nodes: int = 0) -> float:
    algebra = min(0.7 * size**3 + 240 * size**2, 2 * rank**2 * size + 0.7 * rank**3 + 240 * rank * size)
    return 15 + (algebra + 4 * moving * size * nodes) / base.FLOPS_PER_MICROSECOND + nodes * (0.05 + 0.006 * moving)


class BasisSolver(ExpansionSolver):
    """For noise that is the same in all rows, or known in all rows."""

    keyword = "basis"
    log_likelihood = _log_likelihood
    shares_factorisation = True

    def __init__(self, basis: Basis, observations: Observations, reads_y: bool = False) -> None:
        super().__init__(basis, observations)
        nodes = None if reads_y else statistics.compressed_nodes(basis, observations)
        keeps_nodes = reads_y or basis.static < len(basis)
        if nodes is None and keeps_nodes:
            base.require_storable(observations.total_rows, len(basis), "Fix the period, or use fewer rows.")
            if observations.on_disk:
                raise InputError("For data on disk, an unknown period needs a kernel on one input. Fix the period.")
            nodes = statistics.rows_as_nodes(observations)
        if nodes is None:
            gram, projection = observations.summed(
                partial(statistics.part_statistics, basis), key_of("basis", *basis.functions)
            )
        else:
            gram, projection = statistics.static_statistics(basis, nodes)
        if nodes is None or not keeps_nodes:
            nodes = Nodes(np.empty((len(observations.design), 0)), np.empty(0), np.empty(0))
        noise = 1.0 if observations.has_known_variance else self.noise_variance(basis.typical)
        reduction = None if reads_y else basis.reduction(gram, noise, 0.5)
        if reduction is not None:
            gram = NOT_REDUCED
            projection = reduction.coordinates(projection)
        energy, log_precision = statistics.totals(observations)
        self.arrays: _Arrays = _Arrays(
            self.covariance.table,
            basis.functions,
            gram,
            NOT_REDUCED if reduction is None else reduction.loadings,
            projection,
            energy,
            float(observations.total_rows),
            log_precision,
            observations.has_known_variance,
            reads_y,
            nodes,
            basis.static_values(nodes.design),
        )

    def with_basis(self, basis: Basis, observations: Observations) -> ExpansionSolver:
        return BasisSolver(basis, observations)

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        return cls(Basis.of(covariance, **saved), observations)

    def square_root(self, theta: Floats) -> SquareRoot:
        return BasisRoot(self.basis, self.observations)

    def read_y(self) -> Floats:
        return self.observations.y if self.arrays.reads_y else self.arrays.nodes.target

    def for_any_y(self) -> Solver:
        return BasisSolver(self.basis, self.observations, reads_y=True)

    @property
    def cost(self) -> float:
        size = len(self.basis)
        return basis_cost(size, len(self.arrays.projection), size - self.basis.static, len(self.arrays.nodes.weight))

    @property
    def sweep_cost(self) -> float:
        return 2 * self.cost + pass_cost(len(self.observations), len(self.basis))

    def row_variance(self, theta: Floats) -> Floats:
        """Return the variances that the fit used. Known ones get no jitter, which would tie its statistics to θ."""
        return self.observations.known_variance if self.arrays.known_noise else super().row_variance(theta)

    def _weights(self, theta: Floats) -> Weights:
        fit = _regression(self.arrays, theta, self.observations.y, POSTERIOR)[0]
        return Weights(fit, self.basis.log_variances(theta))

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        held = self.observations.subset(rows)
        fitted = self.marginals(theta, held.design, self.basis.terms)
        return base.leave_out_low_rank(held.y, fitted, self.row_variance(theta)[rows])

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        within = self.basis.within(list(terms))
        fit = self._weights(theta).only(within)
        basis = self.basis.only(within)
        mean = np.empty(design.shape[1])
        variance = self.variance_beyond_basis(theta, design, terms)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // len(basis)):
            values = basis.values(theta, take_columns(design, chunk))
            mean[chunk] = fit.mean @ values
            variance[chunk] += fit.variance(values)
        return Moments(mean, variance)

    def factorise(self, theta: Floats) -> Factorisation:
        return _InWeightSpace(self, theta)

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        weights = self._weights(theta).draw(rng, count)
        return self.expand(theta, weights, design, terms, rng)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        function = self.basis.combine(theta, self.basis.prior_weights(theta, rng, 1), self.observations.design)[0]
        return function + np.sqrt(self.row_variance(theta)) * rng.standard_normal(len(function))


class _InWeightSpace(Factorisation):
    solver: BasisSolver

    def marginals_for_each(self, query: Query, ys: Floats) -> Moments:
        basis = self.solver.basis
        prior_sd = np.exp(0.5 * basis.log_variances(self.theta))[:, None]
        noise_sd = np.sqrt(self.solver.row_variance(self.theta))
        scaled = prior_sd * basis.values(self.theta, self.solver.observations.design) / noise_sd
        weights = prior_sd * np.linalg.solve(scaled @ scaled.T + np.eye(len(scaled)), scaled @ (ys / noise_sd).T)
        within = basis.within(list(query.terms))
        mean = basis.only(within).combine(self.theta, np.ascontiguousarray(weights[within].T), query.design)
        return Moments(*np.broadcast_arrays(mean, self.marginals(query).variance))
