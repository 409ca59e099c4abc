import numpy as np
import pandas as pd
import pytest
from helpers import design_of, differences, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit

import gp_ppl as gp
from gp_ppl.kernels.factors import Pairs
from gp_ppl.kernels.text import as_kernel
from gp_ppl.solvers.dense import DenseSolver

X, Y = wiggly(25)
GAP = np.abs(X - X.T)
KERNELS = [
    "sho",
    "sho(quality=0.2)",
    "rotation(harmonic=0.4)",
    "brownian + integrated_brownian",
    "spectral_mixture(components=2)",
    'changepoint(before="se + linear", after=matern32) + changepoint',
]


def matrix(kernel, points=X):
    regression = regression_of(X, Y, kernel, noise=1)
    design = design_of(regression, points)
    return regression.covariance.values(some_theta(regression), Pairs(design, design))


@pytest.mark.parametrize("quality", [0.1, 0.8, 6])
def test_the_oscillator_has_its_published_spectrum(quality):
    def power(omega):
        return 2 / np.pi / quality * 8 / ((omega**2 - 4) ** 2 + 4 * omega**2 / quality**2)

    expected = [integrate.quad(power, 0, np.inf, weight="cos", wvar=gap)[0] for gap in GAP[0, 1:6]]
    found = matrix(gp.Oscillator(period=np.pi, quality=quality, amplitude=1))[0, 1:6]
    np.testing.assert_allclose(found, expected, atol=1e-7)


@given(st.floats(-1e-7, 1e-7))
def test_critical_damping_is_a_matern(offset):
    found = matrix(gp.Oscillator(period=2 * np.pi, quality=0.5 + offset, amplitude=1))
    np.testing.assert_allclose(found, (1 + GAP) * np.exp(-GAP), atol=1e-6)


def test_oscillators_equal_celerite():
    terms = pytest.importorskip("celerite2.terms")
    ours = "sho(period=2, quality=0.3, amplitude=2)"
    np.testing.assert_allclose(matrix(ours), terms.SHOTerm(sigma=2, rho=2, Q=0.3).get_value(GAP), atol=1e-12)
    ours = "rotation(period=2, quality=1.5, extra_quality=3, harmonic=0.4, amplitude=2)"
    theirs = terms.RotationTerm(sigma=2, period=2, Q0=1.5, dQ=3, f=0.4)
    np.testing.assert_allclose(matrix(ours), theirs.get_value(GAP), atol=1e-12)


def test_a_random_walk_has_independent_steps_on_both_sides_of_its_start():
    steps = np.diff(np.diff(matrix("brownian(amplitude=2)", X.min() + np.arange(-3.0, 4))), axis=0)
    np.testing.assert_allclose(steps, 4 * np.eye(6), atol=1e-12)


def test_integrated_brownian_motion_gives_the_smoothing_spline():
    x, grid = np.sort(X[:, 0]), np.linspace(X.min(), X.max(), 9)
    kernel = "integrated_brownian(amplitude=0.5) + linear(amplitude=100) + constant(amplitude=100)"
    found = gp.fit(x, Y, kernel, noise=0.2, mean=0).predict(grid)["mean"]
    np.testing.assert_allclose(found, make_smoothing_spline(x, Y, lam=0.2**2 / 0.5**2)(grid), atol=1e-4)


def test_the_formulas_of_the_mixture_and_the_changepoint():
    waves = 4 * np.cos(2 * np.pi * GAP / 3) * np.exp(-(GAP**2) / 8) + np.cos(2 * np.pi * GAP) * np.exp(-(GAP**2) / 8)
    np.testing.assert_allclose(matrix("spectral_mixture(period=[3, 1], lengthscale=2, amplitude=[2, 1])"), waves)
    s = expit((X - 2.5) / 0.3)
    kernel = gp.Changepoint("se(lengthscale=1)", gp.Matern12(1), location=2.5, width=0.3, amplitude=[2, 1])
    expected = 4 * (1 - s) * (1 - s.T) * np.exp(-(GAP**2) / 2) + s * s.T * np.exp(-GAP)
    np.testing.assert_allclose(matrix(repr(kernel)), expected)


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradients_and_text(kernel):
    regression = regression_of(X, Y, kernel)
    solver, theta = DenseSolver(regression.covariance, regression.observations), some_theta(regression)
    logged = regression.covariance.hyperparameters.logged()
    expected = differences(
        lambda z: solver.value(np.where(logged, np.exp(z), z)), np.where(logged, np.log(theta), theta)
    )
    np.testing.assert_allclose(solver.value_and_gradient(theta)[1], expected, rtol=1e-5, atol=1e-6)
    assert repr(as_kernel(repr(as_kernel(kernel)))) == repr(as_kernel(kernel))


@pytest.mark.slow
def test_the_nile_changed_near_1898():
    nile = gp.example_data("nile")
    fit = gp.fit(nile["year"], nile["volume"], "changepoint", seed=1)
    assert fit.summary().loc["location", "median"] == pytest.approx(1898.5, abs=1)
    assert "change of level after year = 189" in fit.describe()["changepoint"]


def test_a_changepoint_takes_a_date(tmp_path):
    dates = pd.date_range("2020-03-01", periods=30, tz="Europe/Paris")
    kernel = gp.Changepoint(location="2020-03-15 12:00", width="1h", amplitude=5)
    gp.fit(dates, 3.0 * (dates.day > 15), kernel, noise=0.01, mean=0).save(tmp_path / "fit.nc")
    np.testing.assert_allclose(gp.load(tmp_path / "fit.nc").predict(dates[14:16])["mean"], [0, 3], atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("oscillator", "one input"),
        ('changepoint(after="se(amplitude=1)")', "changepoint itself"),
        ('changepoint(location="2020-01-01", columns=0)', "holds numbers"),
        ("spectral_mixture(components=3, period=[1, 2])", "one for each"),
    ],
)
def test_bad_statements_are_refused(kernel, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(*wiggly(20, 2), kernel)
