"""A region of the plane, such as a sea or a study plot."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.path import Path

from gp_ppl.arrays import Floats, Mask, Table
from gp_ppl.errors import InputError

_ON_EDGE = 1e-9  # of the region's size


@dataclass(frozen=True, eq=False)
class Boundary:
    """Each ring holds (vertices, 2) points, the first again at the end. Outlines run anticlockwise, and holes not."""

    rings: tuple[Floats, ...]

    @classmethod
    def of(cls, region: Table, role: str = "boundary", names: tuple[str, ...] = ()) -> "Boundary":
        """Check the user's region. A table of vertices that has the columns `names` is read by those."""
        try:
            polygons = list(_polygons(region, names))
            rings = [_oriented(ring, is_hole=i > 0) for polygon in polygons for i, ring in enumerate(polygon)]
        except (TypeError, ValueError, KeyError, IndexError):
            rings = []
        if not rings:
            raise InputError(
                f"{role} is not a region with an area. Give ranges as [(west, east), (south, north)], the vertices of "
                "a polygon as (vertices, 2) finite numbers, or polygons from Shapely, GeoPandas or GeoJSON."
            )
        return cls(tuple(rings))

    @property
    def ranges(self) -> Floats:
        """The lowest and highest value, for each of the two coordinates."""
        vertices = np.vstack(self.rings)
        return np.column_stack([vertices.min(axis=0), vertices.max(axis=0)])

    @property
    def path(self) -> Path:
        return Path.make_compound_path(*(Path(ring, closed=True) for ring in self.rings))

    def shifted(self, east: float) -> "Boundary":
        return Boundary(tuple(ring + np.array([east, 0.0]) for ring in self.rings))

    def contains(self, points: Floats) -> Mask:
        """Return which of the (2, count) points lie inside, or on the edge."""
        # Matplotlib's margin goes to the right of a ring, so it widens outlines and narrows holes.
        corner = self.ranges[:, 0]
        size = np.ptp(self.ranges, axis=1)
        windings = np.zeros(points.shape[1])
        for ring in self.rings:
            path = Path((ring - corner) / size, closed=True)
            windings += np.sign(_area(ring)) * path.contains_points((points.T - corner) / size, radius=_ON_EDGE)
        return windings > 0

    def cells(self, across: Floats, up: Floats) -> tuple[Floats, Floats]:
        """Return the area inside each cell between these edges, and that part's (2, across, up) centroid."""
        moments = np.zeros((3, len(across) - 1, len(up) - 1))
        for ring in self.rings:
            for i in range(len(across) - 1):
                strip = _between(ring, 0, across[i], across[i + 1])
                for j in range(len(up) - 1) if len(strip) else ():
                    corner = np.array([across[i], up[j]])
                    moments[:, i, j] += _moments(_between(strip, 1, up[j], up[j + 1]) - corner)
        offsets = np.divide(moments[1:], moments[0], out=np.zeros_like(moments[1:]), where=moments[0] > 0)
        return moments[0], offsets + np.meshgrid(across[:-1], up[:-1], indexing="ij")


def _polygons(region: Any, names: tuple[str, ...]) -> Iterator[list[Floats]]:
    """Yield the rings of each polygon, its outline first."""
    if hasattr(type(region), "union_all"):  # Shapes that overlap must not count twice.
        region = region.union_all()
    shape = getattr(region, "__geo_interface__", region)
    if isinstance(shape, Mapping):
        if shape["type"] in ("Polygon", "MultiPolygon"):
            yield from [shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"]
            return
        for part in shape.get("features") or shape.get("geometries") or [shape["geometry"]]:
            yield from _polygons(part, names)
        return
    has_names = names and set(names) <= set(getattr(region, "columns", ()))
    values = np.array(region[list(names)] if has_names else region, dtype=float)
    if values.shape == (2, 2):
        (west, east), (south, north) = values
        if not (west < east and south < north):
            raise ValueError
        values = np.array([[west, south], [east, south], [east, north], [west, north]])
    if values.shape[1:] != (2,):
        raise ValueError
    yield [values]


def _oriented(vertices: Floats, is_hole: bool) -> Floats:
    ring = np.array(vertices, dtype=float)[:, :2]
    ring = ring[np.append(True, np.diff(ring, axis=0).any(axis=1))]
    ring = ring if np.array_equal(ring[0], ring[-1]) else np.vstack([ring, ring[:1]])
    if not np.isfinite(ring).all() or _area(ring) == 0:
        raise ValueError
    return ring[::-1] if (_area(ring) > 0) == is_hole else ring


def _area(ring: Floats) -> float:
    """Return the area, which is negative for a clockwise ring."""
    return float(_moments(ring - ring[0])[0])


def _moments(ring: Floats) -> Floats:
    """Return the integrals of 1, x and y over a ring."""
    crosses = ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]
    return np.array([crosses.sum() / 2, *(crosses @ (ring[:-1] + ring[1:]) / 6)])


def _between(ring: Floats, axis: int, lower: float, upper: float) -> Floats:
    """Return the part of a ring between two values of one coordinate, by Sutherland and Hodgman's clipping."""
    for sign, limit in ((1, lower), (-1, upper)):
        depth = sign * (ring[:, axis] - limit)
        crosses = (depth[:-1] >= 0) != (depth[1:] >= 0)
        shares = np.divide(depth[:-1], depth[:-1] - depth[1:], out=np.zeros(len(crosses)), where=crosses)
        crossings = ring[:-1] + shares[:, None] * np.diff(ring, axis=0)
        kept = np.stack([ring[:-1], crossings], axis=1)[np.column_stack([depth[:-1] >= 0, crosses])]
        ring = np.vstack([kept, kept[:1]])
    return ring
