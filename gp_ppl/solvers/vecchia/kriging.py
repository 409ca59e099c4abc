"""Prediction from the rows around each point: many near ones, and ever sparser ones further out.

Points in one cell of a lattice share their rows, and so one factorisation. The lattice is finer where the data are
denser. It depends on the data alone, so a point's prediction is the same whichever others are asked for.
"""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.kernels.gram import embed, fill_gram
from gp_ppl.kernels.table import KernelTable
from gp_ppl.native import lapack
from gp_ppl.native.jit import compiled
from gp_ppl.native.threads import parallel_map
from gp_ppl.solvers.base import CHUNK_VALUES, require_factorised
from gp_ppl.solvers.vecchia.blocks import NoisyGP, factorised, gathered, whitened
from gp_ppl.solvers.vecchia.ordering import THINNING, Tree, along_tree, untied

_CELL_RADIUS = 0.6  # at most, as a share of the distance from its centre to the furthest of its near rows
_FINEST = 40  # halvings of the lattice, which only a heap of rows at one place reaches
_COARSE_SHARE = 4  # each coarser level adds the nearest of its rows, this many times fewer than the near ones
_TASK_CELLS = 32
_STEP = 1e-3  # of a lengthscale, or of the data's range


class Cells(NamedTuple):
    """Cell i predicts `points[edges[i] : edges[i + 1]]` from `rows[starts[i] : starts[i + 1]]`."""

    points: Ints
    edges: Ints
    rows: Ints
    starts: Ints


class Surroundings:
    """The training rows, ready to be searched at every level."""

    def __init__(self, points: Floats) -> None:
        points = untied(points)
        self._lower = points.min(axis=0)
        self._span = np.ptp(points, axis=0)
        rows = along_tree(points)
        self._levels = list[tuple[Ints, Tree]]()
        while len(rows) > THINNING or not self._levels:
            self._levels.append((rows, Tree(points[rows])))
            rows = rows[::THINNING]

    def cells(self, points: Floats, width: int) -> Cells:
        """With `width` near rows each."""
        everything = self._levels[0][0]
        if width >= len(everything):
            return Cells(np.arange(len(points)), np.array([0, len(points)]), everything, np.array([0, len(everything)]))
        homes, centres = self._lattice(self._paired(points), width)
        per_task = min(CHUNK_VALUES // (4 * width), 500)
        parts = parallel_map(lambda chunk: self._around(centres[chunk], width), chunks(len(centres), per_task))
        rows, lengths = (np.concatenate(part) for part in zip(*parts, strict=True))
        edges, starts = (np.concatenate([[0], np.cumsum(counts)]) for counts in (np.bincount(homes), lengths))
        return Cells(np.argsort(homes, kind="stable"), edges, rows, starts)

    def _paired(self, points: Floats) -> Floats:
        """Two halves that all but coincide are the ends of difference quotients, which must share their cells."""
        first, second = np.array_split(points, 2)
        close = len(first) == len(second) and np.abs(first - second).max() < _STEP * min(self._span.max(), 1.0)
        return np.vstack([(first + second) / 2] * 2) if close else points

    def _lattice(self, points: Floats, width: int) -> tuple[Ints, Floats]:
        """Each point's cell, and the cells' centres."""
        homes = np.empty(len(points), np.int64)
        centres = []
        count = 0
        waiting = np.arange(len(points))
        side = self._span.max() or 1.0
        for halvings in range(_FINEST + 1):
            # Along an input that hardly matters, all the data lie within one cell. Its centre is then theirs.
            sides = np.where(self._span < side, np.maximum(self._span, 1e-3 * side), side) * (1 + 1e-6)
            corners, places = _distinct(np.floor((points[waiting] - self._lower) / sides + 1e-7))
            middles = self._lower + (corners + 0.5) * sides
            reach = np.concatenate(
                [self._levels[0][1].reach(middles[c], width) for c in chunks(len(middles), CHUNK_VALUES // width)]
            )
            small = (np.linalg.norm(sides) / 2 <= _CELL_RADIUS * reach) | (halvings == _FINEST)
            settled = small[places]
            homes[waiting[settled]] = (count + np.cumsum(small) - 1)[places[settled]]
            centres.append(middles[small])
            waiting = waiting[~settled]
            side = side / 2
            count = count + small.sum()
            if not len(waiting):
                break
        return homes, np.vstack(centres)

    def _around(self, centres: Floats, width: int) -> tuple[Ints, Ints]:
        """The rows of each cell, end to end, and how many those are."""
        found = []
        for level, (rows, tree) in enumerate(self._levels):
            count = width // _COARSE_SHARE + 1 if level else width
            found.append(rows[tree.nearest(centres, count)[1]])
            if count >= len(rows):
                break
        rows = np.sort(np.hstack(found), axis=1)
        fresh = np.diff(rows, axis=1, prepend=-1) > 0
        return rows[fresh], fresh.sum(axis=1)


def _distinct(corners: Floats) -> tuple[Floats, Ints]:
    """As `np.unique` by rows with its inverse, and several times as fast."""
    order = np.lexsort(corners.T)
    fresh = np.concatenate([[True], np.diff(corners[order], axis=0).any(axis=1)])
    places = np.empty(len(order), np.int64)
    places[order] = np.cumsum(fresh) - 1
    return corners[order[fresh]], places


def krige(gp: NoisyGP, part: KernelTable, cells: Cells, design: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """At each point of `design`: what each of the (count, n) `columns` predicts for `part` of the kernel, and the
    variance which that explains."""
    out = np.empty((len(columns) + 1, design.shape[1]))
    tasks = chunks(len(cells.starts) - 1, _TASK_CELLS)
    worked = parallel_map(lambda task: _krige(gp, part, cells, task.start, task.stop, design, columns, out), tasks)
    require_factorised(0.0 if all(worked) else np.nan)
    return out[:-1], out[-1]


@compiled
def _krige(
    gp: NoisyGP, part: KernelTable, cells: Cells, first: int, stop: int, design: Floats, columns: Floats, out: Floats
) -> bool:
    for cell in range(first, stop):
        rows = cells.rows[cells.starts[cell] : cells.starts[cell + 1]]
        known, lower, worked = factorised(gp, rows)
        if not worked:
            return False
        white = whitened(lower, columns, rows)
        step = max(CHUNK_VALUES // len(rows), 256)
        for start in range(cells.edges[cell], cells.edges[cell + 1], step):
            points = cells.points[start : min(start + step, cells.edges[cell + 1])]
            cross = np.empty((len(rows), len(points)))
            fitted = np.empty((len(white), len(points)))
            # Rows of `fill_gram` are quick if they are long, and most cells have few points.
            flipped = np.empty((len(points), len(rows)))
            fill_gram(part, gp.theta, embed(part, gp.theta, gathered(design, points)), known, flipped, np.bool_(False))
            for i in range(len(rows)):
                for j in range(len(points)):
                    cross[i, j] = flipped[j, i]
            lapack.solve_lower(lower, cross)
            lapack.multiply(white, cross, fitted, np.bool_(False), 0.0)
            explained = np.zeros(len(points))
            for i in range(len(rows)):
                for j in range(len(points)):
                    explained[j] += cross[i, j] ** 2
            for j in range(len(points)):
                out[len(white), points[j]] = explained[j]
                for c in range(len(white)):
                    out[c, points[j]] = fitted[c, j]
    return True
