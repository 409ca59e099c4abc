import html
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import wiggly
from matplotlib import pyplot

import gp_ppl as gp

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # the runs are short
SHORT = {"draws": 100, "chains": 2, "target_accept": 0.8, "seed": 1}
SCRIPT, MATH = "<script>alert(1)</script>", "$a_b^$"


@pytest.fixture(scope="module")
def comparison():
    X, y = wiggly(60)
    kernels = {f"={MATH}": "se + linear", SCRIPT: gp.Matern32(name=MATH) + gp.Periodic(period=4)}
    return gp.compare(pd.DataFrame({SCRIPT: X[:, 0]}), pd.Series(y, name=MATH), kernels, **SHORT)


@pytest.fixture(scope="module")
def page(comparison, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    comparison.report(path)
    return path


def test_the_report_is_one_file_with_the_verdict_first(comparison, page):
    text = page.read_text(encoding="utf-8")
    assert "<script" not in text and not re.search(r'(src|href)="(?!data:|#)', text)
    plain = html.unescape(text)
    parts = [
        "No model passed",
        "Ranking",
        f"{comparison.table['elpd_loo'].iloc[0]:.1f}",
        "Its parts",
        "R-hat",
        "Seed 1",
        "InverseGamma",
        "pymc ",
    ]
    places = [plain.index(part, plain.index("<body>")) for part in parts]
    assert places[0] == min(places) and text.count("<img") >= 18 and len(text) < 1e6
    assert not pyplot.get_fignums()


def test_a_browser_shows_users_text_as_typed(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--no-first-run",
    ]
    sandbox = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        "--headless",
        "--disable-gpu",
        *quiet,
        *sandbox,
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
        page.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert f"observations of {MATH} against {html.escape(SCRIPT)}." in dom
    assert "<script" not in re.sub(r'alt="[^"]*"', "", dom)


def test_cards_and_csv_keep_text_inert(comparison, tmp_path):
    for card in (comparison._repr_html_(), comparison.fits[SCRIPT]._repr_html_()):
        assert "<script" not in card and html.escape(SCRIPT) in card
    comparison.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert set(table["kernel"]) == {f"'={MATH}", SCRIPT}
    np.testing.assert_allclose(table["elpd_loo"], comparison.table["elpd_loo"])


def test_each_plot_draws_on_the_given_axes(comparison):
    fit = comparison.fits[SCRIPT]
    plots = [
        gp.plots.fit,
        gp.plots.partial_effect,
        gp.plots.predicted,
        gp.plots.prior_posterior,
        gp.plots.trace,
        gp.plots.calibration,
    ]
    figure, axes = pyplot.subplots(len(plots) + 3)
    for plot, ax in zip(plots, axes, strict=False):
        assert plot(fit, ax=ax) is figure
    gp.plots.components(fit, ax=axes[-3:-1])
    gp.plots.ranking(comparison, ax=axes[-1])
    figure.canvas.draw()
    assert all(ax.has_data() for ax in axes) and pyplot.get_fignums() == [figure.number]
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == (SCRIPT, MATH)
    x, y = axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, fit.predict(x)["mean"], atol=0.02)


@pytest.mark.parametrize(("inputs", "expected"), [(2, "The fitted surface"), (3, "Along x2")])
def test_maps_and_partial_effects(inputs, expected, tmp_path):
    fit = gp.build(*wiggly(60, inputs), "se").optimize()
    fit.report(tmp_path / "fit.html", title="Yield & <b>cost</b>")
    text = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert expected in text and "point estimate" in text and "Yield &amp; &lt;b&gt;" in text
    assert len(fit.plot().axes) == (1 if inputs == 2 else inputs)  # a map holds its own colour bar


@pytest.mark.parametrize("likelihood", ["poisson", "heteroscedastic"])
def test_reports_for_other_likelihoods(likelihood, tmp_path):
    dates = pd.date_range("2024-01-01", periods=25, tz="Asia/Tokyo")
    fit = gp.fit(dates, np.random.default_rng(0).poisson(5 + np.arange(25)), "se", likelihood=likelihood, **SHORT)
    fit.report(tmp_path / "fit.html")
    assert f"{likelihood}" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    with pytest.raises(gp.InputError, match="does not exist"):
        fit.report(tmp_path / "missing" / "fit.html")
