"""Each further likelihood from end to end, on data simulated from it."""

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise
from matplotlib import pyplot
from scipy import special

import gp_ppl as gp

X = np.linspace(0, 6, 200)
F = 1.5 * np.sin(1.5 * X)
NEW = np.array([1.0, 3.0, 4.0])
KERNEL = gp.SquaredExponential(1, 1.5)
TREES = np.array(["ash", "elm", "oak"])


def tree_shares(x):
    first, second = special.expit(1.5 * np.sin(1.5 * x) - 0.5), special.expit(2 * np.cos(x))
    return np.array([first, (1 - first) * second, (1 - first) * (1 - second)])


def simulated(name):
    """y, further arguments, and the likelihood's true hyperparameters."""
    rng, rate = np.random.default_rng(0), np.exp(F)
    noisy, kept = F + 0.4 * rng.standard_normal(len(X)), rng.uniform(size=len(X)) > 0.3
    limited = np.clip(noisy, -0.5, 1.5)
    return {
        "gamma": (rng.gamma(3, rate / 3), {}, {"shape": 3}),
        "lognormal": (np.exp(np.maximum(noisy, -0.5)), {"censored": noisy < -0.5}, {"noise": 0.4}),
        "normal": (limited, {"censored": np.sign(noisy - limited)}, {"noise": 0.4}),
        "beta": (rng.beta(12 * special.expit(F), 12 * special.expit(-F)), {}, {"precision": 12}),
        "zero_inflated_poisson": (kept * rng.poisson(8 * rate), {"exposure": 8}, {"zero_probability": 0.3}),
        "zero_inflated_negative_binomial": (
            kept * rng.poisson(8 * rng.gamma(4, rate / 4)),
            {"exposure": 8},
            {"zero_probability": 0.3, "dispersion": 4},
        ),
        "ordinal": (
            1 + np.digitize(F + rng.logistic(size=len(X)), [0, 0.8, 2]),
            {},
            {"cutpoints[2|3]": 0.8, "cutpoints[3|4]": 2},
        ),
        "categorical": (TREES[(tree_shares(X).cumsum(axis=0) < rng.uniform(size=len(X))).sum(axis=0)], {}, {}),
    }[name]


NAMES = ["gamma", "lognormal", "normal", "beta", "zero_inflated_poisson", "zero_inflated_negative_binomial", "ordinal"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")  # the runs are short
@pytest.mark.parametrize("name", NAMES)
def test_the_function_and_the_hyperparameters_are_recovered(name, tmp_path):
    y, extras, truth = simulated(name)
    fit = gp.fit(X, y, KERNEL, likelihood=name, mean=0, draws=200, chains=2, seed=1, **extras)
    found, summary = fit.predict(X), fit.summary().loc[list(truth)]
    assert np.abs((found["mean"] - F) / found["sd"]).max() < 3.5 and found["sd"].median() < 0.4
    assert np.abs((summary["mean"] - pd.Series(truth)) / summary["sd"]).max() < 3
    assert fit.check().coverage[0.95] == pytest.approx(0.95, abs=0.04)
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_series_equal(loaded.log_density(X, y, **extras), fit.log_density(X, y, **extras))


def test_ratings_are_predicted_in_their_own_numbers():
    fit = gp.fit(X, 10 * simulated("ordinal")[0], KERNEL, likelihood=gp.Ordinal([0.8, 1.2]), mean=0, seed=1)
    shares, ratings = fit.predict(NEW, scale="response")["mean"].unstack(), np.array([10, 20, 30, 40])
    assert shares.index.tolist() == ratings.tolist()
    np.testing.assert_allclose(shares, [np.exp(fit.log_density(NEW, rating)) for rating in ratings], atol=0.003)
    np.testing.assert_allclose(fit.predict(NEW, noise=True)["mean"], ratings @ shares, atol=0.1)
    np.testing.assert_array_equal(fit.decide(NEW, "absolute"), ratings[(shares.cumsum() < 0.5).sum()])
    np.testing.assert_allclose(fit.draw(NEW, 2000, seed=1, scale="response").mean(axis=0), shares, atol=0.01)


@pytest.fixture(scope="module")
def trees():
    return gp.fit(X, simulated("categorical")[0], KERNEL, likelihood="categorical", mean=0, seed=1)


def test_each_class_is_a_two_class_fit_to_the_rows_that_reach_it(trees):
    y, terms = simulated("categorical")[0], np.zeros(len(X))
    for tree in TREES[:2]:
        rows = y >= tree
        alone = gp.build(X[rows], y[rows] == tree, KERNEL, likelihood="bernoulli", mean=0).optimize()
        np.testing.assert_allclose(trees.predict(NEW).loc[tree], alone.predict(NEW), atol=0.005)
        terms[rows] += pointwise(alone.loo())
    np.testing.assert_allclose(pointwise(trees.loo()), terms, atol=0.002)


def test_class_probabilities(trees):
    table = trees.predict(NEW, scale="response")
    shares = table["mean"].unstack()
    np.testing.assert_allclose(shares.sum(), 1)
    np.testing.assert_allclose(shares, [np.exp(trees.log_density(NEW, tree)) for tree in TREES], atol=0.003)
    assert np.abs((table["mean"] - tree_shares(NEW).ravel()) / table["sd"]).max() < 3
    np.testing.assert_allclose(trees.draw(NEW, 2000, seed=1, scale="response").mean(axis=0), shares, atol=0.01)
    lines = trees.plot().axes[0].lines[::2]
    expected = trees.predict(lines[0].get_xdata(), scale="response")["mean"].unstack()
    np.testing.assert_allclose([line.get_ydata() for line in lines], expected, atol=0.01)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the run is short
def test_several_classes_are_described_reported_and_saved(tmp_path):
    def slope(X):
        return 0.1 * X[:, 0]

    y, kernel = simulated("categorical")[0], gp.Features(np.cos, name="wave") + KERNEL
    fit = gp.fit(X, y, kernel, likelihood="categorical", mean=slope, draws=100, chains=2, seed=1)
    assert {"ash_wave_amplitude", "elm_wave_amplitude"} <= set(fit.summary().index)
    assert "log odds that y is 'elm'" in fit.describe()["elm: wave"] and fit.weights().loc[("elm", "wave"), "mean"] > 0
    np.testing.assert_allclose(sum(t["mean"] for t in fit.components(NEW).values()), fit.predict(NEW)["mean"])
    fit.report(tmp_path / "fit.html")
    assert "probability of each class" in (tmp_path / "fit.html").read_text()
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc", {"wave": np.cos, "mean": slope})
    pd.testing.assert_frame_equal(loaded.predict(NEW, scale="response"), fit.predict(NEW, scale="response"))


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[False, True], ["no", "yes"]], ids=str)
def test_any_two_labels_give_what_zeros_and_ones_give(labels):
    x, codes = X, (np.arange(len(X)) > 180).astype(int)  # the last block holds every success
    options = {"likelihood": "bernoulli", "mean": 0, "seed": 1, "rank_by": gp.KFold(3, blocked=True)}
    expected, found = (gp.compare(x, y, [KERNEL], **options) for y in (codes, np.array(labels)[codes]))
    pd.testing.assert_frame_equal(found.table, expected.table)
    assert found.best.classes == tuple(labels)
    assert found.best.log_density(NEW, labels[1]).equals(expected.best.log_density(NEW, [1, 1, 1]))


def test_recoded_classes_are_not_compared_with_counts():
    with pytest.raises(gp.InputError, match=r"cannot be compared.*classes 1, 2, 5"):
        gp.compare(range(4), [1, 2, 5, 1], {"a": {"likelihood": "ordinal"}, "b": {"likelihood": "poisson"}})
