import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.inputs.frames import as_frame
from gp_ppl.inputs.labels import censoring_sides, coded_classes


def coded(y, classes=()):
    frame, classes = coded_classes(as_frame(y, "y"), classes)
    return frame.table.iloc[:, 0].tolist(), classes


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (["yes", "no"], ("no", "yes")),
        ([True, False], (False, True)),
        ([1.0, -1.0], (-1, 1)),
        (["10", "9"], ("9", "10")),
        (pd.Categorical(["dead", "live"], ["unused", "live", "dead"]), ("live", "dead")),
        (pd.Categorical([1, 0], [1, 0]), (0, 1)),
        (pd.array([True, False], "boolean"), (False, True)),
        (pl.Series(["high", "low"], dtype=pl.Enum(["low", "high"])), ("low", "high")),
    ],
)
def test_the_later_label_is_the_success(y, classes):
    assert coded(y) == ([1, 0], classes)
    assert f"success={classes[1]!r}" in repr(gp.build([0, 1], y, likelihood="bernoulli"))


@pytest.mark.parametrize("new", [[1, 1], [1.0, 1.0], [True, True], ["1", "1"]])
@pytest.mark.parametrize("classes", [(0, 1), (False, True), ("0", "1")])
def test_zeros_and_ones_are_the_same_classes_in_any_form(new, classes):
    assert coded(new, classes)[0] == [1, 1]


def test_outputs_share_their_classes():
    frame, classes = coded_classes(as_frame(pd.DataFrame({"a": [1, 2, np.nan], "b": [5, 1, 2]}), "y"))
    np.testing.assert_array_equal(frame.table, [[0, 2], [1, 0], [np.nan, 1]])
    assert classes == (1, 2, 5)


def test_missing_and_unknown_labels():
    np.testing.assert_array_equal(coded(pd.Series(["b", None, "a"]))[0], [1, np.nan, 0])
    with pytest.raises(gp.InputError, match=r"Unknown class 'Yes'. Did you mean 'yes'"):
        coded(["no", "Yes"], ("no", "yes"))


@given(st.lists(st.text("ab1 ", min_size=1), min_size=1) | st.lists(st.integers(-9, 9), min_size=1))
def test_codes_lead_back_to_the_labels(y):
    codes, classes = coded(y)
    assert [classes[int(code)] for code in codes] == y


def test_an_alphabetical_order_that_is_plainly_wrong_is_flagged():
    y = ["low", "medium", "high", "low"]
    with pytest.warns(gp.FitWarning, match="high < low < medium"):
        gp.build(range(4), y, likelihood="ordinal")
    assert "'low' < 'medium' < 'high'" in repr(gp.build(range(4), pd.Categorical(y, y[:3]), likelihood="ordinal"))


@pytest.mark.parametrize(
    ("marks", "sides"),
    [
        ([True, False], [-1, 0]),
        (pd.array([True, None], "boolean"), [-1, np.nan]),
        ([-1, 0, 1, np.nan], [-1, 0, 1, np.nan]),
        (["Left", "none", " right", None, "", "<", ">"], [-1, 0, 1, 0, 0, -1, 1]),
        (True, -1),
    ],
)
def test_marks_of_censoring(marks, sides):
    np.testing.assert_array_equal(np.squeeze(censoring_sides(marks)), sides)


@pytest.mark.parametrize(
    ("censored", "message"),
    [
        ([0, 0, 2, 0], "censored is 2 in row 2"),
        (["none", "below", "", ""], "censored is 'below' in row 1"),
        (True, "Every row is censored"),
        ([True, False], "4 rows but censored has 2"),
    ],
)
def test_wrong_marks_are_refused(censored, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(range(4), [1, 2, 3, 5], censored=censored)


def test_ones_that_mark_a_detection_limit_are_flagged():
    y = np.array([1, 1, 1, 2, 3, 5])
    with pytest.warns(gp.FitWarning, match='3 values lie above their limits.*mark them "left"'):
        gp.build(range(6), y, censored=(y == 1).astype(int))
