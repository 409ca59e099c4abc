import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.forecasting.calendar import Calendar

DAYS = pd.date_range("2021-01-04", "2026-12-31")
HOURS = pd.date_range("2021-02-22", "2021-05-01", freq="h")
OFFICE = (HOURS.hour >= 9) & (HOURS.hour <= 16)
PATTERNS = {
    "office hours": HOURS[OFFICE & (HOURS.day_of_week < 5)],
    "short Saturdays": HOURS[OFFICE & ((HOURS.day_of_week < 5) | (HOURS.day_of_week == 5) & (HOURS.hour < 13))],
    "morning and evening": HOURS[HOURS.hour.isin([7, 19, 22])],
    "every six hours": HOURS[::6],
    "Monday, Wednesday and Friday": DAYS[DAYS.day_of_week.isin([0, 2, 4])][:60],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])][:60],
    "the 1st and 15th": DAYS[DAYS.day.isin([1, 15])],
    "the 15th and last": DAYS[(DAYS.day == 15) | DAYS.is_month_end],
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2021-01-30") + pd.DateOffset(months=k) for k in range(60)]),
    "the 28th": DAYS[DAYS.day == 28],
    "third Fridays": pd.date_range("2021-01-01", periods=60, freq="WOM-3FRI"),
    "quarterly third Fridays": pd.date_range("2021-03-01", periods=150, freq="WOM-3FRI")[::3],
    "last Thursdays": pd.date_range("2021-01-01", periods=60, freq=pd.offsets.LastWeekOfMonth(weekday=3)),
    "the 25th or the weekday before": pd.DatetimeIndex(map(pd.offsets.BDay().rollback, DAYS[DAYS.day == 25])),
    "all months but August": DAYS[(DAYS.day == 1) & (DAYS.month != 8)],
}


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("name", PATTERNS)
def test_patterns_continue_despite_gaps(name, zone):
    dates = PATTERNS[name].tz_localize(zone)
    cut = 5 * len(dates) // 6 if "August" in name else 2 * len(dates) // 5
    calendar = Calendar(dates[:cut].delete([4, 13]))
    assert calendar.future(len(dates) - cut).tolist() == dates[cut:].tolist() and not calendar.doubts(None)


@given(weekdays=st.sets(st.integers(0, 6), min_size=1), count=st.integers(40, 80))
def test_any_set_of_weekdays_continues(weekdays, count):
    dates = DAYS[DAYS.day_of_week.isin(weekdays)]
    assert Calendar(dates[:count]).future(20).tolist() == dates[count : count + 20].tolist()


@given(seed=st.integers(0, 200), rule=st.sampled_from(["D", "h", "MS", "W", "36h", "7min"]))
def test_random_gaps_are_not_taken_for_a_pattern(seed, rule):
    dates = pd.date_range("2021-01-01", periods=130, freq=rule)
    seen = dates[:100].delete(np.random.default_rng(seed).choice(99, 12, replace=False))
    assert Calendar(seen).future(30).tolist() == dates[100:].tolist()


@pytest.mark.parametrize("rule", ["D", "W", "MS", "ME", "QS", "YS", "YE", "10YS", "h"])
def test_three_dates_are_enough(rule):
    dates = pd.date_range("2001-01-01", periods=12, freq=rule)
    assert Calendar(dates[:3]).future(9).tolist() == dates[3:].tolist()


def test_a_stray_saturday_does_not_open_saturdays():
    weekdays = pd.bdate_range("2021-01-04", periods=60)
    seen = weekdays[:40].union([pd.Timestamp("2021-01-16")])
    assert Calendar(seen).future(20).tolist() == weekdays[40:].tolist()


@pytest.mark.parametrize("unit", ["D", "min"])
def test_irregular_dates_get_a_note_unless_the_future_is_given(unit):
    steps = np.cumsum(np.random.default_rng(0).integers(1, 20, 50))
    calendar = Calendar(pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(steps, unit))
    assert "no pattern" in calendar.doubts(3)[0] and len(calendar.future(3)) == 3
    given = ["2031-05-02", "2031-05-01"]
    assert not calendar.doubts(given)
    assert calendar.future(given).tolist() == pd.DatetimeIndex(given[::-1], tz="Asia/Tokyo").tolist()


@pytest.mark.parametrize(
    ("horizon", "message"), [([], "a list of 1 to"), ([1, 2], "must hold dates"), (["2021-01-05"], "Give later times")]
)
def test_bad_future_dates_are_refused(horizon, message):
    with pytest.raises(gp.InputError, match=message):
        Calendar(DAYS[:30]).future(horizon)


@pytest.mark.parametrize(
    ("name", "steps", "days"),
    [("office hours", 8, 1), ("office hours", 40, 7), ("Sunday to Thursday", 5, 7), ("the 1st and 15th", 24, 365.25)],
)
def test_a_season_in_steps_counts_along_the_pattern(name, steps, days):
    assert Calendar(PATTERNS[name]).seasons(steps, 1.0)[0] == {"season": days}
