"""Kernels on the sphere, and along a fitted direction."""

import numpy as np
import pandas as pd
import pytest
from helpers import differences, kernel_matrix, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import haversine_distances

import gp_ppl as gp
from gp_ppl.kernels.sphere import unwrapped
from gp_ppl.kernels.stationary import ellipse
from gp_ppl.solvers.dense import DenseSolver

PLACES = pd.DataFrame({"lon": [179.5, -179.5, 0.0, 40.0, 10.0], "lat": [-20.0, -21.0, 90.0, 90.0, 50.0]})


def test_the_sphere_measures_chords_in_km():
    chords = 2 * 6371.0088 * np.sin(haversine_distances(np.radians(PLACES[["lat", "lon"]])) / 2)
    for places in (PLACES, PLACES.assign(lon=PLACES["lon"] % 360)):
        found = kernel_matrix("matern12(lengthscale=3000, amplitude=1, sphere=true)", places)
        np.testing.assert_allclose(found, np.exp(-chords / 3000), atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "X", "message"),
    [
        ("se(sphere=true)", PLACES[["lat", "lon"]].to_numpy(), "beyond ±90. Are the columns swapped"),
        ("se(sphere=true)", PLACES[["lat", "lon"]] / 2, "swapped"),
        ("se(sphere=true)", PLACES.assign(lon=PLACES["lon"] * 1000), "projected"),
        ("se(sphere=true)", PLACES.assign(depth=np.arange(5.0)), "two columns"),
        ("se(anisotropic=true, columns=lon)", PLACES, "two columns"),
        ("se(anisotropic=true, sphere=true)", PLACES, "one lengthscale"),
    ],
)
def test_wrong_geometry_is_refused(kernel, X, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(X, np.arange(5.0), kernel)


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(-3, 3))
def test_the_ellipse_is_the_same_metric(first, second, shear):
    major, minor, azimuth = ellipse(*np.array([first, second, shear]))
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    rotated = np.array([[sin, cos] / major, [cos, -sin] / minor])
    sheared = np.array([[1 / first, shear / second], [0, 1 / second]])
    np.testing.assert_allclose(rotated.T @ rotated, sheared.T @ sheared, atol=1e-8)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "kernel", ["matern32(anisotropic=true)", "rq(anisotropic=true)", "matern(anisotropic=true)", "se(sphere=true)"]
)
def test_gradients(kernel, compiled):
    X, y = wiggly(30, 2)
    regression = regression_of(X / (100 if "sphere" in kernel else 1), y, kernel)
    solver, theta = DenseSolver(regression.covariance, regression.observations, compiled), some_theta(regression)
    stretch = np.where(regression.covariance.hyperparameters.logged(), theta, 1.0)
    expected = differences(DenseSolver(regression.covariance, regression.observations).value, theta) * stretch
    np.testing.assert_allclose(solver.value_and_gradient(theta)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_direction_is_recovered():
    rng = np.random.default_rng(1)
    X, angle = rng.uniform(0, 10, (200, 2)), np.radians(60)
    turned = X @ np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    covariance = kernel_matrix("matern52(lengthscale=[4, 1], amplitude=1)", turned) + 0.01 * np.eye(200)
    y = np.linalg.cholesky(covariance) @ rng.standard_normal(200)
    found = gp.build(X, y, "matern52(anisotropic=true)").optimize().summary()["estimate"]
    assert found["azimuth"] == pytest.approx(60, abs=5)
    assert found["major"] / found["minor"] == pytest.approx(4, rel=0.3)


def test_a_map_across_the_date_line_is_one_piece():
    assert unwrapped(np.array([170.0, -175.0])).tolist() == [170, 185]
    assert unwrapped(np.array([350.0, 5.0])).tolist() == [-10, 5]
    assert unwrapped(np.array([10.0, 50.0])).tolist() == [10, 50]
