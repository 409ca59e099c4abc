"""Grids, exceedance, variograms, spatial blocks, and their plots."""

import numpy as np
import pandas as pd
import pytest
from helpers import wiggly
from matplotlib import pyplot
from scipy import stats
from scipy.spatial.distance import pdist

import gp_ppl as gp
from gp_ppl.inputs.blocks import SpatialBlocks
from gp_ppl.inputs.dataset import make_dataset

X, Y = wiggly(80, 2)
PLACES = pd.DataFrame(X * [2, 1], columns=["east", "$north"])


@pytest.fixture(scope="module")
def fit():
    return gp.fit(PLACES, Y, "matern12(lengthscale=2, amplitude=1.5, isotropic=true)", mean=0, noise=0.3, seed=1)


def test_a_grid_holds_the_predictions_at_its_points(fit):
    grid = fit.predict_grid(12, threshold=0.5)
    assert grid["mean"].dims == ("$north", "east") and grid["mean"].shape == (6, 12)
    table = grid.to_dataframe().reset_index()
    expected = fit.predict(table)
    np.testing.assert_allclose(table[list(expected)], expected, atol=1e-12)
    chance = stats.norm.sf(0.5, expected["mean"], expected["sd"])
    np.testing.assert_allclose(table["exceedance"], chance, atol=1e-12)
    np.testing.assert_allclose(fit.exceedance(table, 0.5), chance, atol=1e-12)
    np.testing.assert_allclose(fit.exceedance(table, expected["upper"]), 0.025, atol=1e-6)
    assert fit.predict_grid(coords=grid)["mean"].equals(grid["mean"])


def test_space_times_time():
    table = PLACES.assign(day=pd.date_range("2020-01-01", periods=80))
    kernel = "se(columns=[0, 1], lengthscale=2, amplitude=1, isotropic=true) * se(columns=day, lengthscale=30d)"
    fit, days = gp.fit(table, Y, kernel, noise=0.3, seed=1), pd.to_datetime(["2020-01-05", "2020-02-01"])
    cube = fit.predict_grid(6, coords={"day": days})
    assert cube["sd"].dims == ("day", "$north", "east")
    np.testing.assert_allclose(fit.predict_grid(6, coords={"day": days[1]})["sd"], cube["sd"].sel(day=days[1]))
    with pytest.raises(gp.InputError, match="one value for any other"):
        gp.plots.surface(fit, coords={"day": days})


def test_the_variogram_is_the_textbook_one(fit):
    distance, squares = pdist(PLACES), 0.5 * pdist(Y[:, None]) ** 2
    edges, table = np.linspace(0, 3, 5), fit.variogram(4, max_distance=3)
    for name, values in {"empirical": squares, "fitted": 0.09 + 2.25 * (1 - np.exp(-distance / 2))}.items():
        np.testing.assert_allclose(table[name], stats.binned_statistic(distance, values, bins=edges).statistic)
    east, north = (pdist(PLACES[[name]]) for name in PLACES)
    eastward = (north <= np.tan(np.pi / 8) * east) & (distance <= 3)
    assert fit.variogram(4, max_distance=3, azimuth=90)["pairs"].sum() == eastward.sum()


def test_blocks_are_held_out_whole():
    splits = SpatialBlocks(3, size=2).splits(make_dataset(PLACES, Y))
    assert np.array_equal(sum(test for _, test in splits), np.ones(80))
    folds = pd.Series(np.argmax([test for _, test in splits], axis=0))
    assert (folds.groupby([(PLACES[name] - PLACES[name].min()) // 2 for name in PLACES]).nunique() == 1).all()
    assert folds.value_counts().min() > 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict_grid(10_000), "limit is 10,000,000"),
        (lambda fit: fit.predict_grid(coords={"depth": 3}), "depth"),
        (lambda fit: fit.predict_grid(coords={"east": 1, "$north": 2}), "no grid"),
        (lambda fit: fit.predict_grid(columns=[0, 0]), "two different columns"),
        (lambda fit: fit.exceedance(PLACES, [1, 2]), "threshold"),
        (lambda fit: fit.exceedance(PLACES, np.nan), "threshold"),
        (lambda fit: fit.variogram(max_distance=1e-9), "Raise max_distance"),
        (lambda fit: SpatialBlocks(size=-1), "positive"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(gp.InputError, match=message):
        call(fit)


def test_plots_show_what_is_computed(fit):
    grid = fit.predict_grid(10, threshold=1)
    shown = {
        "mean": gp.plots.surface(fit, resolution=10),
        "sd": gp.plots.surface(fit, show="sd", resolution=10),
        "exceedance": gp.plots.exceedance(fit, 1, resolution=10),
    }
    for name, figure in shown.items():
        np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), grid[name], atol=1e-12)
    line = gp.plots.variogram(fit, azimuth=[0, 90]).axes[0].lines[1]
    np.testing.assert_allclose(line.get_ydata(), fit.variogram(azimuth=90)["fitted"])
    assert sum(len(dots.get_offsets()) for dots in gp.plots.folds(fit).axes[0].collections) == 80
    pyplot.close("all")


def test_a_map_across_the_date_line():
    places = pd.DataFrame({"lat": X[:, 1], "lon": (X[:, 0] + 357) % 360 - 180})
    kernel = "se(columns=[lon, lat], sphere=true, lengthscale=150, amplitude=1)"
    fit = gp.fit(places, Y, kernel, noise=0.3, seed=1)
    grid = fit.predict_grid(8)
    assert grid["mean"].dims == ("lat", "lon") and 177 < grid["lon"].min() < grid["lon"].max() < 183
    assert fit.variogram()["distance"].max() < 450  # km
    with pytest.raises(gp.InputError, match="beyond ±90"):
        fit.predict(pd.DataFrame({"lat": [179.0], "lon": [3.0]}))
