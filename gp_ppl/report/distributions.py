"""Plots of the whole distribution of y: a centile chart, survival curves, and the check against Kaplan-Meier."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gp_ppl.arrays import Table, evenly_spaced, take_columns
from gp_ppl.errors import InputError, probability
from gp_ppl.posterior import effects
from gp_ppl.posterior.centiles import USUAL_LEVELS, centile_table, survival_table
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.survival import kaplan_meier_by
from gp_ppl.report import marks, style
from gp_ppl.report.style import BLUE, INK

_DRAWS = 60
_SAMPLED_DRAWS = 400
_POINTS = 100  # along a curve
_MOST_CURVES = 10  # Matplotlib has so many colours.
_LABEL_GAP = 0.045  # of the height of the axes, which is about a line of small text


def centiles(
    fit: Posterior, column: str | int = 0, ax: Axes | None = None, *, levels: Sequence[float] = USUAL_LEVELS
) -> Figure:
    """Plot centiles of new observations along one input, over the data. Any other inputs are at their medians.

    Parameters
    ----------
    fit : Fit
        Of measurements or counts.
    column : str or int
        The input.
    ax : Axes, optional
        Where to draw.
    levels : list
        Each is the share of observations that lie below its line.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    data = fit.data
    position = data.inputs.position(column)
    shown = data.inputs.columns[position]
    if shown.kind == "text" or data.inputs.outputs:
        raise InputError("A centile chart needs one output, and an input of numbers or dates. Use Fit.centiles.")
    grid = effects.grid(fit.draws, position, data.x[position].min(), data.x[position].max(), least=_POINTS)
    grid = take_columns(grid, evenly_spaced(grid.shape[1], 4 * _POINTS))
    mixing = fit.draws.subsets.plot_mixing(_DRAWS, _SAMPLED_DRAWS, grid.shape[1])
    table = centile_table(fit, fit.request_at(grid, True, "response"), levels, mixing)
    ax = style.axes(ax)
    x = style.positions(shown, grid[position], ax.xaxis)
    marks.data_points(fit, ax, position, np.arange(len(data)))
    for level, values in table.items():
        ax.plot(x, values, color=BLUE, lw=1.8 if level == 0.5 else 1.0, zorder=3)
    for level, height in _spread_out(table.iloc[-1], _LABEL_GAP * np.ptp(ax.get_ylim())).items():
        end = x[-1], height
        ax.annotate(f"{100 * level:g}%", end, (3, 0), textcoords="offset points", va="center", color=BLUE, size="small")
    return style.label(ax, shown.name, marks.target(fit))


def _spread_out(heights: pd.Series, gap: float) -> pd.Series:
    """Return the heights in order, each raised until it clears the one below by `gap`."""
    steps = gap * np.arange(len(heights))
    return (heights.sort_values() - steps).cummax() + steps


def survival(fit: Posterior, X_new: Table, ax: Axes | None = None, *, prob: float = 0.95, **per_row: Table) -> Figure:
    """Plot the survival curve of each of a few points, with its band.

    Parameters
    ----------
    fit : Fit
        Of times to an event.
    X_new : array, DataFrame or list
        Up to ten points in the form of X. Their index labels the curves.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the bands.
    **per_row : number or array
        As in `Fit.survival`.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    labels = fit.points(X_new, False)[1]
    if len(labels) > _MOST_CURVES:
        raise InputError(f"X_new has {len(labels):,} points, and the plot takes {_MOST_CURVES}. Use Fit.survival.")
    times = np.linspace(min(fit.data.y.min(), 0.0), fit.data.y.max(), _POINTS)
    table = survival_table(fit, X_new, times, probability("prob", prob), per_row)
    ax = style.axes(ax)
    for place, label in enumerate(labels):
        curve = table.iloc[place * _POINTS : (place + 1) * _POINTS]
        ax.fill_between(times, curve["lower"], curve["upper"], color=f"C{place}", alpha=0.2, lw=0)
        ax.plot(times, curve["mean"], color=f"C{place}", lw=1.4, label=str(label))
    return _finished(fit, ax)


def kaplan_meier(fit: Posterior, by: str | int | None = None, ax: Axes | None = None, *, prob: float = 0.95) -> Figure:
    """Plot the data's Kaplan-Meier curve with its band, and the curve that the model expects, which should lie in it.

    Parameters
    ----------
    fit : Fit
        Of times that are measured, or censored on the right.
    by : str or int, optional
        A column of X with a few values, each of which gets its own curves.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the bands.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    table = kaplan_meier_by(fit.draws, by, probability("prob", prob))
    is_grouped = isinstance(table.index, pd.MultiIndex)
    ax = style.axes(ax)
    for place, (value, curve) in enumerate(table.groupby(level=0, sort=False) if is_grouped else [("", table)]):
        times = curve.index.get_level_values("time")
        colour = f"C{place}" if is_grouped else INK
        name = f"{table.index.names[0]} = {value}" if is_grouped else "Kaplan-Meier"
        ax.fill_between(times, curve["lower"], curve["upper"], step="post", color=colour, alpha=0.15, lw=0)
        ax.step(times, curve["observed"], where="post", color=colour, lw=1.0, label=name)
        ax.plot(times, curve["model"], "--", color=colour if is_grouped else BLUE, label=None if place else "model")
    return _finished(fit, ax)


def _finished(fit: Posterior, ax: Axes) -> Figure:
    ax.set_ylim(0, 1.02)
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return style.label(ax, fit.data.y_name, "share still without the event")
