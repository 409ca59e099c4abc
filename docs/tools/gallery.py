"""Run the worked models, draw their pictures and the manual's, and put their CPU times into models/README.md.

python docs/tools/gallery.py [NAME ...]
"""

import re
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gp_ppl as gp

ROOT = Path(__file__).parents[2]
INDEX, IMAGES = ROOT / "models" / "README.md", ROOT / "docs" / "images"


def diets(fit, ax, script):
    table, days = script["simulated"](320), np.linspace(0, 21, 40)
    for colour, (diet, rows) in zip(("C0", "C1"), table.groupby("diet"), strict=True):
        band = fit.predict({"day": days, "diet": [diet] * len(days)}, population="animal")
        ax.plot(rows["day"], rows["weight"], ".", color=colour, alpha=0.3)
        ax.fill_between(days, band["lower"], band["upper"], color=colour, alpha=0.5, lw=0)
        ax.annotate(diet, (21.3, band["median"].iloc[-1]), color=colour)
    ax.set(xlabel="day", ylabel="weight", xlim=(-0.5, 24))


def effects(fit, ax, _):
    baselines = np.linspace(-1.5, 2, 30)
    band = fit.contrast("trt", ("placebo", "progabide"), by="lbase", at={"lbase": baselines}, ratio=True)
    ax.fill_between(baselines, band["lower"], band["upper"], alpha=0.4, lw=0)
    ax.axhline(1, color="k", lw=0.5)
    ax.set(xlabel="log baseline, centred", ylabel="rate ratio")


def sites(trace, ax, script):
    data, x = script["simulated"](), np.linspace(0, 9, 100)
    for place, (name, curve) in enumerate(script["build"](data)[1].items()):
        band = curve.predict(trace, x)
        ax.fill_between(x, band["lower"] + 3 * place, band["upper"] + 3 * place, alpha=0.4, lw=0)
        ax.plot(data[name][0], data[name][1] + 3 * place, "k.", ms=2)
    ax.set(xlabel="x", ylabel="site", yticks=[])


PICTURES = {
    "centiles": lambda fit, ax, _: gp.plots.centiles(fit, "Age", ax),
    "disease_map": lambda fit, ax, script: gp.plots.areas(fit, script["counties"](), ax),
    "simulator": lambda fit, ax, script: fit.importance(script["RANGES"])[["first_order", "total"]].plot.bar(
        ax=ax, rot=0, ylabel="share of the variance"
    ),
    "survey_total": lambda fit, ax, _: gp.plots.component(fit, "s(depth)", ax),
    "survival": lambda fit, ax, _: gp.plots.kaplan_meier(fit, "celltype", ax),
    "trial": effects,
    "wages": lambda fit, ax, _: gp.plots.component(fit, "s(age)", ax),
    "co2": lambda fit, ax, _: fit.plot(ax, between=("1992-01-01", "2008-01-01")),
    "daily_counts": lambda fit, ax, _: fit.plot(ax, between=("2018-11-01", "2019-01-31")),
    "growth_curves": diets,
    "hierarchical": sites,
    "many_inputs": lambda fit, ax, _: gp.plots.partial_effect(fit, "flipper_length", ax),
    "soil_metals": lambda fit, ax, _: gp.plots.surface(fit, ax, output="Cd"),
    "sunspots": lambda fit, ax, _: fit.plot(ax, between=(1900, 2035)),
}
WITH_LEGEND = {"simulator", "survival"}  # Their colours mean nothing without one.


def run(name):
    script, began = runpy.run_path(str(ROOT / "models" / f"{name}.py")), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        result = script["main"](Path(folder) / "report.html")
    seconds = time.process_time() - began
    row = rf"(\]\({name}\.py\).*\| )[^|]*( \|)$"
    text = re.sub(row, rf"\g<1>{seconds:.0f}\2", INDEX.read_text(encoding="utf-8"), flags=re.MULTILINE)
    INDEX.write_text(text, encoding="utf-8")
    print(f"{name}: {seconds:.0f} CPU seconds", script["check"](result) if "check" in script else "", flush=True)

    figure = Figure(figsize=(5.4, 3.3), layout="constrained")
    ax = figure.subplots()
    PICTURES.get(name, lambda result, ax, _: result.plot(ax))(result, ax, script)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend() and name not in WITH_LEGEND:
        ax.get_legend().remove()
    figure.savefig(IMAGES / "gallery" / f"{name}.png", dpi=100)


def tutorial():
    fit = gp.fit("mass ~ s(flipper_length) + s(bill_depth) + species + sex", gp.example_data("penguins"), seed=1)
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    gp.plots.components(fit, figure.subplots(1, 4, sharey=True))
    figure.savefig(IMAGES / "tutorial.png", dpi=100)


def kernels():
    texts = [f"{name}(lengthscale=1, amplitude=1)" for name in ("se", "matern52", "matern32", "matern12")] + [
        "rq(lengthscale=1, alpha=0.3, amplitude=1)",
        "periodic(lengthscale=1, period=2, amplitude=1)",
        "locally_periodic(lengthscale=1, period=1, decay=2, amplitude=1)",
        "linear(amplitude=0.5)",
    ]
    x, figure = np.linspace(0, 6, 200), Figure(figsize=(8, 3), layout="constrained")
    for text, ax in zip(texts, figure.subplots(2, 4, sharey=True).flat, strict=True):
        ax.plot(x, gp.build(x, x, text, mean=0).sample_prior(x, 3, seed=1).T, lw=1)
        ax.set_title(text.partition("(")[0], fontsize="medium")
        ax.set_axis_off()
    figure.savefig(IMAGES / "kernels.png", dpi=100)


def draw(name):
    manual = {"tutorial": tutorial, "kernels": kernels}
    return manual[name]() if name in manual else run(name)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tutorial", "kernels", *sorted(path.stem for path in ROOT.glob("models/*.py"))]:
        draw(name)
