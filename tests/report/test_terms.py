"""Default plots show the right thing, and a report gives its answers first."""

import html
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gp_ppl as gp
from gp_ppl.report import style

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short


@pytest.fixture(scope="module")
def trial():
    """The treatment adds 1. Its subjects have larger baselines, and its first subject lies far out."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(20), 4)
    base = rng.normal(size=20) + (np.arange(20) >= 10)
    offsets = np.where(np.arange(20) == 10, 3.0, rng.normal(0, 0.5, 20))
    table = pd.DataFrame({"base": base[subject], "week": np.tile(np.arange(4.0), 20), "subject": subject})
    table["arm"] = np.where(subject < 10, "control", "<b>drug")
    y = 2 * table["base"] + 0.1 * table["week"] + (subject >= 10) + offsets[subject] + rng.normal(0, 0.1, 80)
    return table.assign(y=y)


@pytest.fixture(scope="module")
def by_kernel(trial):
    kernel = "linear(columns=[base, week], amplitude=2) + categorical(columns=subject, amplitude=1)"
    return gp.fit(trial.drop(columns="y"), trial["y"], kernel, mean_by="arm", noise=0.1, progress=False)


def test_the_panels_of_two_arms_differ_by_the_treatment_effect(by_kernel):
    axes = gp.plots.levels(by_kernel, "arm", levels=["control", "<b>drug"]).axes
    control, drug = (ax.lines[0].get_ydata() for ax in axes)
    row = by_kernel.contrast("arm", ("control", "<b>drug")).iloc[0]
    np.testing.assert_allclose(drug - control, row["mean"], atol=0.1 * row["sd"])
    assert axes[0].get_ylim() == axes[1].get_ylim()


def test_a_subjects_panel_runs_along_what_varies_within_it(by_kernel):
    assert gp.plots.levels(by_kernel, "subject").axes[-1].get_xlabel() == "week"


def test_every_column_of_a_linear_term_is_drawn(by_kernel):
    axes = {ax.get_title("left"): ax for ax in gp.plots.components(by_kernel).axes}
    slopes = by_kernel.coefficients()["mean"]
    for name in ("base", "week"):
        assert np.polyfit(*axes[f"linear: {name}"].lines[1].get_data(), 1)[0] == pytest.approx(slopes[name], rel=0.03)


def test_every_level_of_a_term_is_drawn(trial):
    kernel = "se(columns=week, by=arm, lengthscale=2, amplitude=1)"
    fit = gp.fit(trial[["week", "arm"]], trial["y"], kernel, noise=1, progress=False)
    legend = gp.plots.component(fit, "se").axes[0].get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"control", "<b>drug"}


def test_coordinates_among_other_columns_get_a_map():
    X = pd.DataFrame(np.random.default_rng(0).uniform(size=(40, 3)), columns=["depth", "lon", "lat"])
    fit = gp.fit(X, X.sum(axis=1), "se(lengthscale=1, amplitude=1)", noise=0.1, progress=False)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in fit.plot().axes] == [("lon", "lat"), ("depth", "y")]


def test_one_wide_panel_keeps_its_own_scale():
    axes = style.panels(3, style.SMALL)
    for ax, reach in zip(axes, (1, 2, 100), strict=True):
        ax.set_ylim(-reach, reach)
    style.share_scale(axes)
    assert [ax.get_ylim()[1] for ax in axes] == [2, 2, 100] and [len(ax.texts) for ax in axes] == [0, 0, 1]


def test_long_names_stay_within_their_panels():
    axes = style.panels(3, (2.3, 1.9), columns=3)
    for ax in axes:
        figure = style.label(ax, "the mean annual rainfall at the nearest station " * 3, title="site_" * 30 + "7")
    figure.draw_without_rendering()
    boxes = [ax.xaxis.label.get_window_extent() for ax in axes]
    assert boxes[0].x1 < boxes[1].x0 and axes[0].get_title("left").endswith("7")


def test_a_letter_that_the_default_font_lacks_comes_from_another():
    figure = style.label(pyplot.subplots()[1], "の")  # Matplotlib ships one font that has it.
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes[0].xaxis.label.get_fontfamily()) == 2


def test_an_intercept_that_is_not_shown_is_not_drawn(trial, tmp_path):
    fit = gp.fit(trial["week"], trial["y"], gp.Matern32(1, 1), noise=0.5, progress=False)
    fit.report(tmp_path / "report.html")
    assert "coefficients" not in vars(fit._posterior.draws.variables)
    assert list(fit.coefficients().index) == ["Intercept"]
    assert "coefficients" in vars(fit._posterior.draws.variables)


@pytest.mark.slow
def test_the_report_of_a_formula_answers_first(trial, tmp_path):
    formula = "y ~ base * arm + s(week) + s(week, by=arm) + (1 | subject)"
    fit = gp.fit(formula, trial, draws=200, chains=2, seed=1, progress=False)
    titles = [ax.get_title("left") for ax in fit.plot().axes]
    assert titles == ["", "", "s(week) + s(week, by=arm)", ""]
    fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    parts = [
        "Coefficients",
        "Differences in the average",
        "Its parts",
        "The data and the fit",
        "R-hat",
        "Diagnostics of",
    ]
    places = [html.unescape(text).index(f">{part}") for part in parts]
    assert places == sorted(places) and "base:arm[" in text and "<b>" not in text
