import numpy as np
import pandas as pd
import pytest
from helpers import condition, wiggly

import gp_ppl as gp
from gp_ppl.posterior import derivatives

X, Y = wiggly(40)
NEW = np.array([-0.5, X[3, 0], 2.5, 6.5])


def textbook(cross, prior, covariance):
    """From the kernel's derivatives as functions of the lag, new point less old."""
    return condition(covariance(X - X.T) + 0.04 * np.eye(40), cross(NEW - X), prior(NEW[:, None] - NEW), Y)


SE = textbook(
    lambda d: -d * np.exp(-(d**2) / 2), lambda d: (1 - d**2) * np.exp(-(d**2) / 2), lambda d: np.exp(-(d**2) / 2)
)
MATERN = textbook(
    lambda d: -d * np.exp(-abs(d)), lambda d: (1 - abs(d)) * np.exp(-abs(d)), lambda d: (1 + abs(d)) * np.exp(-abs(d))
)
CASES = [
    (gp.SquaredExponential(1, 1), "exact", SE),
    (gp.Matern32(np.sqrt(3), 1), "exact", MATERN),
    (gp.Matern32(np.sqrt(3), 1), "statespace", MATERN),
]


@pytest.mark.parametrize(("kernel", "method", "expected"), CASES)
def test_slopes_equal_the_textbook(kernel, method, expected):
    fit, (mean, covariance) = gp.fit(X, Y, kernel, noise=0.2, mean=0, method=method), expected
    table = fit.predict(NEW, derivative=0)
    np.testing.assert_allclose(table["mean"], mean, atol=2e-4)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    draws, sd = fit.draw(NEW, 8000, seed=1, derivative="x"), table["sd"].to_numpy()
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)


@pytest.mark.parametrize("kernel", ["sho(period=2, quality=3, amplitude=1)", "integrated_brownian(amplitude=1)"])
@pytest.mark.slow
def test_the_filter_and_the_dense_solver_agree_on_slopes(kernel):
    fits = [gp.fit(X, Y, f"{kernel} + linear(amplitude=1)", noise=0.2, method=m) for m in ("statespace", "exact")]
    np.testing.assert_allclose(*(fit.predict(NEW[1:], derivative=0) for fit in fits), atol=1e-3)


@pytest.mark.slow
def test_any_other_solver_gets_its_slopes_from_paths(monkeypatch):
    monkeypatch.setattr(derivatives, "_DENSE_ROWS", 0)
    table = gp.fit(X, Y, CASES[0][0], noise=0.2, mean=0, method="hsgp").predict(NEW[1:3], derivative=0)
    np.testing.assert_allclose(table["mean"], SE[0][1:3], atol=0.01)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(SE[1]))[1:3], rtol=0.05)


def test_slopes_are_in_the_users_units_with_the_mean_included():
    days, t = pd.date_range("2024-01-01", periods=50), np.arange(50.0)
    fit = gp.fit(days, np.exp(0.1 * t), gp.Linear(1), noise=1e-3, transform="log")
    np.testing.assert_allclose(fit.predict(days[[10]], derivative=0)["median"], 0.1 * np.e, rtol=1e-3)
    fit = gp.fit(t, t**2, gp.SquaredExponential(5, 1e-3), noise=1, mean=lambda X: X[:, 0] ** 2)
    np.testing.assert_allclose(fit.predict([3, 7], derivative=0)["mean"], [6, 14], rtol=1e-6)


def test_only_the_column_asked_for_must_be_smooth():
    inputs, y = wiggly(30, 2)
    kernel = "se(columns=0, lengthscale=1, amplitude=1) + matern12(columns=1, lengthscale=1, amplitude=1)"
    fit = gp.fit(inputs, y, kernel, noise=0.2)
    assert np.isfinite(fit.predict(inputs[:2], derivative="x0")).all(axis=None)
    with pytest.raises(gp.InputError, match="matern12 is too rough to have a derivative in 'x1'"):
        fit.predict(inputs[:2], derivative=1)
    with pytest.raises(gp.InputError, match="no slope"):
        fit.predict(inputs[:2], noise=True, derivative=0)


def test_the_plot_marks_where_the_function_rises_and_falls():
    lines = gp.plots.slope(gp.fit(X, Y, CASES[0][0], noise=0.2)).axes[0].lines[-2:]
    for line, sign in zip(lines, (1, -1), strict=True):
        marked = line.get_xdata()[np.isfinite(line.get_ydata())]
        assert len(marked) > 20 and (sign * np.cos(1.5 * marked) > -0.1).all()
