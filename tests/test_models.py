"""Every worked model runs at a small size, and finds what its data hold."""

import runpy
from pathlib import Path

import pandas as pd
import pytensor
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
MODELS = Path(__file__).parents[1] / "models"
SHORT = {"draws": 40, "tune": 40, "chains": 1, "target_accept": 0.8}


def median(fit, name):
    return fit.summary().loc[name, "median"]


CASES = {
    "co2": (300, lambda fit: 0.2 < median(fit, "noise") < 0.45),
    "sunspots": (120, lambda fit: 9 < median(fit, "cycle_period") < 13),
    "daily_counts": (400, lambda fit: 80 < median(fit, "noise") < 110),
    "heteroscedastic": (50, lambda fit: fit.predict([0, 6], scale="noise")["mean"].diff()[1] > 0.2),
    "poisson_rate": (30, lambda fit: 2 < fit.predict([1.57], scale="response")["mean"][0] < 3.6),
    "classification": (
        50,
        lambda fit: fit.predict([[2, 2], [0, 0]], scale="response")["mean"].diff()[1] > 0.5,
    ),
    "spatial": (60, lambda fit: 400 < median(fit, "lengthscale") < 3000),
    "many_inputs": (
        150,
        lambda fit: median(fit, "lengthscale[idle_1]") > 3 * median(fit, "lengthscale[heat]"),
    ),
    "million_rows": (3000, lambda fit: 0.48 < median(fit, "noise") < 0.52),
}


def test_no_model_is_left_out():
    assert {path.stem for path in MODELS.glob("*.py")} == {*CASES, "hierarchical"}


@pytest.mark.parametrize("name", CASES)
def test_model(name, tmp_path):
    rows, holds = CASES[name]
    script, options = runpy.run_path(str(MODELS / f"{name}.py")), {}
    if name == "daily_counts":
        dates, counts = script["simulated"](rows)
        options["path"] = tmp_path / "births.csv"
        table = pd.DataFrame({"year": dates.dt.year, "month": dates.dt.month, "day": dates.dt.day, "births": counts})
        table.to_csv(options["path"], index=False)
    assert holds(script["main"](tmp_path / "report.html", rows, **options, **SHORT))
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_hierarchical(tmp_path):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        main = runpy.run_path(str(MODELS / "hierarchical.py"))["main"]
        trace = main(tmp_path / "report.html", 25, 2, nuts_sampler="pymc", progressbar=False, **SHORT)
    assert 0.1 < float(trace["posterior"]["noise"].median()) < 0.35
    assert "site_1" in (tmp_path / "report.html").read_text(encoding="utf-8")
