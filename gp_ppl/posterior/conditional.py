"""One GP's posterior at new points, for many draws of its hyperparameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks, take_columns
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.model.regression import Regression
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.base import Moments, Solver
from gp_ppl.solvers.observations import Observations

# Draws times points in one chunk of a prediction: 32 MB each for the means and the variances.
CHUNK_CELLS = 2**22
_BLOCK_VALUES = 2**24  # of drawn functions. Each step copies its block, so the result alone may be large.


@dataclass(frozen=True)
class ConditionalGP:
    regression: Regression
    solver: Solver
    thetas: Floats  # (draws, slots)
    # Set where each draw has data of its own: the values of a latent GP, or y less an uncertain mean.
    observations_of: Callable[[int], Observations] | None = None
    twins: Ints | None = None  # a label for each draw. Those with the same one differ only in their y.

    def conditioned(self, solver: Solver, draw: int) -> Solver:
        return solver if self.observations_of is None else solver.on(self.observations_of(draw))

    def _terms(self, component: str | None) -> Sequence[int]:
        covariance = self.regression.covariance
        return range(len(covariance.terms)) if component is None else covariance.components().get(component, [])

    def _known_mean(self, x: Floats, draws: Ints, component: str | None) -> Floats:
        return self.regression.mean_at(x, self.thetas[draws]) if component in (None, MEAN) else np.zeros(x.shape[1])

    def marginals(self, x: Floats, draws: Ints, component: str | None = None) -> Moments:
        """(draws, points) means and variances."""
        design, terms = self.regression.covariance.design.at(x), self._terms(component)
        mean, variance = np.zeros((2, len(draws), x.shape[1]))

        def fill(solver: Solver, served: Floats, points: Floats, rows: Ints) -> None:
            first = draws[rows[0]]
            conditioned = self.conditioned(solver, first)
            if len(rows) == 1 or self.observations_of is None:
                moments = conditioned.marginals(self.thetas[first], points, terms)
            else:
                ys = np.array([self.observations_of(draw).y for draw in draws[rows]])
                moments = conditioned.marginals_for_each(self.thetas[first], points, terms, ys)
            cells = (rows[0], served) if len(rows) == 1 else np.ix_(rows, served)
            mean[cells], variance[cells] = moments

        labels = np.arange(len(draws)) if self.twins is None else self.twins[draws]
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        for served, solver in self.solver.serving(self.thetas, design):
            if terms and served.any():
                parallel_map(partial(fill, solver, served, take_columns(design, served)), groups)
        mean += self._known_mean(x, draws, component)
        return Moments(mean, variance)

    def draw(self, x: Floats, draws: Ints, seed: int | np.random.Generator, component: str | None = None) -> Floats:
        """One function for each of `draws`, which may repeat."""
        design, terms = self.regression.covariance.design.at(x), self._terms(component)
        solver = self.solver.serving(self.thetas, design)[-1][1]
        functions = np.zeros((len(draws), x.shape[1]))
        distinct = np.unique(draws)

        def fill(task: tuple[int, np.random.Generator]) -> None:
            draw, rng = task
            rows = draws == draw
            functions[rows] = self.conditioned(solver, draw).draw(self.thetas[draw], design, terms, rng, rows.sum())

        if terms and x.shape[1]:
            parallel_map(fill, zip(distinct, np.random.default_rng(seed).spawn(len(distinct)), strict=True))
        return functions + self._known_mean(x, draws, component)

    def leave_one_out(self, draws: Ints, rows: Ints) -> Moments:
        """(draws, rows) distributions of the solver's y."""
        mean, variance = np.empty((2, len(draws), len(rows)))

        def fill(i: int) -> None:
            mean[i], variance[i] = self.conditioned(self.solver, draws[i]).leave_one_out(self.thetas[draws[i]], rows)

        parallel_map(fill, range(len(draws)))
        return Moments(mean, variance)


def point_chunks(x: Floats, draws: int) -> Iterator[tuple[slice, Floats]]:
    for chunk in chunks(x.shape[1], min(CHUNK_CELLS // draws, 200_000)):
        yield chunk, take_columns(x, chunk)


def in_blocks(functions_of: Callable[[Ints], Floats], chosen: Ints, width: int) -> Floats:
    """Return a function of `width` values for each chosen draw. Repeats of a draw mostly share a block."""
    size = max(_BLOCK_VALUES // max(width, 1), 1)
    if len(chosen) <= size:
        return functions_of(chosen)
    order = np.argsort(chosen, kind="stable")
    functions = np.empty((len(chosen), *functions_of(chosen[:1]).shape[1:]))
    for block in chunks(len(chosen), size):
        functions[order[block]] = functions_of(chosen[order[block]])
    return functions
