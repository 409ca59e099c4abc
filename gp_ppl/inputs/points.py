"""A point pattern: the places of events and the window in which they were sought, as counts in cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gp_ppl import limits
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.boundary import Boundary
from gp_ppl.inputs.frames import as_frame, typed_column
from gp_ppl.inputs.graph import has_shapes

COUNT = "count"
AREA = "area"
_SLIVER = 1e-9  # of a cell's area. Less is rounding, where an edge of the window runs along the cell's.


class Cells(NamedTuple):
    table: pd.DataFrame  # the centre, `count` and `area` of each
    sides: Floats  # of a whole cell


@dataclass(frozen=True)
class PointPattern:
    names: tuple[str, ...]
    points: Floats  # (coordinates, events)
    ranges: Floats  # (coordinates, 2)
    boundary: Boundary | None  # Events along a line have none.

    @classmethod
    def of(cls, points: Table, window: Table) -> "PointPattern":
        """Check the user's points and window."""
        names, values = _coordinates(points)
        if len(names) == 2:
            boundary = Boundary.of(window, "window", names)
            pattern = cls(names, values, boundary.ranges, boundary)
            is_inside = boundary.contains(values)
        else:
            pattern = cls(names, values, _interval(window), None)
            is_inside = (values[0] >= pattern.ranges[0, 0]) & (values[0] <= pattern.ranges[0, 1])
        if not is_inside.all():
            first = ", ".join(f"{value:g}" for value in values[:, np.argmin(is_inside)])
            raise InputError(
                f"{np.sum(~is_inside):,} of {len(is_inside):,} points lie outside the window, such as ({first}). "
                "Drop them, or check the window's units and the order of its coordinates."
            )
        return pattern

    def counted(self, cells: int) -> Cells:
        """Return the counts in about so many cells, which are nearly square and are cut off at the window's edge."""
        cells = whole_number("cells", cells, 2, limits.POINT_CELLS)
        spans = np.ptp(self.ranges, axis=1)
        side = (self._clipped(list(self.ranges))[0].sum() / cells) ** (1 / len(spans))
        shape = np.clip(np.round(spans / side), 1, cells).astype(int)
        edges = [np.linspace(low, high, count + 1) for (low, high), count in zip(self.ranges, shape, strict=True)]
        areas, centres = self._clipped(edges)
        kept = areas > _SLIVER * np.prod(spans / shape)
        counts = np.histogramdd(np.clip(self.points.T, *self.ranges.T), edges)[0].astype(int)
        table = pd.DataFrame(dict(zip(self.names, centres[:, kept], strict=True)))
        totals = counts[kept]
        # A point on the window's edge may fall into a cell that lies outside.
        for index in np.argwhere(~kept & (counts > 0)):
            middle = self.ranges[:, 0] + (index + 0.5) * spans / shape
            totals[KDTree(table.to_numpy()).query(middle)[1]] += counts[*index]
        return Cells(table.assign(**{COUNT: totals, AREA: areas[kept]}), spans / shape)

    def _clipped(self, edges: list[Floats]) -> tuple[Floats, Floats]:
        if self.boundary is not None:
            return self.boundary.cells(*edges)
        return np.diff(edges[0]), (edges[0][None, 1:] + edges[0][:-1]) / 2


def _coordinates(points: Table) -> tuple[tuple[str, ...], Floats]:
    if has_shapes(points):
        if not (points.geom_type == "Point").all():
            raise InputError("points holds shapes that are not points. Give one point for each event.")
        if getattr(points.crs, "is_geographic", False):
            raise InputError("points are in degrees, in which cells have no true area. Project them with to_crs.")
        points = pd.DataFrame({"x": points.geometry.x, "y": points.geometry.y})
    frame = as_frame(points, "points")
    count = frame.table.shape[1]
    if count > 2:
        raise InputError(f"points has {count} columns. Give the two coordinates alone, or one for events along a line.")
    names = tuple(frame.table.columns) if frame.named else ("x", "y")[:count]
    if {COUNT, AREA} & set(names):
        raise InputError(f"The cells have columns called {COUNT!r} and {AREA!r}. Rename that coordinate of points.")
    columns = [typed_column(frame.table.iloc[:, i], f"Column {name!r} of points") for i, name in enumerate(names)]
    if any(column.dtype.kind != "f" for column in columns):
        raise InputError("points must hold numbers. Give dates as days or years.")
    values = np.array(columns, dtype=float)
    if not values.size or not np.isfinite(values).all():
        raise InputError("points is empty, or has a missing coordinate. Give the place of every event.")
    return names, values


def _interval(window: Table) -> Floats:
    try:
        ends = np.array(window, dtype=float).reshape(1, 2)
    except (TypeError, ValueError):
        ends = np.full((1, 2), np.nan)
    if not (np.isfinite(ends).all() and ends[0, 0] < ends[0, 1]):
        raise InputError("points has one coordinate, so window is an interval. Give it as (start, end).")
    return ends
