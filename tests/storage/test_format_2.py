"""Files that commit 25f0f0e saved give what they gave then. tests/fixtures/format_2/write.py wrote them."""

import gzip
import json
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from fixtures.format_2 import write

import gp_ppl as gp

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs were short
# That release found the quantiles of new observations roughly, and paired a draw of the GP with other hyperparameters.
CORRECTED = ["censored", "poisson", "rare_counts", "zero_inflated", "gamma", "ordinal", "student_t", "own_likelihood"]


def opened(name, folder):
    path = folder / "old.nc"
    path.write_bytes(gzip.decompress((write.HERE / f"{name}.nc.gz").read_bytes()))
    return gp.load(path, write.FUNCTIONS)


def assert_as_released(name, saved):
    released, found = json.loads((write.HERE / f"{name}.json").read_text()), write.results(name, saved)
    for key, plain in released.items():
        expected, table = pd.DataFrame(**plain), found[key]
        assert list(table.index) == list(expected.index), key
        if key == "observation" and name in CORRECTED:
            expected = expected[[] if name == "ordinal" else ["mean", "sd"]]
        if name == "forecast" and key in ("function", "observation"):  # It has more draws than that release mixed.
            np.testing.assert_array_less(np.abs(table - expected)[["mean", "sd"]].max(axis=1), 0.05 * expected["sd"])
            continue
        for column, values in expected.items():
            if values.dtype.kind == "f":
                tolerance = 1e-3 if column == "weight" or key == "stacked" else 1e-6  # of ArviZ's optimiser
                if column == "loo" and version("arviz").startswith(
                    "0."
                ):  # It smooths otherwise than 1.x, which wrote them.
                    tolerance = 1e-3
                np.testing.assert_allclose(table[column], values, tolerance, tolerance, err_msg=f"{key}: {column}")


@pytest.mark.parametrize("name", write.CASES)
def test_it_opens_whole(name, tmp_path):
    saved = opened(name, tmp_path)
    assert_as_released(name, saved)
    assert repr(saved)


@pytest.mark.slow
@pytest.mark.parametrize("name", write.CASES)
def test_it_can_be_saved_again(name, tmp_path):
    opened(name, tmp_path).save(tmp_path / "new.nc")
    assert_as_released(name, gp.load(tmp_path / "new.nc", write.FUNCTIONS))
