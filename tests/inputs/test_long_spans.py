"""A difference in nanoseconds overflows beyond 292 years."""

import numpy as np
import pandas as pd
import pytest

import gp_ppl as gp

DATES = np.arange("1700", "2250", 25, dtype="datetime64[Y]").astype("datetime64[ns]")
DAYS = DATES.astype("datetime64[D]").astype(float)
Y = np.sin(DAYS / 20_000)
OPTIONS = {"kernel": gp.Matern32(30_000, 1), "mean": 0, "noise": 0.1}
FORMS = {
    "naive": pd.Index,
    "zoned": lambda dates: pd.Index(dates).tz_localize("UTC").tz_convert("Etc/GMT-3"),
    "durations": lambda dates: pd.Index(dates - np.datetime64("1970", "ns")),
    "text": lambda dates: dates.astype(str),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [slice(None), slice(0, 3)], ids=["long data", "far predictions"])
def test_they_give_what_days_give(form, rows, tmp_path):
    x = FORMS[form](DATES)
    fit, expected = (gp.fit(inputs[rows], Y[rows], **OPTIONS) for inputs in (x, DAYS))
    fit.save(tmp_path / "fit.nc")
    for each in (fit, gp.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.predict(x), expected.predict(DAYS), atol=1e-9)


def test_prediction_beyond_the_last_nanosecond_date():
    fit, later = gp.fit(DATES, Y, **OPTIONS), np.array(["1600", "2300"], "datetime64[s]")
    days = later.astype("datetime64[D]").astype(float)
    np.testing.assert_allclose(fit.predict(later), gp.fit(DAYS, Y, **OPTIONS).predict(days), atol=1e-9)


def test_folds_and_plots():
    found, expected = (
        gp.build(x, Y, **OPTIONS).cross_validate(gp.LeaveFutureOut(horizon, 2))
        for x, horizon in ((DATES, "20000d"), (DAYS, 20_000))
    )
    assert found.elpd == pytest.approx(expected.elpd)
    np.testing.assert_allclose(gp.fit(DATES, Y, **OPTIONS).plot().axes[0].get_xlim(), DAYS[[0, -1]], rtol=0.03)
