"""The sites of expectation propagation at some of the draws."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gp_ppl.arrays import Floats, Ints


class Anchors(NamedTuple):
    """Sites cost several factorisations, so only some draws get their own. The others use the nearest of those."""

    draws: Ints  # evenly spaced
    nearest: Ints  # (GPs, all draws): a place in `draws`
    sites: Floats  # (GPs, anchors, 3, rows): the mean and variance of each site, and the variance of the marginal
    skewed: bool  # whether predictions follow the corrected draws of the GP, since EP's normal would not do

    def of(self, gp: int, draw: int) -> Floats:
        return self.sites[gp, self.nearest[gp, draw]]


def nearest_rows(points: Floats, chosen: Ints) -> Ints:
    """For each row of `points`, the place of the nearest among those `chosen`, in units of each column's sd."""
    if not points.shape[1]:
        return np.arange(len(points)) * len(chosen) // len(points)
    spread = points.std(axis=0)
    scaled = points / np.where(spread > 0, spread, 1.0)
    nearest = KDTree(scaled[chosen]).query(scaled)[1]
    nearest[chosen] = np.arange(len(chosen))
    return nearest
