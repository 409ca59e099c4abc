"""Events, totals, back-tests, the wall clock, and columns that are new in the forecast."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.forecasting.back_tests import seasonal_naive
from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.forecasting.events import Events
from gp_ppl.forecasting.fitting import likelihood_for

DAYS = pd.date_range("2024-01-01", periods=134, name="date")
NOISE = np.random.default_rng(0).standard_normal(1000)
SALES = DAYS[[9, 31, 54, 80, 103, 125]]
SHOP = pd.Series(200 + 20 * (DAYS.day_of_week == 5) + 30 * DAYS.isin(SALES) + 2 * NOISE[:134], DAYS, name="y")
MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")


@pytest.fixture(scope="module")
def shop():
    return gp.forecast(SHOP[:120], horizon=14, events={"sale": SALES}, transform=None, seed=1)


def test_an_event_is_learned_and_placed(shop):
    np.testing.assert_allclose(shop.table["mean"], SHOP[120:] - 2 * NOISE[120:134], atol=3)
    effect = shop.fit.components(shop.future)["events"]["mean"]
    assert np.flatnonzero(effect > 1).tolist() == [5] and effect.max() == pytest.approx(30, abs=3)


@pytest.mark.parametrize(
    "events",
    [
        {"sale": ["2024-01-03", "2024-01-09"]},
        {"2024-01-03": "sale", "2024-01-09": "sale"},
        pd.DataFrame({"what": "sale", "when": ["2024-01-09", "2024-01-03", "2024-01-03"]}),
        pd.Series("sale", DAYS[[2, 8]]),
        pd.DataFrame({"name": "sale", "date": pd.to_datetime(["2024-01-03 10:00", "2024-01-09 23:00"])}),
        ["2024-01-03", "2024-01-09"],
        DAYS[[2, 8]],
    ],
)
def test_events_may_be_written_in_many_ways(events):
    columns = Events.of(events, None).columns(DAYS[:7], DAYS[7:10], Calendar(DAYS[:7]), False)
    assert list(columns) in (["sale"], ["event"]) and np.flatnonzero(columns).tolist() == [2, 8]


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("MS", ["2024-03-01"]),
        ("ME", ["2024-03-31"]),
        ("QE", ["2024-03-31"]),
        ("W", ["2024-03-17"]),
        ("W-MON", ["2024-03-11"]),
    ],
)
def test_an_event_counts_in_the_period_that_holds_it(rule, rows):
    times = pd.date_range("2024-01-01", periods=20, freq=rule)
    columns = Events.of(["2024-03-13", "2024-03-14"], None).columns(times[:15], times[15:], Calendar(times), False)
    assert times[columns["event"] == 2].tolist() == pd.to_datetime(rows).tolist() and columns["event"].sum() == 2


def test_a_monthly_series_keeps_only_the_holidays_that_move():
    pytest.importorskip("holidays")
    columns = Events.of(None, "de-by").columns(MONTHS[:60], MONTHS[60:], Calendar(MONTHS), True)
    assert "Christmas Day" not in columns
    assert MONTHS[columns["Good Friday"] > 0].month.tolist() == [4, 3, 4, 3, 4, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": "US"}, "use holidays="),
        ({"events": {"sale": ["soon"]}}, "0 hold only dates"),
        ({"events": pd.DataFrame({"ds": DAYS[:2], "holiday": "a", "upper_window": 1})}, "3 column"),
        ({"holidays": "Atlantis"}, "no known place|pip install"),
        ({"holidays": SALES}, "Give dates as events="),
    ],
)
def test_bad_events_are_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.forecast(SHOP, **options)


def test_a_list_of_events_that_stops_short_gets_a_note():
    assert "List any that are to come" in Events.of(SALES[:4], None).doubts(DAYS[:120], DAYS[120:])[0]
    assert not Events.of(SALES, None).doubts(DAYS[:120], DAYS[120:])


@pytest.mark.parametrize(("past", "ahead"), [(0.0, 5.0), ("shut", "open")])
def test_a_covariate_that_never_varied_warns_and_widens(past, ahead):
    options = {"covariates": {"deal": [past] * 120}, "future_covariates": {"deal": [past, ahead, past]}}
    with pytest.warns(gp.FitWarning, match="deal .* never .* before"):
        table = gp.forecast(SHOP[:120] - 30 * DAYS[:120].isin(SALES), horizon=3, seed=1, **options).table
    width = (table["upper"] - table["lower"]).to_numpy()
    assert width[1] > 2 * max(width[[0, 2]])
    np.testing.assert_allclose(table["median"], 200, atol=3)


def test_levels_of_a_covariate_get_offsets_under_the_filter():
    weather = np.array(["sun", "rain", "snow"])[np.random.default_rng(1).integers(3, size=60)]
    y = 10.0 * (weather == "sun") - 5.0 * (weather == "snow") + 0.3 * NOISE[:60]
    ahead = {"weather": ["snow", "sun", "rain"]}
    made = gp.forecast(DAYS[:60], y, 3, covariates={"weather": weather}, future_covariates=ahead, seed=1)
    np.testing.assert_allclose(made.table["mean"], [-5, 10, 0], atol=0.6)
    assert made.fit.approximation.method == "statespace" and "weather" in made.fit.describe()


@pytest.mark.filterwarnings("ignore:The naive forecast")
def test_a_total_agrees_with_the_dense_formula():
    """Given θ the sum is normal, with a variance that follows from the joint covariance."""
    y = NOISE[:60].cumsum()
    made = gp.forecast(MONTHS[:60], y, 12, seasons=[], seed=1)
    posterior = made.fit._posterior
    (latent,) = posterior.draws.gps
    covariance = latent.regression.covariance
    design = covariance.design.at(posterior.data.inputs.encode(MONTHS)[0])
    means, sds = [], []
    for theta in latent.thetas[::4]:
        K = covariance.matrix(theta, design, design, compiled=False) + theta[-1] ** 2 * np.eye(72)
        weights = np.linalg.solve(K[:60, :60], K[:60, 60:].sum(axis=1))
        means.append(weights @ latent.regression.observations.y + 12 * latent.regression.mean.known)
        sds.append(np.sqrt(K[60:, 60:].sum() - weights @ K[:60, 60:].sum(axis=1)))
    total = made.total(prob=0.8).iloc[0]
    levels = [stats.norm.cdf(total[name], means, sds).mean() for name in ("lower", "median", "upper")]
    np.testing.assert_allclose(levels, [0.1, 0.5, 0.9], atol=0.025)
    assert total["mean"] == pytest.approx(made.table["mean"].sum())


def test_totals_by_period_and_paths(shop):
    weeks = shop.total("week")
    assert weeks["steps"].tolist() == [6, 7, 1] and weeks["mean"].sum() == pytest.approx(shop.table["mean"].sum())
    np.testing.assert_allclose(weeks.iloc[-1][["lower", "upper"]], shop.table.iloc[-1][["lower", "upper"]], atol=0.4)
    paths = shop.paths(2000, seed=1)
    assert paths.index.equals(shop.table.index)
    np.testing.assert_allclose(paths.quantile(0.975, axis=1), shop.table["upper"], atol=0.6)
    with pytest.raises(gp.InputError, match="Did you mean"):
        shop.total("weak")


def test_the_naive_forecast_repeats_the_last_cycle():
    days = ((MONTHS - MONTHS[0]) / pd.Timedelta(days=1)).to_numpy()
    naive = seasonal_naive(days[:40], np.arange(40.0), days[40:70], 365.25, 31)
    assert naive.tolist() == np.resize(np.arange(28, 40), 30).tolist()


def test_back_tests_do_not_see_what_they_forecast(shop):
    tests = shop.back_tests
    assert tests.index.equals(DAYS[78:120]) and tests["fold"].tolist() == np.repeat([0, 1, 2], 14).tolist()
    np.testing.assert_array_equal(tests["observed"], SHOP[78:120])
    np.testing.assert_array_equal(tests["naive"][-14:], np.tile(SHOP[99:106], 2))
    shifted = SHOP[:120] + 40 * (np.arange(120) >= 106)
    again = gp.forecast(shifted, horizon=14, events={"sale": SALES}, transform=None, seed=1).back_tests
    np.testing.assert_allclose(again["median"], tests["median"], atol=1.0)


def test_a_loss_to_the_naive_forecast_is_a_warning():
    """After four years of noise the last one repeats exactly, which only the naive forecast trusts at once."""
    y = np.concatenate([NOISE[:48], np.tile(NOISE[36:48], 2)])
    with pytest.warns(gp.FitWarning, match="naive forecast did better.* repeating the last cycle of 1 year"):
        tests = gp.forecast(MONTHS, y, 12, seed=1).back_tests
    assert (tests["naive"] == tests["observed"])[-24:].all()


@pytest.mark.slow
def test_a_daily_cycle_follows_the_wall_clock(tmp_path):
    hours = pd.date_range("2024-03-23", "2024-04-03", freq="h", tz="Europe/Berlin")
    cycle = 50 + 30 * np.exp(2 * np.cos(2 * np.pi * (hours.hour.to_numpy() - 9) / 24) - 2)
    seen = 8 * 24 - 6
    made = gp.forecast(hours[:seen], cycle[:seen] + 0.5 * NOISE[:seen], 48, seasons="1d", transform=None, seed=1)
    assert made.table.index.equals(hours[seen : seen + 48])
    np.testing.assert_allclose(made.table["mean"], cycle[seen : seen + 48], atol=1.0)
    made.fit.save(tmp_path / "fit.nc")
    again = gp.load(tmp_path / "fit.nc").predict(made.table.index.tz_convert("UTC"), noise=True)
    np.testing.assert_allclose(again["mean"], made.table["mean"])
    made.plot()


def test_the_command_takes_events_and_dates_and_writes_totals(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SHOP[:120].to_csv("in.csv")
    pd.DataFrame({"date": SALES, "name": "sale"}).to_csv("events.csv", index=False)
    dates = " ".join(f"--at {day:%Y-%m-%d}" for day in DAYS[120:])
    line = f"forecast in.csv --x date --y y {dates} --events events.csv --transform none --seed 1 --out out.csv"
    assert main([*line.split(), "--totals", "totals.csv", "--per", "week"]) == 0
    np.testing.assert_allclose(pd.read_csv("totals.csv", index_col=0), shop.total("week"), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The naive forecast")
def test_lumpy_demand_has_means_that_add_up():
    rng = np.random.default_rng(0)
    y = (rng.random(36) < 0.25) * rng.integers(20, 200, 36)
    made = gp.forecast(MONTHS[:36], y, 12, seed=1)
    total = made.total().iloc[0]
    assert made.ok and "tweedie" in repr(made) and not made.table["median"].any()
    assert (
        total["mean"] == pytest.approx(0.25 * 12 * 109.5, rel=0.4) and 0 <= total["lower"] < 330 < total["upper"] < 2000
    )
    assert made.paths(4000, seed=1).sum().mean() == pytest.approx(total["mean"], rel=0.1)


@pytest.mark.slow
def test_demand_in_packs_does_not_fit_the_pack_size():
    packs = np.random.default_rng(0).poisson(1.0, 48)
    made = gp.forecast(MONTHS[:48], 100 * packs, 12, seed=1)
    assert made.ok and "tweedie" in repr(made) and made.fit.approximation.integration == "ep"
    counted = gp.forecast(MONTHS[:48], packs, 12, likelihood="poisson", seed=1)
    found, expected = (each.total()[["mean", "lower", "upper"]] for each in (made, counted))
    assert found["mean"].item() == pytest.approx(100 * expected["mean"].item(), rel=0.15)
    # A quantile of counts is a whole number, and stands for anything within half a pack of it.
    np.testing.assert_allclose(found[["lower", "upper"]], 100 * expected[["lower", "upper"]], rtol=0.15, atol=50)


@pytest.mark.parametrize(
    ("y", "keyword"),
    [
        (np.resize([90, 110, 95, 105, 100, 0, 0], 70), "normal"),
        ((NOISE[:70] > 0) * 2, "negative_binomial"),
        ((NOISE[:70] > 0) * 50, "tweedie"),
        (np.maximum(NOISE[:70], 0), "tweedie"),
    ],
)
def test_only_unexplained_zeros_between_sizeable_amounts_are_lumpy(y, keyword):
    assert likelihood_for(y, [7], "auto", "auto").keyword == keyword


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_a_report_shows_each_series_beside_the_naive_forecast(tmp_path):
    labels = ["long"] * 30 + ["tiny"] * 3
    many = gp.forecast(np.arange(33), 5 + NOISE[:33], 2, by=labels, seed=1)
    many.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "for repeating the last value" in page and "too short for back-tests" in page
    assert (
        many.back_tests.index.unique(0).tolist() == ["long"] and many.total().index.unique(0).tolist() == labels[29:31]
    )
