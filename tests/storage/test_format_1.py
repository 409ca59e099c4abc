"""Files that release 0.1.0 saved give what they gave then. tests/fixtures/format_1/write.py wrote them."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from fixtures.format_1 import write

import gp_ppl as gp

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs were short
LOO_NATS = 0.05  # LOO has since come to allow for the chains' efficiency
# For these the release integrated over the GP roughly, with as little as one point a draw. The GP itself must match.
LATENT = ["svgp", "poisson", "negative_binomial", "bernoulli", "bernoulli_one_class", "heteroscedastic"]
SVGP_LOO = 3.5558  # by the trapezoid rule on 200,001 points; the release gave 2.80


def opened(name, folder):
    path = folder / "old.nc"
    path.write_bytes(gzip.decompress((write.HERE / f"{name}.nc.gz").read_bytes()))
    return gp.load(path, write.FUNCTIONS)


def assert_as_released(name, saved):
    released, found = json.loads((write.HERE / f"{name}.json").read_text()), write.results(name, saved)
    for key, plain in released.items():
        expected, table = pd.DataFrame(**plain), found[key]
        assert list(table.index) == list(expected.index), key
        if name in LATENT and key == "observation":
            np.testing.assert_array_less(np.abs(table["mean"] - expected["mean"]), 0.25 * expected["sd"])
            continue
        if name in LATENT and key == "log_density":
            np.testing.assert_allclose(table, expected, rtol=0.1, atol=0.05)
            continue
        if key == "stacked":  # its weights follow LOO, and so have moved a little
            np.testing.assert_array_less(np.abs(table[list(expected)] - expected).max(axis=1), 0.02 * expected["sd"])
            continue
        if (name, key) == ("svgp", "scores"):
            expected["loo"] = SVGP_LOO
        for column, values in expected.items():
            if column in ("loo", "elpd_loo", "p_loo", "se", "dse", "elpd_diff", "weight"):
                np.testing.assert_allclose(table[column], values, atol=LOO_NATS, err_msg=f"{key}: {column}")
            elif values.dtype.kind == "f" and "pareto" not in column:
                np.testing.assert_allclose(table[column], values, rtol=1e-6, atol=1e-9, err_msg=f"{key}: {column}")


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


@pytest.mark.parametrize(("name", "given"), [("fitc_given_points", write.TABLE), ("dates_given_points", write.DATES)])
def test_given_inducing_points_are_where_they_were(name, given, tmp_path):
    saved = opened(name, tmp_path)
    for fit in (saved, saved.model.optimize(seed=1)):
        pd.testing.assert_frame_equal(
            fit.approximation.inducing, given.iloc[::3].reset_index(drop=True), check_dtype=False
        )
