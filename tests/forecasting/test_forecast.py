from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.forecasting.calendar import Calendar

MONTHS = pd.Series(pd.date_range("2015-01-31", periods=60, freq="ME"), name="month")
STEPS, NOISE = np.arange(60), np.random.default_rng(0).standard_normal(60)
GROWING = pd.Series(100 * np.exp(0.03 * STEPS + 0.4 * np.sin(STEPS * np.pi / 6) + 0.02 * NOISE), name="<b>sales")


@pytest.fixture(scope="module")
def made():
    return gp.forecast(MONTHS[:48], GROWING[:48], horizon="1y", seed=1)


def test_it_keeps_the_trend_and_a_season_that_grows(made):
    table, truth = made.table, GROWING[48:].to_numpy()
    assert list(table) == ["mean", "median", "lower", "upper"] and table.index.tolist() == MONTHS[48:].tolist()
    assert made.ok and "the log of" in repr(made) and "yearly" in made.fit.describe()
    np.testing.assert_allclose(table["median"], truth / np.exp(0.02 * NOISE[48:]), rtol=0.06)
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.9
    assert "<b>" not in made._repr_html_() and made.plot().axes[0].get_ylabel() == "<b>sales"


@pytest.mark.slow
def test_its_sampler_agrees_with_nuts_and_its_fit_is_a_fit(made, tmp_path):
    ours, reference = made.fit.summary(), made.fit.model.sample(seed=2, sampler="nuts").summary()
    np.testing.assert_allclose((ours["median"] - reference["median"]) / reference["sd"], 0, atol=0.15)
    made.fit.save(tmp_path / "fit.nc")
    again = gp.load(tmp_path / "fit.nc").predict(made.table.index, noise=True)
    np.testing.assert_allclose(again["upper"], made.fit.predict(made.table.index, noise=True)["upper"])
    on_logs = gp.forecast(MONTHS[:48], GROWING[:48], horizon="1y", transform="log", seed=1)
    np.testing.assert_allclose(on_logs.fit.predict(made.table.index, noise=True)["upper"], on_logs.table["upper"])
    made.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "back-test" in page and "<b>" not in page


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@given(
    rule=st.sampled_from(["MS", "ME", "QS", "QE", "BME", "YS", "YE", "W", "D", "B", "h", "15min", "28D"]),
    gaps=st.booleans(),
)
def test_future_dates_continue_the_calendar(zone, rule, gaps):
    dates = pd.date_range("2021-02-01", periods=70, freq=rule, tz=zone)
    seen = dates[:30].delete([3, 11, 12]) if gaps else dates[:30]
    assert Calendar(seen).future(40).tolist() == dates[30:].tolist()


@pytest.mark.parametrize(
    ("rule", "count", "horizon", "steps", "seasons"),
    [
        ("MS", 24, "18mo", 18, ["yearly"]),
        ("QS", 12, "2y", 8, ["yearly"]),
        ("D", 800, "2w", 14, ["weekly", "yearly"]),
        ("B", 100, "2w", 10, ["weekly"]),
        ("h", 400, pd.Timedelta(days=1), 24, ["daily", "weekly"]),
        ("YS", 30, "5y", 5, []),
    ],
)
def test_horizons_and_seasons_follow_the_spacing(rule, count, horizon, steps, seasons):
    calendar = Calendar(pd.date_range("2001-01-01", periods=count, freq=rule))
    future = calendar.future(horizon)
    found, notes = calendar.seasons(None, calendar.reach(future))
    assert (len(future), list(found), notes) == (steps, seasons, [])


def test_many_series_outlive_a_failure_and_a_short_one_gets_a_note():
    shop = pd.Series(["long"] * 30 + ["short"] * 10 + ["flat"] * 20, name="shop")
    y = GROWING.where(shop != "flat", 1.0)
    with pytest.warns(gp.FitWarning) as caught, ThreadPoolExecutor(2) as pool:
        many = gp.forecast(MONTHS, y, 3, by=shop, seed=1, executor=pool)
    assert list(many.fit) == ["long", "short"] and list(many.errors) == ["flat"] and not many.ok
    assert [each.category for each in caught].count(gp.FitWarning) == 2
    assert "short: The series is shorter than two cycles of 1 year" in many.notes[1]
    alone = gp.forecast(y[:30].set_axis(pd.DatetimeIndex(MONTHS[:30])), horizon=3, seed=1)
    pd.testing.assert_frame_equal(many.table.loc["long"], alone.table)


def test_covariates_at_irregular_times():
    rng = np.random.default_rng(1)
    times, price = np.cumsum(rng.uniform(0.5, 1.5, 40)), rng.uniform(-1, 1, 40)
    y = 5 * price + 0.1 * rng.standard_normal(40)
    table = gp.forecast(times, y, 2, covariates={"price": price}, future_covariates={"price": [-1, 1]}, seed=1).table
    np.testing.assert_allclose(table["median"], [-5, 5], atol=0.3)


@pytest.mark.slow
def test_small_counts_get_whole_intervals():
    days = pd.date_range("2024-03-04", periods=70, tz="Europe/Berlin")
    y = np.random.default_rng(0).poisson(np.where(days.day_of_week < 5, 1.0, 9.0))
    table = gp.forecast(days, y, "1w", seed=1).table
    assert (table["lower"] >= 0).all() and (table["upper"] % 1 == 0).all()
    assert table["mean"][:5].max() < 2.5 < 6 < table["mean"][5:].min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "1 or more"),
        ({"horizon": 10**9}, "limit"),
        ({"horizon": "1d"}, "reaches no date"),
        ({"by": "shop"}, "a label for each row"),
        ({"covariates": STEPS}, "future values"),
        ({"covariates": STEPS, "future_covariates": [1, 2]}, "2 rows, but the horizon has 12"),
        ({"transform": "lgo"}, "Did you mean"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.forecast(MONTHS, GROWING, **options)


def test_the_command_gives_what_the_library_does(made, tmp_path):
    pd.DataFrame({"month": MONTHS, "y": GROWING})[:48].to_csv(tmp_path / "in.csv", index=False)
    line = f"forecast {tmp_path / 'in.csv'} --x month --y y --horizon 1y --seed 1 --strict --out {tmp_path / 'out.csv'}"
    assert main(line.split()) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv", index_col=0), made.table, rtol=1e-4)
