"""The state-space solver. Terms that are not Markov join as a basis: the filter whitens its
functions together with y, and the weights are integrated out afterwards."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.table import ABSENT, KernelTable, jitter, noise_pullback, noise_variance
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.solvers import base
from gp_ppl.solvers.base import Evaluation, Moments, Solver
from gp_ppl.solvers.basis.domain import ExpansionSolver
from gp_ppl.solvers.basis.functions import Basis, Functions, evaluate, log_variances, period_pullback
from gp_ppl.solvers.basis.reduction import NOT_REDUCED, regress_whitened
from gp_ppl.solvers.basis.weights import POSTERIOR, WeightFit, Weights, regress
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.statespace import lanes
from gp_ppl.solvers.statespace.kalman import (
    BY_NOISE,
    Blocks,
    Gains,
    System,
    filter_columns,
    filter_gains,
    make_system,
    system_pullback,
)
from gp_ppl.solvers.statespace.smoother import Target, smooth_columns, smooth_information
from gp_ppl.solvers.statespace.terms import MarkovTerms

# The variance that keeps a path's innovations from being rounding error, as a share of the jitter.
_PATH_FLOOR = 1e-4


class _Arrays(NamedTuple):
    """Rows are in the order of the Markov input."""

    table: KernelTable
    functions: Functions
    blocks: Blocks
    order: Ints
    gaps: Floats
    growth: Floats
    design: Floats
    known_variance: Floats
    static_values: Floats  # (rows, functions); or U of a reduced basis, with its loadings
    loadings: Floats


class _Pass(NamedTuple):
    value: float
    weights: WeightFit
    mixing: Floats
    jacobian: Floats
    system: System
    gains: Gains
    columns: Floats  # y, then the functions
    work: Floats  # of the same shape
    predicted: Floats


@compiled
def _forward(arrays: _Arrays, theta: Floats, y: Floats) -> _Pass:
    n, static = arrays.static_values.shape
    m = len(arrays.functions.term)
    reduced = len(arrays.loadings) > 0
    d = len(arrays.blocks.size) - 1
    p = 1 + (static if reduced else m)
    # One allocation: the allocator returns several large ones to the system, and faults them in anew.
    room = np.empty(n * (d * d + d + 2 + p * (d + 2)))
    edges = n * np.cumsum(np.array((d * d, d, 1, 1, p, p)))
    gains = Gains(room[: edges[0]].reshape(n, d, d), room[edges[0] : edges[1]].reshape(n, d), room[edges[1] : edges[2]])
    variance = room[edges[2] : edges[3]]
    predicted = room[edges[5] :].reshape(n, d, p)
    columns = room[edges[3] : edges[4]].reshape(n, p)
    work = room[edges[4] : edges[5]].reshape(n, p)

    moving = evaluate(arrays.table, arrays.functions, m if reduced else static, theta, arrays.design, np.int64(ABSENT))
    noise = noise_variance(arrays.table, theta)
    for t in range(n):
        variance[t] = noise + arrays.known_variance[t]
        work[t, 0] = columns[t, 0] = y[arrays.order[t]]
        for b in range(static):
            work[t, 1 + b] = columns[t, 1 + b] = arrays.static_values[t, b]
        for b in range(len(moving)):
            work[t, 1 + static + b] = columns[t, 1 + static + b] = moving[b, t]
    system = make_system(arrays.blocks, theta, arrays.gaps, arrays.growth)
    filter_gains(system, variance, gains.explained, gains.gain, gains.precision)
    filter_columns(system, gains, work, predicted[:0], np.bool_(False))

    products = np.zeros((p, p))
    gram = np.zeros((p - 1, p - 1))
    projection = np.empty(p - 1)
    lapack.add_outer(work, products, np.bool_(True))
    for i in range(p - 1):
        projection[i] = products[i + 1, 0]
        for j in range(i + 1):
            gram[i, j] = products[i + 1, j + 1]
    variances, jacobian = log_variances(arrays.table, arrays.functions, theta)
    if reduced:
        weights, mean, root = regress_whitened(arrays.loadings, gram, projection, products[0, 0], float(n), variances)
    else:
        weights = regress(gram, projection, products[0, 0], float(n), variances, 1.0, np.int64(POSTERIOR))
        mean = weights.mean
        root = weights.root
    # Maps the columns to the residual at the weights' mean, and to its deviation along each of their roots.
    mixing = np.zeros((p, p))
    mixing[0, 0] = 1.0
    for i in range(len(root)):
        mixing[0, i + 1] = -mean[i]
        for j in range(len(root)):
            mixing[i + 1, j + 1] = root[i, j]
    log_precision = 0.0
    for t in range(n):
        log_precision += np.log(gains.precision[t])
    return _Pass(
        weights.value + 0.5 * log_precision,
        weights,
        mixing,
        jacobian,
        system,
        gains,
        columns,
        work,
        predicted,
    )


@compiled
def _backward(forward: _Pass) -> tuple[Floats, Floats]:
    """Leaves C⁻¹ times the mixed columns in `work`; returns the diagonal of C⁻¹ and the derivatives.

    The gradient of the marginal is the posterior mean of the gradient given the weights, hence the mixing.
    """
    system = forward.system
    gains = forward.gains
    work = forward.work
    lapack.multiply(forward.columns, forward.mixing, work, np.bool_(True), 0.0)
    filter_columns(system, gains, work, forward.predicted, np.bool_(False))
    derivatives = np.zeros((4, len(system.size)))
    nothing = Target(system.h, gains.gain)  # Every row is observed.
    smooth_columns(system, gains, work, forward.predicted, nothing, derivatives)
    return smooth_information(system, gains, nothing, derivatives), derivatives


@compiled
def _log_likelihood(arrays: _Arrays, theta: Floats, y: Floats, with_gradient: bool) -> Evaluation:
    forward = _forward(arrays, theta, y)
    by_y = np.zeros(len(y))
    if not (with_gradient and np.isfinite(forward.value)):
        return Evaluation(forward.value if np.isfinite(forward.value) else -np.inf, np.zeros(len(theta)), by_y)
    derivatives = _backward(forward)[1]
    gradient = lapack.apply(forward.jacobian, forward.weights.by_log_variances, np.bool_(True))
    noise_pullback(arrays.table, theta, derivatives[BY_NOISE, 0], gradient)
    system_pullback(arrays.blocks, forward.system, theta, derivatives, gradient)
    for t in range(len(y)):
        by_y[arrays.order[t]] = -forward.work[t, 0]
    static = arrays.static_values.shape[1]
    p = forward.work.shape[1]
    if static < p - 1:
        mixing = forward.mixing
        by_values = np.empty((p - 1 - static, len(y)))
        unmixing = np.empty((len(by_values), p))
        for b in range(len(unmixing)):
            for c in range(p):
                unmixing[b, c] = -mixing[c, 1 + static + b]
        lapack.multiply(unmixing, forward.work, by_values, np.bool_(True), 0.0)
        period_pullback(arrays.table, arrays.functions, static, theta, arrays.design, by_values, gradient)
    return Evaluation(forward.value, gradient, by_y)


def statespace_values(rows: int, states: int, functions: int) -> int:
    """How many floats a gradient holds."""
    return rows * (states**2 + states + 2 + (functions + 1) * (states + 3))


def statespace_cost(rows: int, states: int, size: int, rank: int) -> float:
    per_row = 0.06 + 0.006 * states**2 + (rank + 1) * (0.004 + 0.003 * states)
    return 20 + rows * per_row + 3 * rank**2 * (rows + size) / base.FLOPS_PER_MICROSECOND


class StateSpaceSolver(ExpansionSolver):
    """With no Markov terms this is a basis solver for noise that differs between rows."""

    keyword = "statespace"
    log_likelihood = _log_likelihood

    def __init__(self, basis: Basis, observations: Observations, markov: Sequence[int]) -> None:
        super().__init__(basis, observations)
        self.markov = list(markov)
        self._terms = MarkovTerms(self.covariance, markov)
        base.require_storable(
            len(observations), statespace_values(1, self._terms.states, len(basis)), 'Use method="svgp".'
        )
        self._column = self._terms.column
        order, gaps = _ordered(observations.design[self._column])
        design = take_columns(observations.design, order)
        known_variance = observations.known_variance[order]
        self.places = np.argsort(order)
        self._least_variance = known_variance.min()
        values, loadings = self._static_columns(basis.static_values(design))
        self.arrays: _Arrays = _Arrays(
            self.covariance.table,
            basis.functions,
            self._terms.blocks,
            order,
            gaps,
            self._terms.growth(design[self._column]),
            design,
            known_variance,
            values,
            loadings,
        )

    def _static_columns(self, values: Floats) -> tuple[Floats, Floats]:
        reduction = None
        if self.basis.likely_rank() < len(self.basis):
            noise = float(self.row_variance(self.basis.typical).min())
            reduction = self.basis.reduction(values @ values.T, noise, 0.8)
        if reduction is None:
            return np.ascontiguousarray(values.T), NOT_REDUCED
        return np.ascontiguousarray(reduction.coordinates(values).T), reduction.loadings

    def _with_variance(self, known_variance: Floats) -> _Arrays:
        """A reduced basis only holds for noise as large as that for which it was made."""
        if len(self.arrays.loadings) and known_variance.min() < 0.5 * self._least_variance:
            return StateSpaceSolver(
                self.basis, replace(self.observations, known_variance=known_variance), self.markov
            ).arrays
        return self.arrays._replace(known_variance=known_variance[self.arrays.order])

    def on(self, observations: Observations) -> Solver:
        if observations.design is not self.observations.design:
            return super().on(observations)
        other = copy.copy(self)
        vars(other).update(observations=observations, arrays=self._with_variance(observations.known_variance), _wide={})
        return other

    def with_basis(self, basis: Basis, observations: Observations) -> ExpansionSolver:
        return StateSpaceSolver(basis, observations, self.markov)

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        basis = Basis.of(covariance, **saved)
        return cls(basis, observations, [t for t in range(len(covariance.terms)) if t not in basis.terms])

    @property
    def cost(self) -> float:
        return statespace_cost(
            len(self.observations),
            len(self.arrays.blocks.size) - 1,
            len(self.basis),
            len(self.arrays.loadings) or len(self.basis),
        )

    def _forward(self, theta: Floats) -> _Pass:
        forward: _Pass = _forward(self.arrays, theta, self.observations.y)
        base.require_factorised(forward.value)
        return forward

    def factorise(self, theta: Floats) -> Factorisation:
        return _Filtered(self, theta)

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        return self.factorise(theta).leave_one_out(rows)

    def _filter(self, theta: Floats, x: Floats, variance: Floats) -> tuple[System, Gains]:
        """Along x, which is in order."""
        n = len(x)
        d = self._terms.states
        system = make_system(self.arrays.blocks, theta, np.diff(x, prepend=x[0]), self._terms.growth(x))
        gains = Gains(np.empty((n, d, d)), np.empty((n, d)), np.empty(n))
        filter_gains(system, variance, *gains)
        return system, gains

    def _interpolate(
        self, theta: Floats, columns: Floats, design: Floats, terms: Sequence[int], slope: bool = False
    ) -> Moments:
        """The posterior of the Markov part of `terms` at new points, given each column as the data."""
        n = len(columns)
        count = design.shape[1]
        x = np.concatenate([self.arrays.design[self._column], design[self._column]])
        order = np.argsort(x, kind="stable")
        variance = np.concatenate([self.noise_variance(theta) + self.arrays.known_variance, np.full(count, np.inf)])
        system, gains = self._filter(theta, x[order], variance[order])
        ranks = np.argsort(order)
        merged = np.zeros((n + count, columns.shape[1]))
        merged[ranks[:n]] = columns
        predicted = np.empty((n + count, len(system.h), merged.shape[1]))
        unused = np.zeros((4, len(system.size)))
        filter_columns(system, gains, merged, predicted, False)
        places = ranks[n:]
        # The smoother runs backwards, and can stop at the first new point. A forecast then skips all the data.
        first = 0 if slope else int(places.min(initial=n + count - 1))
        system = _from_row(system, first)
        gains = Gains(*(part[first:] for part in gains))
        wanted = self._terms.target(system, x[order[first:]], terms, slope)
        smooth_columns(system, gains, merged[first:], predicted[first:], wanted, unused)
        diagonal = smooth_information(system, gains, wanted, unused)
        return Moments(merged[places], diagonal[places - first])

    def _in_lanes(self, thetas: Floats, design: Floats) -> tuple[Floats, Moments] | None:
        """Return log likelihoods, and forecasts at points that are in order after the rows; or None if unsuited."""
        arrays = self.arrays
        sizes = arrays.blocks.states
        is_plain = sizes.max(initial=0) <= 2 and self._terms.is_stationary and not len(arrays.loadings)
        if len(thetas) < lanes.WIDTH or not is_plain or not self.basis.static == len(self.basis) <= lanes.MOST_FEATURES:
            return None
        ahead = np.diff(design[self._column], prepend=arrays.design[self._column, -1])
        gaps, gap = np.unique(np.append(arrays.gaps, ahead), return_inverse=True)
        if gaps[0] < 0 or len(gaps) > lanes.MOST_GAPS or self.basis.functions.half_width.any():
            return None
        places = lanes.places_in_pairs(sizes)
        width = len(places) + len(self.basis)
        loadings = np.zeros((len(gap), width + width % 2))
        loadings[:, places[np.cumsum(sizes) - sizes]] = 1.0
        loadings[:, len(places) : width] = np.vstack([arrays.static_values, self.basis.static_values(design).T])
        steps = lanes.Steps(gap, loadings, len(places), self.observations.y[arrays.order], arrays.known_variance)
        values = np.empty(len(thetas))
        mean, variance = np.empty((2, len(thetas), len(ahead)))
        for chunk in chunks(len(thetas), lanes.WIDTH):
            some = np.array(thetas[chunk], order="C")
            laid_out = lanes.make_lanes(arrays.table, arrays.functions, arrays.blocks, places, gaps, some)
            moments = np.empty((2, len(ahead), lanes.WIDTH))
            values[chunk] = lanes.filter_lanes(laid_out, steps, *moments)[: len(some)]
            mean[chunk], variance[chunk] = np.swapaxes(moments, 1, 2)[:, : len(some)]
        return np.where(np.isfinite(values), values, -np.inf), Moments(mean, variance)

    def values(self, thetas: Floats) -> Floats:
        side_by_side = self._in_lanes(thetas, self.arrays.design[:, :0].copy())
        return super().values(thetas) if side_by_side is None else side_by_side[0]

    def marginals_at_once(self, thetas: Floats, query: Query) -> Moments | None:
        is_whole = len(query.terms) == len(self.covariance.terms)
        side_by_side = self._in_lanes(thetas, query.design) if is_whole else None
        return side_by_side[1] if side_by_side is not None and np.isfinite(side_by_side[0]).all() else None

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        forward = self._forward(theta)
        x = design[[self._column]]
        markov = self._interpolate(theta, forward.columns, design, terms)
        mean, variance = self._with_basis(
            theta, forward, markov, terms, lambda chunk: self.basis.values(theta, take_columns(design, chunk))
        )
        variance += self.variance_beyond_basis(theta, design, terms)
        variance += self._terms.left_out(theta, Pairs(x, x, True), terms)
        return Moments(mean, variance)

    def slopes(self, theta: Floats, below: Floats, above: Floats, step: float, terms: Sequence[int]) -> Moments | None:
        """Midway between two designs that lie `step` apart; None where it cannot say."""
        design = (below + above) / 2
        if self.widened or self._terms.beyond(design[self._column]).any():
            return None
        forward = self._forward(theta)
        along = (below[self._column] != above[self._column]).any()
        markov = self._interpolate(theta, forward.columns, design, terms if along else [], slope=True)

        def quotients(chunk: slice) -> Floats:
            low, high = (self.basis.values(theta, take_columns(side, chunk)) for side in (below, above))
            return (high - low) / step

        return self._with_basis(theta, forward, markov, terms, quotients)

    def _with_basis(
        self, theta: Floats, forward: _Pass, markov: Moments, terms: Sequence[int], functions: Callable[[slice], Floats]
    ) -> Moments:
        weights = Weights(forward.weights, self.basis.log_variances(theta))
        within = self.basis.within(list(terms))
        mean = markov.mean[:, 0].copy()
        variance = markov.variance.copy()
        for chunk in chunks(len(mean) if len(within) else 0, base.CHUNK_VALUES // max(len(within), 1)):
            # A weight acts directly, and through what it leaves for the Markov terms to explain.
            values = functions(chunk) * within[:, None] - self._per_function(markov.mean[chunk, 1:]).T
            mean[chunk] += weights.mean @ values
            variance[chunk] += weights.variance(values)
        return Moments(mean, variance)

    def _per_function(self, per_column: Floats) -> Floats:
        return per_column @ self.arrays.loadings if len(self.arrays.loadings) else per_column

    def _markov_prior(
        self, theta: Floats, x: Floats, terms: Sequence[int], rng: np.random.Generator, count: int
    ) -> Floats:
        """(points, count) draws of the Markov terms among `terms`."""
        silent = ~np.isin(self._terms.term_of_block, terms)
        if silent.all():
            return np.zeros((len(x), count))
        # Points that coincide, as new ones often do with the rows, share their value.
        distinct, places = np.unique(x, return_inverse=True)
        floor = np.full(len(distinct), _PATH_FLOOR * jitter(self.covariance.table, theta))
        theta = theta.copy()
        theta[self.arrays.blocks.amplitude[silent]] = 0.0
        system, gains = self._filter(theta, distinct, floor)
        paths = rng.standard_normal((len(distinct), count))
        filter_columns(system, gains, paths, np.empty((0, 0, 0)), True)
        return paths[places]

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        """The weights first; then a prior path, corrected by the posterior mean of its misfit."""
        forward = self._forward(theta)
        n = len(self.observations)
        weights = Weights(forward.weights, self.basis.log_variances(theta)).draw(rng, count)
        coefficients = self.arrays.loadings @ weights.T if len(self.arrays.loadings) else weights.T
        x = np.concatenate([self.arrays.design[self._column], design[self._column]])
        paths = self._markov_prior(theta, x, terms, rng, count)
        misfit = rng.standard_normal((n, count))
        misfit *= -np.sqrt(self.row_variance(theta)[self.arrays.order, None])
        misfit += forward.columns[:, :1]
        misfit -= forward.columns[:, 1:] @ coefficients
        misfit -= paths[:n]
        if others := [t for t in self.markov if t not in terms]:
            misfit -= self._markov_prior(theta, x[:n], others, rng, count)
        markov = self._interpolate(theta, misfit, design, terms).mean
        markov += paths[n:]
        markov += self._terms.draw_left_out(theta, design[self._column], terms, rng, count).T
        return markov.T + self.expand(theta, weights, design, terms, rng)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        design = self.observations.design
        function = self.basis.combine(theta, self.basis.prior_weights(theta, rng, 1), design)[0]
        function += self._markov_prior(theta, design[self._column], self.markov, rng, 1)[:, 0]
        return function + np.sqrt(self.row_variance(theta)) * rng.standard_normal(len(function))


def _from_row(system: System, first: int) -> System:
    return system._replace(
        gaps=system.gaps[first:],
        damping=system.damping[:, first:].copy(),
        swing=system.swing[:, first:].copy(),
        growth=system.growth[first:],
    )


def _ordered(x: Floats) -> tuple[Ints, Floats]:
    order = np.argsort(x, kind="stable")
    return order, np.diff(x[order], prepend=x[order[0]])


class _Filtered(Factorisation):
    """One forward pass serves both the log likelihood and the smoother that leaves rows out."""

    solver: StateSpaceSolver

    @cached_property
    def _pass(self) -> _Pass:
        return _forward(self.solver.arrays, self.theta, self.solver.observations.y)

    @cached_property
    def log_likelihood(self) -> float:
        return self._pass.value if np.isfinite(self._pass.value) else -np.inf

    def leave_one_out(self, rows: Ints) -> Moments:
        base.require_factorised(self.log_likelihood)
        forward = self._pass
        del self._pass  # The smoother overwrites it.
        places = self.solver.places[rows]
        diagonal = _backward(forward)[0][places]
        solved = forward.work[places]
        precision = diagonal - base.sum_of_squares(solved[:, 1:].T)
        return base.leave_out(self.solver.observations.y[rows], solved[:, 0], precision)
