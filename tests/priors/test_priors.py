import numpy as np
import pytest
from helpers import differences, regression_of, wiggly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process.kernels import RBF

import gp_ppl as gp
from gp_ppl.priors.defaults import inverse_gamma_between


@given(st.floats(1e-9, 1e9), st.floats(1.5, 1e6))
def test_inverse_gamma_tails(lower, ratio):
    found = inverse_gamma_between(lower, lower * ratio).parameters
    np.testing.assert_allclose(
        stats.invgamma(found["alpha"], scale=found["beta"]).cdf([lower, lower * ratio]),
        [0.01, 0.99],
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("InverseGamma", {"alpha": 5, "beta": 1}, stats.invgamma(5)),
        ("Gamma", {"alpha": 3, "beta": 2}, stats.gamma(3, scale=0.5)),
        ("Exponential", {"lam": 2}, stats.expon(scale=0.5)),
        ("HalfNormal", {"sigma": 2}, stats.halfnorm(scale=2)),
        ("LogNormal", {"mu": -1, "sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(-1))),
        ("Uniform", {"lower": 0.5, "upper": 3}, stats.uniform(0.5, 2.5)),
        ("Normal", {"mu": 2.5, "sigma": 1}, stats.truncnorm(-2.5, np.inf, loc=2.5)),
    ],
)
def test_a_prior_on_the_variance_has_scipys_density_and_draws(name, parameters, expected):
    prior = regression_of(*wiggly(5), gp.Matern32(1, variance=gp.Prior(name, **parameters)), noise=1).prior
    z = np.array([0.3])

    def variance(z):
        return prior.evaluate(z)[0][1] ** 2

    theta, density, gradient, stretch = prior.evaluate(z)
    assert density == pytest.approx(expected.logpdf(variance(z)) + np.log(differences(variance, z)[0]), abs=1e-8)
    np.testing.assert_allclose(gradient, differences(lambda z: prior.evaluate(z)[1], z), atol=1e-6)
    np.testing.assert_allclose(stretch, differences(lambda z: np.log(variance(z)) / 2, z), atol=1e-8)
    np.testing.assert_allclose(prior.unconstrain(theta), z)
    assert stats.kstest(prior.draw(np.random.default_rng(0), 2000)[:, 1] ** 2, expected.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("Normal", {"mu": 0, "sigma": 1}, "50% of its mass on negative values"),
        ("InverseGama", {"alpha": 1}, "Did you mean 'InverseGamma'"),
        ("Poisson", {"mu": 1}, "Unknown continuous"),
        ("Gamma", {"alpha": -1, "beta": 1}, "must be positive"),
        ("HalfCauchy", {"scale": 1}, "PyMC cannot use"),
        ("Uniform", {"lower": 3, "upper": 1}, "is empty"),
    ],
)
def test_bad_priors_are_explained(name, parameters, message):
    with pytest.raises(gp.InputError, match=message):
        gp.Matern32(gp.Prior(name, **parameters))


@pytest.mark.parametrize(("lengthscale", "noise"), [(0.001, 0.1), (0.03, 0.1), (1.0, 0.002)])
def test_default_priors_recover_lengthscales_from_a_thousandth_of_the_span_to_all_of_it(lengthscale, noise):
    rng = np.random.default_rng(0)
    X = np.r_[rng.uniform(0, 0.05, 200), np.linspace(0, 1, 100)][:, None]  # dense enough in one stretch
    y = np.linalg.cholesky(RBF(lengthscale)(X) + noise**2 * np.eye(300)) @ rng.standard_normal(300)
    mode = gp.build(X, y, "se", method="exact")._inference.prepared.modes[0]
    assert abs(mode.z[0] - np.log(lengthscale)) < 3 * np.linalg.norm(mode.root[0]) < 0.8


def test_prior_functions_have_the_kernels_covariance():
    x = np.linspace(0, 2, 4)[:, None]
    draws = gp.build(*wiggly(9), gp.SquaredExponential(1, 2), mean=5).sample_prior(x, 3000, seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), 5, atol=0.15)
    np.testing.assert_allclose(np.cov(draws.T), 4 * RBF(1)(x), atol=0.35)
