"""Each feature of a forecast, against each thing that is done with one."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import gp_ppl as gp
from gp_ppl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The naive forecast")
AHEAD = 6
RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2020-01-01", periods=42, freq="MS")
DAYS = pd.date_range("2024-01-01", periods=70)
THRICE_WEEKLY = DAYS[DAYS.day_of_week.isin([0, 2, 4])]
SALES = DAYS[[9, 24, 39, 54, 66]]
PRICE = RNG.uniform(1, 3, 42)


class Case(NamedTuple):
    """The last rows are to come. The forecast's mean must lie within `error` of the `expected` values there."""

    dates: pd.DatetimeIndex
    expected: np.ndarray
    y: np.ndarray
    error: float
    flags: str = ""


def _noisy(dates, expected, flags="", sd=1.0):
    return Case(dates, expected, expected + sd * RNG.standard_normal(len(dates)), 2 * np.max(sd), flags)


GROWTH = np.linspace(40, 120, 42)
CASES = {
    "calendar": _noisy(THRICE_WEEKLY, 10.0 * (THRICE_WEEKLY.day_of_week == 4) - 5),
    "events": _noisy(DAYS, 20.0 * DAYS.isin(SALES) - 5, "--events events.csv"),
    "covariates": _noisy(MONTHS, 20 - 10 * PRICE, "--covariate price"),
    "scales": _noisy(MONTHS, GROWTH, sd=GROWTH**0.4),
    "lumpy": Case(MONTHS, np.full(42, 27.0), (RNG.random(42) < 0.25) * RNG.integers(20, 200, 42), 20.0),
}
OPTIONS = {
    "events": {"events": {"sale": SALES}},
    "covariates": {"covariates": {"price": PRICE[:-AHEAD]}, "future_covariates": {"price": PRICE[-AHEAD:]}},
}


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=[pytest.mark.slow] * (name == "lumpy")) for name in CASES]
)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def made(name):
    case = CASES[name]
    return gp.forecast(case.dates[:-AHEAD], case.y[:-AHEAD], AHEAD, seed=1, **OPTIONS.get(name, {}))


def test_the_table(name, made):
    case = CASES[name]
    assert made.ok and made.table.index.tolist() == case.dates[-AHEAD:].tolist()
    assert (len(made.fits) > 1) == (name == "scales")
    np.testing.assert_allclose(made.table["mean"], case.expected[-AHEAD:], atol=case.error)


def test_totals_and_paths_agree_with_the_table(made):
    table = made.table
    paths = made.paths(4000, seed=1)
    total = made.total().iloc[0]
    assert paths.le(table["upper"], axis=0).mean(axis=None) == pytest.approx(0.975, abs=0.01)
    assert (paths.sum() <= total["upper"]).mean() == pytest.approx(0.975, abs=0.012)
    assert made.total("month")["mean"].sum() == pytest.approx(table["mean"].sum())


def test_the_plot(name, made):
    (line,) = (line for line in made.plot().axes[0].lines if "forecast" in line.get_label())
    np.testing.assert_allclose(line.get_ydata(), made.table["mean" if name == "lumpy" else "median"])


def test_saved_fits_give_the_mean_again(made, tmp_path):
    mean = 0.0
    for scale, fit in made.fits.items():
        fit.save(tmp_path / f"{scale}.nc")
        mean += made.weights[scale] * gp.load(tmp_path / f"{scale}.nc").predict(made.future, noise=True)["mean"]
    np.testing.assert_allclose(mean, made.table["mean"])


@pytest.mark.slow
def test_the_command_and_its_report(name, made, tmp_path, monkeypatch, capsys):
    """With --by the report leaves out the model's own sections, which are slow. One case has them."""
    case = CASES[name]
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"date": case.dates, "y": pd.Series(case.y[:-AHEAD]).reindex(range(len(case.y)))})
    table.assign(price=np.resize(PRICE, len(table)), shop="A").to_csv("in.csv", index=False)
    pd.DataFrame({"date": SALES, "name": "sale"}).to_csv("events.csv", index=False)
    outputs = "--out out.csv --totals totals.csv --report report.html "
    outputs += "--save fit.nc" if name == "scales" else "--by shop"
    assert main(f"forecast in.csv --x date --y y --horizon {AHEAD} --seed 1 {case.flags} {outputs}".split()) == 0
    for path, expected in {"out.csv": made.table, "totals.csv": made.total()}.items():
        np.testing.assert_allclose(pd.read_csv(path)[expected.columns], expected, rtol=1e-4)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "for repeating the last" in page and "The steps add up to" in page
    if name == "scales":
        assert "It averages models of" in page and "part of the forecast's weight" in capsys.readouterr().err
