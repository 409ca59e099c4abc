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


@dataclass(frozen=True)
class ConditionalGP:
    regression: Regression
    solver: Solver
    thetas: Floats  # (draws, slots)
    # Set where each draw has data of its own: the values of a latent GP, or y less an uncertain mean.
    observations_of: Callable[[int], Observations] | None = None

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

        def fill(solver: Solver, served: Floats, points: Floats, row: int) -> None:
            theta = self.thetas[draws[row]]
            mean[row, served], variance[row, served] = self.conditioned(solver, draws[row]).marginals(
                theta, points, terms
            )

        for served, solver in self.solver.serving(self.thetas, design):
            if terms and served.any():
                parallel_map(partial(fill, solver, served, take_columns(design, served)), range(len(draws)))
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
