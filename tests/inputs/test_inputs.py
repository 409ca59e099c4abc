"""Arrays, frames and dates as people bring them."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import pointwise, wiggly

import gp_ppl as gp

FIXED = {"kernel": gp.Matern52(2, 1.5), "noise": 0.3}
X = np.array([0.0, 1, 2, 4, 5, 7, 8, 9])
Y = np.array([1.0, 2, 2, 0, -1, 1, 3, 2])
NEW = np.array([3.0, 10])


def predicted(X, y, new, **options):
    return gp.fit(X, y, **(FIXED | options)).predict(new).to_numpy()


CONTAINERS = {
    "list": list,
    "column": lambda values: values[:, None],
    "integers": lambda values: values.astype(int),
    "float32": lambda values: values.astype(np.float32),
    "masked": np.ma.masked_invalid,
    "series": lambda values: pd.Series(values, name="a"),
    "nullable": lambda values: pd.Series(values).astype("Int64"),
    "arrow": lambda values: pd.Series(values).astype("double[pyarrow]"),
    "categorical": lambda values: pd.Series(values).astype("category"),
    "index": pd.Index,
    "text": lambda values: [str(value) for value in values],
    "dict": lambda values: {"a": values},
    "polars series": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"a": values}),
    "xarray": xr.DataArray,
    "dataset": lambda values: xr.Dataset({"a": ("row", values)}),
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.filterwarnings("ignore:Column .x. counts as levels")
def test_every_container_gives_the_same_result(name):
    wrap = CONTAINERS[name]
    np.testing.assert_array_equal(predicted(wrap(X), wrap(Y), wrap(NEW)), predicted(X, Y, NEW))


def test_inputs_are_neither_modified_nor_kept():
    frame, y = pd.DataFrame({"a": X}), Y.copy()
    fit = gp.fit(frame, y, **FIXED)
    before = fit.predict(NEW)
    np.testing.assert_array_equal([frame["a"], y], [X, Y])
    frame.loc[:, "a"], y[:] = 0.0, 0.0
    pd.testing.assert_frame_equal(fit.predict(NEW), before)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": X, "b": 1000 + X[::-1] ** 2})
    fit = gp.fit(frame, Y, gp.Matern52(20, 1.5, columns="b"), noise=0.3)
    new = pd.DataFrame({"other": ["u", "v"], "b": [1003.0, 1050], "a": [0.0, 99]}, index=["p", "q"])
    np.testing.assert_allclose(fit.predict(new), predicted(frame["b"], Y, new["b"], kernel=gp.Matern52(20, 1.5)))
    assert list(fit.predict(new).index) == ["p", "q"]
    with pytest.raises(gp.InputError, match="no column 'b'"):
        fit.predict(new.drop(columns="b"))
    assert fit.predict(new.iloc[:0]).shape == (0, 4)


DAYS = pd.Timestamp("2024-03-27") + pd.to_timedelta(np.r_[X, NEW], "D")
ZONED = DAYS.tz_localize("UTC").tz_convert("Europe/Berlin")  # the clocks change on 31 March
DATES = {
    **{unit: DAYS.as_unit(unit) for unit in ("s", "ns")},
    "numpy days": DAYS.to_numpy().astype("datetime64[D]"),
    "zoned": ZONED,
    "zoned text": [stamp.isoformat() for stamp in ZONED],
    "periods": DAYS.to_period("D"),
    "objects": [datetime.date(stamp.year, stamp.month, stamp.day) for stamp in DAYS],
    "text": list(DAYS.strftime("%Y-%m-%d")),
    "polars": pl.Series(DAYS.date.tolist()),
    "durations": DAYS - DAYS[0],
    "after 2262": DAYS.to_numpy().astype("datetime64[D]") + np.timedelta64(200_000, "D"),
}


@pytest.mark.parametrize("name", DATES)
def test_dates_count_in_days(name):
    dates = DATES[name]
    found = predicted(dates[:8], Y, dates[8:], kernel="matern52(lengthscale=48h, amplitude=1.5)")
    np.testing.assert_allclose(found, predicted(X, Y, NEW), rtol=1e-9)


def test_time_zones_meet_at_the_same_instant():
    fit = gp.fit(ZONED[:8], Y, **FIXED)
    expected = predicted(X, Y, NEW)
    np.testing.assert_allclose(fit.predict(ZONED[8:].tz_convert("Asia/Tokyo")), expected)
    np.testing.assert_allclose(fit.predict(ZONED[8:].tz_localize(None)), expected)
    with pytest.raises(gp.InputError, match="held dates"):
        fit.predict(NEW)


@pytest.mark.parametrize("method", ["exact", "statespace", "hsgp", "vfe"])
@pytest.mark.parametrize("scale", [1e9, 1e-9])
def test_units_and_offsets_do_not_matter(method, scale):
    x, y = np.arange(120.0), np.sin(np.arange(120) / 15) + 0.2 * np.random.default_rng(0).standard_normal(120)

    def fitted(x, y):
        return gp.build(x, y, "matern52 + linear", method=method).optimize(objective="map")

    clean, moved = fitted(x, y), fitted(1e13 + 100 * x, scale * (y + 50))
    expected = clean.predict([10.5, 130]) * scale + np.array([50, 0, 50, 50]) * scale
    tolerance = 1e-4 if method in ("exact", "statespace") else 5e-3
    np.testing.assert_allclose(moved.predict([1e13 + 1050, 1e13 + 13_000]), expected, atol=tolerance * scale)
    np.testing.assert_allclose(
        moved.summary()["estimate"],
        clean.summary()["estimate"] * [100, scale, scale / 100, scale],
        rtol=10 * tolerance,
    )
    assert pointwise(moved.loo()).sum() + 120 * np.log(scale) == pytest.approx(pointwise(clean.loo()).sum(), abs=0.05)


@pytest.mark.slow
def test_the_posterior_does_not_depend_on_units_for_map_coordinates():
    X, y = wiggly(60, 2)
    X[10:20] = X[:10]
    clean, metres = gp.fit(X, y, "se", seed=1), gp.fit(1000 * X + [181_000, 5_330_000], 1e9 * y, "se", seed=1)
    gaps = metres.summary()["median"] / [1000, 1000, 1e9, 1e9] - clean.summary()["median"]
    assert (gaps.abs() < 0.15 * clean.summary()["sd"]).all()
    # The Laplace evidence is deterministic; the sampled one has Monte Carlo error, as rounding sends chains apart.
    laplace = [fit.model._inference.prepared.modes[0].log_mass for fit in (clean, metres)]
    assert laplace[1] + 60 * np.log(1e9) == pytest.approx(laplace[0], abs=1e-6)
    first, second = clean.log_evidence(), metres.log_evidence()
    assert abs(second.value + 60 * np.log(1e9) - first.value) < 4 * np.hypot(first.se, second.se) < 0.15


def test_missing_rows_are_dropped_and_counted():
    x, y = np.ma.masked_equal(np.r_[X, -1, 3], -1), pd.Series([*Y, 1, None], dtype="Float64")
    with pytest.warns(gp.FitWarning, match="Dropped 2 of 10 rows"):
        np.testing.assert_array_equal(predicted(x, y, NEW), predicted(X, Y, NEW))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.r_[X[:-1], np.inf]}, "infinite in row 7"),
        ({"y": [*Y[:3], "n/a?", *Y[4:]]}, r"'n/a\?' in row 3"),
        ({"y": Y[:-1]}, "8 rows but y has 7"),
        ({"X": [1.0], "y": [2.0]}, "constant"),
        ({"X": [], "y": []}, "No row"),
        ({"y": np.full(8, 0.1)}, "y is constant"),
        ({"X": pd.DataFrame({"a": X, "b": 1.0})}, "'b' is constant"),
        ({"X": pd.Series(X), "y": pd.Series(Y, index=range(8, 0, -1))}, "different indexes"),
        ({"X": [[1, 2], [3]], "y": [1, 2]}, "differ in length"),
        ({"y": np.c_[Y, Y]}, "2 columns"),
        ({"y": Y + 1j}, "complex"),
        ({"X": ["01/02/2024"] * 8}, "not a number or an ISO date"),
        ({"mean": "quadratic"}, "mean is"),
        ({"mean": lambda X: [1, 2]}, "mean function"),
        ({"noise": -1}, "positive"),
        ({"noise": 1, "noise_variance": 1}, "not both"),
        ({"method": "hgsp"}, "Did you mean 'hsgp'"),
        ({"kernel": "se", "method": "statespace"}, "needs a Matérn, oscillator or Brownian term"),
        ({"method": gp.HSGP(L=2)}, "must exceed half the range"),
        ({"y_error": -Y}, "y_error is -1 in row 0"),
        ({"sead": 1}, "Did you mean 'seed'"),
        ({"draws": 0}, "draws is 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(gp.InputError, match=message):
        gp.fit(**({"X": X, "y": Y} | arguments))


def test_one_row_can_be_conditioned_on():
    found = predicted([0.0], [2.0], [0.0], mean=0)[0]
    np.testing.assert_allclose(found[:2], [2 * 2.25 / 2.34, np.sqrt(2.25 * 0.09 / 2.34)])


@pytest.mark.parametrize(
    ("inputs", "method", "message"),
    [
        (1, "exact", "up to 10,000 rows.*auto"),
        (3, gp.HSGP(m=100), "1,000,000 functions.*vfe"),
        (4, "hsgp", "up to 3 inputs.*auto"),
        (1, gp.VFE(5000), "limit of 4,096"),
    ],
    ids=["dense", "basis", "inputs", "inducing"],
)
def test_limits_refuse_before_allocating(inputs, method, message):
    data = wiggly(50_000, inputs)
    gp.build(X, Y)
    tracemalloc.start()
    with pytest.raises(gp.InputError, match=message):
        gp.build(*data, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
@pytest.mark.parametrize(("noise", "method"), [(0, "exact"), (None, "exact"), (0, "hsgp"), (0, "vfe")])
def test_noise_free_data_are_interpolated(noise, method):
    x, between = np.linspace(0, 6, 30), np.linspace(0.1, 5.9, 11)
    fit = gp.fit(x, np.sin(x), "se", noise=noise, method=method, seed=1, draws=200, chains=2, target_accept=0.8)
    np.testing.assert_allclose(fit.predict(between)["mean"], np.sin(between), atol=1e-4)


def test_joint_draws_at_close_points():
    x = np.linspace(0, 1, 10)
    fit, close = (
        gp.fit(x, np.sin(5 * x), gp.SquaredExponential(0.5, 1), noise=1e-3),
        np.linspace(0.5, 0.501, 100),
    )
    with pytest.warns(gp.FitWarning, match="too close for double precision"):
        draws = fit.draw(close, 2000, seed=1)
    np.testing.assert_allclose(draws.std(axis=0), fit.predict(close)["sd"], rtol=0.06)
    assert np.abs(np.diff(draws, 2)).max() < 1e-6


def test_a_million_predictions_come_in_chunks():
    fit, grid = gp.fit(X[:5], Y[:5], **FIXED), np.linspace(0, 10, 1_000_000)
    np.testing.assert_allclose(fit.predict(grid).iloc[::99_999], fit.predict(grid[::99_999]), rtol=1e-12)
    with pytest.raises(gp.InputError, match="limit is 5,000"):  # Only draws of the function itself have no limit.
        fit.draw(grid, derivative=0)
