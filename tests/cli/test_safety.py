"""The command reads new data as the model does, and loses no work."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gp_ppl as gp
from gp_ppl.cli import main

X = np.linspace(0, 6, 30)
TABLE = pd.DataFrame({"x": X, "CO₂": np.sin(X) + 0.1 * np.cos(X**3)})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    TABLE.to_csv("d.csv", index=False)


@pytest.mark.parametrize("sites", [["007", "A12", "B3"], ["007", "008", "012"], ["1.10", "x", "y"]])
def test_a_level_is_read_as_it_is_written(sites):
    data = TABLE.assign(site=np.resize(sites, 30), y=TABLE["CO₂"] + np.resize([9, 0, -4], 30))
    data.to_csv("sites.csv", index=False)
    options = ["--x", "x", "--x", "site", "--y", "y", "--kernel", "se + categorical", "--optimize", "--quiet"]
    assert main(["fit", "sites.csv", *options, "--save", "m.nc"]) == 0
    pd.DataFrame({"x": [0.0, 3.14], "site": sites[0]}).to_csv("new.csv", index=False)
    assert main(["predict", "m.nc", "new.csv", "--out", "out.csv"]) == 0
    found = pd.read_csv("out.csv", dtype={"site": str})
    np.testing.assert_allclose(found["mean"], 9, atol=0.3)
    assert found["site"].tolist() == [sites[0]] * 2


def test_outputs_and_classes_are_both_named():
    y = {"first": np.arange(30) // 10, "second": np.arange(30) % 3}
    kernel = gp.Matern32(2) * gp.Coregion(sd=1, correlation=0.0)
    gp.build(TABLE[["x"]], y, kernel, likelihood=gp.Ordinal(1.0)).optimize().save("m.nc")
    assert main(["predict", "m.nc", "d.csv", "--out", "out.csv"]) == 0
    found = pd.read_csv("out.csv")
    assert list(found)[:3] == ["class", "output", "x"]
    np.testing.assert_allclose(found.groupby(["output", "x"])["mean"].sum(), 1, atol=1e-6)


def test_a_stream_that_lacks_a_letter_loses_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["fit", "d.csv", "--x", "CO₂", "--y", "x", "--optimize", "--quiet", "--save", "m.nc"]) == 0
    assert rb"CO\u2082" in stream.buffer.getvalue()
    assert main(["predict", "m.nc", "d.csv"]) == 0
    assert "CO₂,mean".encode() in stream.buffer.getvalue()


@pytest.mark.parametrize(("source", "target"), [("~/d.csv", "~/d.csv"), ("~/d.csv", "d.csv"), ("d.csv", "link.csv")])
def test_an_input_is_not_overwritten_under_another_name(source, target, capsys):
    os.link("d.csv", "link.csv")
    assert main(["predict", "m.nc", source, "--out", target]) == 2
    assert "would overwrite" in capsys.readouterr().err


KILLED = """
import os, sys
from gp_ppl import outputs
os.fsync = lambda _: (print("writing", flush=True), sys.stdin.read())
outputs.write_atomically("slow.nc", b"content")
"""


def test_what_a_killed_writer_left_is_cleared_and_a_live_one_is_not(tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        fit = gp.fit(X, TABLE["CO₂"], gp.Matern32(1, 1), noise=0.1)
        fit.save("m.nc")
        assert len(list(tmp_path.glob(".*.part"))) == 1
        writer.kill()
    fit.save("m.nc")
    assert not list(tmp_path.glob(".*.part"))
