"""What a geostatistician looks at. Each plot takes `ax` and returns the figure."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch

from gp_ppl.arrays import Floats, Table, random_rows
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.blocks import SpatialBlocks
from gp_ppl.inputs.boundary import Boundary
from gp_ppl.inputs.dataset import OUTPUT
from gp_ppl.inputs.folds import Folds
from gp_ppl.posterior import classes, maps
from gp_ppl.posterior import variogram as variograms
from gp_ppl.posterior.maps import ColumnPair, Plane
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import marks, style
from gp_ppl.report.style import BLUE, INK, ORANGE, RED

SIZE = (5.4, 4.2)
_DRAWS = 24
_SAMPLED_DRAWS = 400  # A sampled GP has all its variance between draws.
_FEW_DOTS = 400
_MOST_DOTS = 1500
_LONGEST = 4.0  # a map whose sides differ by more than this is stretched to be legible


def _plane(fit: Posterior, columns: ColumnPair, boundary: Table = None) -> Plane:
    plane = Plane.of(fit.draws, columns, boundary)
    if len(plane.columns) != 2 or not np.ptp(plane.x, axis=1).all():
        raise InputError("A map needs two inputs that vary. For one, use curve.")
    return plane


def grid_of(
    fit: Posterior,
    plane: Plane,
    threshold: float | None = None,
    resolution: int | None = None,
    coords: Mapping[str, Table] | None = None,
) -> xr.Dataset:
    """To the precision of a plot. More rows show finer detail."""
    resolution = int(np.clip(2 * np.sqrt(len(fit.data)), 60, 160)) if resolution is None else resolution
    axes = maps.grid_axes(fit.draws, plane, resolution, coords)
    spanning = {name for name, values in axes.items() if isinstance(values, pd.Index)}
    if spanning != {fit.data.inputs.names[column] for column in plane.columns}:
        raise InputError("In a plot, coords gives lists for the map's two inputs only, and one value for any other.")
    request = fit.request(maps.grid_points(fit.draws, axes), False, "response", {})
    mixing = fit.draws.subsets.plot_mixing(_DRAWS, _SAMPLED_DRAWS, len(request.labels))
    return maps.on_grid(fit, axes, request, 0.95, mixing, threshold, warns=False)


def _places(fit: Posterior, plane: Plane, x: Iterable[Floats], ax: Axes) -> list[Floats]:
    sides = zip(plane.columns, x, (ax.xaxis, ax.yaxis), strict=True)
    return [style.positions(fit.data.inputs.columns[column], values, axis) for column, values, axis in sides]


def _framed(fit: Posterior, plane: Plane, ax: Axes) -> Figure:
    across, up = (fit.data.inputs.columns[column] for column in plane.columns)
    shape = plane.aspect * np.ptp(plane.x[1]) / np.ptp(plane.x[0])
    if plane.has_distance and 1 / _LONGEST < shape < _LONGEST:
        ax.set_aspect(plane.aspect)
    if across.kind != "dates":
        ax.locator_params(axis="x", nbins=4)
    figure: Figure = style.label(ax, across.name, up.name)
    return figure


def layer(
    fit: Posterior, plane: Plane, grid: xr.Dataset, show: str, output: str | None = None, ax: Axes | None = None
) -> Figure:
    """One variable of `grid_of`, with the data on it."""
    inputs = fit.data.inputs
    by_class = classes.by_class(fit.draws.specification.likelihood)
    names = [inputs.names[column] for column in plane.columns]
    subject = marks.target(fit)
    show = marks.centre_name(fit) if show == "mean" else show
    values = grid[f"{show}_" if show in inputs.names else show]
    for dimension in set(values.dims) - set(names):  # outputs or classes
        labels = [str(label) for label in values[dimension].to_numpy()]
        if output is not None and str(output) not in labels:
            raise unknown_name(str(dimension), output, labels)
        output = labels[0] if output is None else str(output)
        values = values.isel({dimension: labels.index(output)})
        subject = output if dimension == OUTPUT else f"P({output})"
    rows = np.flatnonzero(marks.chosen_output(fit, None if by_class else output))
    rows = rows[random_rows(len(rows), _MOST_DOTS)]
    ax = style.axes(ax, SIZE)
    seen = marks.observed(fit)[rows]
    ticks = [inputs.columns[c].encode(grid[name].to_series()) for c, name in zip(plane.columns, names, strict=True)]
    palette = {"sd": "magma_r", "exceedance": "Reds"}.get(show, "viridis")
    shown = maps.within_region(values.to_dataset(name="shown"), fit.draws, plane)["shown"]
    norm = colors.Normalize(0, 1) if show == "exceedance" else colors.Normalize(shown.min().item(), shown.max().item())
    # Cutting the whole picture along a boundary leaves a sharper edge than blanking points would.
    heights = (values if isinstance(plane.region, Boundary) else shown).transpose(*reversed(names)).to_numpy()
    image = ax.pcolormesh(*_places(fit, plane, ticks, ax), heights, shading="gouraud", cmap=palette, norm=norm)
    if isinstance(plane.region, Boundary):
        image.set_clip_path(ax.add_patch(PathPatch(plane.region.path, fill=False, edgecolor=INK, lw=0.6)))
    if show == "sd" or by_class:
        fill = np.ones((len(rows), 4))
    else:
        fill = colormaps[palette](1.0 * (seen > grid.attrs["threshold"]) if show == "exceedance" else norm(seen))
    size, edge = (14, 0.3) if len(rows) < _FEW_DOTS else (3, 0.12)
    ax.scatter(*_places(fit, plane, plane.x[:, rows], ax), s=size, c=fill, edgecolors=INK, lw=edge)
    ax.use_sticky_edges = True
    title = f"P({subject} > {grid.attrs['threshold']:g})" if show == "exceedance" else f"{show} of {subject}"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1))).set_label(title, parse_math=False)
    return _framed(fit, plane, ax)


def surface(
    fit: Posterior,
    ax: Axes | None = None,
    *,
    columns: ColumnPair = None,
    show: str = "mean",
    resolution: int | None = None,
    coords: Mapping[str, Table] | None = None,
    boundary: Table = None,
    output: str | None = None,
) -> Figure:
    """Map the function, with the data on it. A skewed function shows its median.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.
    columns : list, optional
        The two inputs that span the map, as in `Fit.predict_grid`.
    show : {"mean", "sd"}
        The function, or its uncertainty.
    resolution : int, optional
        The number of points along the longer side.
    coords : dict, optional
        Values for any input, as in `Fit.predict_grid`.
    boundary : polygons, array or float, optional
        Only this region is painted, as in `Fit.predict_grid`.
    output : str, optional
        Which of several outputs or classes.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    if show not in ("mean", "sd"):
        raise unknown_name("show", show, ["mean", "sd"])
    plane = _plane(fit, columns, boundary)
    return layer(fit, plane, grid_of(fit, plane, None, resolution, coords), show, output, ax)


def exceedance(
    fit: Posterior,
    threshold: float,
    ax: Axes | None = None,
    *,
    columns: ColumnPair = None,
    resolution: int | None = None,
    coords: Mapping[str, Table] | None = None,
    boundary: Table = None,
    output: str | None = None,
) -> Figure:
    """Map the probability that the function exceeds a threshold. Dots are red where the data do.

    Parameters
    ----------
    fit : Fit
        What to plot.
    threshold : float
        On the scale of the response.
    ax : Axes, optional
        Where to draw.
    columns : list, optional
        The two inputs that span the map, as in `Fit.predict_grid`.
    resolution : int, optional
        The number of points along the longer side.
    coords : dict, optional
        Values for any input, as in `Fit.predict_grid`.
    boundary : polygons, array or float, optional
        Only this region is painted, as in `Fit.predict_grid`.
    output : str, optional
        Which of several outputs.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    plane = _plane(fit, columns, boundary)
    limit = maps.checked_threshold(threshold, pd.RangeIndex(1))[0]
    return layer(fit, plane, grid_of(fit, plane, limit, resolution, coords), "exceedance", output, ax)


def variogram(
    fit: Posterior,
    ax: Axes | None = None,
    *,
    bins: int = 15,
    max_distance: float | None = None,
    azimuth: float | Sequence[float] | None = None,
    columns: ColumnPair = None,
    output: str | None = None,
) -> Figure:
    """Plot the empirical semivariogram against the fitted one.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.
    bins : int
        How many classes of distance.
    max_distance : float, optional
        As in `Fit.variogram`.
    azimuth : float or list, optional
        Directions in degrees clockwise from north, with a curve for each.
    columns : list, optional
        The two inputs that span the map, as in `Fit.predict_grid`.
    output : str, optional
        Which of several outputs.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    plane = Plane.of(fit.draws, columns)
    directions = np.atleast_1d(np.array(azimuth, dtype=object)).tolist()
    tables = [variograms.variogram(fit.draws, plane, bins, max_distance, each, output) for each in directions]
    ax = style.axes(ax, style.SMALL)
    for table, direction, colour in zip(tables, directions, [BLUE, ORANGE, RED, INK] * len(tables), strict=False):
        named = "" if direction is None else f", {direction:g}°"
        ax.fill_between(table["distance"], table["lower"], table["upper"], color=colour, alpha=0.18, lw=0)
        ax.plot(table["distance"], table["fitted"], color=colour, lw=1.3, label=f"fitted{named}")
        sizes = 6 + 24 * table["pairs"] / table["pairs"].max()
        ax.scatter(table["distance"], table["empirical"], sizes, colour if named else INK, lw=0, label=f"data{named}")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    figure: Figure = style.label(ax, "distance in km" if plane.on_sphere else "distance", "semivariance")
    return figure


def folds(fit: Posterior, folds: Folds | None = None, ax: Axes | None = None, *, columns: ColumnPair = None) -> Figure:
    """Map the data, coloured by the fold that holds them out.

    Parameters
    ----------
    fit : Fit
        What to plot.
    folds : SpatialBlocks or KFold, optional
        By default `gp.SpatialBlocks()`.
    ax : Axes, optional
        Where to draw.
    columns : list, optional
        The two inputs that span the map, as in `Fit.predict_grid`.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    plane = _plane(fit, columns)
    scheme = SpatialBlocks(columns=plane.columns) if folds is None else folds
    if not isinstance(scheme, Folds):
        raise InputError(f"folds is {folds!r}. Give gp.SpatialBlocks(...) or gp.KFold(...).")
    splits = scheme.splits(fit.data)
    ax = style.axes(ax, SIZE)
    rows = random_rows(len(fit.data), style.MOST_POINTS)
    for fold, (_, held_out) in enumerate(splits):
        places = _places(fit, plane, plane.x[:, rows[held_out[rows]]], ax)
        ax.scatter(*places, s=14 if len(rows) < _FEW_DOTS else 5, lw=0, color=f"C{fold}", label=str(fold))
    if len(splits) <= 10:
        ax.legend(title="fold", frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return _framed(fit, plane, ax)
