"""An order for the rows, their nearest earlier neighbours, and blocks that share one factorisation.

Rows go from coarse to fine: every 4ᵏ-th row along a k-d tree, for falling k. Like the max-min order, that spreads
early rows evenly, so they carry the long range. Unlike it, it keeps near rows of one level together, so a run of
them has nearly the same neighbours. Such a run is a block. It is conditioned on all its rows' neighbours, which is
more accurate than each row on its own, and takes one call of LAPACK (Guinness 2018).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from gp_ppl.arrays import Floats, Ints, chunks, evenly_spaced, random_rows
from gp_ppl.native.jit import compiled
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.base import CHUNK_VALUES, FLOPS_PER_MICROSECOND

THINNING = 4  # from one level to the next coarser
_NONE = -1
_PATCHES = 25


class Blocks(NamedTuple):
    """Block i is `rows[starts[i] : starts[i + 1]]`: its neighbours, then its own `sizes[i]` rows."""

    rows: Ints
    starts: Ints
    sizes: Ints


class Tree:
    """Nearest points. In many dimensions an exact search reads every point, so there it settles for nearly nearest."""

    def __init__(self, points: Floats) -> None:
        self._tree = cKDTree(points)
        self.size = len(points)
        self._slack = float(np.clip(points.shape[1] / 4 - 1, 0, 3))

    def nearest(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """(points, count) distances and positions, the nearest first."""
        found = self._tree.query(points, min(count, self.size), eps=self._slack)
        return found[0].reshape(len(points), -1), found[1].reshape(len(points), -1)

    def reach(self, points: Floats, count: int) -> Floats:
        """The distance from each point to the furthest of its `count` nearest."""
        return self._tree.query(points, [min(count, self.size)], eps=self._slack)[0][:, 0]


def untied(points: Floats) -> Floats:
    """Moved by a hair, so that on a grid or at repeated locations rounding does not decide what is nearest."""
    spans = np.ptp(points, axis=0)
    hair = 1e-7 * np.where(spans > 0, spans, spans.max() or 1.0)
    return points + hair * np.random.default_rng(0).uniform(-1, 1, points.shape)


def along_tree(points: Floats) -> Ints:
    """The rows in the order of the leaves of a k-d tree that halves each cell."""
    return np.asarray(cKDTree(points, leafsize=1).indices)


def rows_at_all_scales(points: Floats, most: int) -> Ints:
    """Half from everywhere, and half in patches that keep every row."""
    if len(points) <= most:
        return np.arange(len(points))
    leaves = along_tree(untied(points))
    patch = most // (2 * _PATCHES)
    starts = evenly_spaced(len(leaves) - patch, _PATCHES)
    return np.union1d(leaves[starts[:, None] + np.arange(patch)], random_rows(len(leaves), most // 2))


def block_cost(length: Ints, own: Ints) -> Floats:
    """Of a block's share in a gradient, in microseconds, with one compiled factor."""
    length = length.astype(float)
    return 10 + 0.6 * length + 0.007 * length**2 + length**2 * (length / 2 + 2 * own) / (1.5 * FLOPS_PER_MICROSECOND)


def make_blocks(points: Floats, neighbors: int) -> Blocks:
    """Each row is conditioned on at least its `neighbors` nearest earlier rows."""
    n = len(points)
    points = untied(points)
    leaves = along_tree(points)
    stride = 1
    while n > THINNING * neighbors * stride:
        stride *= THINNING
    order = np.arange(0, n, stride)  # as positions among the leaves
    parts = [Blocks(np.arange(len(order)), np.array([0, len(order)]), np.array([len(order)]))]
    while stride > 1:
        stride //= THINNING
        first = len(order)
        level = np.arange(0, n, stride)
        order = np.concatenate([order, level[level % (THINNING * stride) > 0]])
        earlier = _nearest_earlier(points[leaves[order]], first, neighbors)
        parts.append(_gathered(earlier, first, _cheapest_cuts(earlier, first, order[first:], n)))
    lengths = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    rows = leaves[order][np.concatenate([part.rows for part in parts])]
    return Blocks(rows.astype(np.int64), np.cumsum(lengths), np.concatenate([part.sizes for part in parts]))


def _nearest_earlier(points: Floats, first: int, neighbors: int) -> Ints:
    """For each of the points from `first` on."""
    tree = Tree(points)
    found = np.full((len(points) - first, neighbors), _NONE, np.int32)

    def search(chunk: slice) -> None:
        waiting = np.arange(chunk.start, chunk.stop)
        count = int(2.4 * neighbors) + 2
        while len(waiting):
            near = tree.nearest(points[first + waiting], count)[1]
            waiting = waiting[_keep_earlier(near, waiting, first, found) & (count < tree.size)]
            count *= 2

    parallel_map(search, chunks(len(found), min(CHUNK_VALUES // (8 * neighbors), 2000)))
    return found


@compiled
def _keep_earlier(near: Ints, rows: Ints, first: int, found: Ints) -> Ints:
    """Returns which rows have too few."""
    lacking = np.empty(len(rows), np.bool_)
    for i in range(len(rows)):
        kept = 0
        for other in near[i]:
            if other < first + rows[i] and kept < found.shape[1]:
                found[rows[i], kept] = other
                kept += 1
        lacking[i] = kept < found.shape[1]
    return lacking


def _cheapest_cuts(earlier: Ints, first: int, positions: Ints, n: int) -> Ints:
    """Blocks are the tree's cells at one depth. In few dimensions large ones pay, and in many they do not."""
    edges = np.array([0, n])
    best = np.array([0, len(positions)])
    least = np.inf
    while True:
        cuts = np.unique(np.searchsorted(positions, edges))
        if len(positions) <= 32 * earlier.shape[1] * (len(cuts) - 1):
            cost = block_cost(_gather(earlier, first, cuts, np.empty(0, np.int64)), np.diff(cuts)).sum()
            if cost < least:
                best = cuts
                least = cost
            if len(cuts) > len(positions) or cost > 2 * least:
                return best
        edges = np.union1d(edges, edges[:-1] + np.diff(edges) // 2)


def _gathered(earlier: Ints, first: int, cuts: Ints) -> Blocks:
    lengths = _gather(earlier, first, cuts, np.empty(0, np.int64))
    rows = np.empty(lengths.sum(), np.int64)
    _gather(earlier, first, cuts, rows)
    return Blocks(rows, np.concatenate([[0], np.cumsum(lengths)]), np.diff(cuts))


@compiled
def _gather(earlier: Ints, first: int, cuts: Ints, rows: Ints) -> Ints:
    """The length of each block. Unless `rows` is empty, this also fills it."""
    seen = np.zeros(first + len(earlier), np.int64)
    lengths = np.empty(len(cuts) - 1, np.int64)
    total = 0
    for block in range(len(lengths)):
        start = cuts[block]
        stop = cuts[block + 1]
        before = total
        for i in range(start, stop):
            for other in earlier[i]:
                if _NONE < other < first + start and seen[other] <= block:
                    seen[other] = block + 1
                    if len(rows):
                        rows[total] = other
                    total += 1
        for i in range(start, stop if len(rows) else 0):
            rows[total + i - start] = first + i
        total += stop - start
        lengths[block] = total - before
    return lengths
