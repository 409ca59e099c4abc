"""Survival curves, median times, the Kaplan-Meier check and centiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gp_ppl as gp
from gp_ppl.posterior.survival import product_limit

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
NEW = pd.DataFrame({"arm": [0, 1]}, index=["$a$", "b"])


@pytest.fixture(scope="module")
def trial():
    """Weibull times, where one arm enters late and the other is censored early."""
    rng = np.random.default_rng(0)
    arm = np.arange(900) % 2
    times, entry = np.exp(1 + arm) * rng.weibull(1.5, 900), arm * rng.uniform(0, 4, 900)
    end = entry + rng.uniform(0, 5 + 10 * arm)
    marks = np.where(times > end, "right", "none")
    return pd.DataFrame({"arm": arm, "time": np.minimum(times, end), "mark": marks, "entry": entry})[times > entry]


@pytest.fixture(scope="module")
def fit(trial):
    options = {"censored": "mark", "entry": "entry", "chains": 2, "seed": 0, "progress": False}
    return gp.fit("time ~ arm", trial, likelihood="weibull", **options)


@pytest.mark.slow
def test_curves_and_medians_match_maximum_likelihood(trial, fit):
    def model(point, arm):
        return stats.weibull_min(np.exp(point[2]), scale=np.exp(point[0] + point[1] * arm))

    def loss(point):
        times = model(point, trial["arm"])
        seen = np.where(trial["mark"] == "right", times.logsf(trial["time"]), times.logpdf(trial["time"]))
        return -np.sum(seen - times.logsf(trial["entry"]))

    best = optimize.minimize(loss, [1, 1, 0.4]).x
    steps = 1e-3 * np.eye(3)
    hessian = [[loss(best + a + b) - loss(best + a) - loss(best + b) + loss(best) for a in steps] for b in steps]
    points = np.random.default_rng(0).multivariate_normal(best, 1e-6 * np.linalg.inv(hessian), 4000).T[:, :, None]
    arms = model(points, np.arange(2))
    pairs = [
        (fit.median_time(NEW), arms.median()),
        (fit.survival(NEW, [1, 4]).xs(4, level="time"), arms.sf(4)),
        (fit.survival(NEW, 4, entry=2), arms.sf(4) / arms.sf(2)),
    ]
    for table, expected in pairs:
        assert (np.abs(table["mean"] - expected.mean(axis=0)) < 0.2 * table["sd"]).all()
        np.testing.assert_allclose(table["sd"], expected.std(axis=0), rtol=0.1)
    assert fit.survival(NEW, 0)["lower"].tolist() == [1, 1]


@pytest.mark.slow
def test_the_right_model_follows_kaplan_meier_whoever_is_censored(fit):
    for curves in (fit.kaplan_meier(), fit.kaplan_meier("arm")):
        curves = curves[curves["at_risk"] > 20]
        assert (np.abs(curves["model"] - curves["observed"]) < 3 * curves["se"] + 0.005).all()
    assert fit.check().ok


@pytest.mark.slow
def test_plots_show_the_tables(fit):
    (axes,) = gp.plots.survival(fit, NEW).axes
    times, curve = axes.lines[1].get_data()
    np.testing.assert_allclose(curve[30], fit.survival(NEW, times[30])["mean"].iloc[1])
    assert not axes.get_legend().get_texts()[0].get_parse_math()
    np.testing.assert_allclose(gp.plots.kaplan_meier(fit).axes[0].lines[1].get_ydata(), fit.kaplan_meier()["model"])
    assert len(gp.plots.kaplan_meier(fit, "arm").axes[0].lines) == 4


def test_the_product_limit_matches_scipy_and_counts_weights_as_copies():
    rng = np.random.default_rng(0)
    y, is_event, weights = rng.integers(1, 30, 80).astype(float), rng.random(80) < 0.7, rng.integers(1, 4, 80)
    table = product_limit(y, is_event, np.zeros(80), weights.astype(float))
    copies = stats.CensoredData.right_censored(np.repeat(y, weights), np.repeat(~is_event, weights))
    reference = stats.ecdf(copies).sf
    np.testing.assert_allclose(table["observed"], reference.evaluate(table.index), atol=1e-12)
    upper = reference.confidence_interval(0.5).high.evaluate(table.index[:-1])
    np.testing.assert_allclose((table["observed"] + stats.norm.ppf(0.75) * table["se"])[:-1].to_numpy(), upper)


def test_centiles_and_survival_under_normal_noise_have_closed_forms():
    x = np.linspace(0, 3, 30)
    fit = gp.fit(x, np.exp(np.sin(x)), gp.Matern32(1, 1), noise=0.3, transform="log")
    mean, sd = fit.predict([1, 4], scale="transformed")[["mean", "sd"]].to_numpy().T
    new = stats.lognorm(np.hypot(sd, 0.3), scale=np.exp(mean))
    np.testing.assert_allclose(fit.centiles([1, 4], [0.03, 0.9]), new.ppf([[0.03], [0.9]]).T, rtol=1e-6)
    np.testing.assert_allclose(fit.survival([1, 4], 2.0)["mean"], new.sf(2), atol=1e-3)
    np.testing.assert_allclose(fit.median_time([1, 4])["upper"], np.exp(mean + 1.96 * sd), rtol=0.01)
    assert fit.survival([1], 0)["mean"].item() == 1
    times, curve = gp.plots.centiles(fit, levels=[0.1, 0.9]).axes[0].lines[1].get_data()
    np.testing.assert_allclose(curve, fit.centiles(times, 0.9)[0.9], rtol=1e-6)
    with pytest.raises(gp.InputError, match="A level is 97"):
        fit.centiles([1], [0.5, 97])
    with pytest.raises(gp.InputError, match="times takes"):
        fit.survival([1], ["soon"])


@pytest.mark.slow
def test_a_wrong_hazard_under_heavy_censoring_is_found_by_kaplan_meier():
    rng = np.random.default_rng(0)
    times, end = rng.weibull(1.6, 600), np.where(np.arange(600) % 4, 0.01, 3.0)
    table = pd.DataFrame({"time": np.minimum(times, end), "mark": np.where(times > end, "right", "none")})
    table["arm"] = np.arange(600) % 2
    options = {"censored": "mark", "draws": 200, "chains": 2, "seed": 0, "progress": False}
    exponential = gp.fit("time ~ arm", table, likelihood=gp.Weibull(shape=1), **options)
    assert "Kaplan-Meier" in exponential.check().problems[0]
