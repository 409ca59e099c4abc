import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import wiggly
from scipy.cluster.vq import kmeans2

import gp_ppl as gp
from gp_ppl.inputs.dataset import make_dataset


def held_out(folds, X):
    return np.array([test for _, test in folds.splits(make_dataset(X, np.arange(len(X))))])


def test_blocks_are_those_of_scipys_k_means():
    X = wiggly(200, 2)[0]
    expected = kmeans2(X / X.std(axis=0), 6, 30, minit="++", rng=np.random.default_rng(0))[1]
    np.testing.assert_array_equal(held_out(gp.KFold(6, blocked=True), X).argmax(axis=0), expected)


def test_more_blocks_than_places_need_no_warning_filter(monkeypatch):
    X = np.repeat([[0, 0], [0, 1], [1, 0]], 4, axis=0)
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        data = make_dataset(X, np.arange(12))
        patch.setattr(warnings, "simplefilter", None)
        splits = gp.KFold(5, blocked=True).splits(data)
    assert sorted(np.flatnonzero(test).tolist() for _, test in splits) == np.arange(12).reshape(3, 4).tolist()


@pytest.mark.parametrize("make", [gp.KFold, lambda count: gp.LeaveFutureOut(1, count)])
def test_the_number_of_folds_has_a_limit(make):
    with pytest.raises(gp.InputError, match="limit here is 10,000"):
        make(10**10)


def test_folds_without_rows_are_left_out():
    assert held_out(gp.KFold(10_000), np.arange(8.0)).sum(axis=0).tolist() == [1] * 8
    assert held_out(gp.LeaveFutureOut(1, 5), [0, 1, 2, 3, 7, 10.0]).argmax(axis=1).tolist() == [4, 5]


def test_columns_of_levels_are_groups_and_no_place_or_time():
    X = pd.DataFrame({"site": list("abc") * 4, "day": np.arange(12.0)})
    np.testing.assert_array_equal(held_out(gp.KFold(3, groups="site"), X).argmax(axis=0), [0, 1, 2] * 4)
    np.testing.assert_array_equal(held_out(gp.KFold(3, blocked=True), X).argmax(axis=0), np.arange(12) // 4)
    np.testing.assert_array_equal(held_out(gp.LeaveFutureOut(2, 1), X), [np.arange(12) >= 10])
    with pytest.raises(gp.InputError, match="'site' holds levels"):
        held_out(gp.LeaveFutureOut(2, column="site"), X)


def test_many_folds_of_many_rows_are_refused():
    with pytest.raises(gp.InputError, match="limit is 2,500 folds"):
        held_out(gp.KFold(10_000), np.arange(100_000.0))
