"""A map with one colour for each area."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.boundary import Boundary
from gp_ppl.inputs.graph import area_name, has_shapes, names_of_shapes
from gp_ppl.posterior import effects
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import groups, marks, style
from gp_ppl.report.maps import SIZE


def areas(
    fit: Posterior, shapes: Table, ax: Axes | None = None, *, column: str | int | None = None, show: str = "mean"
) -> Figure:
    """Map the function by area. A skewed function shows its median.

    Other inputs stand at each area's medians, and in an area without data, at those of all rows.

    Parameters
    ----------
    fit : Fit
        A fit with a term on areas.
    shapes : GeoDataFrame
        The areas to draw. They are named by a column as in X, or else by the index.
    ax : Axes, optional
        Where to draw.
    column : str or int, optional
        The column of X that names the areas. By default, the one with the most levels.
    show : {"mean", "sd"}
        The function, or its uncertainty.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    if show not in ("mean", "sd"):
        raise unknown_name("show", show, ["mean", "sd"])
    inputs = fit.data.inputs
    used = groups.used_levels(fit)
    if not (has_shapes(shapes) and used and fit.has_curve):
        raise InputError("This plot needs a GeoDataFrame of areas, and a fit of one function with a term on them.")
    position = used[0] if column is None else inputs.position(column)
    if position not in used:
        raise unknown_name("column of areas", column, [inputs.names[each] for each in used])
    x = _typical_points(fit, position, names_of_shapes(shapes, inputs.names[position]))
    values = fit.summary_at(x, False, "response", 0.95)[:, int(show == "sd")]

    ax = style.axes(ax, SIZE)
    outlines = [Boundary.of(shape).path for shape in shapes.geometry]
    palette = "magma_r" if show == "sd" else "viridis"
    image = PathCollection(outlines, array=values, cmap=palette, edgecolors="white", linewidths=0.3)
    ax.add_collection(image)
    west, south, east, north = shapes.total_bounds
    is_in_degrees = getattr(shapes.crs, "is_geographic", False)
    aspect = 1 / np.cos(np.radians((south + north) / 2)) if is_in_degrees else 1
    ax.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
    ax.set_axis_off()
    title = f"{marks.centre_name(fit) if show == 'mean' else show} of {marks.target(fit)}"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1))).set_label(title, parse_math=False)
    figure: Figure = style.label(ax)
    return figure


def _typical_points(fit: Posterior, position: int, names: list[str]) -> Floats:
    column = fit.data.inputs.columns[position]
    known = pd.Index(list(map(area_name, column.levels)), dtype=object)
    places = known.get_indexer(pd.Index(names, dtype=object))
    if (places < 0).any():
        raise unknown_name("area", names[np.argmin(places)], list(known))
    of_rows = np.where(marks.chosen_output(fit, None), column.places(fit.data.x[position]), -1)
    rows = (np.flatnonzero(of_rows == place) for place in places)
    x = np.hstack([effects.at_medians(fit.draws, 1, own if len(own) else None) for own in rows])
    x[position] = np.array(column.codes)[places]
    return x
