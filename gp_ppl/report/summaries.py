"""Plots of hyperparameters, calibration and rankings. Each takes `ax` and returns the figure."""

import textwrap
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage, stats

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import style
from gp_ppl.report.style import BLUE, GREY, ORANGE, RED

_BINS = 120
_GAPS = {
    "loo": ("elpd_loo", "dse", "elpd (LOO) behind the first, ± 1 and 2 se"),
    "folds": ("elpd_cv", "cv_dse", "held-out elpd behind the first, ± 1 and 2 se"),
    "evidence": ("log_evidence", "evidence_se", "log evidence behind the first, ± 1 and 2 se"),
    "likelihood": ("log_likelihood", None, "maximised log likelihood behind the first"),
}


class _Plotted(Protocol):
    def plot(self, ax: Axes | None) -> Figure: ...


def _chains(fit: Posterior, name: str | None) -> tuple[str, Floats]:
    scalars = fit.draws.variables.scalars()
    if fit.draws.run.kind != "nuts" or not scalars:
        raise InputError("This fit has no draws of hyperparameters to plot. Use Model.sample with some of them free.")
    name = name or next(iter(scalars))
    if name not in scalars:
        raise unknown_name("hyperparameter", name, scalars)
    return name, scalars[name]


def _smoothed(logs: Floats, edges: Floats) -> Floats:
    width = max(0.9 * stats.iqr(logs) / 1.34 * len(logs) ** -0.2 / (edges[1] - edges[0]), 0.5)
    density = ndimage.gaussian_filter1d(np.histogram(logs, edges)[0].astype(float), width)
    return density / max(density.max(), 1e-300)


def prior_posterior(fit: Posterior, name: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the prior and the posterior of one hyperparameter, scaled to the same height.

    A positive scale gets a log axis.

    Parameters
    ----------
    fit : Fit
        What to plot.
    name : str, optional
        A row of `Fit.summary`. By default the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    name, values = _chains(fit, name)
    posterior = values.ravel()
    prior = fit.draws.variables.prior_draws.get(name)
    logged = posterior.min() > 0 and prior is not None and prior.min() >= 0 and "location" not in name
    undo = np.exp if logged else np.asarray
    known, prior = prior is not None, posterior if prior is None else prior  # the user's own variables have none here
    if logged:
        posterior = np.log(posterior)
        prior = np.log(prior.clip(1e-300, 1e300))
    low, high = np.quantile(posterior, [0.001, 0.999])
    # Show as much of the prior as leaves the posterior visible.
    margin = max(high - low, 1e-9)
    prior_low, prior_high = np.quantile(prior, [0.01, 0.99])
    edges = np.linspace(
        np.clip(prior_low, low - 2 * margin, low - 0.1 * margin),
        np.clip(prior_high, high + 0.1 * margin, high + 2 * margin),
        _BINS + 1,
    )
    centres = (edges[1:] + edges[:-1]) / 2
    ax = style.axes(ax, style.SMALL)
    whole = np.linspace(
        min(np.quantile(prior, 1e-4), edges[0]) - 1e-9,
        max(np.quantile(prior, 0.9999), edges[-1]),
        4 * _BINS + 1,
    )
    heights = np.interp(centres, (whole[1:] + whole[:-1]) / 2, _smoothed(prior, whole))
    if known:
        ax.plot(undo(centres), heights, color=ORANGE, lw=1.3, ls="--", label="prior")
    ax.fill_between(undo(centres), _smoothed(posterior, edges), color=BLUE, alpha=0.6, lw=0, label="posterior")
    if logged:
        style.plain_log_axis(ax, *np.exp(edges[[0, -1]]))
    else:
        ax.set_xlim(*edges[[0, -1]])
        ax.locator_params(axis="x", nbins=4)
    ax.set(yticks=[], ylim=(0, 1.3))
    ax.spines["left"].set_visible(False)
    ax.legend(frameon=False, fontsize="x-small", ncols=2, loc="upper center", borderaxespad=0, columnspacing=1)
    return style.label(ax, title=name)


def trace(fit: Posterior, name: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the chains of one hyperparameter, with divergences marked.

    Parameters
    ----------
    fit : Fit
        What to plot.
    name : str, optional
        A row of `Fit.summary`. By default the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    name, values = _chains(fit, name)
    ax = style.axes(ax, style.SMALL)
    shown = evenly_spaced(values.shape[1], 250)
    ax.plot(shown, values[:, shown].T, lw=0.5, alpha=0.7)
    diverging = fit.draws.statistics["diverging"]
    ax.plot(np.nonzero(diverging)[1], values[diverging], "x", color=RED, ms=5)
    if values.max() > 30 * values.min() > 0:
        ax.set_yscale("log")
    ax.margins(x=0)
    return style.label(ax, "draw", name)


def calibration(fit: Posterior, ax: Axes | None = None) -> Figure:
    """Plot the distribution of LOO-PIT values less the uniform one.

    If the intervals are right, the curve stays inside the grey band 95% of the time.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    pit = np.sort(fit.checks.pit.to_numpy())
    ax = style.axes(ax, style.SMALL)
    levels = np.linspace(0, 1, 201)
    # 3 sd at each level gives about 95% for the whole curve.
    band = 3 * np.sqrt(levels * (1 - levels) / len(pit))
    ax.fill_between(levels, -band, band, color=GREY, alpha=0.3, lw=0)
    ax.plot(levels, np.searchsorted(pit, levels, side="right") / len(pit) - levels, color=BLUE, lw=1.3)
    ax.margins(x=0)
    return style.label(ax, "predicted probability (LOO-PIT)", "observed − predicted")


def ranking(comparison: _Plotted, ax: Axes | None = None) -> Figure:
    """Plot how far each model is behind the first, with its uncertainty. Those that failed their checks are red.

    Parameters
    ----------
    comparison : Comparison
        What to plot.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    return comparison.plot(ax)


def ranking_size(table: pd.DataFrame) -> tuple[float, float]:
    return 8.5, 0.8 + 0.45 * len(table)


def ranking_table(table: pd.DataFrame, rank_by: str, ax: Axes | None = None) -> Figure:
    score, error, title = _GAPS[rank_by]
    table = table.dropna(subset=score)
    ax = style.axes(ax, ranking_size(table))
    gaps = table[score].iloc[0] - table[score]
    for row, (name, gap) in enumerate(gaps.items()):
        colour = BLUE if table.loc[name, "ok"] else RED
        se = table.loc[name, error] if error else 0.0
        ax.plot([gap - 2 * se, gap + 2 * se], [row, row], color=colour, lw=1)
        ax.plot([gap - se, gap + se], [row, row], color=colour, lw=3.5, solid_capstyle="butt")
        ax.plot(gap, row, "o" if table.loc[name, "ok"] else "X", color=colour, ms=8, mec="white")
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    ax.set_yticks(
        range(len(table)),
        [textwrap.fill(str(name), 32, max_lines=3) for name in table.index],
        parse_math=False,
        fontsize="small",
    )
    ax.set_ylim(len(table) - 0.5, -0.5)
    return style.label(ax, title)
