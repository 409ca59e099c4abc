"""The Vecchia method as users meet it."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated, wiggly
from sklearn.gaussian_process.kernels import Matern

import gp_ppl as gp
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.diagnostics import approximation_problems
from gp_ppl.solvers.vecchia import solver

VALUES = {"lengthscale": [0.1, 0.2], "amplitude": 1.0, "noise": 0.2}


def rough_map(rows):
    return simulated(rows, Matern([0.1, 0.2], nu=0.5), 0.2, inputs=2)


def test_all_neighbours_give_the_exact_value():
    X, y = rough_map(150)
    ours, exact = (gp.build(X, y, "matern12", method=method) for method in (gp.Vecchia(149), "exact"))
    assert ours.log_marginal_likelihood(**VALUES) == pytest.approx(exact.log_marginal_likelihood(**VALUES), abs=1e-8)


@pytest.mark.slow
def test_slopes_do_not_jump_at_the_edges_of_cells():
    X, y = wiggly(1100, 2)
    fits = [gp.fit(X, y, gp.Matern52(1, 1), noise=0.2, method=method, seed=1) for method in ("vecchia", "exact")]
    edges = X.min(axis=0) + np.outer([0, 0.25, 0.5], np.ptp(X, axis=0))
    found, expected = (fit.predict(edges, derivative=0) for fit in fits)
    assert ((found["mean"] - expected["mean"]).abs() < 0.1 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.06)


def test_each_use_is_trusted_by_itself():
    def failing(**errors):
        approximation = Approximation("vecchia", "", **{"prediction_error": 0.01} | errors)
        assert approximation.ok == all(approximation.trusted)
        return [use for use in approximation.trusted._fields if approximation_problems(approximation, use)]

    assert failing() == []
    assert failing(error_mean=-3.0) == ["evidence"]
    assert failing(error_sd=0.2) == ["hyperparameters", "evidence"]
    assert failing(prediction_error=0.2) == ["predictions"]
    assert failing(error_mean=-3.0, prediction_error=None) == ["predictions", "hyperparameters", "evidence"]


def test_limits(monkeypatch):
    with pytest.raises(gp.InputError, match="neighbors"):
        gp.Vecchia(0)
    with pytest.raises(gp.InputError, match="limit is 2,000 neighbours"):
        gp.build(*wiggly(12_000, 2), method=gp.Vecchia(5000))
    monkeypatch.setattr(solver, "MOST_ROWS", 100)
    with pytest.raises(gp.InputError, match="up to 100 rows"):
        gp.build(*wiggly(101, 2), method="vecchia")


@pytest.mark.slow
def test_too_few_neighbours_are_flagged():
    with pytest.warns(gp.FitWarning, match="not accurate enough for .*the hyperparameters"):
        fit = gp.fit(*wiggly(600, 2), "matern52", method=gp.Vecchia(1), seed=1)
    assert not fit.approximation.trusted.hyperparameters and not fit.diagnose().ok_for("evidence")
    with pytest.warns(gp.FitWarning, match="evidence"):
        fit.log_evidence()


@pytest.mark.slow
def test_auto_picks_it_and_agrees_with_the_exact_posterior(tmp_path):
    X, y = rough_map(1400)
    fit, exact = (gp.fit(X, y, "matern12", method=method, seed=1) for method in ("auto", "exact"))
    assert fit.approximation.method == "vecchia" and fit.approximation.ok and fit.diagnose().ok
    assert ((fit.summary()["mean"] - exact.summary()["mean"]).abs() / exact.summary()["sd"]).max() < 0.1
    assert fit.log_evidence().value == pytest.approx(exact.log_evidence().value, abs=1)
    new = np.random.default_rng(1).uniform(-0.1, 1.1, (100, 2))
    found, expected = fit.predict(new, draws=20), exact.predict(new, draws=20)
    assert np.sqrt(np.mean(((found["mean"] - expected["mean"]) / expected["sd"]) ** 2)) < 0.1
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(new, draws=20), found)
    assert loaded.approximation == fit.approximation
    assert loaded.draw(np.random.default_rng(2).uniform(size=(6000, 2)), 2, seed=1).shape == (2, 6000)


@pytest.mark.parametrize(("smoothness", "expected"), [(0.5, "matern12"), (1.5, "matern32"), (np.inf, "matern52")])
def test_the_default_kernel_of_a_large_map_is_as_rough_as_its_data(smoothness, expected):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(2600, 2))
    y = np.linalg.cholesky(Matern(0.1, nu=smoothness)(X) + 0.02**2 * np.eye(len(X))) @ rng.standard_normal(len(X))
    assert str(gp.build(X, y).kernel) == expected
    assert str(gp.build(X[:2000], y[:2000]).kernel) == str(gp.build(X, y, "matern52").kernel) == "matern52"
