"""The cod survey by Laplace's method on dense matrices, which shares only the Tweedie density with the package.

It shows how much of a total is owed to a mesh, and how much to the way that the total is corrected for bias.
"""

import numpy as np
from scipy import linalg, optimize, spatial, special
from scipy.spatial.distance import cdist

from gp_ppl.likelihoods.tweedie import Tweedie

CUTOFF = 10.0  # km between knots, as in sdmTMB's example
LEVEL = 2.5  # Each year's effect is normal around this, with the next variance.
YEAR_VARIANCE = 25.0


def exact_correlation(first, second, lengthscale):
    scaled = np.sqrt(3) * cdist(first, second) / lengthscale
    return (1 + scaled) * np.exp(-scaled)


def mesh_correlation(places):
    """Return the correlation of a Matérn field with ν = 1 that is linear within each triangle of a mesh."""
    knots = [places[0]]
    for place in places:
        if cdist([place], knots).min() > CUTOFF:
            knots.append(place)
    hull = places[spatial.ConvexHull(places).vertices]
    rim = np.vstack([hull, (hull + np.roll(hull, 1, axis=0)) / 2])
    knots = np.vstack([knots, places.mean(axis=0) + 1.25 * (rim - places.mean(axis=0))])
    mesh = spatial.Delaunay(knots)

    def interpolation(points):
        triangles = mesh.find_simplex(points)
        transforms = mesh.transform[triangles]
        shares = np.einsum("ijk,ik->ij", transforms[:, :2], points - transforms[:, 2])
        matrix = np.zeros((len(points), len(knots)))
        np.put_along_axis(matrix, mesh.simplices[triangles], np.column_stack([shares, 1 - shares.sum(axis=1)]), 1)
        return matrix

    def correlation(first, second, lengthscale):
        scaled = np.sqrt(2) * cdist(knots, knots) / lengthscale + 1e-12
        return interpolation(first) @ (scaled * special.k1(scaled)) @ interpolation(second).T

    return correlation


class Laplace:
    """A shared field, and an effect and a field for each year."""

    def __init__(self, hauls, correlation):
        self.places = hauls[["X", "Y"]].to_numpy()
        self.years = hauls["year"].to_numpy()
        self.y = hauls["density"].to_numpy()
        self.correlation = correlation
        self.f = np.zeros(len(hauls))

    def _covariance(self, correlation, is_same_year):
        return correlation * (self.shared**2 + self.yearly**2 * is_same_year) + YEAR_VARIANCE * is_same_year

    def _derivative(self, order):
        """Return a derivative of each row's log likelihood by f."""
        terms = [rate ** (order - 1) * np.exp(rate * (self.f + LEVEL)) for rate in (1 - self.power, 2 - self.power)]
        return (self.y * terms[0] - terms[1]) / self.dispersion

    def _weights_for(self, pull):
        """Return K⁻¹ times the change in the mode that a pull on each row brings."""
        return pull - self.root * linalg.cho_solve((self.lower, True), self.root * (self.prior @ pull))

    def _explained(self, cross):
        return np.sum(linalg.solve_triangular(self.lower, (cross * self.root).T, lower=True) ** 2, axis=0)

    def log_evidence(self, logs):
        self.lengthscale, self.shared, self.yearly, self.dispersion = np.exp(logs[:4])
        self.power = 1 + special.expit(logs[4])
        correlation = self.correlation(self.places, self.places, self.lengthscale)
        self.prior = self._covariance(correlation, self.years[:, None] == self.years)
        change = np.inf
        while change > 0.01:
            self.root = np.sqrt(-self._derivative(2))
            self.lower = linalg.cholesky(np.eye(len(self.y)) + self.root[:, None] * self.prior * self.root, lower=True)
            self.weights = self._weights_for(self.root**2 * self.f + self._derivative(1))
            step = self.prior @ self.weights - self.f
            change = np.abs(step).max()
            self.f = self.f + step * min(1, 2 / change)
        rows = Tweedie().log_density(self.y, [self.f + LEVEL], [self.dispersion, self.power], np.ones(len(self.y)))
        return rows.sum() - self.weights @ self.f / 2 - np.log(np.diag(self.lower)).sum()

    def totals(self, cells, years):
        """Return each year's sum over the cells, corrected for bias to first order as in sdmTMB, and in full."""
        start = np.array([np.log(8), np.log(2.2), 0.0, np.log(11), 0.0])
        options = {"initial_tr_radius": 0.2, "final_tr_radius": 0.01}
        self.log_evidence(optimize.minimize(lambda z: -self.log_evidence(z), start, method="COBYQA", options=options).x)
        at_rows = np.diag(self.prior) - self._explained(self.prior)
        skew = self._weights_for(self._derivative(3) * at_rows / 2)
        correlation = self.correlation(cells, self.places, self.lengthscale)
        own = np.hstack([np.diag(self.correlation(part, part, self.lengthscale)) for part in np.array_split(cells, 20)])
        first_order = []
        in_full = []
        for year in years:
            cross = self._covariance(correlation, self.years == year)
            mode = LEVEL + cross @ self.weights
            bias = cross @ skew + (self._covariance(own, True) - self._explained(cross)) / 2
            first_order.append(np.exp(mode) @ (1 + bias))
            in_full.append(np.exp(mode + bias).sum())
        return np.array(first_order), np.array(in_full)
