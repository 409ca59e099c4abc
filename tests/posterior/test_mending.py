"""Each piece of advice from `check` is followed, to a model that passes."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gp_ppl as gp

ROWS = 500
X = np.linspace(-1, 1, ROWS)
RATE = np.exp(2 + X / 2)
SITE = np.resize(["a", "b"], ROWS)


def followed_up(times):
    limit = np.quantile(times, 0.7)
    return {"y": np.minimum(times, limit), "censored": np.where(times > limit, "right", "none")}


# By what is wrong: the first likelihood, data from a generator, and the advice.
CASES = {
    "outliers": ("normal", lambda rng: {"y": X + rng.standard_t(2, ROWS)}, "student_t"),
    "skew": ("normal", lambda rng: {"y": X + np.sinh(np.arcsinh(rng.normal(size=ROWS)) + 1.2)}, "sinh_arcsinh"),
    "changing noise": ("normal", lambda rng: {"y": rng.normal(X, np.exp(X))}, "noise ~ s(x)"),
    "noise by site": ("normal", lambda rng: {"y": rng.normal(X, 1 + 2 * (SITE == "a"))}, "noise ~ site"),
    "overdispersion": ("poisson", lambda rng: {"y": rng.negative_binomial(2, 2 / (2 + RATE))}, "negative_binomial"),
    "extra zeros": ("poisson", lambda rng: {"y": rng.poisson(RATE) * (rng.random(ROWS) > 0.3)}, "_poisson"),
    "changing zeros": (
        "zero_inflated_poisson",
        lambda rng: {"y": rng.poisson(RATE) * (rng.random(ROWS) > special.expit(3 * X))},
        "zero_probability ~ s(x)",
    ),
    "dependent trials": (
        "binomial",
        lambda rng: {"y": rng.binomial(20, rng.beta(2, 3, ROWS)), "trials": 20},
        "beta_binomial",
    ),
    # Near a shape of 1, a Weibull and a gamma are nearly the same.
    "the wrong hazard": ("lognormal", lambda rng: followed_up(RATE * rng.weibull(0.8, ROWS)), "weibull|gamma"),
}


def problems(formulas, likelihood, columns):
    table = pd.DataFrame({"x": X, "site": SITE} | columns)
    by_row = {name: name for name in columns if name != "y"}
    fit = gp.fit(formulas, table, likelihood=likelihood, draws=200, chains=2, seed=0, progress=False, **by_row)
    return fit.check().problems


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_passes_the_check(name):
    likelihood, generate, expected = CASES[name]
    columns = generate(np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        problem = problems(["y ~ x + site"], likelihood, columns)[0]
        advice = re.search(r'"(.*)"', problem)[1]
        assert any(name in advice for name in expected.split("|"))
        formulas, likelihood = (["y ~ x + site", advice], likelihood) if "~" in advice else (["y ~ x + site"], advice)
        assert problems(formulas, likelihood, columns) == []


def test_without_formulas_changing_noise_is_sent_to_its_likelihood():
    y = np.random.default_rng(0).normal(X, np.exp(X))
    with pytest.warns(gp.FitWarning, match='likelihood="heteroscedastic"'):
        gp.build(X, y, "linear").optimize(progress=False).check()
