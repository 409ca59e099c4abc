"""Which rows and columns of data on disk a model gets."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gp_ppl as gp
from gp_ppl.inputs import partitions
from gp_ppl.inputs.partitions import partitioned_dataset
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.refusals import REFUSALS, Feature

TABLE = pd.DataFrame(np.random.default_rng(0).uniform(size=(60, 4)), columns=["y", "x", "y_", "z"])
FIXED = {"kernel": gp.SquaredExponential(1, 1), "mean": 0, "noise": 0.2}


@pytest.mark.parametrize("inputs", [["x", "y"], ["y", "x"], ["y", "y_", "x"], ["y"]])
@pytest.mark.parametrize("name", [None, "y", "x", "z", 3])
def test_a_series_is_the_response_whatever_the_inputs_are_called(inputs, name):
    lazy = dd.from_pandas(TABLE, 3)
    data = partitioned_dataset(lazy[inputs], lazy["z"].rename(name))
    assert data.inputs.names == inputs and data.y_name == (name if isinstance(name, str) else "y")
    np.testing.assert_array_equal([*data.x, data.y], TABLE[[*inputs, "z"]].T)


def test_the_sums_use_that_response_too(monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 20)
    lazy, options = dd.from_pandas(TABLE, 3), FIXED | {"method": gp.HSGP(m=5, c=2)}
    found = gp.build(lazy[["y", "x"]], lazy["z"].rename("y"), **options).log_marginal_likelihood()
    assert found == pytest.approx(gp.build(TABLE[["y", "x"]], TABLE["z"], **options).log_marginal_likelihood())


@pytest.mark.parametrize("name", ["y", "z"])
def test_a_column_of_x_that_is_the_response_is_no_input(name):
    lazy = dd.from_pandas(TABLE, 3)
    data = partitioned_dataset(lazy, lazy[name])
    assert data.inputs.names == list(TABLE.columns.drop(name))
    np.testing.assert_array_equal(data.y, TABLE[name])


def test_a_categorical_column_is_not_taken_for_a_measurement():
    with pytest.raises(gp.InputError, match="'x' is categorical"):
        gp.build(dd.from_pandas(TABLE.assign(x=pd.Categorical([1, 2, 3] * 20)), 3), "y")


def in_parts(sizes):
    """Rows that know their partition, and their place in it."""
    parts = [pd.DataFrame({"part": float(i), "y": np.arange(float(size))}) for i, size in enumerate(sizes)]
    return dd.from_map(pd.DataFrame, parts, meta=parts[0].iloc[:0])


@pytest.mark.parametrize("sizes", [[5000] + [100] * 50, [5000] + [8] * 125, [0, 300, 0, 9000, 700]])
def test_each_partition_gives_its_share_of_the_sample(sizes, monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 200)
    data = partitioned_dataset(in_parts(sizes), "y")
    taken = np.bincount(data.x[0, :200].astype(int), minlength=len(sizes))
    assert data.total_rows == sum(sizes) and 200 <= len(data) <= 202
    np.testing.assert_allclose(taken.cumsum(), 200 * np.cumsum(sizes) / sum(sizes), atol=1)


def test_partitions_of_one_size_give_different_places(monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 100)
    assert len(np.unique(partitioned_dataset(in_parts([48] * 50), "y").y)) > 35  # of 48, two from each


def test_uneven_data_that_fit_in_memory_are_held_whole(monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 1000)
    data = partitioned_dataset(in_parts([800] + [5] * 20), "y")
    assert data.total_rows is None
    np.testing.assert_array_equal(data.y, [*range(800), *list(range(5)) * 20])


class FirstRows(Exact):
    """A user's method, which knows nothing of data on disk."""

    def obstacle(self, regression):
        return None


def fixed_fit(lazy):
    return gp.fit(lazy[["x", "z"]], "z", gp.SquaredExponential(1), method=gp.HSGP(m=5, c=2), draws=20, chains=1, seed=1)


REFUSED_ON_DISK = {
    Feature.NOT_NORMAL: lambda lazy: gp.build(lazy, "z", likelihood="student_t"),
    Feature.NOISE_BY: lambda lazy: gp.build("z ~ x", lazy, noise_by="y"),
    Feature.MEAN_PARAMETERS: lambda lazy: gp.build(lazy, "z", mean=gp.Mean(lambda X, a: a, a=gp.Prior("Normal"))),
    Feature.TRANSFORM: lambda lazy: gp.build(lazy, "z", transform="log"),
    Feature.SVGP: lambda lazy: gp.build(lazy, "z", method="svgp"),
    Feature.IN_MEMORY_METHOD: lambda lazy: gp.build(lazy, "z", method=FirstRows()),
    Feature.ROW_DATA: lambda lazy: gp.build("z ~ x", lazy, weights="y"),
    Feature.LEVELS_WITHOUT_FORMULA: lambda lazy: gp.build(lazy, "z", mean_by="y"),
    Feature.COMPUTED_RESPONSE: lambda lazy: gp.build("I(z / y) ~ x", lazy),
    Feature.FOLDS: lambda lazy: gp.build("z ~ x", lazy).cross_validate(gp.KFold(2)),
    Feature.SENSITIVITY: lambda lazy: fixed_fit(lazy).sensitivity(),
    Feature.PLAIN_PYMC: lambda lazy: gp.build("z ~ x", lazy).to_pymc(),
}


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
@pytest.mark.parametrize("refusal", [r for r in REFUSALS if r.first is Feature.ON_DISK], ids=lambda r: r.second.name)
def test_what_data_on_disk_rule_out_is_refused_with_its_remedy(refusal, monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 20)
    with pytest.raises(gp.InputError) as error:
        REFUSED_ON_DISK[refusal.second](dd.from_pandas(TABLE, 3))
    assert str(error.value).endswith(refusal.remedy) and "{" not in str(error.value)


@pytest.mark.parametrize("method", ["exact", "grouped", "kronecker", "statespace", "toeplitz", "vecchia"])
def test_no_method_fits_the_sample_in_the_place_of_all_rows(method, monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 20)
    with pytest.raises(gp.InputError, match=f"The {method} method needs every row in memory"):
        gp.build(dd.from_pandas(TABLE[["x", "z"]], 3), "z", method=method)
