import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.selection.stacking import stacking_weights


def score(weights, terms):
    return special.logsumexp(terms, axis=0, b=weights[:, None]).sum()


def test_many_rows_reach_the_optimum_of_slow_em():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-1, 1], 50_000), 1)
    terms = np.array([stats.norm.logpdf(y, mean, sd) for mean, sd in [(-1, 1), (1, 1), (0, 3)]])
    weights = np.full(3, 1 / 3)
    for _ in range(300):
        weights *= np.mean(np.exp(terms) / (weights @ np.exp(terms)), axis=1)
    np.testing.assert_allclose(stacking_weights(terms), weights, atol=0.003)
    assert score(stacking_weights(terms), terms) >= score(weights, terms) - 1e-4


@given(st.integers(1, 6), st.integers(1, 300), st.sampled_from([1e-4, 1.0, 50.0]), st.integers(0, 99))
def test_no_other_weights_do_better(models, rows, scale, seed):
    rng = np.random.default_rng(seed)
    terms = scale * rng.standard_normal((models, rows)) - 1000
    found = stacking_weights(terms)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    others = [*np.eye(models), *(0.9 * found + 0.1 * rng.dirichlet(np.ones(models), 20))]
    assert score(found, terms) >= max(score(weights, terms) for weights in others) - 1e-3


def line(X, slope):
    return slope * X[:, 0]


def test_the_screen_by_likelihood_is_in_the_users_units():
    rng = np.random.default_rng(0)
    x, site = np.linspace(0, 6, 40), np.resize(["a", "b"], 40)
    y = 500 * np.exp(0.2 * x + rng.normal(0, np.where(site == "a", 0.05, 0.3)))
    kernel = gp.Constant(1e-3)
    models = {
        "log": {"kernel": kernel, "transform": "log", "mean": 0, "noise": 7, "noise_by": "site"},
        "by site": {"kernel": kernel, "mean": 0, "noise_by": "site"},
        "line": {
            "kernel": kernel,
            "noise_by": "site",
            "mean": gp.Mean(line, slope=gp.Prior("Normal", mu=0, sigma=900)),
        },
    }
    comparison = gp.compare({"x": x, "site": site}, y, models, rank_by="likelihood", progress=False)
    found, line_fit = comparison.table["log_likelihood"], comparison.fits["line"].summary()["estimate"]
    sds = np.where(site == "a", *(np.sqrt(np.mean(y[site == level] ** 2)) for level in "ab"))
    assert found["log"] == pytest.approx(stats.lognorm.logpdf(y, 7).sum(), abs=0.01)
    assert found["by site"] == pytest.approx(stats.norm.logpdf(y, 0, sds).sum(), abs=0.01)
    sds = np.where(site == "a", line_fit["noise[a]"], line_fit["noise[b]"])
    assert found["line"] == pytest.approx(stats.norm.logpdf(y, line_fit["slope"] * x, sds).sum(), abs=0.01)


X = np.linspace(0, 6, 30)
KERNEL = gp.Matern32(2, 2)


def test_two_classes_average_across_likelihoods():
    y = np.where(np.sin(X) > 0, 20, 10)
    fits = {name: gp.build(X, y, KERNEL, likelihood=name).optimize() for name in ("bernoulli", "categorical")}
    comparison = gp.Comparison(fits)
    expected = fits["bernoulli"].predict([1.5, 4.5], scale="response")
    np.testing.assert_allclose(comparison.predict([1.5, 4.5], scale="response"), expected, atol=0.01)
    assert comparison.predict([1.5, 4.5], noise=True, median=True)["median"].tolist() == [20, 10]


@pytest.mark.parametrize("names", [[("se", 1), ("se", 2)], [1, 2], ["a\0b", "c"]])
def test_any_names_rank_report_and_save(names, tmp_path):
    fits = {name: gp.fit(X, np.sin(X), KERNEL, noise=noise) for name, noise in zip(names, (0.1, 0.3), strict=True)}
    comparison = gp.Comparison(fits, rank_by=gp.KFold(2), prior=dict.fromkeys(names, 1))
    comparison.report(tmp_path / "report.html")
    comparison.save(tmp_path / "comparison.nc")
    assert gp.load(tmp_path / "comparison.nc").verdict == comparison.verdict
    assert list(map(str, comparison.table.index)) == list(map(str, names))
