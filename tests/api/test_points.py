"""Boundaries, point patterns and maps of areas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.inputs.boundary import Boundary
from gp_ppl.posterior.cells import cell_error

shapely, geopandas = pytest.importorskip("shapely"), pytest.importorskip("geopandas")
LAKE = shapely.Polygon([(0, 0), (10, 0), (10, 4), (4, 4), (4, 10), (0, 10)], [[(1, 1), (3, 1), (2, 3.3)]])
LAKES = shapely.MultiPolygon([LAKE, shapely.box(7.1, 7.2, 9, 9)])


def points_in(region, count, seed=0):
    points = np.random.default_rng(seed).uniform(*np.reshape(region.bounds, (2, 2)), (count, 2))
    return pd.DataFrame(points[shapely.intersects_xy(region, *points.T)], columns=["x", "y"])


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 60), st.sampled_from([0.0, 5e6]))
def test_cells_are_cut_as_shapely_cuts_them(seed, count, offset):
    rng = np.random.default_rng(seed)
    star = rng.uniform(1, 5, 9) * np.exp(2j * np.pi * np.arange(9) / 9)
    region = shapely.Polygon(offset + np.c_[star.real, star.imag]) - shapely.Point(offset, offset).buffer(0.5)
    points = pd.concat([points_in(region, 50, seed), pd.DataFrame(region.exterior.coords, columns=["x", "y"])])
    table = gp.count_points(points, region, count)
    assert table["count"].sum() == len(points) and table["area"].sum() == pytest.approx(region.area)
    across, up = (np.linspace(offset - 5, offset + 5, lines) for lines in (4, 5))
    areas, centres = Boundary.of(region).cells(across, up)
    for i, j in np.ndindex(areas.shape):
        part = region & shapely.box(across[i], up[j], across[i + 1], up[j + 1])
        assert areas[i, j] == pytest.approx(part.area, abs=1e-7)
        if part.area > 1e-3:
            np.testing.assert_allclose(centres[:, i, j], part.centroid.coords[0], rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def depths():
    X = points_in(LAKES, 80)
    return gp.build(X, np.sin(X["x"]), gp.Matern32(2, 1, isotropic=True), noise=0.1).optimize(progress=False)


@pytest.mark.parametrize("region", [LAKES, LAKES.__geo_interface__, geopandas.GeoSeries([LAKE, *LAKES.geoms])])
def test_a_grid_is_blank_beyond_the_boundary(depths, region):
    grid = depths.predict_grid(21, boundary=region, threshold=0)
    whole = depths.predict_grid(coords=grid)
    is_inside = shapely.intersects_xy(LAKES, *np.meshgrid(grid["x"], grid["y"]))
    np.testing.assert_array_equal(grid["exceedance"].notnull(), is_inside)
    np.testing.assert_allclose(grid["mean"].to_numpy()[is_inside], whole["mean"].to_numpy()[is_inside])
    assert grid.attrs["threshold"] == 0


def test_a_distance_keeps_what_is_near_the_data(depths):
    grid = depths.predict_grid(15, boundary=0.8)
    near = shapely.distance(
        shapely.MultiPoint(points_in(LAKES, 80).values), shapely.points(*np.meshgrid(grid.x, grid.y))
    )
    np.testing.assert_array_equal(grid["mean"].notnull(), near <= 0.8)


@pytest.mark.parametrize("boundary", [LAKES, 1.0])
def test_the_land_is_not_painted(depths, boundary):
    figure = gp.plots.surface(depths, boundary=boundary, resolution=30)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    land, water = figure.axes[0].transData.transform([(6, 6), (2, 6)]).astype(int)
    assert pixels[land[1], land[0]].min() == 255 and pixels[water[1], water[0]].min() < 200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict_grid(boundary="sea.shp"), "not a region"),
        (lambda fit: fit.predict_grid(boundary=-1), "must be positive"),
        (lambda fit: fit.predict_grid(boundary=[(100, 200), (0, 9)]), "wholly outside"),
        (lambda fit: gp.count_points([[2, 2], [5, 1]], LAKE), r"1 of 2 points lie outside the window, such as \(2, 2"),
        (lambda fit: gp.count_points([[2, np.nan]], LAKE), "missing coordinate"),
        (lambda fit: gp.count_points(np.ones((4, 3)), LAKE), "3 columns"),
        (lambda fit: gp.count_points([1, 2], (3, 0)), "interval"),
        (lambda fit: gp.fit_points([1, 2], (0, 3), likelihood="normal"), "sets likelihood itself"),
        (lambda fit: gp.fit_points([1, 2], (0, 3), covariates=lambda at: at.assign(z=np.nan)), "missing value"),
    ],
)
def test_bad_regions_and_points_are_explained(depths, call, message):
    with pytest.raises(gp.InputError, match=message):
        call(depths)


def test_the_error_of_cells_is_that_of_a_random_walk():
    """Over a cell of width h, a walk's average differs from its central value with variance h/12."""
    x = np.arange(30.0)
    fit = gp.build(x, np.sin(x), gp.Brownian(amplitude=2), noise=0.5).optimize(progress=False)
    expected = np.sqrt(2**2 * 0.7 / 12 / np.mean(fit.predict(x)["sd"] ** 2))
    assert cell_error(posterior_of(fit).draws, np.array([0.7])) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_known_intensity_is_recovered_within_its_window(tmp_path):
    def intensity(at):
        return 8 * np.exp(np.sin(at["x"] / 2) - 1)

    points = points_in(LAKE, 800)
    points = points[np.random.default_rng(1).uniform(0, 8, len(points)) < intensity(points)]
    fit = gp.fit_points(points, LAKE, seed=1, progress=False)
    assert fit.diagnose().ok and "points were counted" in fit.approximation.steps[0]
    places = points_in(LAKE, 100, seed=2)
    predicted = fit.predict(places, scale="response")
    assert intensity(places).between(predicted["lower"], predicted["upper"]).mean() > 0.9
    fit.save(tmp_path / "fit.nc")
    grid = gp.load(tmp_path / "fit.nc").predict_grid(41, draws=20)
    assert grid["mean"].sel(x=7, y=7).isnull()
    assert float(grid["mean"].mean()) * LAKE.area == pytest.approx(len(points), rel=0.1)


@pytest.mark.slow
def test_cells_that_hide_the_clusters_are_flagged():
    rng = np.random.default_rng(0)
    events = (rng.uniform(2, 98, (25, 1)) + rng.normal(0, 0.4, (25, 40))).ravel()
    with pytest.warns(gp.FitWarning, match="Raise cells above 20"):
        fit = gp.fit_points(events, (0, 100), cells=20, seed=1, progress=False)
    assert not fit.diagnose().ok


def test_areas_are_coloured_by_name():
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
    shapes = geopandas.GeoDataFrame({"area": list("cadb")}, geometry=boxes)
    X = pd.DataFrame({"area": list("abca")})
    fit = gp.build(X, [1, 5, 2, 1.5], gp.ICAR(shapes, "area", amplitude=1), noise=0.3).optimize(progress=False)
    colours = gp.plots.areas(fit, shapes).axes[0].collections[0].get_array()
    np.testing.assert_allclose(colours, fit.predict(shapes[["area"]])["mean"])
