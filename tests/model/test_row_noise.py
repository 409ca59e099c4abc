"""Noise that is correlated between the outputs of a row, against the dense formula."""

import numpy as np
import pandas as pd
import pytest
from helpers import condition, differences
from scipy import stats

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.model import inference_of

SDS, NOISES, ROWS = np.array([1.0, 2.0, 0.5]), np.array([0.3, 0.5, 0.2]), 12
BETWEEN = np.outer(SDS, SDS) * (0.4 + 0.6 * np.eye(3))
# The partial correlations are 0.8, −0.6 and 0.
NOISE = np.outer(NOISES, NOISES) * np.array([[1, 0.8, -0.6], [0.8, 1, -0.48], [-0.6, -0.48, 1]])
METHODS = ["exact", "kronecker"]


def table():
    """Rows 0 and 1 share their input, and some rows have gaps."""
    rng = np.random.default_rng(0)
    t = np.r_[0.0, np.linspace(0, 5, ROWS - 1)]
    Y = pd.DataFrame(np.outer(np.sin(t), SDS) + rng.multivariate_normal(np.zeros(3), NOISE, ROWS), columns=list("abc"))
    Y.loc[[0, 4, 7], "a"] = Y.loc[[7, 9], "c"] = np.nan
    return t, Y


def fixed_fit(method):
    kernel = gp.SquaredExponential(lengthscale=1.5) * gp.Coregion("output", sd=list(SDS), correlation=0.4)
    model = gp.build(*table(), kernel, mean=0, noise=list(NOISES), correlated_noise=True, method=method)
    fit = model.optimize(objective="map", progress=False)
    draws = posterior_of(fit).draws
    draws.thetas[0][..., draws.specification.regression().prior.slots] = [0.9, 0.2, 0.5]
    return fit, draws


def dense():
    """The covariances of the function and of y on the whole grid, the cells with data, and their y."""
    t, Y = table()
    function = np.kron(BETWEEN, np.exp(-0.5 * np.subtract.outer(t, t) ** 2 / 1.5**2))
    y = Y.to_numpy().T.ravel()
    return function, function + np.kron(NOISE, np.eye(ROWS)), ~np.isnan(y), y[~np.isnan(y)]


@pytest.mark.parametrize("method", METHODS)
def test_the_likelihood_and_leaving_out_follow_the_dense_formula(method):
    _, draws = fixed_fit(method)
    _, whole, seen, y = dense()
    covariance = whole[seen][:, seen]
    assert draws.log_marginal_likelihood(0) == pytest.approx(stats.multivariate_normal.logpdf(y, cov=covariance))
    mean, variance = draws.latent().leave_one_out(np.arange(1), np.arange(len(y)))
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose(variance[0], 1 / np.diag(precision), rtol=1e-6)
    np.testing.assert_allclose(mean[0], y - precision @ y / np.diag(precision), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_function_leaves_the_noise_out_and_a_gap_takes_that_of_its_row(method):
    fit, _ = fixed_fit(method)
    function, whole, seen, y = dense()
    t = table()[0]
    mean, covariance = condition(whole[seen][:, seen], function[seen], function, y)
    predicted = fit.predict(t)
    np.testing.assert_allclose(predicted["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), atol=1e-6)

    in_gaps, among_gaps = condition(whole[seen][:, seen], whole[seen][:, ~seen], whole[~seen][:, ~seen], y)
    variance = np.diag(covariance) + np.repeat(NOISES**2, ROWS)
    mean[~seen], variance[~seen] = in_gaps, np.diag(among_gaps)
    mean[1], variance[1] = mean[0], variance[0]  # It is the same point.
    predicted = fit.predict(t, noise=True)
    np.testing.assert_allclose(predicted["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(predicted["sd"] ** 2, variance, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_matches_differences(method):
    model = gp.build(*table(), mean="linear", correlated_noise=True, method=method)
    density = inference_of(model).prepared.density
    z = np.random.default_rng(1).normal(0, 0.5, len(density.prior))
    np.testing.assert_allclose(density(z)[1], differences(density.value, z), rtol=1e-5, atol=1e-6)


def test_replicates_and_their_density_have_the_correlated_noise():
    _, draws = fixed_fit("kronecker")
    function, whole, seen, y = dense()
    noise = (whole - function)[seen][:, seen]
    rng = np.random.default_rng(0)
    nothing = [np.zeros((1, len(y)))]
    density = draws.predictive.log_likelihood(nothing, np.arange(1))
    assert density[0] == pytest.approx(stats.multivariate_normal.logpdf(y, cov=noise))
    replicates = [draws.predictive.simulate(nothing, rng)[0] for _ in range(2000)]
    np.testing.assert_allclose(np.cov(np.transpose(replicates)), noise, atol=0.03)
    from_prior = [draws.solvers[0].simulate(draws.flat(0)[0], rng) for _ in range(500)]
    white = np.linalg.solve(np.linalg.cholesky(whole[seen][:, seen]), np.transpose(from_prior))
    np.testing.assert_allclose(np.cov(white), np.eye(len(y)), atol=0.25)


def test_the_summary_names_the_correlations_and_the_noise_is_no_component():
    fit, _ = fixed_fit("exact")
    names = [f"noise_correlation[{pair}]" for pair in ("a, b", "a, c", "b, c")]
    np.testing.assert_allclose(fit.summary()["estimate"][names], [0.8, -0.6, -0.48])
    assert "noise" not in fit.components([1.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "vfe"}, 'takes method="exact" or "kronecker"'),
        ({"likelihood": "student_t"}, 'needs likelihood="normal"'),
        ({"correlated_noise": 0.5}, "Give True or False"),
    ],
)
def test_what_cannot_take_it_says_so(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(*table(), **{"correlated_noise": True} | options)
