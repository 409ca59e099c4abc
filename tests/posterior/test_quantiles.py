"""New observations' probabilities and quantiles, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import Support
from gp_ppl.posterior.mixtures import LikelihoodMixture
from gp_ppl.posterior.quantiles import invert
from gp_ppl.solvers.base import Moments

PARAMETERS = {
    "poisson": [],
    "negative_binomial": [30.0],
    "zip": [0.2],
    "gamma": [200.0],
    "lognormal": [0.05],
    "student_t": [3.0, 0.05],
    "beta": [300.0],
    "binomial": [],
}


@pytest.mark.parametrize("draws", [1, 16, 250])
@pytest.mark.parametrize("sd", [0.01, 0.3, 3.0])
@pytest.mark.parametrize("name", PARAMETERS)
def test_quantiles_however_wide_the_gp_is(name, sd, draws):
    rng, likelihood = np.random.default_rng(0), as_likelihood(name)
    means = (0.5 if name in ("beta", "binomial") else 5.0) + 0.3 * sd * rng.standard_normal((draws, 1))
    sds = sd * np.exp(0.2 * rng.standard_normal((draws, 1)))
    own = np.array(PARAMETERS[name]) * np.exp(0.1 * rng.standard_normal((draws, len(PARAMETERS[name]))))
    size = np.array([500.0 if name == "binomial" else likelihood.default_per_row])
    mixture = LikelihoodMixture(likelihood, [Moments(means, sds**2)], own, size)
    scores = special.ndtri((np.arange(count := max(100_000 // draws, 2000)) + 0.5) / count)[:, None, None]

    def cdf(y):
        return likelihood.cdf(y, [means + sds * scores], own.T[:, :, None], size).mean()

    for level in (0.025, 0.5, 0.95):
        y, slack = mixture.quantile(level), 0.02 * stats.norm.pdf(special.ndtri(level))  # 0.02 sd
        assert cdf(y - likelihood.discrete) - slack <= level <= cdf(y) + slack


@given(st.floats(-200, 200), st.floats(1e-3, 20), st.floats(1e-4, 1 - 1e-4))
def test_inverting_keeps_its_digits_at_any_magnitude(centre, sd, level):
    exact = stats.lognorm(sd, scale=np.exp(centre))
    found = invert(exact.cdf, level, exact.ppf([0.4]), exact.ppf([0.6]), Support())
    assert np.log(found) == pytest.approx(np.log(exact.ppf(level)), abs=1e-4 * sd)


@given(st.floats(0.01, 1e6), st.floats(1e-3, 1 - 1e-3))
def test_inverting_counts_is_exact(mean, level):
    exact = stats.poisson(mean)
    assert invert(exact.cdf, level, np.zeros(1), np.ones(1), Support(discrete=True)) == exact.ppf(level)


def test_an_extrapolated_lognormal_is_lognormal():
    x = np.linspace(0, 5, 30)
    y = np.exp(np.sin(x))
    fit = gp.build(x, y, gp.SquaredExponential(1, 7), likelihood="lognormal", noise=0.1, mean=0).optimize()
    with pytest.warns(gp.FitWarning, match="far tail"):
        found = fit.predict([50], noise=True, median=True)[["lower", "median", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(np.log(found), np.array([-1.96, 0, 1.96]) * np.hypot(7, 0.1), atol=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_ties_are_broken_independently_of_the_datas_seed(seed):
    x = np.linspace(0, 6, 400)
    y = np.random.default_rng(seed).uniform(size=400) < special.expit(np.sin(x))
    checks = gp.build(x, y, gp.SquaredExponential(1.5, 1), likelihood="bernoulli").optimize().check()
    assert checks.ok and stats.kstest(checks.pit, "uniform").pvalue > 0.01
