"""Prediction beyond the domain of a sine basis, where its functions reflect and then vanish.

Points past the data are served by the same frequencies on a domain so wide that the kernel has died
out at its edge. The prior variance that the wide basis still lacks there is added back.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats, Mask, chunks, evenly_spaced, take_columns
from gp_ppl.errors import warn
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.kernels.factors import Expansion
from gp_ppl.kernels.table import FIRST_AXIS, ROW, STOP_AXIS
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

    depends_on_region = draws_many_points = True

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
        return self.basis.functions._asdict() | {"typical": self.basis.typical}

    def serving(self, thetas: Floats, design: Floats) -> list[tuple[Mask, Solver]]:
        half_width = self.basis.functions.half_width[self._sine_axes]
        half_range = self._half_ranges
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
        narrow = self.basis.functions.half_width
        order = self.basis.functions.order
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

    def _at_new_levels(self, design: Floats, terms: Sequence[int]) -> Iterator[tuple[Covariance, Mask]]:
        """Yield each of `terms` that has a new level at some points, with those points. There it keeps its prior."""
        for term in (t for t in self.basis.terms if t in terms):
            if (is_new := self.basis.has_new_level(term, design)).any():
                yield self.covariance.only([term]), is_new

    def variance_beyond_basis(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Floats:
        """Return the posterior variance that the weights do not carry: past the data's edge, and at new levels."""
        variance = self._edge_variance(theta, design, terms)
        for part, is_new in self._at_new_levels(design, terms):
            variance[is_new] += part.variance(theta, take_columns(design, is_new))
        return variance

    def _edge_variance(self, theta: Floats, design: Floats, terms: Sequence[int]) -> Floats:
        """What is missing at each point beyond what is missing at the data's edge, which the data pin down."""
        if not self.widened:
            return np.zeros(design.shape[1])
        edge = design.copy()
        limit = self._half_ranges[:, None]
        edge[self._sine_columns] = np.clip(design[self._sine_columns], -limit, limit)
        return np.maximum(self._missing(theta, design, terms) - self._missing(theta, edge, terms), 0.0)

    def expand(
        self, theta: Floats, weights: Floats, design: Floats, terms: Sequence[int], rng: np.random.Generator
    ) -> Floats:
        """Draws of the basis's part of `terms` from draws of the weights, with `variance_beyond_basis` added."""
        terms = [t for t in self.basis.terms if t in terms]
        within = self.basis.within(terms)
        draws = self.basis.combine(theta, weights * within, design)
        for part, is_new in self._at_new_levels(design, terms):
            prior = base.prior_gram(part, theta, take_columns(design, is_new))
            draws[:, is_new] += base.draw_normal(prior, rng, len(weights))
        variance = self._edge_variance(theta, design, terms)
        outside = variance > 0
        if outside.any():
            points = take_columns(design, outside)
            prior = base.prior_gram(self.covariance.only(terms), theta, points)
            held = self.basis.values(theta, points).T * np.exp(0.5 * self.basis.log_variances(theta)) * within
            missing = prior - held @ held.T
            scale = np.sqrt(variance[outside] / np.maximum(np.diag(missing), variance[outside]))
            draws[:, outside] += scale * base.draw_normal(missing, rng, len(weights))
        return draws


def _reaches(covariance: Covariance, thetas: Floats) -> Floats:
    """For each axis, the distance at which its factor has died out under nearly all of `thetas`."""
    table = covariance.table
    some = thetas[evenly_spaced(len(thetas), 100)]
    reaches = np.zeros(len(table.axes))
    typical = np.quantile(thetas, 0.25, axis=0, method="nearest")
    for factor, row in zip(covariance.factors, table.factors, strict=True):
        if factor.expansion == Expansion.SINES:
            lengthscales = np.minimum(factor.reach(typical, _DIED_OUT) / factor.scales(typical), _LONGEST_REACH)
            longest = np.quantile(
                [factor.scales(theta) for theta in (thetas if factor.lengthscales else some)], 0.99, axis=0
            )
            reaches[row[FIRST_AXIS] : row[STOP_AXIS]] = lengthscales * longest
    return reaches
