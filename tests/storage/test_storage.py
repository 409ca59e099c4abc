import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import pointwise, wiggly

import gp_ppl as gp
from gp_ppl.likelihoods.base import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
FIXTURES = Path(__file__).parents[1] / "fixtures"
SHORT = {"draws": 100, "chains": 2, "target_accept": 0.8, "seed": 1}
X, Y = wiggly(50)
NEW = [-1.0, 3.0, 9.0]
QUICK = ("exact", "fitc", "conditioned", "svgp")
MODELS = {
    "exact": lambda: gp.fit(X, Y, "rq + linear(center=1)", mean="linear", y_error=0.1, **SHORT),
    "hsgp": lambda: gp.fit(X, Y, "se + periodic", method="hsgp", **SHORT),
    "fixed basis": lambda: gp.fit(
        X, Y, method=gp.HSGP(m=30, c=2), noise_variance=gp.Prior("Exponential", lam=5), **SHORT
    ),
    "statespace": lambda: gp.fit(X, Y, "matern32 + polynomial(degree=2)", method="statespace", **SHORT),
    "fitc": lambda: gp.build(X, Y, method=gp.FITC(X[:9])).optimize(),
    "conditioned": lambda: gp.fit(X, Y, gp.Matern12(1, 1), noise=0, mean=0.5),
    "poisson": lambda: gp.fit(X, np.round(3 + Y), "se", likelihood="poisson", exposure=2, method="hsgp", **SHORT),
    "heteroscedastic": lambda: gp.fit(X[:20], Y[:20], "se", likelihood=gp.Heteroscedastic("linear"), **SHORT),
    "svgp": lambda: gp.fit(X, Y, "se", likelihood=gp.StudentT(4), method=gp.SVGP(10, max_steps=50), seed=1),
}


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
)
def test_a_fit_comes_back_whole(name, tmp_path):
    fit = MODELS[name]()
    fit.save(tmp_path / "fit.nc")
    loaded = gp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(NEW, noise=True), fit.predict(NEW, noise=True), rtol=1e-10)
    np.testing.assert_allclose(pointwise(loaded.loo()), pointwise(fit.loo()), rtol=1e-9)
    assert (repr(loaded), repr(loaded.approximation), loaded.seed) == (
        repr(fit),
        repr(fit.approximation),
        fit.seed,
    )
    pd.testing.assert_series_equal(loaded.model.priors, fit.model.priors)
    if not fit.is_point_estimate:
        assert loaded.log_evidence() == fit.log_evidence()
    assert set(az.from_netcdf(tmp_path / "fit.nc")["posterior"].data_vars) == set(fit.idata["posterior"].data_vars)


@pytest.mark.slow
def test_a_comparison_predicts_the_same_in_a_new_process(tmp_path):
    comparison = gp.compare(X, Y, {"a/b": "se", "=c": "matern32"}, rank_by=gp.KFold(2), **SHORT)
    comparison.save(tmp_path / "both.nc")
    loaded = gp.load(tmp_path / "both.nc")
    pd.testing.assert_frame_equal(loaded.table, comparison.table)
    assert loaded.verdict == comparison.verdict
    code = "import sys, gp_ppl as gp; print(gp.load(sys.argv[1]).predict([3.0])['mean'].item())"
    printed = subprocess.run([sys.executable, "-c", code, tmp_path / "both.nc"], capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(comparison.predict([3.0])["mean"].item(), rel=1e-10)


def test_a_computed_log_likelihood_is_saved(tmp_path):
    fit = gp.fit(X, Y, "se", **SHORT)
    expected = fit.compute_log_likelihood()["log_likelihood"]["y"]
    fit.save(tmp_path / "first.nc")
    gp.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    for idata in (gp.load(tmp_path / "second.nc").idata, az.from_netcdf(tmp_path / "first.nc")):
        xr.testing.assert_equal(idata["log_likelihood"]["y"], expected)


def test_dates_keep_their_zone(tmp_path):
    dates = pd.DataFrame({"when": pd.date_range("2024-03-01", periods=50, freq="19h", tz="Europe/Berlin")})
    fit = gp.fit(dates, Y, "matern32(lengthscale=36h, amplitude=1)", noise=0.2)
    fit.save(tmp_path / "fit.nc")
    local = ["2024-04-01 12:00"]
    pd.testing.assert_frame_equal(gp.load(tmp_path / "fit.nc").predict(local), fit.predict(local))


def test_functions_are_asked_for_by_name(tmp_path):
    def slope(X):
        return 0.1 * X[:, 0]

    fit = gp.fit(X, Y, gp.Features(np.sin, 1, name="wave") + gp.Matern32(1, 1), mean=slope, noise=0.2)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(gp.InputError, match="'wave': sin, 'mean': slope"):
        gp.load(tmp_path / "fit.nc")
    with pytest.raises(gp.InputError, match="other values"):
        gp.load(tmp_path / "fit.nc", {"wave": np.sin, "mean": lambda X: slope(X) + (np.arange(len(X)) == 2)})
    with pytest.raises(gp.InputError, match="other values"):
        gp.load(tmp_path / "fit.nc", {"wave": np.cos, "mean": slope})
    pd.testing.assert_frame_equal(
        gp.load(tmp_path / "fit.nc", {"wave": np.sin, "slope": slope}).predict(NEW), fit.predict(NEW)
    )


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    fit = MODELS["conditioned"]()
    (tmp_path / "fit.nc").write_bytes(b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.nc")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("fit.nc", b"old")]


def test_bad_files_are_explained(tmp_path):
    path, fit = tmp_path / "fit.nc", MODELS["conditioned"]()
    with pytest.raises(gp.InputError, match="no file"):
        gp.load(path)
    fit.save(path)
    whole = path.read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"x,y\n1,2\n", whole.replace(Y[:2].tobytes(), bytes(16))):
        path.write_bytes(content)
        with pytest.raises(gp.InputError, match="truncated, damaged"):
            gp.load(path)
    xr.Dataset({"a": ("i", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(gp.InputError, match="did not write it"):
        gp.load(tmp_path / "other.nc")
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["gp_ppl_format"] = 99
    with pytest.raises(gp.InputError, match=r"format 99.*Upgrade"):
        gp.load(path)


def test_format_1_still_opens():
    """The file holds one fit for each solver and a latent one, on simulated data. Never write it again."""
    comparison, expected = (
        gp.load(FIXTURES / "format_1.nc"),
        pd.read_csv(FIXTURES / "format_1_predictions.csv"),
    )
    assert set(comparison.fits) == set(expected["model"])
    for name, rows in expected.groupby("model"):
        found = comparison.fits[name].predict(rows[["date"]], draws=100)
        np.testing.assert_allclose(found, rows[list(found)], rtol=1e-6)
        assert comparison.table.loc[name, "elpd_loo"] == pytest.approx(rows["elpd_loo"].iloc[0], abs=0.05)


def test_a_changed_record_is_refused(tmp_path):
    x = np.linspace(0, 6, 12)
    gp.fit(x, np.sin(x), gp.Matern32(1, 1), noise=0.125).save(path := tmp_path / "fit.nc")
    assert b'"noise": ["0.125"]' in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b'"noise": ["0.125"]', b'"noise": ["0.925"]'))
    with pytest.raises(gp.InputError, match="damaged"):
        gp.load(path)


def test_a_nul_in_any_name(tmp_path):
    x = np.linspace(0, 6, 12)
    X = pd.DataFrame({"a\0b": x, "c": x**2, "site": np.resize(["p\0q", "r"], 12)})
    fit = gp.build(X, pd.Series(np.sin(x), name="y\0"), "se", noise_by="site").optimize(objective="map")
    fit.save(tmp_path / "fit.nc")
    fit.report(tmp_path / "fit.html")
    assert gp.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    for call in (fit.save, fit.report, gp.load, gp.read_table, lambda name: gp.Matern32(name=name)):
        with pytest.raises(gp.InputError, match="NUL"):
            call("a\0b")


@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the run is short
def test_a_likelihood_may_call_its_second_kernel_anything(tmp_path, monkeypatch):
    monkeypatch.setitem(FAMILIES, "wobbly", None)  # so that it is forgotten afterwards

    class Wobbly(gp.Heteroscedastic):
        keyword = "wobbly"

        def __init__(self, spread="se"):
            super().__init__(spread)

        def settings(self):
            return {"spread": self.further_kernels[0]}

    x = np.linspace(0, 6, 12)
    fit = gp.fit(x, np.sin(x), likelihood=Wobbly("matern32 + linear"), draws=20, tune=20, chains=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").predict([1], scale="noise").equals(fit.predict([1], scale="noise"))


def test_a_point_estimate_with_nothing_free_keeps_a_posterior_group(tmp_path):
    fit = gp.build([0, 1, 2], [1, 0, 4], gp.Matern32(1, 1), likelihood="poisson", mean=0).optimize(progress=False)
    fit.save(tmp_path / "fit.nc")
    assert gp.load(tmp_path / "fit.nc").idata["posterior"]["lengthscale"].item() == 1
