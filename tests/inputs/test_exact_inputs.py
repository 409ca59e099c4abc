"""Mean and feature functions see the user's values bit for bit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.inputs import partitions
from gp_ppl.inputs.dataset import make_dataset

X = np.arange(100) / 10
Y = 3.0 * (X >= 1.3) + 0.05 * np.random.default_rng(0).standard_normal(100)


class Watcher:
    """A function of X that keeps what it is given."""

    def __init__(self):
        self.seen = set()

    def __call__(self, X):
        self.seen |= set(X[:, 0].tolist())
        return np.sin(X[:, 0])


def watched(x, y=Y, lengthscale=3, **options):
    feature, mean = Watcher(), Watcher()
    kernel = gp.Features(feature, 1, name="feature") + gp.Matern52(lengthscale, 1)
    return gp.build(x, y, kernel, mean=mean, noise=0.5, **options), feature, mean


def test_a_step_falls_where_it_was_put():
    fit = gp.build(X, Y, gp.Features(lambda X: X >= 1.3), mean=0).optimize()
    np.testing.assert_allclose(fit.predict([1.2, 1.3])["mean"], [0, 3], atol=0.02)
    assert fit.summary().loc["noise", "estimate"] == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("method", ["exact", "statespace", gp.HSGP(m=40, c=4), gp.VFE(X[::4])], ids=str)
def test_in_fitting_prediction_and_folds(method):
    model, *watchers = watched(X, method=method)
    fit, new = model.sample(), [0.07, 1.3, 7.77]
    fit.predict(new), fit.components(new), fit.draw(new, 2), fit.log_density(new, [0, 0, 0]), fit.loo()
    model.cross_validate(gp.KFold(3, blocked=True))
    assert [watcher.seen ^ {*X, *new} for watcher in watchers] == [set(), set()]


def test_after_loading(tmp_path):
    watched(X + 0.1)[0].sample().save(tmp_path / "fit.nc")
    functions = {"feature": Watcher(), "mean": Watcher()}
    gp.load(tmp_path / "fit.nc", functions).predict([0.07])
    assert [watcher.seen for watcher in functions.values()] == [{*(X + 0.1), 0.07}] * 2


def test_on_disk(monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 20)
    model, *watchers = watched(dd.from_pandas(pd.DataFrame({"x": X, "y": Y}), 3), "y", method=gp.HSGP(m=40, c=4))
    model.log_marginal_likelihood()
    assert [watcher.seen for watcher in watchers] == [set(X)] * 2


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_dates_are_days_since_1970_also_after_loading(unit, zone, tmp_path):
    seconds = 1_700_000_001 + 25_201 * np.arange(100)
    dates = pd.to_datetime(seconds, unit="s", utc=bool(zone)).as_unit(unit)
    model, *watchers = watched(dates.tz_convert(zone) if zone else dates)
    model.sample().save(tmp_path / "fit.nc")
    functions = {"feature": Watcher(), "mean": Watcher()}
    gp.load(tmp_path / "fit.nc", functions).predict(dates[:5])
    assert [watcher.seen for watcher in [*watchers, *functions.values()]] == [set(seconds / 86_400)] * 4


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=5))
def test_any_numbers(values):
    data = make_dataset(values, np.zeros(len(values)))
    assert data.inputs.as_given(data.x)[:, 0].tolist() == values


@given(st.lists(st.integers(-100_000, 100_000), min_size=1, max_size=5), st.sampled_from(["s", "ms", "us", "ns"]))
def test_any_midnights_and_whole_days(days, unit):
    for kind in ("datetime64", "timedelta64"):
        data = make_dataset(np.array(days, f"{kind}[D]").astype(f"{kind}[{unit}]"), np.zeros(len(days)))
        assert data.inputs.as_given(data.x)[:, 0].tolist() == days
