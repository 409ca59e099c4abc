"""Which columns are levels, and what happens to unusual ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.inputs.dataset import make_dataset

T, PLACES = np.arange(7.0), [0, 0, 1, 1, 1, 2, 0]  # the third level has one row
Y = np.array([1.0, 1.4, -0.5, -0.2, -0.9, 2.0, 0.7])
KERNEL = "se(lengthscale=2, amplitude=1) + categorical(amplitude=1.5, columns=g)"


def predicted(levels, new):
    fit = gp.fit({"t": T, "g": levels}, Y, KERNEL, noise=0.3, mean=0, progress=False)
    return fit.predict({"t": np.full(len(new), 2.5), "g": new})[["mean", "sd"]].to_numpy()


def by_formula(place):
    def k(t, g):
        return np.exp(-0.5 * (t - T) ** 2 / 4) + 2.25 * np.equal(g, PLACES)

    solved = np.linalg.solve(k(T[:, None], np.c_[PLACES]) + 0.09 * np.eye(7), k(2.5, place))
    return solved @ Y, np.sqrt(3.25 - solved @ k(2.5, place))


@pytest.mark.parametrize(
    "names",
    [
        ["b", "a", "c", "new"],
        [308, 309, 310, 1],
        [0.5, 1.5, 2.5, "new"],
        ["1", "01", "2a", "3"],
        ["<b>", "$x$", "=1+1", "a, b"],
        [2**60, 2**60 + 1, 2**60 + 2, 2**60 + 3],
        list(pd.date_range("2024-01-01", periods=4)),
    ],
    ids=str,
)
@pytest.mark.parametrize("container", [list, pd.Categorical])
def test_any_names_give_the_textbook_answer(names, container):
    found = predicted(container([names[place] for place in PLACES]), np.array([*names, None], dtype=object))
    np.testing.assert_allclose(found, [by_formula(place) for place in [0, 1, 2, 3, 3]], atol=1e-7)


def test_a_number_is_the_same_level_in_any_form():
    expected = [by_formula(1)] * 3
    for levels in ([308 + p for p in PLACES], pd.Categorical([str(308 + p) for p in PLACES])):
        np.testing.assert_allclose(predicted(levels, np.array([309, 309.0, "309"], dtype=object)), expected, atol=1e-7)


def test_unused_categories_and_rows_without_a_level_are_left_out():
    levels = pd.Categorical(["z", "a", None, "a", "z", "z", "a"], ["z", "unused", "a"])
    with pytest.warns(gp.FitWarning, match="Dropped 1 of 7"):
        column = make_dataset({"t": T, "g": levels}, Y).inputs.columns[1]
    assert column.levels == ("z", "a")


def test_an_integer_categorical_is_no_measurement():
    X = pd.DataFrame({"t": T, "g": pd.Categorical(PLACES)})
    assert "categorical(columns=g" in str(gp.build(X, Y).kernel)
    with pytest.warns(gp.FitWarning, match="'g' holds 3 level.*no term uses it"):
        assert list(gp.build(X, Y, "se").priors.index[:2]) == ["lengthscale", "amplitude"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*map(str, range(499)), "4OO"], "'4OO' in row 499"),
        ([f"{i},5" for i in range(500)], "'0,5' in row 0"),
        ([f"${i}.50" for i in range(500)], r"'\$0.50' in row 0"),
        ([f"{i} kg" for i in range(500)], "'0 kg' in row 0"),
        (["1"] * 250 + ["0"] * 248 + ["n.a.", "?"], "'n.a.' in row 498"),
        (list(pd.date_range("2020", periods=500).strftime("%d %b %Y")), "'01 Jan 2020' in row 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistyped_numbers_never_become_levels(cells, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build({"t": np.arange(500), "dose": cells}, np.arange(500.0))


@pytest.mark.parametrize("names", [["10 mg", "20 mg"], ["18-25", "26-35"], ["1a", "1b"], ["May", "June"]])
def test_levels_may_hold_digits(names):
    assert make_dataset({"g": names * 5}, np.arange(10.0)).inputs.columns[0].levels == tuple(sorted(names))


def test_a_column_that_names_the_rows_is_not_used():
    with pytest.warns(gp.FitWarning, match="'id' holds 7 level"):
        assert str(gp.build({"t": T, "id": list("abcdefg")}, Y).kernel) == "matern52"
    with pytest.raises(gp.InputError, match="new level in nearly every row"):
        gp.build(list("abcdefg"), Y)


@given(st.lists(st.text(), min_size=1, max_size=8), st.lists(st.text(), max_size=8))
def test_equal_names_and_only_those_are_held_alike(known, new):
    inputs = make_dataset({"g": pd.Categorical(known)}, np.zeros(len(known))).inputs
    names = np.array(known + new, dtype=object)
    held = inputs.encode({"g": names})[0][0]
    np.testing.assert_array_equal(held[:, None] == held, names[:, None] == names)
    assert list(inputs.columns[0].decode(held[: len(known)])) == known
