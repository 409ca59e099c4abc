"""LOO terms of sampled GPs with each row's pull integrated out, against draws from the prior."""

import numpy as np
import pytest
from helpers import pointwise
from scipy import special, stats
from sklearn.gaussian_process.kernels import RBF

import gp_ppl as gp
from gp_ppl.arrays import evenly_spaced
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.posterior.integrated_rows import integrated_terms
from gp_ppl.posterior.loo import from_terms

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # These data are meant to be hard.
QUIET = {"seed": 1, "progress": False}
X = np.array([0.0, 0.3, 0.6, 1.0, 1.3, 3.0])
Y = np.array([0.1, 0.4, 0.3, 0.1, -0.2, 1.2])
COUNT = 1_000_000


def left_out(log_likelihoods):
    """Each row's log density given the others, from (rows, draws) log likelihoods at draws from the prior."""
    total = log_likelihoods.sum(axis=0)
    return special.logsumexp(total) - special.logsumexp(total - log_likelihoods, axis=1)


def prior_functions(rng):
    return 0.7 * np.linalg.cholesky(RBF(1.5)(X[:, None]) + 1e-12 * np.eye(6)) @ rng.standard_normal((6, COUNT))


def test_student_t_terms_given_the_variances():
    kernel = gp.SquaredExponential(1.5, amplitude=0.7)
    noise = gp.Prior("LogNormal", mu=np.log(0.1), sigma=0.1)
    fit = gp.fit(X, Y, kernel, likelihood=gp.StudentT(3), noise=noise, mean=0, sampler="nuts", **QUIET)
    rng = np.random.default_rng(0)
    by_row = stats.t.logpdf(Y[:, None], 3, prior_functions(rng), rng.lognormal(np.log(0.1), 0.1, COUNT))
    expected = left_out(by_row)
    terms = integrated_terms(fit._posterior.draws, np.arange(6))
    # Both sides are Monte Carlo estimates.
    errors = np.hypot([Weights(-column).log_mean_se for column in terms.T], Weights(by_row.sum(axis=0)).log_mean_se)
    assert errors.max() < 0.1
    np.testing.assert_allclose((from_terms(terms).elpd - expected) / errors, 0, atol=3.5)


def test_loo_mends_rows_that_decide_the_gp_alone():
    """Rows this far apart say nothing of each other, so each is scored by the prior. Their plain weights fail."""
    kernel = gp.SquaredExponential(0.01, amplitude=0.7)
    noise = gp.Prior("LogNormal", mu=np.log(0.02), sigma=0.01)
    fit = gp.fit(X, Y, kernel, likelihood=gp.StudentT(30), noise=noise, mean=0, sampler="nuts", **QUIET)
    errors = stats.t(30, scale=0.02)
    expected = np.log([errors.expect(lambda e, y=y: stats.norm.pdf(y - e, 0, 0.7), lb=-1, ub=1) for y in Y])
    plain = from_terms(fit.compute_log_likelihood()["log_likelihood"]["y"].to_numpy().reshape(-1, 6))
    failed = plain.pareto_k > plain.good_k
    assert failed.any()
    np.testing.assert_allclose(pointwise(fit.loo())[failed], expected[failed], atol=0.01)
    assert not fit._posterior.loo().problems()


def test_changing_noise_terms_given_the_variances():
    kernel = gp.SquaredExponential(1.5, amplitude=0.7)
    draws = gp.fit(X, Y, kernel, likelihood=gp.Heteroscedastic(gp.Constant(0.1)), mean=0, **QUIET)._posterior.draws
    terms = integrated_terms(draws, np.arange(6))
    noises = np.exp(draws.latents[1].reshape(-1, 6)[evenly_spaced(len(draws), len(terms))[0]])
    covariance = 0.49 * RBF(1.5)(X[:, None]) + np.diag(noises**2)
    without = [stats.multivariate_normal(cov=np.delete(np.delete(covariance, i, 0), i, 1)) for i in range(6)]
    expected = [
        stats.multivariate_normal(cov=covariance).logpdf(Y) - without[i].logpdf(np.delete(Y, i)) for i in range(6)
    ]
    np.testing.assert_allclose(terms[0], expected, atol=1e-3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_terms_along_lines_for_several_formulas(transform):
    sds = {"Intercept": 0.3, "x": 0.4, "noise_Intercept": 0.2, "noise_x": 0.2}
    means = {"Intercept": 0.0, "x": 0.0, "noise_Intercept": -1.2, "noise_x": 0.0}
    priors = {name: gp.Prior("Normal", mu=means[name], sigma=sd) for name, sd in sds.items()}
    y = np.exp(Y) if transform else Y
    fit = gp.fit(["y ~ x", "noise ~ x"], {"x": X, "y": y}, priors=priors, transform=transform, **QUIET)
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.normal(means[name], sd, COUNT) for name, sd in sds.items())
    expected = left_out(stats.norm.logpdf(Y[:, None], a + b * X[:, None], np.exp(c + d * X[:, None])))
    terms = from_terms(integrated_terms(fit._posterior.draws, np.arange(6)))
    # The last row decides both slopes, so one line cannot leave it out, and its Pareto k must say so.
    assert (terms.pareto_k <= terms.good_k).tolist() == [True] * 5 + [False]
    np.testing.assert_allclose(terms.elpd[:5], (expected - (Y if transform else 0))[:5], atol=0.15)
