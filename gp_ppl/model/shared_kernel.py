"""Several outputs that share one kernel, as a table of outputs by points, from which `Spectra` are made."""

import math
from itertools import product
from typing import Self

import numpy as np
from scipy import linalg

from gp_ppl.arrays import Floats, Ints
from gp_ppl.kernels.correlation import MatrixSlots
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.families.coregion import BetweenLevels
from gp_ppl.kernels.mean_terms import Coefficients
from gp_ppl.kernels.table import Term, noise_variance
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.base import LOG_2PI
from gp_ppl.solvers.structured.grid import Grid
from gp_ppl.solvers.structured.solver import KroneckerSolver
from gp_ppl.solvers.structured.spectra import Nodes, Polynomial, Spectra, Tables, Weights, spectra_cost

_REACH_SDS = 4.5  # The nodes lie this far from the centre of the kernel's hyperparameters.


class SharedKernel:
    """`slots` are the kernel's free hyperparameters, and `grid` lays the rows out."""

    def __init__(self, regression: Regression, grid: Grid, between: BetweenLevels, slots: Ints) -> None:
        self.regression = regression
        self.grid = grid
        self.slots = slots
        self._signal = between.matrix.slots

    @classmethod
    def of(cls, specification: Specification) -> Self | None:
        """Return None unless this model with normal noise is one kernel times a covariance of outputs, plus means."""
        regression = specification.regression()
        covariance = regression.covariance
        outputs = regression.inputs.outputs
        if not outputs or specification.observation.per_row.any():
            return None
        column = len(regression.inputs.given)
        first, *others = (term for term in covariance.terms if not term.is_noise)
        free = regression.prior.slots
        if any(term.amplitude in free or not _is_of_one_output(term) for term in others):
            return None
        across = [factor for factor in first.factors if column in factor.columns]
        within = [factor for factor in first.factors if column not in factor.columns]
        if len(across) != 1 or not isinstance(across[0], BetweenLevels) or not within:
            return None
        slots = np.intersect1d(free, [first.amplitude, *(slot for factor in within for slot in factor.slots)])
        grid = KroneckerSolver.of(covariance, regression.observations, 0, [column]).core
        is_positive = covariance.hyperparameters.logged()[slots].all()
        return cls(regression, grid, across[0], slots) if is_positive and grid.shape[0] == len(outputs) else None

    def cost(self, degree: int) -> float:
        """Return the estimated time of a gradient of `spectra`."""
        outputs, points = self.grid.shape
        means = self.grid.shared.size
        features = max(means // outputs, 1) + min(self.grid.gap_count, points)
        nodes = math.comb(degree + len(self.slots), degree)
        return spectra_cost(nodes, outputs, points, features, means + self.grid.gap_count)

    def spectra(self, thetas: Floats, degree: int) -> Spectra:
        """Return the log likelihood as a polynomial of this degree, for the region that rows of θ are draws from."""
        regression = self.regression
        powers, places = _nodes(len(self.slots), degree)
        theta = np.median(thetas, axis=0)
        logs = np.log(thetas[:, self.slots])
        centre = logs.mean(axis=0)
        logs -= centre
        root = _REACH_SDS * np.linalg.cholesky(logs.T @ logs / len(logs))
        ridge = np.linalg.lstsq(logs, 2 * np.log(thetas[:, self._signal.sds]).mean(axis=1), rcond=None)[0]
        shares = np.ascontiguousarray(np.linalg.inv(_vandermonde(powers, places)).T)
        polynomial = Polynomial(self.slots, centre, np.linalg.inv(root), ridge, powers, shares)
        weights, features = self._weights(theta)
        y = np.zeros(self.grid.shape)
        y.flat[self.grid.cells] = regression.observations.y

        def rotated(place: Floats) -> tuple[Floats, ...]:
            moved = theta.copy()
            moved[self.slots] = np.exp(centre + root @ place)
            points = self.grid.points[1]
            values, vectors = np.linalg.eigh(self.grid.sides[1].kernel.values(moved, Pairs(points, points)))
            basis = features @ vectors
            values = np.maximum(values, 0.0) * np.exp(ridge @ root @ place)
            return values, y @ vectors, basis, (basis[:, None] * basis).reshape(-1, len(values))

        nodes = Nodes(*map(np.array, zip(*parallel_map(rotated, places), strict=True)))
        constant = (np.log(weights.precisions[weights.precisions > 0]).sum() - regression.rows * LOG_2PI) / 2
        jitter = noise_variance(regression.covariance.table, theta)
        return Spectra(Tables(self._signal, self._noise, jitter, float(constant), weights, nodes, polynomial))

    @property
    def _noise(self) -> MatrixSlots:
        if self.regression.row_noise is not None:
            return self.regression.row_noise.between.matrix.slots
        sds = self.regression.covariance.hyperparameters.slots_of("noise")[:-1]
        return MatrixSlots(sds, np.empty((len(sds), 0), dtype=np.int64))

    def _weights(self, theta: Floats) -> tuple[Weights, Floats]:
        """Return those of the means and of the gaps, and their distinct (features, points) values."""
        grid = self.grid
        covariance = self.regression.covariance
        outputs, points = grid.shape
        x = np.tile(grid.points[1][: covariance.design.inputs], outputs)
        x[-1] = np.repeat(grid.points[0][grid.split[0]], points)
        # Filling the gaps as the other outputs are lets all outputs share their features.
        design = covariance.design.at_centred(x)
        design[:, grid.cells] = grid.design
        weights: list[tuple[int, Floats, float]] = []
        for term in (covariance.terms[t] for t in grid.shared.terms):
            for table in design[list(term.factors[0].rows)].reshape(-1, outputs, points):
                weights.append((int(np.argmax(table.any(axis=1))), table.sum(axis=0), theta[term.amplitude] ** -2))
        weights += [(gap // points, 1.0 * (np.arange(points) == gap % points), 0.0) for gap in grid.gaps]
        # BLAS takes no empty matrix, so a weight of nothing stands in for none.
        of_outputs, columns, precisions = map(np.array, zip(*(weights or [(0, np.zeros(points), 1.0)]), strict=True))
        features, places = np.unique(columns, axis=0, return_inverse=True)
        return Weights(of_outputs, places.ravel(), precisions), features


def _is_of_one_output(term: Term) -> bool:
    """Return whether it is part of an estimated mean, whose features each belong to one output."""
    return [type(factor) for factor in term.factors] == [Coefficients]


def _vandermonde(powers: Ints, places: Floats) -> Floats:
    return np.prod(places[:, None, :] ** powers, axis=2)


def _nodes(size: int, degree: int) -> tuple[Ints, Floats]:
    """Return the powers of each monomial, and as many places in the unit ball at which to interpolate by them.

    Pivoting picks places that keep the determinant large, and so the interpolation stable.
    """
    powers = np.array([each for each in product(range(degree + 1), repeat=size) if sum(each) <= degree], dtype=np.int64)
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((20 * len(powers), size))
    radii = np.sin(rng.uniform(0, np.pi / 2, (len(directions), 1)))
    places = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    pivots = linalg.qr(np.linalg.qr(_vandermonde(powers, places))[0].T, mode="r", pivoting=True)[1]
    return powers, places[pivots[: len(powers)]]
