"""The plots of the README and docs/benchmarks.md."""

import json

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.common import RESULTS, ROOT

IMAGES = ROOT / "docs" / "images"


def ranks(results):
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots(3, len(results), sharey=True)
    for column, (method, result) in zip(axes.T, results.items(), strict=True):
        for ax, (name, text) in zip(column, result["ranks"].items(), strict=True):
            counts = np.array(text.split(), dtype=int)
            ax.axhspan(*stats.binom.interval(0.99, counts.sum(), 1 / len(counts)), color="0.88")
            ax.bar(range(len(counts)), counts, width=0.9, color="#1f63a8")
            label = "noise, or f" if name == "noise" else name  # counts and classes have no noise
            ax.set(xticks=[], ylabel=label if ax in axes[:, 0] else "", title=method if ax in axes[0] else "")
    figure.supxlabel("rank of the true value among the draws (grey: 99% range of a uniform bin)", fontsize="medium")
    figure.savefig(IMAGES / "calibration.png", dpi=90)


def time_against_rows(_):
    results = json.loads(RESULTS.read_text())
    series = {name: runs for name, runs in results.get("rows", {}).items() if isinstance(runs, dict)}
    series |= {"gp_ppl, from Parquet": results["parquet"]} if "parquet" in results else {}
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, runs in series.items():
        ax.loglog(list(map(int, runs)), [run["seconds"] for run in runs.values()], "o-", label=name)
    ax.set(xlabel="rows", ylabel="seconds to fit (SE kernel, one input)")
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(IMAGES / "time.png", dpi=90)


def picture():
    import gp_ppl as gp
    from models.co2 import build

    co2, figure = gp.example_data("mauna_loa_co2"), Figure(figsize=(8, 3), layout="constrained")
    fit = build(co2["date"], co2["co2"]).sample(seed=1, progress=False)
    gp.plots.curve(fit, figure.subplots(), between=("1990-01-01", "2008-01-01"))
    figure.axes[0].set(xlabel="", ylabel="CO₂ (ppm)")
    figure.savefig(IMAGES / "co2.png", dpi=100)
    return {"ok": fit.diagnose().ok}


FIGURES = {"calibration": ranks, "rows": time_against_rows, "parquet": time_against_rows}
