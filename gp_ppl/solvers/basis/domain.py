"""Prediction beyond the domain of a sine basis, where its functions reflect and then vanish.

Points past the data are served by the same frequencies on a domain so wide that the kernel has died
out at its edge. The prior variance that the wide basis still lacks there is added back.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, Mask, chunks, take_columns
from gp_ppl.errors import warn
from gp_ppl.kernels import profiles
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.table import ALPHA, FIRST_AXIS, LENGTHSCALE, PROFILE, ROW, STOP_AXIS
from gp_ppl.solvers import base
from gp_ppl.solvers.base import Solver
from gp_ppl.solvers.basis.functions import Basis
from gp_ppl.solvers.dense import DenseSolver
from gp_ppl.solvers.observations import Observations

_DIED_OUT = 1e-4
_LONGEST_REACH = 40.0  # lengthscales; only the rational quadratic gets this far
_WIDE_FUNCTIONS = 3072


class ExpansionSolver(Solver):
    """A solver that holds some or all terms as a basis."""

    def __init__(self, basis: Basis, observations: Observations) -> None:
        super().__init__(basis.covariance, observations)
        self.basis = basis
        self.widened = False
        self._sine_axes = np.flatnonzero(basis.functions.half_width > 0)
        self._sine_columns = self.covariance.table.axes[self._sine_axes, ROW]
        self._half_ranges = self.covariance.design.half_ranges[self._sine_columns]
        self._wide: dict[bytes, Solver] = {}

    @abstractmethod
    def with_basis(self, basis: Basis, observations: Observations) -> "ExpansionSolver": ...

    def on(self, observations: Observations) -> Solver:
        other = self.with_basis(self.basis, observations)
        other.widened = self.widened
        return other

    def saved(self) -> dict[str, Floats]:
        return self.basis.functions._asdict() | {"shortest_periods": self.basis.shortest_periods}

    def serving(self, thetas: Floats, design: Floats) -> list[tuple[Mask, Solver]]:
        half_width, half_range = self.basis.functions.half_width[self._sine_axes], self._half_ranges
        trusted = np.minimum(half_range + 0.05 * (half_width - half_range), half_width - 0.15 * half_range)
        near = (np.abs(design[self._sine_columns]) <= trusted[:, None]).all(axis=0)
        if near.all():
            return [(near, self)]
        return [(near, self), (~near, self._wide_solver(thetas))]

    def _wide_solver(self, thetas: Floats) -> Solver:
        narrow = self.basis.functions.half_width
        wanted = np.zeros_like(narrow)
        wanted[self._sine_axes] = self._half_ranges + _reaches(self.covariance, thetas)[self._sine_axes]
        if wanted.tobytes() not in self._wide:
            self._wide = {wanted.tobytes(): self._solver_for_domain(np.maximum(wanted, narrow))}
        return self._wide[wanted.tobytes()]

    def _solver_for_domain(self, half_width: Floats) -> Solver:
        narrow, order = self.basis.functions.half_width, self.basis.functions.order
        growth = np.log(np.divide(half_width, narrow, out=np.ones_like(narrow), where=narrow > 0))
        shares = np.linspace(0, 1, 21)
        sizes = np.exp(np.outer((order > 0) @ growth, shares)).sum(axis=0)
        if self.observations.total_rows <= min(sizes[-1], limits.DENSE_ROWS):
            return DenseSolver(self.covariance, self.observations)
        share = shares[np.count_nonzero(sizes[1:] <= max(_WIDE_FUNCTIONS, 1.5 * len(self.basis)))]
        if share < 1:
            warn(
                "Some points lie outside the training inputs, and the basis cannot be widened as far as the "
                "kernel reaches. Far from the data, predictions return to the prior too soon. "
                'For long extrapolations use method="exact", "statespace" or "vfe".'
            )
        wide = self.with_basis(self.basis.widened(narrow * np.exp(share * growth)), self.observations)
        wide.widened = True
        return wide

    def _missing(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Floats:
        """The prior variance of `terms` that the basis does not hold."""
        terms = [t for t in self.basis.terms if t in terms]
        variances = np.exp(self.basis.log_variances(theta)) * self.basis.within(terms)
        missing = self.covariance.only(terms).variance(theta, design)
        for chunk in chunks(design.shape[1], base.CHUNK_VALUES // max(len(self.basis), 1)):
            missing[chunk] -= variances @ self.basis.values(theta, take_columns(design, chunk)) ** 2
        return missing

    def edge_variance(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Floats:
        """What is missing at each point beyond what is missing at the data's edge, which the data pin down."""
        if not self.widened:
            return np.zeros(design.shape[1])
        edge, limit = design.copy(), self._half_ranges[:, None]
        edge[self._sine_columns] = np.clip(design[self._sine_columns], -limit, limit)
        return np.maximum(self._missing(theta, design, terms) - self._missing(theta, edge, terms), 0.0)

    def edge_draws(self, theta: Floats, design: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Joint draws with the variance of `edge_variance`."""
        draws = np.zeros((count, design.shape[1]))
        variance = self.edge_variance(theta, design, self.basis.terms)
        outside = variance > 0
        if outside.any():
            points = take_columns(design, outside)
            held = self.basis.values(theta, points) * np.exp(0.5 * self.basis.log_variances(theta))[:, None]
            missing = base.prior_gram(self.covariance.only(self.basis.terms), theta, points) - held.T @ held
            scale = np.sqrt(variance[outside] / np.maximum(np.diag(missing), variance[outside]))
            draws[:, outside] = scale * base.draw_normal(missing, rng, count)
        return draws


def _reaches(covariance: Covariance, thetas: Floats) -> Floats:
    """For each axis, the distance at which its factor has died out under nearly all of `thetas`."""
    table = covariance.table
    low, high = np.quantile(thetas, [0.25, 0.99], axis=0)
    reaches = np.zeros(len(table.axes))
    for factor in table.factors[table.factors[:, PROFILE] != profiles.DOT_PRODUCT]:
        axes = slice(factor[FIRST_AXIS], factor[STOP_AXIS])
        reach = profiles.reach(int(factor[PROFILE]), float(low[factor[ALPHA]]), _DIED_OUT)
        reaches[axes] = min(reach, _LONGEST_REACH) * high[table.axes[axes, LENGTHSCALE]]
    return reaches
