"""Plots of the probabilities of several classes."""

from typing import TYPE_CHECKING

import matplotlib
import numpy as np
import pandas as pd

from gp_ppl.arrays import random_rows
from gp_ppl.errors import InputError, probability
from gp_ppl.posterior import classes, effects
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.requests import Request
from gp_ppl.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 100
_POINTS = 200
_MOST_TICKS = 600


def probabilities(
    fit: Posterior, column: str | int | None = None, ax: "Axes | None" = None, *, prob: float = 0.95
) -> "Figure":
    """Plot the probability of each class along an input, with the other inputs at their medians.

    Parameters
    ----------
    fit : Fit
        With an ordinal or a categorical likelihood.
    column : str or int, optional
        The input. By default there is a panel for each, or in a given `ax` the first.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the bands.

    Returns
    -------
    Figure
        Ticks below the curves mark the rows of each class.
    """
    inputs = fit.data.inputs
    prob = probability("prob", prob)
    shown = inputs.numeric or inputs.grouping if column is None else [inputs.position(column)]
    size = style.WIDE if len(shown) == 1 else style.SMALL
    panels = style.panels(len(shown), size, columns=3) if ax is None else [style.axes(ax)]
    for position, panel in zip(shown, panels, strict=False):
        _along(fit, position, panel, prob)
    legend = panels[0].legend(panels[0].lines[::2], map(str, fit.data.classes), fontsize="small", framealpha=0.8)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return panels[0].figure


def _along(fit: Posterior, position: int, ax: "Axes", prob: float) -> None:
    likelihood = classes.by_class(fit.specification.likelihood)
    if likelihood is None:
        raise InputError('This plot is for likelihood="ordinal" or "categorical". Use Fit.plot.')
    data = fit.data
    column = fit.data.inputs.columns[position]
    values = data.x[position]
    along = np.array(column.codes) if column.levels else np.linspace(values.min(), values.max(), _POINTS)
    grid = effects.at_medians(fit.draws, len(along))
    grid[position] = along
    request = Request(*classes.for_each_class(likelihood, grid, pd.RangeIndex(len(along))), False, 0, classes.CLASSES)
    mixing = fit.draws.subsets.plot_mixing(_DRAWS, _DRAWS, len(along))
    summaries = fit.apply(lambda mixture: mixture.summary(prob), request, mixing).reshape(-1, len(along), 4)
    x = style.positions(column, along, ax.xaxis)
    rows = random_rows(len(data), _MOST_TICKS)
    count = len(summaries)
    distinct = classes.is_nominal(likelihood) and count <= 10
    colours = matplotlib.colormaps["tab10" if distinct else "viridis"](
        range(count) if distinct else np.linspace(0, 0.9, count)
    )
    for k, (summary, colour) in enumerate(zip(summaries, colours, strict=True)):
        if column.levels:
            ax.vlines(x, summary[:, 2], summary[:, 3], color=colour, alpha=0.3, lw=5)
        else:
            ax.fill_between(x, summary[:, 2], summary[:, 3], color=colour, alpha=0.18, lw=0)
        ax.plot(x, summary[:, 0], "o" if column.levels else "-", color=colour, lw=1.3)
        ticks = style.positions(column, values[rows][data.y[rows] == k], ax.xaxis)
        ax.plot(ticks, np.full(len(ticks), -0.04 - 0.12 * k / count), "|", color=colour, alpha=0.6, ms=5)
    if column.levels:
        ax.set_xticks(x, [str(level) for level in column.levels], parse_math=False)
    ax.set_yticks(np.linspace(0, 1, 6))
    style.label(ax, column.name, f"probability of {data.y_name}")
