"""The exact log likelihood of the state u, with the prior of the likelihood's own hyperparameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np
from scipy import sparse

from gp_ppl.arrays import Floats, chunks, evenly_spaced
from gp_ppl.inference.additive.state import LIKELIHOOD_PRECISION, Layout
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.additive.features import ModelMatrix, Sparse
from gp_ppl.solvers.additive.solver import unit_statistics
from gp_ppl.solvers.base import LOG_2PI, Moments, Solver
from gp_ppl.solvers.observations import Observations

Result = TypeVar("Result")
# So many draws and rows are evaluated at a time, which keeps the likelihood's temporary arrays in the cache.
_DRAWS = 32
_ROWS = 4096
_THREADED_CELLS = 200_000  # Fewer draws times rows do not repay starting threads.
_CELL_US = 0.05  # for a log density and its derivative
_ROUNDING = 1e-12  # of yᵀy, below which a sum of squared residuals cannot be told from the statistics
_SITE_DRAWS = 32  # Sites are averaged over so many.
_STEP = 1e-4  # of a forward difference, in the sds that one row leaves


class Likelihood(ABC):
    """Every method takes (draws, size) `states`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @property
    @abstractmethod
    def cost(self) -> float:
        """The estimated time of one gradient, in microseconds."""

    @property
    def fallback_size(self) -> int:
        """The order of the matrix that NUTS would factorise, should it have to take over."""
        return self.layout.size

    def solvers_at(self, states: Floats) -> list[Solver]:
        """Return a solver for each GP, from which the evidence and the repair of LOO start."""
        return list(self.layout.solvers)

    @abstractmethod
    def _of_data(self, states: Floats, parameters: Floats, with_gradient: bool) -> tuple[Floats, Floats, Floats]:
        """Return the log likelihoods, and their derivatives by the weights and by the (draws, slots) `parameters`."""

    @abstractmethod
    def _data_curvature(self, states: Floats, is_cautious: bool) -> Sparse:
        """Return minus the Hessian by u, averaged over the states."""

    def _prior_at(self, states: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the likelihood's θ, its log prior, that one's gradient, and the derivative of log θ by z."""
        points = states[:, self.layout.of_likelihood]
        theta, value, gradient, stretch = self.layout.likelihood_prior.evaluate_each(points)
        return (
            theta,
            value + LIKELIHOOD_PRECISION * np.sum(points**2, axis=1) / 2,
            gradient + LIKELIHOOD_PRECISION * points,
            stretch,
        )

    def __call__(self, states: Floats, with_gradient: bool = True) -> tuple[Floats, Floats]:
        """Return the values, which are −∞ where they cannot be computed, and the gradients."""
        parameters, log_prior, by_prior, stretch = self._prior_at(states)
        with np.errstate(all="ignore"):
            values, by_weights, by_parameters = self._of_data(states, parameters, with_gradient)
            gradients = np.hstack(
                [by_weights, by_prior + stretch * by_parameters[:, self.layout.likelihood_prior.slots]]
            )
            values = values + log_prior
            is_finite = np.isfinite(values + gradients.sum(axis=1))
        return np.where(is_finite, values, -np.inf), np.where(is_finite[:, None], gradients, 0.0)

    def curvature(self, states: Floats, is_cautious: bool) -> Sparse:
        """Return minus the average Hessian. The cautious kind is surely positive, as it couples no two parts of u."""
        part = self.layout.of_likelihood
        by_prior = self._prior_at(states)[2]
        diagonal = np.zeros(self.layout.size)
        for place in range(part.start, part.stop):
            moved = states.copy()
            moved[:, place] += _STEP
            diagonal[place] = max(np.mean((by_prior - self._prior_at(moved)[2])[:, place - part.start]) / _STEP, 0.0)
        with np.errstate(all="ignore"):
            return sparse.csr_array(self._data_curvature(states, is_cautious) + sparse.diags_array(diagonal))


class NormalLikelihood(Likelihood):
    """Normal noise of one size, for which a few statistics hold all that the rows say."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        (solver,) = layout.solvers
        gram, self._projection, self._energy, _ = unit_statistics(solver.features, solver.observations)
        self._sparse_gram = sparse.csr_array(gram)
        self._gram = self._sparse_gram if layout.has_large_blocks else self._sparse_gram.toarray()
        self.rows = solver.observations.total_rows

    @property
    def cost(self) -> float:
        return 10 + self._sparse_gram.nnz / 2000

    def misfits(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the sums of squared residuals, and Φ times the residuals."""
        weights = states[:, self.layout.parts[0]]
        pulled = self._projection - weights @ self._gram
        misfits = self._energy - np.sum(weights * (self._projection + pulled), axis=1)
        return np.maximum(misfits, _ROUNDING * self._energy), pulled

    def noise(self, states: Floats) -> Floats:
        return self._prior_at(states)[0][:, 0]

    def log_density(self, misfits: Floats, noise: Floats) -> Floats:
        return -0.5 * (misfits / noise**2 + self.rows * (2 * np.log(noise) + LOG_2PI))

    def _of_data(self, states: Floats, parameters: Floats, with_gradient: bool) -> tuple[Floats, Floats, Floats]:
        misfits, pulled = self.misfits(states)
        by_noise = misfits[:, None] / parameters**2 - self.rows
        return self.log_density(misfits, parameters[:, 0]), pulled / parameters**2, by_noise

    def _data_curvature(self, states: Floats, is_cautious: bool) -> Sparse:
        noise, _, _, stretch = self._prior_at(states)
        gram = self._sparse_gram * np.mean(noise**-2)
        if not stretch.size:
            return gram
        misfits, pulled = self.misfits(states)
        cross = np.mean(2 * pulled * stretch / noise**2, axis=0, keepdims=True) * (not is_cautious)
        corner = 2 * np.mean(misfits[:, None] * (stretch / noise) ** 2, axis=0, keepdims=True)
        return sparse.block_array(
            [[gram, sparse.coo_array(cross.T)], [sparse.coo_array(cross), sparse.coo_array(corner)]]
        )


class RowLikelihood(Likelihood):
    """Any likelihood. Each value takes a pass over the rows."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._observation = layout.specification.observation
        self._family = layout.specification.likelihood
        self._means = [regression.mean_at_rows for regression in layout.specification.regressions]
        self._chunks = list(chunks(len(self._observation.y), _ROWS))

    @cached_property
    def _matrices(self) -> dict[int, list[ModelMatrix]]:
        """Each GP's Φ for each chunk of rows, by its first row."""
        return {rows.start: [solver.matrix.at(rows) for solver in self.layout.solvers] for rows in self._chunks}

    @property
    def cost(self) -> float:
        stored = sum(solver.matrix.dense.size + 4 * solver.matrix.by_level.nnz for solver in self.layout.solvers)
        return 40 + _CELL_US * len(self._observation.y) + stored / 3000

    def _over_rows(self, function: Callable[[slice], Result], draws: int) -> list[Result]:
        is_large = draws * len(self._observation.y) > _THREADED_CELLS

        def quietly(rows: slice) -> Result:
            with np.errstate(all="ignore"):
                return function(rows)

        return parallel_map(quietly, self._chunks) if is_large else list(map(quietly, self._chunks))

    def _arguments(
        self, states: Floats, parameters: Floats, rows: slice
    ) -> tuple[Floats, list[Floats], Floats, Floats]:
        """Return the arguments of the family's methods, with f as (draws, rows) for each GP."""
        parts = zip(self._matrices[rows.start], self.layout.parts, self._means, strict=True)
        f = [matrix.times(states[:, part]) + mean[rows] for matrix, part, mean in parts]
        return self._observation.y[rows], f, parameters.T[:, :, None], self._observation.per_row[rows]

    def _of_data(self, states: Floats, parameters: Floats, with_gradient: bool) -> tuple[Floats, Floats, Floats]:
        def of_batch(batch: slice) -> Floats:
            def of_rows(rows: slice) -> Floats:
                arguments = self._arguments(states[batch], parameters[batch], rows)
                values = self._family.log_density(*arguments).sum(axis=1)
                if not with_gradient:
                    return values[:, None]
                by_f, by_parameters = self._family.scores(*arguments)
                shape = arguments[1][0].shape
                pulled = [
                    m.pull(np.broadcast_to(by, shape)) for m, by in zip(self._matrices[rows.start], by_f, strict=True)
                ]
                return np.column_stack(
                    [values, *pulled, *(np.broadcast_to(by, shape).sum(axis=1) for by in by_parameters)]
                )

            return np.sum(self._over_rows(of_rows, batch.stop - batch.start), axis=0)

        batches = list(chunks(len(states), _DRAWS))
        sums = np.vstack(parallel_map(of_batch, batches) if len(batches) > 1 else [of_batch(batches[0])])
        weights = self.layout.of_likelihood.start
        if not with_gradient:
            return sums[:, 0], np.zeros((len(states), weights)), np.zeros_like(parameters)
        return sums[:, 0], sums[:, 1 : 1 + weights], sums[:, 1 + weights :]

    def sites(self, states: Floats) -> list[Moments]:
        """Return for each GP normal observations that pull on it as the likelihood does, on average over the states."""
        parameters = self._prior_at(states)[0]

        def of_rows(rows: slice) -> Floats:
            arguments = self._arguments(states, parameters, rows)
            parts = arguments[1], self._family.scores(*arguments).by_f, self._family.information(*arguments)
            return np.array(
                [[np.broadcast_to(each, parts[0][0].shape).mean(axis=0) for each in part] for part in parts]
            )

        f, slopes, precisions = np.concatenate(self._over_rows(of_rows, len(states)), axis=-1)
        variances = 1 / np.maximum(precisions, 1e-10 * precisions.max(axis=1, keepdims=True))
        return list(map(Moments, f - self._means + slopes * variances, variances))

    def _row_curvatures(self, states: Floats, is_cautious: bool, rows: slice) -> Floats:
        """Return (parts, parts, rows): minus each row's Hessian by each GP and each own coordinate, averaged."""
        parameters, _, _, stretch = self._prior_at(states)
        y, f, by_draw, per_row = self._arguments(states, parameters, rows)
        slots = self.layout.likelihood_prior.slots

        def slopes(f: Sequence[Floats], by_draw: Floats, stretch: Floats) -> Floats:
            by_f, by_own = self._family.scores(y, f, by_draw, per_row)
            by_z = [by_own[slot] * factor[:, None] for slot, factor in zip(slots, stretch.T, strict=True)]
            return np.array([np.broadcast_to(each, f[0].shape) for each in (*by_f, *by_z)])

        here = slopes(f, by_draw, stretch)
        curvatures = np.zeros((len(here), len(here), len(y)))
        for gp, information in enumerate(self._family.information(y, f, by_draw, per_row)):
            information = np.broadcast_to(information, f[0].shape)
            if is_cautious:
                curvatures[gp, gp] = information.mean(axis=0)
                continue
            step = _STEP / np.sqrt(information.mean())
            moved = [values + step * (other == gp) for other, values in enumerate(f)]
            curvatures[gp] = np.mean(here - slopes(moved, by_draw, stretch), axis=1) / step
        for place in range(len(f), len(here)):
            shifted = states.copy()
            shifted[:, self.layout.of_likelihood.start + place - len(f)] += _STEP
            parameters, _, _, moved_stretch = self._prior_at(shifted)
            changes = np.mean(here - slopes(f, parameters.T[:, :, None], moved_stretch), axis=1) / _STEP
            curvatures[place, len(f) * is_cautious :] = changes[len(f) * is_cautious :]
        return (curvatures + np.swapaxes(curvatures, 0, 1)) / 2

    def _data_curvature(self, states: Floats, is_cautious: bool) -> Sparse:
        by_row = np.concatenate(
            self._over_rows(lambda rows: self._row_curvatures(states, is_cautious, rows), len(states)), axis=-1
        )
        matrices = [solver.matrix for solver in self.layout.solvers]
        gps = len(matrices)
        blocks: list[list[Sparse]] = [[None] * (gps + 1) for _ in range(gps + 1)]
        for a, b in combinations_with_replacement(range(gps), 2):
            if a == b or by_row[a, b].any():
                blocks[a][b] = matrices[a].gram(by_row[a, b], matrices[b])
                blocks[b][a] = blocks[a][b].T
        for gp, matrix in enumerate(matrices):
            blocks[gps][gp] = sparse.coo_array(matrix.pull(by_row[gp, gps:]))
            blocks[gp][gps] = blocks[gps][gp].T
        blocks[gps][gps] = sparse.coo_array(positive_part(by_row[gps:, gps:].sum(axis=-1)))
        return sparse.block_array(blocks)


class NonNormalLikelihood(RowLikelihood):
    """A likelihood that solvers cannot take, so that sites stand for its rows."""

    @property
    def fallback_size(self) -> int:
        return len(self._observation.y)

    def solvers_at(self, states: Floats) -> list[Solver]:
        pairs = zip(self.layout.solvers, self.sites(states[evenly_spaced(len(states), _SITE_DRAWS)]), strict=True)
        return [solver.on(Observations(solver.observations.design, *sites)) for solver, sites in pairs]


def positive_part(matrix: Floats) -> Floats:
    """Return a symmetric matrix with the signs of its eigenvalues dropped, after scaling its diagonal to 1."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes = np.outer(sizes, sizes) + (np.outer(sizes, sizes) == 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / sizes))
    return (vectors * np.abs(values)) @ vectors.T * sizes


def likelihood_of(layout: Layout) -> Likelihood:
    """Return the quickest form that the model's likelihood has."""
    if not layout.specification.conjugate:
        return NonNormalLikelihood(layout)
    return RowLikelihood(layout) if layout.solvers[0].observations.has_known_variance else NormalLikelihood(layout)
