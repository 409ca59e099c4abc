"""The routes that sample the GPs' own values, against brute force and against plain NUTS."""

import numpy as np
import pytest
from helpers import change_policy, pointwise, regression_of, some_theta, wiggly
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.gaussian_process.kernels import RBF

import gp_ppl as gp
from gp_ppl.inference import nuts
from gp_ppl.inference.joint import scale_mixture
from gp_ppl.inference.joint.proposals import Ellipsoid
from gp_ppl.policy import EMULATOR, JOINT
from gp_ppl.solvers.dense import DenseSolver

QUIET = {"seed": 1, "progress": False}
# The GP may follow the last row or ignore it.
X_FEW = np.array([0.0, 0.5, 1.0, 1.5, 2.0, 3.0])
Y_FEW = np.array([0.1, 0.4, 0.3, 0.1, -0.2, 1.6])


def log_normal(median, sigma):
    return gp.Prior("LogNormal", mu=np.log(median), sigma=sigma)


def hesitant_model(**options):
    kernel = gp.SquaredExponential(1.5, amplitude=log_normal(0.7, 0.3))
    likelihood = gp.StudentT(log_normal(2.0, 0.3))
    return gp.build(X_FEW, Y_FEW, kernel, likelihood=likelihood, noise=log_normal(0.15, 0.3), **{"mean": 0} | options)


def from_the_prior(level_sd=0.0, count=2_000_000):
    """The posterior means and sds of the log hyperparameters and of f, and the log evidence."""
    rng = np.random.default_rng(0)
    logs = np.log([[0.7], [2.0], [0.15]]) + 0.3 * rng.standard_normal((3, count))
    amplitude, nu, scale = np.exp(logs)
    f = amplitude * (np.linalg.cholesky(RBF(1.5)(X_FEW[:, None])) @ rng.standard_normal((6, count)))
    f += level_sd * rng.standard_normal(count)
    log_weights = stats.t.logpdf(Y_FEW[:, None], nu, f, scale).sum(axis=0)
    weights, values = special.softmax(log_weights), np.vstack([logs, f])
    assert 1 / np.sum(weights**2) > 2000
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights), special.logsumexp(log_weights) - np.log(count)


def logs_and_function(fit):
    draws = fit._posterior.draws
    logs = np.log([draws.variables.scalars()[name].ravel() for name in ("amplitude", "nu", "noise")])
    return np.vstack([logs, draws.latents[0].reshape(len(draws), -1).T])


@pytest.mark.parametrize("level_sd", [0.0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_gp_that_hesitates_over_an_outlier_is_sampled_exactly(level_sd):
    mean = gp.Mean(lambda x, level: level + 0 * x[:, 0], level=gp.Prior("Normal", mu=0, sigma=0.5)) if level_sd else 0
    fit = hesitant_model(mean=mean).sample(**QUIET)
    assert fit.approximation.sampler == "gibbs" and "too far from normal" in fit.approximation.steps[0]
    means, sds, evidence = from_the_prior(level_sd)
    values = logs_and_function(fit)
    np.testing.assert_allclose((values.mean(axis=1) - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(values.std(axis=1), sds, rtol=0.1)
    assert fit.log_evidence().value == pytest.approx(evidence, abs=0.1)


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # The runs are short.
def test_gibbs_sampling_repeats_with_its_seed_and_survives_saving(tmp_path):
    first, second = (hesitant_model().sample(50, 30, **QUIET) for _ in range(2))
    np.testing.assert_array_equal(logs_and_function(first), logs_and_function(second))
    first.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").predict([2.5]).equals(first.predict([2.5]))


def test_an_interrupted_gibbs_run_keeps_its_draws(monkeypatch):
    calls, run = [], scale_mixture.ScaleMixture._run

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) > 6:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(scale_mixture.ScaleMixture, "_run", interrupted)
    with pytest.warns(gp.FitWarning) as caught:
        fit = hesitant_model().sample(tune=30, **QUIET)
    assert any("interrupted" in str(warning.message) for warning in caught)
    assert fit._posterior.draws.shape == (4, 30)


def test_weighted_rows_are_not_taken_for_a_scale_mixture():
    inference = hesitant_model(weights=np.full(6, 2.0))._inference.latent
    assert inference.sample(nuts.Settings(20, 30, 1, progress=False), 1).approximations[0].sampler == "nuts"


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_draws_at_the_rows_have_the_posteriors_moments(noise):
    X, y = wiggly(8)
    regression = regression_of(X, y, "se").observing(y, np.linspace(0.01, 0.5, 8))
    theta = some_theta(regression)
    theta[-1] = noise
    factorisation = DenseSolver(regression.covariance, regression.observations).factorise(theta)
    prior = regression.covariance.matrix(theta, regression.observations.design, regression.observations.design, False)
    gain = prior @ np.linalg.inv(prior + np.diag(np.linspace(0.01, 0.5, 8) + noise**2))
    covariance = prior - gain @ prior
    rng = np.random.default_rng(0)
    draws = factorisation.sample_at_rows(rng, 4000)
    sds = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - gain @ y) / sds, 0, atol=0.07)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sds, sds), 0, atol=0.08)


@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_step_reports_the_ratio_of_its_own_distribution(size, seed):
    rng = np.random.default_rng(seed)
    proposal = Ellipsoid(rng.standard_normal(size), np.tril(rng.standard_normal((size, size)), -1) + 2 * np.eye(size))
    reference = stats.multivariate_t(proposal.centre, proposal.root @ proposal.root.T, df=8)
    start = proposal.draw(rng)
    end, log_factor = proposal.step(start, rng)
    assert proposal.log_density(start) == pytest.approx(reference.logpdf(start))
    assert log_factor == pytest.approx(reference.logpdf(start) - reference.logpdf(end), abs=1e-9)


def test_steps_leave_their_own_distribution_as_it_is():
    rng, proposal = np.random.default_rng(0), Ellipsoid(np.zeros(2), np.eye(2))
    ends = np.array([proposal.step(proposal.draw(rng), rng)[0] for _ in range(5000)])
    assert stats.kstest(np.sum(ends**2, axis=1) / 2, stats.f(2, 8).cdf).pvalue > 0.01


def assert_same_posterior(fit, reference, points, parameters=()):
    ours, plain = (
        np.log([v.ravel() for v in f._posterior.draws.variables.scalars().values()]) for f in (fit, reference)
    )
    np.testing.assert_allclose((ours.mean(axis=1) - plain.mean(axis=1)) / plain.std(axis=1), 0, atol=0.15)
    np.testing.assert_allclose(ours.std(axis=1), plain.std(axis=1), rtol=0.15)
    for options in ({}, *({"parameter": name} for name in parameters)):
        found, expected = (each.predict(points, **options) for each in (fit, reference))
        np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.2)
        np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)
    assert fit.log_evidence().value == pytest.approx(reference.log_evidence().value, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "stages"), [("normal", 1), ("student_t", 16)])
def test_weights_for_fixed_sites_agree_with_plain_nuts(family, stages, monkeypatch):
    change_policy(monkeypatch, JOINT, stages=(stages,))
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 600)
    errors = rng.standard_normal(600) if family == "normal" else rng.standard_t(3, 600)
    y = np.sin(x) + 0.2 * np.exp(0.5 * np.cos(x)) * errors
    kernel = gp.SquaredExponential(log_normal(1.5, 0.2))
    likelihood = gp.Heteroscedastic(kernel) if family == "normal" else gp.StudentT().with_gps({"noise": kernel})
    model = gp.build(x, y, kernel, likelihood=likelihood)
    fit = model.sample(**QUIET)
    assert fit.approximation.sampler == "weighted"
    assert_same_posterior(fit, model.sample(sampler="nuts", **QUIET), [0.0, 2.0, 5.0, 7.0], ["noise"])


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # The run is short.
def test_fixed_sites_give_way_where_each_row_matters():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 260)
    kernel = gp.SquaredExponential(0.15, amplitude=1.0)
    y = np.sin(3 * x) + 0.3 * np.exp(np.sin(4 * x)) * rng.standard_normal(260)
    fit = gp.build(x, y, kernel, likelihood=gp.Heteroscedastic(kernel), method=gp.HSGP(m=50, c=1.2)).sample(
        10, 20, 1, **QUIET
    )
    assert fit.approximation.sampler == "nuts" and "Fixed sites are too far" in fit.approximation.steps[0]


def test_mild_outliers_are_integrated_out():
    X, y = wiggly(150, noise=0.1)
    y[10::40] += 0.6
    fit = gp.fit(X, y, "se", likelihood="student_t", **QUIET)
    assert fit.approximation.integration == "ep"
    assert np.abs(fit.predict(X)["mean"] - np.sin(1.5 * X[:, 0])).max() < 0.15


def test_a_fit_that_cannot_afford_draws_returns_a_flagged_mode(monkeypatch):
    change_policy(monkeypatch, EMULATOR, most_exact_us=1.0)
    x = np.linspace(0, 10, 300)
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(x)))
    model = gp.build(x, y, "matern32", likelihood="poisson", method="statespace")
    with pytest.warns(gp.FitWarning, match="too slow here to sample with.*only the posterior's mode"):
        fit = model.sample(**QUIET)
    assert fit.is_point_estimate and not fit.diagnose().ok
    found, expected = fit.predict(x), model.sample(sampler="emulator", **QUIET).predict(x)
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.25)


def changing_noise(rows=600):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, rows)
    return x, np.sin(x) + 0.2 * np.exp(0.5 * np.cos(x)) * rng.standard_normal(rows)


def smooth_model(method):
    kernel = gp.Matern52(2.5, amplitude=log_normal(0.7, 0.2))
    return gp.build(*changing_noise(), kernel, likelihood=gp.Heteroscedastic(kernel), method=method)


@pytest.mark.slow
def test_weights_serve_a_method_without_a_square_root(tmp_path):
    fit, by_basis = (smooth_model(method).sample(500, **QUIET) for method in ("statespace", "hsgp"))
    assert (fit.approximation.method, fit.approximation.sampler) == ("statespace", "weighted")
    assert_same_posterior(fit, by_basis, [0.0, 2.0, 5.0, 7.0], ["noise"])
    assert pointwise(fit.loo()).sum() == pytest.approx(pointwise(by_basis.loo()).sum(), abs=1.0)
    fit.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").predict([2.5]).equals(fit.predict([2.5]))


def test_a_method_without_a_square_root_says_what_to_use_where_weights_fail():
    kernel = gp.Matern52(0.1, amplitude=1.0)
    model = gp.build(*changing_noise(260), kernel, likelihood=gp.Heteroscedastic(kernel), method="statespace")
    for sampler in ("auto", "nuts"):
        with pytest.raises(gp.InputError, match=r'cannot sample the GP itself.*method="auto"'):
            model.sample(sampler=sampler, **QUIET)
