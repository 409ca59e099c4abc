"""Expectation propagation at some of the draws, the anchors, and carrying its results from there to the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree, distance

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.posterior.mixing import quadratic_features, whitened
from gp_ppl.solvers.base import CHUNK_VALUES, Moments

_ASSIGNED_AT_ONCE = 500  # draws, since the time goes with their cube
_FARTHEST = 4.0  # in sds of the hyperparameters: a quadratic is not followed further
_ANCHORS_PER_FEATURE = 4


class Anchors(NamedTuple):
    """Sites cost several factorisations, so only some draws get their own during the fit."""

    draws: Ints
    nearest: Ints  # (GPs, all draws): a place in `draws`
    # (GPs, anchors, 4, rows): the mean and variance of each site, then the variance and mean of the marginal.
    # Files of format 2 lack the last, and their draws of the GP were not carried.
    sites: Floats
    skewed: bool  # whether predictions follow the corrected draws of the GP, since EP's normal would not do

    def of(self, gp: int, draw: int) -> Floats:
        return self.sites[gp, self.nearest[gp, draw]]

    @property
    def are_carried(self) -> bool:
        """Whether the draws of the GP were carried from their anchors to their own hyperparameters."""
        return self.sites.shape[2] > 3

    def marginals(self, gp: int) -> Moments:
        """Return the (anchors, rows) posterior of one GP, less its known mean."""
        return Moments(self.sites[gp, :, 3], self.sites[gp, :, 2])


def nearest_anchors(points: Floats, anchors: Ints) -> Ints:
    """Return for each row of whitened `points` the place of the nearest among the `anchors`."""
    if not points.shape[1]:
        return np.arange(len(points)) * len(anchors) // len(points)
    nearest = KDTree(points[anchors]).query(points)[1]
    nearest[anchors] = np.arange(len(anchors))
    return nearest


def shared_out(points: Floats, anchors: Ints) -> Ints:
    """Return for each row of whitened `points` the place of an anchor near it, with as many rows for each anchor.

    Left to choose, more rows would take central anchors, and the posterior would shrink.
    """
    if not points.shape[1]:
        return nearest_anchors(points, anchors)
    places = np.empty(len(points), np.int64)
    places[anchors] = np.arange(len(anchors))
    others = np.setdiff1d(np.arange(len(points)), anchors)
    for block in chunks(len(others), len(anchors) * max(_ASSIGNED_AT_ONCE // len(anchors), 1)):
        seats = np.arange(block.start, block.stop) % len(anchors)
        costs = distance.cdist(points[others[block]], points[anchors[seats]], "sqeuclidean")
        places[others[block]] = seats[optimize.linear_sum_assignment(costs)[1]]
    return places


@dataclass(frozen=True)
class Carrier:
    """Takes a smooth function of the hyperparameters from each draw's anchor to the draw, by a ridge regression."""

    points: Floats  # (draws, hyperparameters), unconstrained
    anchors: Ints
    nearest: Ints

    @cached_property
    def _features(self) -> Floats:
        points = whitened(self.points, self.points).clip(-_FARTHEST, _FARTHEST)
        size = points.shape[1]
        features = quadratic_features(points, crossed=_ANCHORS_PER_FEATURE * size * (size + 3) <= 2 * len(self.anchors))
        return features - features[self.anchors].mean(axis=0)

    @cached_property
    def _solver(self) -> Floats:
        known = self._features[self.anchors]
        return np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T)

    def _fitted(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the slopes of (anchors, rows) values, and their leave-one-out residuals. Slopes that mislead are 0."""
        known = self._features[self.anchors]
        centred = values - values.mean(axis=0)
        slopes = self._solver @ centred
        left_out = (centred - known @ slopes) / (1 - np.einsum("ij,ji->i", known, self._solver))[:, None]
        helps = np.sum(left_out**2, axis=0) < np.sum(centred**2, axis=0)
        return slopes * helps, np.where(helps, left_out, centred)

    def _changes(self, values: Floats, draws: Ints) -> Floats:
        steps = self._features[draws] - self._features[self.anchors[self.nearest[draws]]]
        return steps @ self._fitted(values)[0]

    def moments(self, at_anchors: Moments, draws: Ints) -> Moments:
        """Return (draws, rows) moments, given those at the anchors."""
        mean, variance = (values[self.nearest[draws]] for values in at_anchors)
        mean += self._changes(at_anchors.mean, draws)
        variance *= np.exp(self._changes(np.log(at_anchors.variance + 1e-300), draws))
        return Moments(mean, variance)

    def functions(self, marginals: Moments, f: Floats, backwards: bool = False) -> Floats:
        """Return (draws, rows) values of a GP, moved from the `marginals` of each draw's anchor to the draw's own."""
        moved = np.empty_like(f)
        draws = np.arange(len(f))
        for rows in chunks(f.shape[1], CHUNK_VALUES // len(f)):
            at_anchors = marginals.mean[:, rows]
            shifts = self._changes(at_anchors, draws)
            stretches = np.exp(self._changes(np.log(marginals.variance[:, rows] + 1e-300) / 2, draws))
            centres = at_anchors[self.nearest]
            deviations = f[:, rows] - centres
            centres += (deviations - shifts) / stretches if backwards else deviations * stretches + shifts
            moved[:, rows] = centres
        return moved

    def error(self, marginals: Moments) -> float:
        """Return the root mean square error, in sds, of carrying each anchor's marginals to the next anchor."""
        if len(self.anchors) < 2 or not self._features.size:
            return 0.0
        points = whitened(self.points[self.anchors], self.points)
        neighbours = KDTree(points).query(points, k=2)[1][:, 1]
        variance = marginals.variance + 1e-300
        in_mean, in_log_sd = (self._fitted(values)[1] for values in (marginals.mean, np.log(variance) / 2))
        squares = (in_mean - in_mean[neighbours]) ** 2 / variance + (in_log_sd - in_log_sd[neighbours]) ** 2
        return float(np.sqrt(squares.mean()))
