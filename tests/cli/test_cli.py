import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import wiggly

import gp_ppl as gp
from gp_ppl.cli import main
from gp_ppl.inference.base import Inference


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = wiggly(40)
    frame = pd.DataFrame({"=Day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(10 * X[:, 0]), "D"), "Höhe": y})
    frame.to_csv("data.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    return frame


def run(line):
    return main(line.split())


def test_fit_then_predict_gives_what_the_library_does(table, capsys):
    assert (
        run(
            "fit data.csv --x 1 --y höhe --kernel se --noise HalfNormal(sigma=1) --seed 1 "
            "--save fit.nc --table fit.json --strict"
        )
        == 0
    )
    assert "All checks passed" in capsys.readouterr().out
    assert run("predict fit.nc data.csv --noise --prob 0.5") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    fit = gp.fit(table["=Day"], table["Höhe"], "se", noise=gp.Prior("HalfNormal", sigma=1), seed=1)
    assert list(found) == ["'=Day", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(found.iloc[:, 1:], fit.predict(table["=Day"], True, 0.5), atol=0.02)
    with open("fit.json") as file:  # noqa: PTH123
        assert [row["hyperparameter"] for row in json.load(file)] == list(fit.summary().index)


def test_compare_writes_a_report_and_a_table(table, tmp_path, capsys):
    assert (
        run("compare data.csv --x =Day --y 2 --kernel linear --kernel se --seed 1 --report out.html --table out.csv")
        == 0
    )
    assert "“se” ranks first" in capsys.readouterr().out
    assert list(pd.read_csv("out.csv")["kernel"]) == ["se", "linear"]
    assert "“se” ranks first" in (tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_search_describes_what_it_found(table, capsys):
    assert run("search data.csv --x 1 --y 2 --max-terms 1 --time-budget 20 --seed 1 --quiet") == 0
    assert " days" in capsys.readouterr().out


def test_strict_turns_a_failed_check_into_an_exit_code(table, capsys):
    assert run("fit data.csv --x 1 --y 2 --draws 20 --seed 1 --strict") == 3
    assert "gp-ppl: warning: The effective sample size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.csv --x 1 --y 2", "nothing.csv"),
        ("fit data.csv --x 1 --y Hohe", "Did you mean 'Höhe'"),
        ("fit data.csv --x 2 --y 2", "both --x and --y"),
        ("compare data.csv --x 1 --y 2 --kernel matren32", "Did you mean 'matern32'"),
        ("compare data.csv --x 1 --y 2 --report missing/out.html", "does not exist"),
        ("fit data.csv --x 1 --y 2 --save data.csv", "would overwrite"),
        ("predict data.csv data.csv", "not a whole gp_ppl file"),
    ],
)
def test_errors_are_one_line_and_come_before_sampling(table, capsys, monkeypatch, line, message):
    monkeypatch.delattr(Inference, "sample")
    assert run(line) == 2
    printed = capsys.readouterr().err
    assert message in printed and printed.count("\n") == 1


def test_help_imports_nothing_heavy():
    code = "import sys; from gp_ppl.cli.arguments import parser; parser().format_help(); print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"
