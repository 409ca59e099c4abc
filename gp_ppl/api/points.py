"""`gp.fit_points` and `gp.count_points`: log-Gaussian Cox processes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from gp_ppl.api.build import build, split_options
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.model import Model, fit_of
from gp_ppl.arrays import Table
from gp_ppl.errors import FitWarning, InputError, warn
from gp_ppl.inputs.frames import as_frame
from gp_ppl.inputs.points import AREA, COUNT, Cells, PointPattern
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.families.features import Linear
from gp_ppl.kernels.families.matern import Matern32
from gp_ppl.kernels.text import as_kernel
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.cells import cell_error

Covariates = Callable[[pd.DataFrame], Table]
# Each costs several times the last. The exact GP, which a rough field needs, takes minutes at the third.
_TRIED_CELLS = (240, 600, 1500)


def count_points(points: Table, window: Table, cells: int = 1000) -> pd.DataFrame:
    """Count events in the cells of a grid, for a Poisson model of your own with `area` as its exposure.

    Parameters
    ----------
    points : DataFrame, array or GeoDataFrame
        The two coordinates of each event, in one unit; or one coordinate, for events along a line.
    window : list, array or polygons
        Where events were sought: ranges as `[(west, east), (south, north)]`, the vertices of a polygon, or polygons
        from Shapely, GeoPandas or GeoJSON, which may have holes. Along a line it is `(start, end)`.
    cells : int
        About how many cells lie in the window.

    Returns
    -------
    DataFrame
        For each cell, the centre of its part inside the window, its `count`, and that part's `area`.

    Examples
    --------
    >>> gp.count_points([1, 2, 9], window=(0, 10), cells=2)
         x  count  area
    0  2.5      2   5.0
    1  7.5      1   5.0
    """
    return PointPattern.of(points, window).counted(cells).table


def fit_points(
    points: Table,
    window: Table,
    kernel: Kernel | str | None = None,
    *,
    cells: int | None = None,
    covariates: Covariates | None = None,
    **options: Any,
) -> Fit:
    """Fit a log-Gaussian Cox process: events whose log intensity is a GP.

    The events are counted in cells, and a `FitWarning` says if those are too coarse. On the scale of the response,
    predictions are events per unit of area. Maps keep to the window.

    Parameters
    ----------
    points, window
        As in `count_points`.
    kernel : Kernel or str, optional
        By default a Matérn 3/2 with one lengthscale, and a slope for each covariate.
    cells : int, optional
        About how many cells. By default they grow from 240 to 1,500, until a quick fit finds them fine enough.
    covariates : callable, optional
        Takes a DataFrame of the cells' centres, and returns one of further inputs there, such as the elevation.
    **options
        For `gp.fit`, such as `method`, `draws` and `seed`.

    Returns
    -------
    Fit
        Of the count in each cell. `approximation.steps` gives the cells and their error.
    """
    pattern = PointPattern.of(points, window)
    for_build, for_sample = split_options(options)
    if taken := [name for name in ("likelihood", "exposure") if name in for_build]:
        raise InputError(f"fit_points sets {taken[0]} itself. To choose it, give gp.fit the table of gp.count_points.")
    if not (covariates is None or callable(covariates)):
        raise InputError("covariates must be a function that takes a DataFrame of places, and returns their values.")

    steps = []
    tried = _TRIED_CELLS if cells is None else (cells,)
    with warnings.catch_warnings(record=True) as caught:
        for count in tried:
            warnings.simplefilter("always", FitWarning)
            caught.clear()
            grid = pattern.counted(count)
            model = _model(pattern, grid, kernel, covariates, for_build)
            if count == tried[-1]:
                break
            error = _pilot_error(model, grid, for_sample.get("progress", True))
            if error <= TOLERANCES.cell_sds:
                break
            steps.append(f"{len(grid.table):,} cells were too coarse, with an error of {error:.2g} sd.")
        draws = posterior_of(model.sample(**for_sample)).draws

    error = cell_error(draws, grid.sides)
    size = " by ".join(f"{side:.3g}" for side in grid.sides)
    steps.append(f"The points were counted in {len(grid.table):,} cells of {size}, with an error of {error:.2g} sd.")
    draws.approximations[0] = replace(draws.approximations[0], steps=[*steps, *draws.approximations[0].steps])
    draws.run.boundary = [] if pattern.boundary is None else [ring.tolist() for ring in pattern.boundary.rings]
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    if error > TOLERANCES.cell_sds:
        draws.run.problems.append(
            f"The intensity varies within the cells of {size}: by {error:.2g} posterior sds, against a limit of "
            f"{TOLERANCES.cell_sds}. Predictions are of its average over a cell, and the lengthscale is too long. "
            f"Raise cells above {len(grid.table):,}."
        )
        warn(draws.run.problems[-1])
    return fit_of(model, draws)


def _model(
    pattern: PointPattern, grid: Cells, kernel: Kernel | str | None, covariates: Covariates | None, options: Any
) -> Model:
    names = list(pattern.names)
    X = grid.table[names]
    default: Kernel = Matern32(columns=names, isotropic=True)
    if covariates is not None:
        further = _covariates_at(covariates, X)
        X = X.join(further)
        default += Linear(columns=list(further))
    chosen = default if kernel is None else as_kernel(kernel)
    return build(X, grid.table[COUNT], chosen, likelihood="poisson", exposure=grid.table[AREA], **options)


def _covariates_at(covariates: Covariates, centres: pd.DataFrame) -> pd.DataFrame:
    frame = as_frame(covariates(centres.copy()), "The result of covariates")
    further = frame.table.drop(columns=list(centres), errors="ignore")
    if not frame.named or further.empty or len(further) != len(centres):
        raise InputError(f"covariates must return a DataFrame with further columns, and {len(centres):,} rows.")
    if frame.indexed and set(further.index) == set(centres.index):
        further = further.loc[centres.index]
    if further.isna().any(axis=None):  # Dropping those cells would silently shrink the window.
        raise InputError("covariates returned a missing value. Fill it, or leave that part out of the window.")
    return further.set_axis(centres.index)


def _pilot_error(model: Model, grid: Cells, progress: bool) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        pilot = model.optimize(objective="map", progress=progress)
    return cell_error(posterior_of(pilot).draws, grid.sides)
