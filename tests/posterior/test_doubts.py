"""Results that must be right, or come with a warning."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
from helpers import pointwise, wiggly
from scipy import special, stats
from sklearn.gaussian_process.kernels import RBF

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.inference import driver, nuts
from gp_ppl.posterior import loo
from gp_ppl.posterior.draws import Run

Y = [0, 0.8, 0.9, 0.2, 0.1, -0.8, -1]


def test_contradictory_rows_without_noise_are_refused():
    with pytest.raises(gp.InputError, match=r"Rows 2 and 3 have the same inputs but different y \(0.9 and 0.2\)"):
        gp.build([0, 1, 2, 2, 3, 4, 5], Y, "se", noise=0)
    with pytest.raises(gp.InputError, match="Rows 2 and 3"):  # they differ only in a column that the kernel ignores
        gp.build(np.c_[[0, 1, 2, 2, 3, 4, 5], :7], Y, "se(columns=0)", noise=0)


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_jitter_that_acts_as_noise_is_flagged(noise):
    model = gp.build([0, 1, 2, 2 + 1e-9, 3, 4, 5], Y, "se", noise=noise)
    with pytest.warns(gp.FitWarning, match="jitter .* acting as noise"):
        assert not model.optimize(progress=False).diagnose().ok


def test_smooth_data_without_noise_are_not_flagged():
    x = np.linspace(0, 5, 12)
    assert gp.fit(x, np.sin(x), "matern52", noise=0, seed=1, progress=False).diagnose().ok


def test_a_posterior_far_outside_its_prior_is_flagged():
    with pytest.warns(gp.FitWarning, match="posterior of noise.* far above its prior"):
        gp.fit(
            *wiggly(60, noise=1), gp.Matern52(1, 1), noise=gp.Prior("HalfNormal", sigma=0.02), seed=1, progress=False
        )


def test_draws_keep_their_slope_as_far_as_double_precision_allows():
    x = np.linspace(0, 5, 20)
    fit = gp.fit(x, np.cos(x), gp.SquaredExponential(1.5, 1), mean=0, noise=0.05, method="exact")
    cross = RBF(1.5)(x[:, None], [[1.0]])[:, 0] * (x - 1) / 1.5**2
    expected = np.sqrt(1.5**-2 - cross @ np.linalg.solve(RBF(1.5)(x[:, None]) + 0.05**2 * np.eye(20), cross))
    for step in (1e-2, 1e-4, 1e-5):
        assert np.diff(fit.draw([1, 1 + step], 4000, seed=1)).std() / step == pytest.approx(expected, rel=0.05)
    with pytest.warns(gp.FitWarning, match="too close for double precision"):
        fit.draw([0, 1, 1 + 1e-8], seed=1)


def test_a_mean_that_the_far_tail_sets_is_flagged_and_the_median_serves():
    x = np.arange(40.0)
    y = np.random.default_rng(0).poisson(np.exp(np.maximum(x - 28, 0) * 0.6))
    fit = gp.build(x, y, likelihood="poisson").optimize(progress=False)
    wide = gp.fit(x, y, gp.Matern52(15, 12), likelihood="poisson", seed=1, progress=False)
    for noise in (False, True):
        with pytest.warns(gp.FitWarning, match="set by the far tail"):
            table = wide.predict([5, 90], noise, scale="response", median=True)
        assert not np.signbit(table).any(axis=None) and not table.isna().any(axis=None)
    rate, latent = fit.predict([20], scale="response", median=True).iloc[0], fit.predict([20]).iloc[0]
    assert rate["median"] == pytest.approx(np.exp(latent["mean"])) and list(latent.index) == [
        "mean",
        "sd",
        "lower",
        "upper",
    ]
    assert rate["sd"] == pytest.approx(stats.lognorm(latent["sd"], scale=np.exp(latent["mean"])).std())


@pytest.mark.parametrize("most_rows", [loo.MOST_ROWS, 40])
def test_arviz_agrees_with_our_table(most_rows, monkeypatch):
    monkeypatch.setattr(loo, "MOST_ROWS", most_rows)
    X, y = wiggly(200)
    fits = {f"{noise}": gp.fit(X, y, gp.Matern52(1, 1), noise=noise) for noise in (0.2, 0.5)}
    ours, theirs = gp.Comparison(fits, rank_by="loo").table, az.compare({name: fit.loo() for name, fit in fits.items()})
    np.testing.assert_allclose(theirs[["elpd_diff", "dse"]].abs(), ours[["elpd_diff", "dse"]], rtol=0.06)


def test_loo_uses_the_efficiency_of_the_chains():
    rng = np.random.default_rng(0)
    independent = rng.standard_normal((5, 400))
    assert loo.relative_efficiency(0.2 * independent) > 0.8
    assert loo.relative_efficiency(0.2 * np.repeat(independent, 4, axis=1)) == pytest.approx(0.25, rel=0.25)


def test_an_outliers_term_is_mended_to_what_quadrature_gives():
    X, y = wiggly(25, noise=0.1)
    y[7] += 1.5
    model, grid = gp.build(X, y, gp.SquaredExponential(1, 1), mean=0), np.linspace(-4, 1, 400)
    density = model._inference.prepared.density
    others = np.delete(np.arange(25), 7)

    def log_evidence(rows):
        covariances = (RBF(1)(X[rows]) + np.exp(2 * z) * np.eye(len(rows)) for z in grid)
        values = [stats.multivariate_normal(cov=covariance).logpdf(y[rows]) for covariance in covariances]
        return special.logsumexp(np.add(values, [density.prior.evaluate(np.array([z])).log_density for z in grid]))

    fit = model.sample(seed=1, progress=False)
    terms = fit.compute_log_likelihood()["log_likelihood"]["y"].to_numpy().reshape(4000, -1)
    assert loo.smooth(terms)[1][7] > 0.7
    assert pointwise(fit.loo())[7] == pytest.approx(log_evidence(np.arange(25)) - log_evidence(others), abs=0.25)


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as executor:
        gp.compare(*wiggly(20), draws=100, chains=2, seed=1, executor=executor, progress=False)
    assert [
        entry for entry in warnings.filters if entry not in before and entry[1] is None and entry[2] is Warning
    ] == []


def test_reaching_the_tree_depth_is_reported():
    class Ridge(driver.Problem, driver.Route):
        def routes(self):
            return [self]

        def attempt(self, plans):
            def density(z):
                gradient = -np.array([1e7 * (z[0] + z[1]) + z[0] - z[1], 1e7 * (z[0] + z[1]) - z[0] + z[1]])
                return 0.5 * z @ gradient, gradient

            settings = nuts.Settings(10, 10, 1, progress=False)
            return driver.Sample(nuts.sample(density, np.zeros(2), np.eye(2), settings, 0.8, 1))

    run = Run("nuts", 1)
    driver.drive(Ridge(), run, False)
    assert "maximum tree depth" in run.problems[0]


def test_an_error_in_the_density_is_not_blamed_on_the_priors():
    def density(z):
        if abs(z[0]) > 2:
            raise KeyError("mine")
        return -0.5 * z @ z, -z

    with pytest.raises(KeyError, match="mine"):
        nuts.sample(density, np.zeros(1), np.eye(1), nuts.Settings(chains=1, progress=False), 0.8, 1)


def test_nutpies_c_interface_is_dropped_if_it_fails_its_trial(monkeypatch):
    assert compat.nutpie_takes_callbacks.__wrapped__()
    monkeypatch.setattr(compat, "callback_model", lambda *_: None)
    assert not compat.nutpie_takes_callbacks.__wrapped__()
