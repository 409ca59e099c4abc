"""The Vecchia solver: each noisy observation is conditioned on its nearest earlier ones only."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gp_ppl.arrays import Floats, Ints, Mask, chunks, evenly_spaced, take_columns
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import noise_pullback
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers import base
from gp_ppl.solvers.base import LOG_2PI, Evaluation, Moments, Solver
from gp_ppl.solvers.factorisation import Factorisation, Query
from gp_ppl.solvers.observations import Observations
from gp_ppl.solvers.vecchia.blocks import NoisyGP, colour, differentiate, whiten
from gp_ppl.solvers.vecchia.kriging import krige
from gp_ppl.solvers.vecchia.layout import Layout, Memo, digest
from gp_ppl.solvers.vecchia.ordering import Blocks, block_cost

MOST_ROWS = 2_000_000  # a fit then holds about 3 GB
_TASK_COST = 4000.0  # A thread's share is worth at least so many microseconds.
_MOST_TASKS = 64
# A block whose kernel is not compiled takes so many microseconds more, and so many times as long.
_PYTHON_CALL_COST = 300.0
_PYTHON_SLOWNESS = 3.0
# A prior draw is exact at up to this many points. Beyond, a nugget of this share of the variance keeps it stable.
_DENSE_DRAW_POINTS = 1000
_DRAW_NUGGET = 1e-10
_DRAW_NEIGHBORS = 30
_DRAW_VALUES = 2**23
_NARROW_WIDTHS = (40, 80)  # A table with many inputs can need the second.
_UNANCHORED_ROWS = 1000
# Anchoring is measured at so many draws, and so many points of each kind.
_ANCHOR_TRIALS = 3
_ANCHOR_PROBES = 16
_ANCHOR_TOLERANCE = 0.1  # in sds, at one draw. Most of that averages out over the draws.


def vecchia_obstacle(observations: Observations) -> str | None:
    if len(observations) > MOST_ROWS:
        return (
            f"The Vecchia method takes up to {MOST_ROWS:,} rows, not {len(observations):,}. "
            'Fit regions one at a time, or use method="hsgp" or "svgp".'
        )
    return None


def _worst_shift(found: Sequence[Moments], expected: Sequence[Moments]) -> float:
    """Return the worst point's root mean square error over some draws, in its sds."""

    def floored(moments: Moments) -> Moments:
        """Keep a point that has no variance from dividing zero by zero."""
        return Moments(moments.mean, moments.variance + 1e-300)

    squares = [floored(ours).squared_shifts(floored(exact)) for ours, exact in zip(found, expected, strict=True)]
    return float(np.sqrt(np.mean(squares, axis=0).max()))


class Weights(NamedTuple):
    """The log likelihood, and the posterior of β, which is `mean` + `root` @ a standard normal vector."""

    value: float
    mean: Floats
    root: Floats

    def mixing(self) -> Floats:
        """Turns the rows y and H into y − Hβ at its mean, and its independent deviations."""
        return np.block([[np.ones((1, 1)), -self.mean[None]], [np.zeros((len(self.mean), 1)), self.root.T]])


class Anchor(NamedTuple):
    """The θ at which a prediction is solved in full, and the width of the solves that follow its change from there."""

    theta: Floats
    width: int


class VecchiaSolver(Solver):
    """The likelihood uses `neighbors`. A prediction uses `width` near rows, and sparser ones further out."""

    keyword = "vecchia"
    depends_on_region = draws_many_points = True

    def __init__(self, observations: Observations, layout: Layout, neighbors: int, width: int) -> None:
        if obstacle := vecchia_obstacle(observations):
            raise InputError(obstacle)
        super().__init__(layout.split.covariance, observations)
        self.layout = layout
        self.neighbors = neighbors
        self.width = width
        self._split = layout.split
        self._table = layout.split.local_part().table
        self._known_weights = Memo(1000)
        self._at_anchors = Memo(8)
        self._chosen_anchors = Memo(4)
        self._anchor: Anchor | None = None

    def with_counts(self, neighbors: int, width: int) -> "VecchiaSolver":
        return VecchiaSolver(self.observations, self.layout, neighbors, width)

    def anchored_at(self, anchor: Anchor | None) -> "VecchiaSolver":
        """Return a solver for predictions at many θ near the anchor's.

        With thousands of rows the draws lie close together. So one wide solve gives the prediction, and narrow ones
        show how it changes from draw to draw.
        """
        solver = copy.copy(self)
        solver._anchor = anchor  # noqa: SLF001
        return solver

    def serving(self, thetas: Floats, design: Floats) -> list[tuple[Mask, Solver]]:
        trials = thetas[evenly_spaced(len(thetas), _ANCHOR_TRIALS)]
        anchor = self._chosen_anchors.get(digest(trials), lambda: self._choose_anchor(thetas, trials))
        return [(np.ones(design.shape[1], dtype=bool), self.anchored_at(anchor))]

    def _choose_anchor(self, thetas: Floats, trials: Floats) -> Anchor | None:
        """Return the narrowest anchor that is accurate at the `trials`, or None if none is, or none would save time."""
        widths = [width for width in _NARROW_WIDTHS if 2 * width < self.width]
        if len(self.observations) <= _UNANCHORED_ROWS or not widths:
            return None
        centre = np.median(thetas, axis=0)
        design = self._anchor_probes()
        terms = range(len(self.covariance.terms))
        expected = parallel_map(lambda theta: self._marginals(theta, design, terms, self.width), trials)
        for width in widths:
            anchor = Anchor(centre, width)
            found = [self.anchored_at(anchor).marginals(theta, design, terms) for theta in trials]
            if _worst_shift(found, expected) <= _ANCHOR_TOLERANCE:
                return anchor
        return None

    def _anchor_probes(self) -> Floats:
        """Return the design of some points among the data and around them."""
        x = self.covariance.design.x
        rng = np.random.default_rng(0)
        inside = np.take_along_axis(x, rng.integers(x.shape[1], size=(len(x), _ANCHOR_PROBES)), axis=1)
        stretched = inside + 0.5 * (inside - np.median(x, axis=1, keepdims=True))
        return self.covariance.design.at(np.hstack([inside, stretched]))

    def on(self, observations: Observations) -> Solver:
        layout = self.layout
        if observations.design is not layout.design and not np.array_equal(observations.design, layout.design):
            layout = Layout(self.covariance, observations.design, layout.theta)
        return VecchiaSolver(observations, layout, self.neighbors, self.width)

    def saved(self) -> dict[str, Floats]:
        return {"metric": self.layout.theta, "counts": np.array([self.neighbors, self.width], dtype=float)}

    @classmethod
    def restored(cls, covariance: Covariance, observations: Observations, saved: dict[str, Floats]) -> Solver:
        return cls(observations, Layout(covariance, observations.design, saved["metric"]), *map(int, saved["counts"]))

    @cached_property
    def blocks(self) -> Blocks:
        return self.layout.blocks(self.neighbors)

    @cached_property
    def _costs(self) -> Floats:
        return block_cost(np.diff(self.blocks.starts), self.blocks.sizes)

    @cached_property
    def _tasks(self) -> list[tuple[int, int]]:
        """Runs of blocks. They do not depend on the number of threads, so neither does the rounding of a sum."""
        spent = np.cumsum(self._costs)
        count = int(np.clip(spent[-1] / _TASK_COST, 1, _MOST_TASKS))
        cuts = np.searchsorted(spent, spent[-1] * np.arange(1, count) / count)
        return list(pairwise(np.unique([0, *cuts, len(spent)]).tolist()))

    @property
    def cost(self) -> float:
        local = self._split.local_part()
        cost = float(self._costs.sum()) * self._split.slowness
        return cost if local.is_compiled else _PYTHON_SLOWNESS * cost + _PYTHON_CALL_COST * len(self._costs)

    @property
    def sweep_cost(self) -> float:
        return 0.7 * self.cost

    @property
    def prediction_cost(self) -> float:
        # Kriging takes a few gradients' time, and with so many rows further draws hardly change it.
        return 10 * self.cost

    def _gp(self, theta: Floats) -> NoisyGP:
        return NoisyGP(self._table, np.array(theta, dtype=float), self.observations.design, self.row_variance(theta))

    def _columns(self, theta: Floats) -> Floats:
        """y and the features, as rows."""
        loadings = self._split.features.coloured(self.layout.features, theta, transposed=True)
        return np.ascontiguousarray(np.vstack([self.observations.y, loadings.T]))

    def _weights(self, gp: NoisyGP, columns: Floats) -> Weights:
        white = np.empty_like(columns)
        count = len(columns) - 1
        log_determinant = sum(parallel_map(lambda task: whiten(gp, self.blocks, *task, columns, white), self._tasks))
        with np.errstate(all="ignore"):
            products = white @ white.T
        if np.isfinite(log_determinant) and np.isfinite(products).all():
            upper, failed = linalg.lapack.dpotrf(products[1:, 1:] + np.eye(count)) if count else (np.eye(0), 0)
            if not failed:
                root = np.linalg.inv(upper)
                mean = root @ (root.T @ products[1:, 0])
                misfit = np.sum((white[0] - mean @ white[1:]) ** 2) + np.sum(mean**2)
                log_determinant += 2 * np.log(np.diag(upper)).sum()
                return Weights(-0.5 * float(misfit + log_determinant + white.shape[1] * LOG_2PI), mean, root)
        return Weights(-np.inf, np.zeros(count), np.eye(count))

    def weights_at(self, theta: Floats) -> Weights:
        return self._known_weights.get(theta.tobytes(), lambda: self._weights(self._gp(theta), self._columns(theta)))

    def _posterior(self, theta: Floats) -> tuple[NoisyGP, Weights, Floats]:
        """With y − Hβ at its mean, and its deviations."""
        gp = self._gp(theta)
        columns = self._columns(theta)
        if len(columns) == 1:
            return gp, Weights(0.0, np.zeros(0), np.eye(0)), columns
        weights = self.weights_at(theta)
        base.require_factorised(weights.value)
        return gp, weights, weights.mixing() @ columns

    def _differentiated(self, gp: NoisyGP, columns: Floats, slots: int) -> tuple[Floats, Floats]:
        """The sums for each row of what `differentiate` writes, and the gradient."""
        blocks = self.blocks
        sums = np.zeros((len(columns) + 1, columns.shape[1]))
        gradient = np.zeros(slots)

        def part(task: tuple[int, int]) -> tuple[Floats, Floats]:
            out = np.empty((len(sums), np.ptp(blocks.starts[list(task)])))
            own = np.zeros(slots)
            differentiate(gp, blocks, *task, columns, out, own)
            return out, own

        for (first, stop), (out, own) in zip(self._tasks, parallel_map(part, self._tasks), strict=True):
            gradient += own
            for total, values in zip(sums, out, strict=True):
                np.add.at(total, blocks.rows[blocks.starts[first] : blocks.starts[stop]], values)
        return sums, gradient

    def evaluate(self, theta: Floats, with_gradient: bool = True) -> Evaluation:
        gp = self._gp(theta)
        columns = self._columns(theta)
        weights = self._weights(gp, columns)
        if not with_gradient or not np.isfinite(weights.value):
            return Evaluation(weights.value, np.zeros(len(theta)), np.zeros(columns.shape[1]))
        # The gradient with β integrated out is the average, over its posterior, of the gradient with β known.
        sums, gradient = self._differentiated(gp, weights.mixing() @ columns, len(theta))
        self._split.features.pullback(theta, weights.mean, weights.root.T, gradient)
        noise_pullback(self.covariance.table, theta, -0.5 * sums[-1].sum(), gradient)
        return Evaluation(weights.value, gradient, -sums[0])

    def factorise(self, theta: Floats) -> Factorisation:
        return _ByNeighbours(self, theta)

    def by_known_variance(self, theta: Floats) -> Floats:
        """Return the derivative by each row's variance, which also moves the weights of the neighbours."""
        gp, _, columns = self._posterior(theta)
        return -0.5 * self._differentiated(gp, columns, len(theta))[0][-1]

    def leave_one_out(self, theta: Floats, rows: Ints) -> Moments:
        gp, _, columns = self._posterior(theta)
        sums = self._differentiated(gp, columns, 0)[0][:, rows]
        precision = sums[-1] - base.sum_of_squares(sums[1:-1])
        base.require_factorised(float(precision.sum()))
        mean, variance = base.leave_out(self.observations.y[rows], sums[0], precision)
        # The approximation does not know that a row's own noise cannot be predicted.
        return Moments(mean, np.maximum(variance, gp.variance[rows] * (1 + 1e-6)))

    def marginals(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Moments:
        if (anchor := self._anchor) is None:
            return self._marginals(theta, design, terms, self.width)
        wide = self._kept_marginals(anchor.theta, design, terms, self.width)
        narrow = self._kept_marginals(anchor.theta, design, terms, anchor.width)
        mean, variance = self._marginals(theta, design, terms, anchor.width)
        ratio = np.divide(variance, narrow.variance, out=np.ones(len(mean)), where=narrow.variance > 0)
        return Moments(wide.mean + mean - narrow.mean, wide.variance * ratio)

    def _kept_marginals(self, theta: Floats, design: Floats, terms: Sequence[int], width: int) -> Moments:
        key = (theta.tobytes(), digest(design), tuple(terms), width)
        return self._at_anchors.get(key, lambda: self._marginals(theta, design, terms, width))

    def _marginals(self, theta: Floats, design: Floats, terms: Sequence[int], width: int) -> Moments:
        gp, weights, columns = self._posterior(theta)
        query = Query(design, terms)
        features = self._split.loadings(theta, query)
        mean = features @ weights.mean
        deviations = (features @ weights.root).T
        part = self._split.local_part(terms)
        variance = part.variance(theta, design)
        if part.terms and design.shape[1]:
            fitted, explained = krige(gp, part.table, self.layout.cells(design, width), design, columns)
            mean = mean + fitted[0]
            deviations = deviations - fitted[1:]
            variance = variance - explained
        of_new_levels = self._split.features.new_level_variance(query, theta[None])[0]
        return Moments(mean, np.maximum(variance, 0.0) + base.sum_of_squares(deviations) + of_new_levels)

    def draw(self, theta: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator, count: int) -> Floats:
        """Conditioning by kriging: a draw from the prior, plus the prediction from what the data differ from it by."""
        gp, weights, columns = self._posterior(theta)
        query = Query(design, terms)
        features = self._split.loadings(theta, query)
        shocks = rng.standard_normal((count, len(weights.mean)))
        draws = (weights.mean + shocks @ weights.root.T) @ features.T
        draws += self._split.features.new_level_draws(query, np.tile(theta, (count, 1)), rng)
        part = self._split.local_part(terms)
        rest = self._split.local_part(_others(self.covariance, terms))
        if not part.terms:
            return draws
        cells = self.layout.cells(design, self.width)
        used, places = np.unique(cells.rows, return_inverse=True)
        known = gp._replace(design=take_columns(gp.design, used), variance=gp.variance[used])
        both = np.hstack([known.design, design])
        for chunk in chunks(count, _DRAW_VALUES // both.shape[1]):
            size = chunk.stop - chunk.start
            prior = self._prior_draws(part, theta, both, rng, size)
            y = prior[:, : len(used)] + np.sqrt(known.variance) * rng.standard_normal((size, len(used)))
            y += self._prior_draws(rest, theta, known.design, rng, size) if rest.terms else 0.0
            residuals = np.ascontiguousarray(columns[0, used] - shocks[chunk] @ columns[1:, used] - y)
            draws[chunk] += prior[:, len(used) :]
            draws[chunk] += krige(known, part.table, cells._replace(rows=places), design, residuals)[0]
        return draws

    def _prior_draws(
        self, part: Covariance, theta: Floats, design: Floats, rng: np.random.Generator, count: int
    ) -> Floats:
        if design.shape[1] <= _DENSE_DRAW_POINTS:
            return base.draw_normal(part.matrix(theta, design, design), rng, count)
        variance = part.variance(theta, design)
        gp = NoisyGP(part.table, np.array(theta), design, np.full(len(variance), _DRAW_NUGGET * variance.max()))
        return _coloured(gp, self.layout.joint_blocks(design, max(self.neighbors, _DRAW_NEIGHBORS)), rng, count)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        features = self._columns(theta)[1:].T
        return _coloured(self._gp(theta), self.blocks, rng, 1)[0] + features @ rng.standard_normal(features.shape[1])


def _others(covariance: Covariance, terms: Sequence[int]) -> list[int]:
    return [t for t in range(len(covariance.terms)) if t not in terms]


def _coloured(gp: NoisyGP, blocks: Blocks, rng: np.random.Generator, count: int) -> Floats:
    values = rng.standard_normal((count, gp.design.shape[1]))
    base.require_factorised(0.0 if colour(gp, blocks, values) else np.nan)
    return values


class _ByNeighbours(Factorisation):
    solver: VecchiaSolver

    @cached_property
    def log_likelihood(self) -> float:
        return self.solver.weights_at(self.theta).value

    def _by_variance(self, evaluation: Evaluation) -> Floats:
        return self.solver.by_known_variance(self.theta)

    def _solver_observing(self, y: Floats, known_variance: Floats) -> Solver:
        solver = self.solver
        observations = Observations(solver.observations.design, y, known_variance)
        return VecchiaSolver(observations, solver.layout, solver.neighbors, solver.width)
