"""Every worked model runs at a small size, and finds what its data hold."""

import operator
import runpy
from pathlib import Path

import pandas as pd
import pytensor
import pytest

import gp_ppl as gp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")]  # the runs are short
MODELS = Path(__file__).parents[1] / "models"
SHORT = {"draws": 40, "tune": 40, "chains": 1, "target_accept": 0.8}


def median(fit, name):
    return fit.summary().loc[name, "median"]


def checks(script, result):
    return list(script["check"](result).values())


# For each: how many rows, and what its script must then find.
CASES = {
    "co2": (240, lambda script, fit: 0.2 < median(fit, "noise") < 0.45 and checks(script, fit)[0] > 0.9),
    "sunspots": (120, lambda script, fit: 9 < checks(script, fit)[0] < checks(script, fit)[1] < 13),
    "daily_counts": (240, lambda script, fit: abs(checks(script, fit)[0] + 1200) < 80),
    "wages": (3000, lambda script, fit: checks(script, fit) == pytest.approx([0.012, 0.226], rel=0.1)),
    "trial": (236, lambda script, fit: checks(script, fit)[0] == pytest.approx(0.72, abs=0.1)),
    "centiles": (240, lambda script, fit: checks(script, fit)[0] == pytest.approx(0.8, abs=0.12)),
    "survival": (137, lambda script, fit: 0.5 < checks(script, fit)[1] < 1 < checks(script, fit)[2] < 2),
    "disease_map": (100, lambda script, fit: operator.gt(*checks(script, fit))),
    "survey_total": (200, lambda script, fit: checks(script, fit) == sorted(checks(script, fit))),
    "simulator": (150, lambda script, fit: checks(script, fit) == pytest.approx([0, 0.244], abs=0.05)),
    "poisson_rate": (30, lambda script, fit: checks(script, fit)[0] > 0.85),
    "classification": (80, lambda script, fit: checks(script, fit)[0] > 0.8),
    "spatial": (200, lambda _, fit: 400 < median(fit, "lengthscale") < 3000),
    "many_inputs": (100, lambda script, fit: checks(script, fit)[0] < 420 and checks(script, fit)[1] > 0.88),
    "million_rows": (3000, lambda script, fit: checks(script, fit)[0] < 0.1),
    "growth_curves": (96, lambda script, fit: checks(script, fit)[0] < 1.284 < checks(script, fit)[1]),
    "soil_metals": (
        36,
        lambda script, fit: operator.gt(*script["check"](fit, 36).values()),
    ),
    "own_kernel": (100, lambda script, fit: checks(script, fit)[1] > 0.9),
}


def test_no_model_is_left_out():
    assert {path.stem for path in MODELS.glob("*.py")} == {*CASES, "forecast", "hierarchical"}


@pytest.mark.parametrize("name", CASES)
def test_model(name, tmp_path):
    rows, holds = CASES[name]
    script, options = runpy.run_path(str(MODELS / f"{name}.py")), {}
    if name == "daily_counts":
        dates, counts = script["simulated"](rows)
        options["path"] = tmp_path / "births.csv"
        table = pd.DataFrame({"year": dates.dt.year, "month": dates.dt.month, "day": dates.dt.day, "births": counts})
        table.to_csv(options["path"], index=False)
    assert holds(script, script["main"](tmp_path / "report.html", rows, **options, **SHORT))
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_forecast(tmp_path):
    script = runpy.run_path(str(MODELS / "forecast.py"))
    error, inside = checks(script, script["main"](tmp_path / "report.html", 96))
    assert error < 2 and inside > 0.85
    series = script["monthly"]()[:48]
    assert isinstance(script["build"](series.index, series), gp.Model)


def test_hierarchical(tmp_path):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        main = runpy.run_path(str(MODELS / "hierarchical.py"))["main"]
        trace = main(tmp_path / "report.html", 25, 2, nuts_sampler="pymc", progressbar=False, **SHORT)
    assert 0.1 < float(trace["posterior"]["noise"].median()) < 0.35
    assert "site_1" in (tmp_path / "report.html").read_text(encoding="utf-8")
