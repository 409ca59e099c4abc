import numpy as np
import pandas as pd
import pytest
from helpers import wiggly

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.selection import search
from gp_ppl.selection.question import in_words

DATES = pd.Series(pd.date_range("2010-01-01", periods=100, freq="MS"), name="month")
YEARS = np.arange(100) / 12
SALES = 2 * YEARS + 2 * np.sin(2 * np.pi * YEARS) + 0.15 * np.random.default_rng(0).standard_normal(100)
# Both fixed, so that nothing is sampled. The first follows the data closely, and forgets them within months.
FIXED = {
    "rough": "se(lengthscale=100, amplitude=5)",
    "seasonal": "linear(amplitude=0.01) + periodic(period=1y, lengthscale=2, amplitude=3) "
    "+ matern12(lengthscale=9, amplitude=0.5)",
}


@pytest.fixture(scope="module")
def by_forecasts():
    return gp.compare(DATES, SALES, FIXED, noise=0.15)


def test_dates_are_ranked_by_forecasts_and_everything_follows(by_forecasts, tmp_path):
    table, later = by_forecasts.table, pd.date_range("2019-01-01", periods=3, freq="MS")
    assert by_forecasts.verdict.startswith("Which model forecasts best, up to 1 year ahead?")
    assert table["elpd_loo"].idxmax() == "rough" and table.index[0] == "seasonal"
    assert by_forecasts.best is by_forecasts.fits["seasonal"] and table.loc["seasonal", "weight"] > 0.9
    np.testing.assert_allclose(by_forecasts.predict(later)["mean"], by_forecasts.best.predict(later)["mean"], rtol=0.06)
    by_forecasts.save(tmp_path / "saved.nc")
    loaded = gp.load(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(loaded.table, table)
    assert loaded.verdict == by_forecasts.verdict and not loaded.cautions


def test_the_report_shows_the_forecast_and_its_back_tests(by_forecasts, tmp_path):
    by_forecasts.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The forecast of “seasonal”" in page and "In 4 back-tests" in page and "collapses" not in page


def test_loo_stays_loo_and_a_collapsing_forecast_is_named(tmp_path):
    comparison = gp.compare(DATES, SALES, FIXED, noise=0.15, rank_by="loo")
    assert comparison.table.index[0] == "rough" and "elpd_cv" not in comparison.table
    assert "“rough” collapses to the mean within 1 year" in comparison.cautions[0]
    comparison.report(tmp_path / "report.html")
    assert "collapses to the mean" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_numbers_turn_to_blocks_when_the_evidence_contradicts_loo():
    kernels = {"rough": FIXED["rough"], "seasonal": FIXED["seasonal"].replace("1y", "365.25").replace("0.5)", "0.3)")}
    by_loo = gp.compare(YEARS * 365.25, SALES, kernels, noise=0.15, rank_by="loo")
    assert by_loo.table.index[0] == "rough" and "disagrees: it favours “seasonal”" in by_loo.verdict
    turned = gp.Comparison(by_loo.fits, rank_by="auto")
    assert turned.verdict.startswith("Which model best predicts a region") and turned.table.index[0] == "seasonal"
    ahead = gp.Comparison(by_loo.fits, horizon=500)
    assert "up to 500 ahead" in ahead.verdict and ahead.validations["rough"].pointwise["fold"].nunique() == 3


@pytest.mark.slow
def test_reweighting_agrees_with_refitting_and_refits_where_it_must():
    x = np.arange(90.0)
    y = np.sin(x / 4) + np.where(x < 75, 0.1, 0.5) * np.random.default_rng(1).standard_normal(90)
    folds, priors = gp.LeaveFutureOut(5, 5), {"noise": gp.Prior("LogNormal", mu=-1.5, sigma=1), "mean": 0}
    comparison = gp.compare(x, y, ["se"], rank_by=folds, draws=300, seed=1, **priors)
    cheap, refits = (
        comparison.validations["se"].pointwise,
        comparison.best.model.cross_validate(folds, seed=2).pointwise,
    )
    assert 0 < cheap.groupby("fold")["refitted"].first().sum() < 4
    sums = [each.groupby("fold")["log_density"].sum() for each in (cheap, refits)]
    np.testing.assert_allclose(*sums, atol=0.5, rtol=0.05)


def test_a_model_whose_scores_are_refused_is_left_unranked():
    X, y = wiggly(30)
    fits = {str(scale): gp.fit(X, y, gp.SquaredExponential(scale, 1), noise=0.2) for scale in (1, 3, 9)}
    posterior_of(fits["1"]).draws.run.refusals |= {"loo": "It has a potential.", "evidence": "It has a potential."}
    for rank_by in ("auto", "evidence", gp.LeaveFutureOut(1, 2)):
        comparison = gp.Comparison(fits, rank_by=rank_by)
        assert comparison.table.index[-1] == "1" and comparison.best is not fits["1"]
        assert comparison.table.loc["1", ["elpd_loo", "weight", "probability"]].isna().all()
        assert "“1” has no score, and is not ranked: It has a potential." in comparison.verdict
    with pytest.raises(gp.InputError, match="It has a potential"):
        gp.Comparison({"1": fits["1"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": "1y", "rank_by": "loo"}, "one of the two"),
        ({"horizon": "20y"}, "Hold out less"),
        ({"horizon": -1}, "positive"),
        ({"rank_by": "atuo"}, "Did you mean 'auto'"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.compare(DATES, SALES, **options)


def test_horizons_in_words():
    assert [in_words(days) for days in (730.5, 365.25 / 2, 14, 10, 0.25)] == [
        *("2 years", "6 months", "2 weeks", "10 days", "6 hours")
    ]


@pytest.mark.slow
def test_search_does_not_depend_on_the_cores_or_on_a_clock_that_has_not_run_out(monkeypatch):
    monkeypatch.setattr(search, "compare_models", lambda models, question, terms, *_: (list(models), terms))
    results = []
    for cores, seconds in ((1, 0.0), (16, 1.9)):
        clock = iter([0.0])
        monkeypatch.setattr(search, "time", type("Clock", (), {"monotonic": lambda c=clock, s=seconds: next(c, s)}))
        results.append(gp.search(*wiggly(40), time_budget=2, cores=cores, seed=1))
    assert results[0][0] == results[1][0] and "ended the screening early" in results[0][1].remarks[0]
    pd.testing.assert_frame_equal(results[0][1].screening, results[1][1].screening)
