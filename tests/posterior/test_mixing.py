"""A prediction's Monte Carlo error stays under 0.05 sd in the mean and 5% in the sd, or it says so."""

import numpy as np
import pytest
from helpers import change_policy
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.policy import MIXING
from gp_ppl.posterior.mixing import Mixing, balanced, whitened
from gp_ppl.solvers.base import Moments

POINTS = np.random.default_rng(0).standard_normal((4000, 5))
POINTS = whitened(POINTS, POINTS)


def assert_close(found, expected):
    np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"]), 0.05 * expected["sd"])
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.05)


@given(st.integers(32, 300))
def test_balanced_draws_have_the_moments_of_all(count):
    chosen = balanced(POINTS, np.arange(4000), count)
    assert len(np.unique(chosen)) == count
    np.testing.assert_allclose(POINTS[chosen].mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(POINTS[chosen], rowvar=False, ddof=0), np.eye(5), atol=0.1)


def test_each_point_takes_the_draws_that_it_needs():
    z = POINTS.T
    means = np.column_stack([0.01 * z[0], z[0] + z[1], np.sin(3 * z[2]), 0 * z[0]])
    variances = np.column_stack([np.ones(4000), np.full(4000, 0.01), np.full(4000, 0.01), np.exp(z[3])])
    mixing = Mixing(POINTS, balanced(POINTS, np.arange(4000), 16), 4000)
    used = {}
    for points, draws, ((mean, variance),) in mixing.groups(
        lambda points, draws: [Moments(means[np.ix_(draws, points)], variances[np.ix_(draws, points)])], 4
    ):
        sd = np.sqrt(means.var(axis=0) + variances.mean(axis=0))[points]
        found = {"mean": mean.mean(axis=0), "sd": np.sqrt(mean.var(axis=0) + variance.mean(axis=0))}
        assert_close(found, {"mean": means.mean(axis=0)[points], "sd": sd})
        used |= dict.fromkeys(points, len(draws))
    assert used[0] == 16 and used[1] <= 64 and used[2] >= 1000


def plane(X, east, north):
    return east * X[:, 0] + north * X[:, 1]


@pytest.fixture(scope="module")
def trend():
    rng = np.random.default_rng(1)
    X, slope = rng.uniform(0, 10, (60, 2)), gp.Prior("Normal", mu=0, sigma=3)
    y = plane(X, 1, -2) + np.sin(X[:, 0]) + 0.3 * rng.standard_normal(60)
    return gp.fit(X, y, gp.Matern32(1.0), mean=gp.Mean(plane, east=slope, north=slope), seed=1, progress=False)


def as_if_costly(fit, monkeypatch, path):
    """The same draws, under the budget that a map of thousands of rows has."""
    fit.save(path / "fit.nc")
    change_policy(monkeypatch, MIXING, first_us=1.0)
    return gp.load(path / "fit.nc", {"mean": plane})


@pytest.mark.parametrize("costly", [False, True])
def test_a_trend_outside_the_data(trend, costly, monkeypatch, tmp_path):
    new = np.array([[5, 5], [40, 5], [-30, 60], [80, 80], [5, -50.0]])
    fit = as_if_costly(trend, monkeypatch, tmp_path) if costly else trend
    expected = trend.predict(new, draws=4000)
    assert_close(fit.predict(new), expected)
    assert_close(fit.predict(new, noise=True), trend.predict(new, noise=True, draws=4000))
    assert_close(fit.predict(new, derivative=0), trend.predict(new, derivative=0, draws=4000))
    np.testing.assert_allclose(fit.predict(new[[2]]), fit.predict(new).iloc[[2]], rtol=1e-9)
    np.testing.assert_allclose(fit.draw(new, 20_000, seed=1).std(axis=0), expected["sd"], rtol=0.05)
    parts = fit.components(new)
    np.testing.assert_allclose(sum(part["mean"] for part in parts.values()), fit.predict(new)["mean"])
    slopes = trend.idata["posterior"]
    planes = plane(new, slopes["east"].values.reshape(-1, 1), slopes["north"].values.reshape(-1, 1))
    assert_close(parts["mean"], {"mean": planes.mean(axis=0), "sd": planes.std(axis=0)})


def test_what_cannot_be_afforded_is_flagged():
    mixing = Mixing(POINTS, balanced(POINTS, np.arange(4000), 16), 64)
    with pytest.warns(gp.FitWarning, match="Monte Carlo error.*only 64.*draws=4000"):
        mixing.groups(lambda _, draws: [Moments(np.sin(3 * POINTS[draws, :1]), np.zeros((len(draws), 1)))], 1)
