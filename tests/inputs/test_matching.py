"""What has labels is matched by them, and a known level stays known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.inputs.dataset import make_dataset
from gp_ppl.inputs.rounding import merged

rng = np.random.default_rng(0)
X = np.linspace(0, 6, 30)
Y = np.sin(X) + 0.1 * rng.standard_normal(30)
FIXED = {"kernel": gp.Matern32(1, 1), "noise": 0.1}
SITES = pd.DataFrame({"x": X, "site": np.resize(["008", "Site H", "b"], 30)})


@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda marks: np.column_stack(list(marks.values()))])
@pytest.mark.parametrize(("mark", "other", "side"), [(True, False, -1), ("left", "", -1), ("right", "", 1), (1, 0, 1)])
def test_several_outputs_are_censored_on_the_side_that_one_is(form, mark, other, side):
    marks = {"a": [mark, other, other], "b": [other, other, mark]}
    data = make_dataset([1, 2, 3], {"a": [1, 2, 3], "b": [4, 5, 7]}, censored=form(marks))
    assert data.extras["censored"].tolist() == [side, 0, 0, 0, 0, side]


def test_columns_named_by_numbers_are_matched_by_name(tmp_path):
    table = pd.DataFrame({2019: X, 2020: rng.uniform(0, 6, 30)})
    gp.fit(table, Y, gp.Matern32([1, 9], 1), noise=0.1).save(tmp_path / "fit.nc")
    fit = gp.load(tmp_path / "fit.nc")
    expected = fit.predict(table.to_numpy())
    for new in (table[[2020, 2019]], table[[2020, 2019]].rename(columns=str), pd.DataFrame(table.to_numpy())):
        pd.testing.assert_frame_equal(fit.predict(new), expected)
    with pytest.raises(gp.InputError, match="2019, 2020"):
        fit.predict(table.rename(columns={2019: 2021}))
    named = gp.fit(table.rename(columns=str), Y, gp.Matern32([1, 9], 1), noise=0.1)
    pd.testing.assert_frame_equal(named.predict(table[[2020, 2019]]), expected)


@pytest.mark.parametrize("index", [pd.RangeIndex(30), pd.Index([f"r{i}" for i in range(30)]), pd.Index(range(5, 35))])
def test_series_are_matched_by_their_index(index, tmp_path):
    x, y = pd.Series(X, index), pd.Series(Y, index)
    groups, shuffled = pd.Series(np.arange(30) // 10, index), rng.permutation(30)
    fit = gp.fit(x, y, **FIXED)
    fit.save(tmp_path / "fit.nc")
    for data in (posterior_of(fit).data, posterior_of(gp.load(tmp_path / "fit.nc")).data):
        tests = [np.flatnonzero(test).tolist() for _, test in gp.KFold(3, groups=groups.iloc[shuffled]).splits(data)]
        assert sorted(tests) == np.arange(30).reshape(3, 10).tolist()
    pd.testing.assert_series_equal(fit.exceedance(x, y.iloc[shuffled]), fit.exceedance(x, Y))
    pd.testing.assert_series_equal(fit.log_density(x, y.iloc[shuffled]), fit.log_density(x, Y))
    errors = pd.Series(np.linspace(0, 1, 30), index)
    expected = fit.predict(x, noise=True, y_error=errors.to_numpy())
    pd.testing.assert_frame_equal(fit.predict(x, noise=True, y_error=errors.iloc[shuffled]), expected)


def test_labels_that_do_not_match_are_refused():
    x = pd.Series(X, range(5, 35))
    with pytest.raises(gp.InputError, match="different indexes"):
        gp.fit(x, Y, **FIXED).exceedance(x, pd.Series(Y))
    with pytest.raises(gp.InputError, match="order a, b"):
        gp.build(pd.DataFrame({"a": X, "b": Y}), Y, gp.Matern32(pd.Series({"b": 1, "a": 2})))


def test_a_prior_over_models_is_matched_by_name():
    fits = {"a": gp.fit(X, Y, **FIXED), "b": gp.fit(X, Y, **FIXED)}
    assert gp.Comparison(fits, prior=pd.Series({"b": 3, "a": 1})).table.loc["b", "probability"] == pytest.approx(0.75)


MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
PRICE = pd.DataFrame({"price": rng.normal(0, 1, 40)})
AHEAD = PRICE[36:].reset_index(drop=True)
FUTURES = {
    "column": AHEAD.assign(date=MONTHS[36:]),
    "column of another name": AHEAD.assign(month=MONTHS[36:]),
    "text column": AHEAD.assign(date=MONTHS[36:].strftime("%Y-%m-%d")),
    "text index": AHEAD.set_axis(MONTHS[36:].strftime("%Y-%m-%d")),
    "period column": AHEAD.assign(date=MONTHS[36:].to_period("M")),
    "period index": AHEAD.set_axis(MONTHS[36:].to_period("M")),
    "date objects": AHEAD.set_axis(MONTHS[36:].date),
}


def forecast(future):
    y = 10 + 3 * PRICE["price"][:36].to_numpy() + 0.1 * np.cos(np.arange(36) ** 2)
    return gp.forecast(MONTHS[:36], y, 4, covariates=PRICE[:36], future_covariates=future, seed=1, progress=False).table


@pytest.mark.parametrize("form", FUTURES)
def test_future_covariates_are_matched_by_date(form):
    np.testing.assert_allclose(forecast(FUTURES[form][::-1])["mean"], 10 + 3 * AHEAD["price"], atol=0.3)


@pytest.mark.parametrize(("given", "nearest"), [(8, "008"), ("Site H ", "Site H"), ("site h", "Site H")])
def test_a_misspelt_level_names_the_known_one(given, nearest):
    fit = gp.fit(SITES, Y, gp.Matern32(1, 1) + gp.Categorical(amplitude=1), noise=0.1)
    with pytest.warns(gp.FitWarning, match=f"Did you mean '{nearest}'"):
        fit.predict({"x": [1.0], "site": [given]})
    assert len(fit.predict({"x": [1.0, 2.0], "site": ["Site J", "009"]})) == 2  # New levels are no fault.


def test_any_new_level_of_a_fixed_effect_warns():
    fit = gp.fit(SITES, Y, mean_by="site", **FIXED)
    new = {"x": [1.0], "site": ["Site J"]}
    for call in (fit.predict, fit.draw, fit.components, lambda new: fit.log_density(new, 0.0)):
        with pytest.warns(gp.FitWarning, match="fixed effect.*'Site H'"):
            call(new)


def test_zero_padded_text_holds_levels():
    data = make_dataset({"x": X, "site": np.resize(["001", "002", "010"], 30), "n": np.resize(["1", "20"], 30)}, Y)
    assert [column.levels for column in data.inputs.columns] == [(), ("001", "002", "010"), ()]


@pytest.mark.parametrize(("likelihood", "name"), [("poisson", "exposure"), ("binomial", "trials")])
def test_a_new_observation_of_another_size_warns(likelihood, name):
    fit = gp.build(X, np.arange(30) % 7, gp.Matern32(1, 1), likelihood=likelihood, **{name: 10}).optimize()
    with pytest.warns(gp.FitWarning, match=f"Give {name}="):
        fit.predict([1], noise=True)
    assert fit.predict([1], noise=True, **{name: 10})["mean"].item() > 1


def test_rounding_makes_no_input_and_no_level():
    almost = np.resize([0.3, 0.1 + 0.2], 30)
    with pytest.raises(gp.InputError, match="'b' is constant"):
        gp.build({"a": X, "b": almost}, Y)
    with pytest.raises(gp.InputError, match="y is constant"):
        gp.build(X, almost)
    fit = gp.fit(np.where(X < 3, almost, 1.0), Y, gp.Categorical(columns=0, amplitude=1), noise=0.1)
    assert posterior_of(fit).data.inputs.columns[0].levels == (0.3, 1)
    assert fit.predict([0.1 + 0.2]).equals(fit.predict([0.3]))


@given(st.lists(st.integers(-(2**53), 2**53), min_size=1), st.sampled_from([1.0, 0.1, 1e-9]))
def test_merging_moves_values_by_rounding_alone(whole, unit):
    values = np.array(whole) * unit
    np.testing.assert_allclose(merged(values), values, rtol=1e-13 if unit < 1 else 0)
