"""Data on disk, and a cluster of worker processes on this machine."""

import os
import sys
from pathlib import Path

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import wiggly

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.inputs import partitions

KERNEL = gp.SquaredExponential(gp.Prior("LogNormal", mu=0, sigma=1), gp.Prior("LogNormal", mu=0, sigma=1))
OPTIONS = {"mean": 0, "noise": gp.Prior("HalfNormal", sigma=1)}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(partitions, "HELD_ROWS", 1500)


def frame_of(inputs, n=30_000):
    X, y = wiggly(n, inputs)
    return pd.DataFrame(X, columns=["a", "b"][:inputs]).assign(y=y).sort_values("a", ignore_index=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows")
    dd.from_pandas(frame_of(1), 10).to_parquet(path)
    return path


@pytest.mark.slow
def test_a_folder_gives_the_posterior_of_the_data_in_memory(folder, tmp_path):
    frame = frame_of(1)
    on_disk = gp.fit(folder, "y", KERNEL, seed=1, **OPTIONS)
    in_memory = gp.fit(frame[["a"]], frame["y"], KERNEL, seed=1, **OPTIONS)
    assert len(on_disk._posterior.data) < 1510 and "30,000 rows" in repr(on_disk)
    assert ((on_disk.summary()["mean"] - in_memory.summary()["mean"]).abs() < 0.1 * in_memory.summary()["sd"]).all()
    assert on_disk.log_evidence().value == pytest.approx(in_memory.log_evidence().value, abs=0.1)
    np.testing.assert_allclose(on_disk.predict([1, 7], draws=2000), in_memory.predict([1, 7], draws=2000), atol=0.03)
    on_disk.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gp.load(tmp_path / "fit.nc").predict([1, 7]), on_disk.predict([1, 7]))


@pytest.mark.parametrize("method", [gp.HSGP(m=8, c=1.5), gp.VFE(wiggly(12, 2)[0])], ids=["hsgp", "vfe"])
def test_sums_over_partitions_give_the_same_value_and_gradient(method):
    frame = frame_of(2, 5000)
    holed = pd.concat([frame, frame.iloc[:3].assign(y=np.nan)], ignore_index=True)
    lazy = dd.from_pandas(holed, 9)
    with pytest.warns(gp.FitWarning, match="Dropped 3 of 5,003"):
        models = [gp.build(lazy[["a", "b"]], lazy["y"], KERNEL, method=method, **OPTIONS)]
    models.append(gp.build(frame[["a", "b"]], frame["y"], KERNEL, method=method, **OPTIONS))
    found, expected = (
        model._inference.fixed_solver.value_and_gradient(np.array([1.0, 1.3, 0.9, 0.3])) for model in models
    )
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-9)


@pytest.mark.slow
def test_vfe_optimises_over_partitions():
    lazy = dd.from_pandas(frame_of(1, 5000), 2)
    fit = gp.build(lazy, "y", gp.SquaredExponential(1.5, 1), method=gp.VFE(np.linspace(0, 6, 16))).optimize()
    assert fit.summary().loc["noise", "estimate"] == pytest.approx(0.2, abs=0.006)


class DiesOnce:
    """A mean of zero that kills the first worker process to evaluate it."""

    def __init__(self, marker):
        self.marker, self.home = marker, os.getpid()

    def __call__(self, X):
        if os.getpid() != self.home:
            try:
                Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                return 0.0
            os._exit(1)
        return 0.0


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_dies(folder, tmp_path, capsys):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    X, y = wiggly(40)
    expected = gp.compare(X, y, ["se"], mean=0, seed=1).table
    value = gp.build(folder, "y", gp.SquaredExponential(1, 1), mean=0, noise=0.2).log_marginal_likelihood()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            found = gp.compare(X, y, ["se"], mean=DiesOnce(tmp_path / "first"), seed=1, executor=client)
            model = gp.build(folder, "y", gp.SquaredExponential(1, 1), mean=DiesOnce(tmp_path / "second"), noise=0.2)
            assert model.log_marginal_likelihood() == value
        assert (
            main(
                [
                    "fit",
                    str(folder),
                    "--x",
                    "a",
                    "--y",
                    "y",
                    "--kernel",
                    "se(lengthscale=1, amplitude=1)",
                    "--seed",
                    "1",
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
    assert (tmp_path / "first").exists() and (tmp_path / "second").exists()
    pd.testing.assert_frame_equal(found.table, expected)
    assert "30,000 rows" in capsys.readouterr().out
