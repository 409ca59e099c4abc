"""Sampling, prediction and scores, against quadrature and brute force."""

import _thread
import signal
import threading

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import change_policy, pointwise, simulated, wiggly
from scipy import special, stats
from sklearn.gaussian_process.kernels import RBF, Matern

import gp_ppl as gp
from gp_ppl import compat
from gp_ppl.inference import nuts
from gp_ppl.policy import MIXING
from gp_ppl.posterior import loo
from gp_ppl.posterior.diagnostics import mixing_problems

X, Y = wiggly(20, noise=0.3)
NEW = np.array([[1.0], [3.3], [7.5]])


class Grid:
    """The posterior of a lengthscale and the noise by quadrature, with NumPy alone."""

    def __init__(self):
        axes = np.linspace(-2.5, 2, 70), np.linspace(-3, 1, 70)
        self.length, self.noise = (np.exp(values).ravel() for values in np.meshgrid(*axes))
        self.log_prior = stats.norm.logpdf(np.log(self.length), 0, 0.6) + stats.norm.logpdf(np.log(self.noise), -1, 0.5)
        self.log_prior += np.log(np.diff(axes[0])[0] * np.diff(axes[1])[0])

    def kernel(self, left, right):
        return np.exp(-0.5 * (left - right.T) ** 2 / self.length[:, None, None] ** 2)

    def covariance(self, x):
        return self.kernel(x, x) + self.noise[:, None, None] ** 2 * np.eye(len(x))

    def log_joint(self, x, y):
        covariance = self.covariance(x)
        quadratic = np.linalg.solve(covariance, y) @ y
        return self.log_prior - 0.5 * (quadratic + np.linalg.slogdet(2 * np.pi * covariance)[1])

    def log_evidence(self, x, y):
        return special.logsumexp(self.log_joint(x, y))

    def predictive(self, noise):
        cross = self.kernel(X, NEW)
        solved = np.linalg.solve(self.covariance(X), cross)
        variance = 1 - np.sum(solved * cross, axis=1) + noise * self.noise[:, None] ** 2
        return special.softmax(self.log_joint(X, Y)), Y @ solved, np.sqrt(variance)


@pytest.fixture(scope="module")
def model():
    kernel = gp.SquaredExponential(gp.Prior("LogNormal", mu=0, sigma=0.6), 1)
    return gp.build(X, Y, kernel, mean=0, noise=gp.Prior("LogNormal", mu=-1, sigma=0.5))


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(seed=1)


@pytest.mark.parametrize("noise", [False, True])
def test_predictions_mix_over_the_posterior(fit, noise):
    weights, mean, sd = Grid().predictive(noise)
    found = fit.predict(NEW, noise, prob=0.9, draws=4000)
    np.testing.assert_allclose(found["mean"], weights @ mean, atol=0.01)
    np.testing.assert_allclose(found["sd"] ** 2, weights @ (sd**2 + mean**2) - (weights @ mean) ** 2, rtol=0.03)
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose(weights @ stats.norm.cdf(found[end].to_numpy(), mean, sd), level, atol=0.003)


def test_joint_draws_agree_with_the_marginals(fit):
    draws, expected = fit.draw(NEW, 6000, seed=2), fit.predict(NEW)
    np.testing.assert_allclose((draws.mean(axis=0) - expected["mean"]) / expected["sd"], 0, atol=0.05)
    np.testing.assert_allclose(draws.std(axis=0), expected["sd"], rtol=0.04)
    np.testing.assert_array_equal(draws, fit.draw(NEW, 6000, seed=2))


@pytest.mark.slow
def test_loo_matches_refitting_with_the_hyperparameters(model):
    grid, fit = Grid(), model.sample(5000, seed=1)  # at 4,000 draws in all, the outlier's term varies by 0.025
    refitted = [grid.log_evidence(X, Y) - grid.log_evidence(np.delete(X, i, 0), np.delete(Y, i)) for i in range(20)]
    np.testing.assert_allclose(pointwise(fit.loo(draws=20_000)), refitted, atol=0.05)
    np.testing.assert_allclose(pointwise(az.loo(fit.compute_log_likelihood(), pointwise=True)), refitted, atol=0.05)
    assert isinstance(fit.loo(), az.ELPDData) and "elpd_loo" in str(fit.loo())


def test_log_density_of_new_data_is_a_ratio_of_evidences(fit, monkeypatch):
    change_policy(monkeypatch, MIXING, usual_draws=4000)  # a point this far out needs more than the usual draws
    expected = Grid().log_evidence(np.r_[X, [[3.3]]], np.r_[Y, -0.7]) - Grid().log_evidence(X, Y)
    assert fit.log_density([3.3], [-0.7]).item() == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_evidence_and_its_standard_error_over_seeds(model):
    found = np.array([model.sample(seed=seed, target_accept=0.85).log_evidence()[:2] for seed in range(20)])
    scores = (found[:, 0] - Grid().log_evidence(X, Y)) / found[:, 1]
    assert found[:, 1].max() < 0.02
    assert abs(scores.mean()) < 0.7 and 0.55 < scores.std() < 1.5


def test_a_seed_repeats_a_fit_on_any_number_of_cores(model, fit):
    pd.testing.assert_frame_equal(model.sample(seed=1, cores=3).summary(), fit.summary())
    assert not model.sample(seed=2).summary().equals(fit.summary())
    assert fit.idata["posterior"]["lengthscale"].shape == (4, 1000)
    assert az.summary(fit.idata).shape[0] == 2


def test_decisions(fit):
    median = fit.decide(NEW, "absolute")
    np.testing.assert_allclose(fit.decide(NEW, "squared"), fit.predict(NEW)["mean"])
    np.testing.assert_allclose(fit.decide(NEW, "quantile", quantile=0.975), fit.predict(NEW, noise=True)["upper"])
    np.testing.assert_allclose(fit.decide(NEW, lambda y, guess: np.abs(y - guess)), median, atol=0.03)
    pinball = fit.decide(NEW, lambda y, guess: np.where(y > guess, 9 * (y - guess), guess - y))
    np.testing.assert_allclose(pinball, fit.decide(NEW, "quantile", quantile=0.9), atol=0.04)
    with pytest.raises(gp.InputError, match="element by element"):
        fit.decide(NEW, lambda y, guess: 1 if y > guess else 2)


def test_a_short_run_warns_and_says_what_to_do(model):
    with pytest.warns(gp.FitWarning, match="Raise draws"):
        diagnosis = model.sample(draws=30, seed=1).diagnose()
    assert not diagnosis.ok and any("effective sample size" in problem for problem in diagnosis.problems)


def test_each_sampling_fault_has_a_sentence():
    good = np.random.default_rng(0).standard_normal((4, 1000))
    assert mixing_problems({"a": good}, np.zeros(4000, bool)) == []
    found = " ".join(mixing_problems({"a": good, "b": good + np.arange(4)[:, None]}, np.arange(4000) < 3))
    assert all(text in found for text in ("R-hat", "for b", "ESS", "3 of 4000 draws", "target_accept"))


@pytest.mark.slow
def test_interchangeable_terms_are_put_in_order():
    x = np.linspace(0, 1, 100)
    y = 3 * np.sin(5 * x) + 0.5 * np.sin(70 * x) + 0.1 * np.random.default_rng(0).standard_normal(100)
    long, short = (gp.Prior("LogNormal", mu=-2, sigma=1) for _ in range(2))
    alike = gp.fit(x, y, gp.SquaredExponential(long, 1) + gp.SquaredExponential(short, 1), noise=0.1, seed=1)
    posterior = alike.idata["posterior"]
    assert (posterior["se_lengthscale"] > posterior["se_2_lengthscale"]).all()
    grid = np.linspace(-4.5, 1, 45)
    values = [
        alike.model.log_marginal_likelihood(se_lengthscale=np.exp(a), se_2_lengthscale=np.exp(b))
        + stats.norm(-2, 1).logpdf([a, b]).sum()
        for a in grid
        for b in np.linspace(-3.8, -2.6, 25)
    ]
    one_order = special.logsumexp(values) + np.log(np.diff(grid)[0] * 0.05)
    assert alike.log_evidence().value == pytest.approx(one_order + np.log(2), abs=0.05)


def test_two_periods_that_compete_are_sampled_in_their_shares():
    x = np.arange(60.0)
    y = np.sin(2 * np.pi * x / 7) + np.sin(2 * np.pi * x / 11)
    kernel = gp.Periodic(3, 2, period=gp.Prior("LogNormal", mu=np.log(9), sigma=0.3))
    model, periods = gp.build(x, y, kernel, noise=1, mean=0), np.geomspace(3, 30, 3000)
    heights = [model.log_marginal_likelihood(period=period) for period in periods]
    masses = special.softmax(heights + stats.norm.logpdf(np.log(periods), np.log(9), 0.3))
    drawn = model.sample(seed=1).idata["posterior"]["period"].to_numpy()
    assert 0.1 < masses[periods < 9].sum() == pytest.approx(np.mean(drawn < 9), abs=0.02)
    assert sorted(model.optimize().optima["period"][:2].round()) == [7, 11]


def test_components_add_up_and_recover_the_parts():
    x = np.linspace(0, 20, 150)
    cycle = np.sin(2 * np.pi * x / 2.7)
    y = 10 + 0.5 * x + cycle + 0.1 * np.random.default_rng(0).standard_normal(150)
    fit = gp.fit(x, y, "linear + periodic", method="hsgp", seed=1)
    parts = fit.components(x)
    assert list(parts) == ["linear", "periodic", "mean"]
    np.testing.assert_allclose(sum(part["mean"] for part in parts.values()), fit.predict(x)["mean"], atol=1e-8)
    assert np.std(parts["periodic"]["mean"] - cycle) < 0.04
    assert fit.summary().loc["periodic_period", "mean"] == pytest.approx(2.7, abs=0.01)
    assert fit.weights().loc["linear", "mean"] == pytest.approx(0.5, abs=0.005)
    assert fit.describe()["periodic"].startswith("A cycle of 2.")


@pytest.mark.parametrize(("slope", "size"), [(0, "amplitude 3"), (5, "amplitude 3, on a trend covering a range of 45")])
def test_a_trend_carried_by_a_drifting_cycle_is_not_called_its_amplitude(slope, size):
    x = np.linspace(0, 10, 150)
    kernel = "locally_periodic(period=1, lengthscale=2, decay=20, amplitude=30)"
    fit = gp.fit(x, slope * x + 3 * np.sin(2 * np.pi * x), kernel, noise=0.05, method="exact")
    assert next(iter(fit.describe().values())).endswith(f"with {size} in y.")


@pytest.mark.parametrize("method", ["exact", "hsgp"])
def test_features_are_bayesian_linear_regression(method):
    def cubic(X):
        return np.vander(X[:, 0], 4)

    fit, design = gp.fit(X, Y, gp.Features(cubic, 2), noise=0.3, mean=0, method=method), cubic(X)
    covariance = np.linalg.inv(design.T @ design / 0.09 + np.eye(4) / 4)
    np.testing.assert_allclose(fit.weights()["mean"], covariance @ design.T @ Y / 0.09, rtol=1e-5)
    np.testing.assert_allclose(fit.weights()["sd"], np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_a_mean_function_is_added_back():
    fixed = {"kernel": gp.Matern32(1, 1), "noise": 0.3}
    shifted = gp.fit(X, Y + 3 * X[:, 0], mean=lambda X: 3 * X[:, 0], **fixed).predict(NEW)
    np.testing.assert_allclose(shifted["mean"], gp.fit(X, Y, mean=0, **fixed).predict(NEW)["mean"] + 3 * NEW[:, 0])


def test_checks_pass_a_right_model_and_name_what_is_wrong_with_others():
    X, y = simulated(600, Matern(0.1, nu=1.5), 0.05)
    assert gp.fit(X, y, "matern32", seed=1).check().ok
    with pytest.warns(gp.FitWarning):
        too_smooth = gp.fit(X, y, gp.SquaredExponential(0.3, 1), noise=0.3).check()
    assert any("Neighbouring residuals correlate" in problem for problem in too_smooth.problems)
    with pytest.warns(gp.FitWarning, match="intervals hold"):
        assert gp.fit(X, y, gp.Matern32(0.1, 1), noise=0.02).check().coverage[0.95] < 0.8
    with pytest.warns(gp.FitWarning, match="prior, more than the data, sets lengthscale"):
        gp.fit(X, y, gp.Matern32(gp.Prior("LogNormal", mu=-2.3, sigma=0.02)), seed=1).check()


def test_an_influential_row_is_named_if_it_cannot_be_mended(monkeypatch):
    monkeypatch.setattr(loo, "repaired", lambda *_: {})
    y = Y.copy()
    y[13] += 8
    with pytest.warns(gp.FitWarning, match=r"Pareto k.*row 13"):
        gp.fit(X, y, gp.SquaredExponential(1, 1), seed=1).loo()


def test_loo_on_a_sample_of_rows_states_its_error(monkeypatch):
    options = {"kernel": gp.Matern52(1, 1), "noise": 0.2}
    whole = pointwise(gp.fit(*wiggly(5000), **options).loo()).sum()
    monkeypatch.setattr(loo, "MOST_ROWS", 500)
    fit = gp.fit(*wiggly(5000), **options)
    sampled = fit.loo()
    assert len(pointwise(sampled)) == 500
    assert abs(pointwise(sampled).sum() - whole) < 3 * sampled.subsampling_se < 600


@pytest.fixture
def interruptible():
    """A run that a shell starts in the background ignores Ctrl-C, and would sample on."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(("callbacks", "sampler"), [(True, "nuts"), (False, "nuts"), (True, "auto")])
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch, interruptible, callbacks, sampler):
    model, wait = gp.build(*simulated(30, RBF(0.2), 0.1), "se"), nuts._wait

    lengths, sample = [], nuts.sample

    def noting_the_length(*arguments):
        lengths.append(arguments[3].draws)
        return sample(*arguments)

    def drawn(sampler):
        try:
            return sampler.inspect()["posterior"].sizes["draw"]
        except (ValueError, KeyError, TypeError):
            return 0

    def interrupt_once_there_are_draws(sampler, *others):
        if lengths[-1] < 1000:  # the emulator's training runs
            return wait(sampler, *others)
        while drawn(sampler) < 50:
            threading.Event().wait(0.01)
        threading.Timer(0.3, _thread.interrupt_main).start()
        return wait(sampler, *others)

    monkeypatch.setattr(compat, "nutpie_takes_callbacks", lambda: callbacks)
    monkeypatch.setattr(nuts, "sample", noting_the_length)
    monkeypatch.setattr(nuts, "_wait", interrupt_once_there_are_draws)
    with pytest.warns(gp.FitWarning):
        fit = model.sample(draws=250_000, seed=1, sampler=sampler)
    assert fit.incomplete and "interrupted" in fit.diagnose().problems[0]
    lengthscale = compat.groups_of(fit.idata)["posterior"]["lengthscale"]
    assert 10 <= lengthscale.size < 1_000_000 and np.isfinite(lengthscale).all()
    assert np.isfinite(fit.predict([0.5])).all(axis=None)
