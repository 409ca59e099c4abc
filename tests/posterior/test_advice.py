"""Default priors stay out of the way or are flagged, and advice leads somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import pointwise

import gp_ppl as gp
from gp_ppl.model.censoring import filled

QUIET = {"seed": 1, "progress": False}
X = np.linspace(0, 6, 60)


@pytest.mark.parametrize("side", [-1, 1])
def test_filled_values_have_the_spread_that_the_limits_hide(side):
    y = np.random.default_rng(0).normal(5, 2, 5000)
    hidden = side * (y - 5) > -2.5
    found = filled(np.where(hidden, 5 - 2.5 * side, y), side * hidden)
    assert (found.mean(), found.std()) == pytest.approx((5, 2), abs=0.2)


@pytest.mark.slow
def test_intervals_hold_the_mean_under_heavy_censoring():
    """The peer is the posterior under flat priors on the mean and the log sd, by quadrature."""
    from scipy import special, stats

    mean, sd = np.meshgrid(np.linspace(-5, 2, 300), np.geomspace(0.2, 6, 200), indexing="ij")
    for seed in range(3):
        y, limit = np.random.default_rng(seed).standard_normal(150), 1.28
        heights = stats.norm.logpdf(y[y > limit, None, None], mean, sd).sum(axis=0)
        weights = special.softmax(heights + np.sum(y <= limit) * stats.norm.logcdf(limit, mean, sd))
        centre = np.sum(weights * mean)
        spread = np.sqrt(np.sum(weights * (mean - centre) ** 2))
        fit = gp.fit(np.arange(150), np.maximum(y, limit), gp.Matern32(50, 1e-3), censored=y <= limit, **QUIET)
        found = fit.predict([75]).iloc[0]
        assert found["mean"] == pytest.approx(centre, abs=0.5 * spread)
        assert found["sd"] == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
def test_a_prior_that_halves_a_slope_is_flagged(reference_data):
    trees = reference_data("bei_20m.csv")
    surface = gp.Matern12(columns=["x", "y"])
    options = {"likelihood": "poisson", "exposure": 400, **QUIET}
    with pytest.warns(gp.FitWarning, match="default prior moves the slope of elev"):
        gp.fit(trees[["x", "y", "elev", "grad"]], trees["n"], surface + gp.Linear(columns=["elev", "grad"]), **options)


def test_a_shrunk_slope_is_flagged_and_the_remedy_gives_least_squares():
    x, noise = np.linspace(-1, 1, 20), np.random.default_rng(4).standard_normal(20)
    y = x + noise - np.polyval(np.polyfit(x, noise, 1), x)
    with pytest.warns(gp.FitWarning, match="moves the slope of x") as caught:
        fit = gp.fit(x, y, "linear", noise=1.1, **QUIET)
    assert fit.diagnose().ok_for("predictions") and fit.weights().loc["linear", "mean"] < 0.75
    wide = float(re.search(r"such as ([\d.]+)\.$", str(caught[0].message))[1])
    free = gp.fit(x, y, gp.Linear(wide), noise=1.1, **QUIET)
    assert free.weights().loc["linear", "mean"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("stray", [5.6e-17, 1e-6])
def test_a_stray_value_near_zero_does_not_move_the_score(stray):
    y = np.random.default_rng(0).poisson(np.exp(1.5 * np.sin(X))).astype(float)
    other = np.where(np.arange(60) == y.argmin(), stray, y)
    first, second = (gp.fit(X, values, gp.Matern32(1, 1), noise=0.5, transform="sqrt").loo() for values in (y, other))
    assert pointwise(second).sum() == pytest.approx(pointwise(first).sum(), abs=0.01)


def test_the_map_estimate_does_not_depend_on_the_order_of_outputs():
    rng = np.random.default_rng(0)
    shared = np.sin(2 * X[::4, None] + [0, 0.3, 0.8, 2]) + 0.2 * rng.standard_normal((15, 4))
    y = pd.DataFrame(shared, columns=list("abcd"))
    first, second = (
        gp.build(X[::4], y[list(order)], "matern32").optimize(objective="map").predict([1, 7]).sort_index()
        for order in ("abcd", "dbac")
    )
    np.testing.assert_array_less(np.abs(first - second).max(axis=1), 0.02 * first["sd"])


def test_overdispersed_counts_are_sent_to_a_likelihood_that_passes():
    x = np.linspace(0, 6, 200)
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(3 + np.sin(x))))
    kernel = gp.SquaredExponential(1.5, 1)
    with pytest.warns(gp.FitWarning, match='likelihood="negative_binomial"'):
        gp.build(x, y, kernel, likelihood="poisson").optimize().check()
    assert gp.build(x, y, kernel, likelihood="negative_binomial").optimize().check().ok


def test_a_lengthscale_that_acts_as_noise_is_called_that():
    y = np.random.default_rng(0).standard_normal(200)
    with pytest.warns(gp.FitWarning, match="acts as noise.*let the noise be larger"):
        gp.fit(np.arange(200), y, "matern32", noise=0.01, **QUIET)


@pytest.mark.slow
def test_inputs_that_do_not_matter_raise_no_warning():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, 1, (120, 10))
    fit = gp.fit(inputs, np.sin(5 * inputs[:, 0]) + np.cos(6 * inputs[:, 1]) + 0.1 * rng.standard_normal(120), **QUIET)
    assert "hardly depends on the other 8" in fit.describe()["matern52"] and fit.check().ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {
                "X": {"x": X, "site": np.resize(["a", "b"], 60)},
                "kernel": "se * coregion(columns=site)",
                "method": "hsgp",
            },
            "across the levels of 'site'",
        ),
        ({"y": {"a": X, "b": -X}, "method": "hsgp"}, "across several outputs"),
        ({"y": {"a": X, "b": -X}, "method": "svgp"}, "cannot fit several outputs"),
    ],
)
def test_errors_name_only_what_the_user_gave(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(**{"X": X, "y": np.sin(X)} | options)


def test_the_source_names_only_methods_that_exist():
    kinds = {"Fit": gp.Fit, "Model": gp.Model, "Comparison": gp.Comparison}
    for path in Path(gp.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for kind, name in re.findall(r"(?<![\w.])(Fit|Model|Comparison)\.(\w+)", text):
            assert hasattr(kinds[kind], name) or f"{name} :" in kinds[kind].__doc__, f"{path.name}: {kind}.{name}"


@pytest.mark.parametrize("likelihood", ["ordinal", "categorical"])
def test_classes_cannot_be_forecast(likelihood):
    with pytest.raises(gp.InputError, match="gives classes"):
        gp.forecast(np.arange(30), np.arange(30) % 3, likelihood=likelihood)


@pytest.mark.parametrize(("likelihood", "labels"), [("ordinal", [30, 20, 10]), ("bernoulli", [1, 2])])
def test_decisions_are_labels(likelihood, labels):
    y = pd.Categorical.from_codes(np.arange(60) * len(labels) // 60, labels)
    fit = gp.build(X, y, gp.Matern32(3, 8), likelihood=likelihood).optimize()
    middles = (np.arange(len(labels)) + 0.5) * 6 / len(labels)
    assert fit.decide(middles, "absolute").tolist() == fit.decide(middles, np.not_equal).tolist() == labels
    np.testing.assert_allclose(fit.decide(middles), labels, rtol=0.1)
