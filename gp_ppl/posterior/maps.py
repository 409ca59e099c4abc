"""Two inputs as a map, and predictions on a grid."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from gp_ppl.arrays import Floats, Mask, Table
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.boundary import Boundary
from gp_ppl.kernels import sphere
from gp_ppl.kernels.stationary import Chordal, Radial, Sheared
from gp_ppl.posterior import effects
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixing import Mixing
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, Mixture
from gp_ppl.posterior.prediction import Predictor, summary_table
from gp_ppl.posterior.requests import Request

MOST_GRID_POINTS = 10_000_000
_ALIKE = 5.0  # two inputs whose ranges differ by more than this are not taken to share a unit
ColumnPair = Sequence[str | int] | None


class Plane(NamedTuple):
    """The inputs that span a map."""

    columns: tuple[int, ...]
    x: Floats  # their values in the data, with longitudes in one piece
    on_sphere: bool
    has_distance: bool  # whether they share a unit
    region: Boundary | float | None = None  # where the map holds: within a boundary, or within a distance of the data

    @classmethod
    def of(cls, draws: Draws, columns: ColumnPair = None, boundary: Table = None) -> "Plane":
        """Take the stated columns, or else those of a kernel with a geometry, or the first two numbers or dates."""
        data = draws.specification.data
        factors = draws.specification.regression().covariance.factors
        planar = [
            f
            for f in factors
            if isinstance(f, Chordal | Sheared)
            or (isinstance(f, Radial) and len(f.columns) == 2 and len(set(f.lengthscales)) == 1)
        ]
        chosen = planar[0].columns if planar else tuple(data.inputs.numeric[:2])
        if columns is not None:
            chosen = tuple(map(data.inputs.position, np.atleast_1d(np.array(columns, dtype=object)).tolist()))
        if not 0 < len(set(chosen)) == len(chosen) <= 2 or not set(chosen) <= set(data.inputs.numeric):
            raise InputError(f"A map needs two different columns of numbers or dates, not {columns or 'these inputs'}.")
        on_sphere = any(isinstance(f, Chordal) and f.columns == chosen for f in factors)
        x = data.x[list(chosen)]
        x[0] = sphere.unwrapped(x[0]) if on_sphere else x[0]
        spans = np.ptp(x, axis=1)
        kinds = {data.inputs.columns[c].kind for c in chosen}
        alike = len(kinds) == 1 and spans.max() <= _ALIKE * spans.min()
        plane = cls(chosen, x, on_sphere, bool(alike or any(f.columns == chosen for f in planar)))
        return plane._replace(region=_region(draws, plane, boundary))

    @property
    def ranges(self) -> Floats:
        """The two ends of each input: those of the boundary, or else of the data."""
        if isinstance(self.region, Boundary):
            return self.region.ranges
        return np.column_stack([self.x.min(axis=1), self.x.max(axis=1)])

    def holds(self, points: Floats) -> Mask:
        """Return which of the (2, count) points lie in its region."""
        if self.region is None:
            return np.ones(points.shape[1], dtype=bool)
        if isinstance(self.region, Boundary):
            turns = [[-360.0], [0.0], [360.0]] if self.on_sphere else [[0.0]]
            return np.any([self.region.contains(points + np.array([turn, [0.0]])) for turn in turns], axis=0)
        places, points = (sphere.in_space(*each) if self.on_sphere else each for each in (self.x, points))
        return KDTree(places.T).query(points.T)[0] <= self.region

    @property
    def aspect(self) -> float:
        """The length of a unit of the second input, in units of the first."""
        return (
            1 / max(math.cos(math.radians(np.mean([self.x[1].min(), self.x[1].max()]))), 0.2) if self.on_sphere else 1
        )


def _region(draws: Draws, plane: Plane, boundary: Table) -> Boundary | float | None:
    """Check the user's `boundary`. Without one, a point pattern has its window."""
    if boundary is None:
        rings = draws.run.boundary if plane.columns in ((0, 1), (1, 0)) else []
        # Swapping the axes mirrors a ring, which then has to run the other way.
        order = 1 if plane.columns == (0, 1) else -1
        return Boundary(tuple(np.array(ring)[::order, ::order] for ring in rings)) if rings else None
    columns = [draws.specification.data.inputs.columns[position] for position in plane.columns]
    if len(columns) != 2 or any(column.kind != "numbers" for column in columns):
        raise InputError("A boundary needs a map of two columns of numbers. Name them in columns=, or drop it.")
    if isinstance(boundary, Real):
        if isinstance(boundary, bool) or not (0 < float(boundary) < np.inf and plane.has_distance):
            raise InputError(f"boundary is {boundary!r}. A distance must be positive, and the inputs in one unit.")
        return float(boundary)
    region = Boundary.of(boundary, names=tuple(column.name for column in columns))
    if plane.on_sphere:
        region = region.shifted(360 * round((plane.x[0].mean() - region.ranges[0].mean()) / 360))
    if not np.all((region.ranges[:, 0] <= plane.x.max(axis=1)) & (region.ranges[:, 1] >= plane.x.min(axis=1))):
        raise InputError(
            f"The boundary lies wholly outside the data. Give it in units of {columns[0].name}, {columns[1].name}."
        )
    return region


def within_region(grid: xr.Dataset, draws: Draws, plane: Plane) -> xr.Dataset:
    """Return the grid with NaN outside the plane's region."""
    if plane.region is None:
        return grid
    across, up = xr.broadcast(*(grid[draws.specification.data.inputs.names[c]] for c in plane.columns))
    is_inside = plane.holds(np.array([across.to_numpy().ravel(), up.to_numpy().ravel()], dtype=float))
    if not is_inside.any():
        raise InputError("No point of the grid lies within the boundary. Raise the resolution, or check coords.")
    return grid.where(across.copy(data=is_inside.reshape(across.shape))).assign_attrs(grid.attrs)


def grid_axes(
    draws: Draws, plane: Plane, resolution: int, coords: Mapping[str, Table] | xr.Dataset | xr.DataArray | None
) -> dict[str, pd.Index | object]:
    """Return each input's values or its one value, with the map's inputs first. Its longer side has `resolution`."""
    inputs = draws.specification.data.inputs
    resolution = whole_number("resolution", resolution, 2, MOST_GRID_POINTS)
    if isinstance(coords, xr.Dataset | xr.DataArray):
        coords = {name: coords[name].to_numpy() for name in inputs.names if name in coords.coords} or {"": None}
    if not isinstance(coords, Mapping | None):
        raise InputError('coords must map names of inputs to their values, as in {"depth": 10}.')
    typical = effects.at_medians(draws, 1)
    axes: dict[str, pd.Index | object] = {c.name: c.decode(typical[i])[0] for i, c in enumerate(inputs.given)}
    sides = np.ptp(plane.ranges, axis=1) * [1, plane.aspect][: len(plane.x)]
    shares = sides / sides.max() if plane.has_distance and sides.max() else np.ones(len(sides))
    for position, (lower, upper), share in zip(plane.columns, plane.ranges, shares, strict=True):
        ticks = np.unique(np.linspace(lower, upper, max(round(resolution * share), 2)))
        axes[inputs.names[position]] = inputs.columns[position].decode(ticks)
    for key, values in (coords or {}).items():
        name = inputs.names[inputs.position(key)]
        if np.ndim(values) > 1 or not np.size(values):
            raise InputError(f"coords[{name!r}] has shape {np.shape(values)}. Give one value, or a flat list of them.")
        axes[name] = pd.Index(values) if np.ndim(values) else np.asarray(values)[()]
    if (size := math.prod(len(v) for v in axes.values() if isinstance(v, pd.Index))) > MOST_GRID_POINTS:
        raise InputError(f"The grid has {size:,} points, and the limit is {MOST_GRID_POINTS:,}. Make it coarser.")
    return {inputs.names[position]: None for position in plane.columns} | axes


def grid_points(draws: Draws, axes: Mapping[str, pd.Index | object]) -> pd.DataFrame:
    """Return every point of the grid. The first axis changes fastest, as along the rows of an image."""
    varying = {name: values for name, values in reversed(list(axes.items())) if isinstance(values, pd.Index)}
    if not varying:
        raise InputError("coords gives every input one value, which is no grid. Give a list, or use predict.")
    points = pd.MultiIndex.from_product(list(varying.values()), names=list(varying)).to_frame(index=False)
    names = [name for name in draws.specification.data.inputs.names if name in axes]
    return pd.DataFrame({name: points[name] if name in varying else axes[name] for name in names})


def exceedance(mixture: Mixture, threshold: Floats) -> Floats:
    return np.clip(1 - mixture.cdf(threshold), 0.0, 1.0)


def checked_threshold(threshold: Table, labels: pd.Index) -> Floats:
    """Return a number for each prediction. With several outputs or classes, one for each point serves them all."""
    try:
        values = np.asarray(threshold, dtype=float)
        is_by_point = labels.nlevels > 1 and values.shape == (len(labels) // len(labels.unique(0)),)
        values = np.resize(values, len(labels)) if is_by_point else np.broadcast_to(values, len(labels))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"threshold must be a finite number, or one for each of the {len(labels):,} predictions.")
    return values


def on_grid(
    fit: Predictor,
    axes: Mapping[str, pd.Index | object],
    request: Request,
    prob: float,
    mixing: Mixing,
    threshold: float | None,
    warns: bool = True,
) -> xr.Dataset:
    """Predict at the `grid_points` of these axes, for which `request` is. It `warns` of means that a far tail sets."""
    limit = None if threshold is None else checked_threshold(threshold, pd.RangeIndex(1))[0]
    chances: list[Floats] = []

    def noted(mixture: Mixture) -> Mixture:
        if limit is not None:
            chances.append(exceedance(mixture, np.full(len(mixture.moments().mean), limit)))
        return mixture

    mixtures = map(noted, fit.mixtures(request, mixing))
    if warns:
        table = summary_table(mixtures, request.labels, prob, median=True)
    else:
        table = pd.DataFrame(np.vstack([m.summary(prob, True) for m in mixtures]), columns=[*SUMMARY_COLUMNS, "median"])
    table = table.assign(**({"exceedance": np.concatenate(chances)} if chances else {}))
    # Several outputs, or classes, come as outer levels of the labels.
    outer = {str(name): request.labels.unique(name) for name in request.labels.names[:-1]}
    varying = outer | {name: values for name, values in reversed(list(axes.items())) if isinstance(values, pd.Index)}
    shape = [len(values) for values in varying.values()]
    names = {key: f"{key}_" if key in axes else key for key in table}  # an input may be called "mean"
    variables = {names[key]: (list(varying), values.to_numpy().reshape(shape)) for key, values in table.items()}
    coords = {name: (name, v.to_numpy()) if isinstance(v, pd.Index) else v for name, v in (dict(axes) | outer).items()}
    return xr.Dataset(variables, coords, {"prob": prob} | ({} if limit is None else {"threshold": float(limit)}))
