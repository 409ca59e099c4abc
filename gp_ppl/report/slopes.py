"""The plot of a function's slope."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gp_ppl.arrays import evenly_spaced, take_columns
from gp_ppl.errors import probability
from gp_ppl.posterior import effects
from gp_ppl.posterior.derivatives import slope_table
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import style
from gp_ppl.report.style import BLUE, GREY, INK, ORANGE

_DRAWS = 60
_MOST_POINTS = 1000


def slope(fit: Posterior, column: str | int = 0, ax: Axes | None = None, *, prob: float = 0.95) -> Figure:
    """Plot the slope along one input, with any others at their medians, and mark where it is credibly not zero.

    Parameters
    ----------
    fit : Fit
        With a kernel that is smooth enough.
    column : str or int
        The input.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the band, which holds at each point by itself.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    data = fit.data
    position = fit.data.inputs.position(column)
    prob = probability("prob", prob)
    grid = effects.grid(fit.draws, position, data.x[position].min(), data.x[position].max())
    shown = data.inputs.columns[position]
    grid = take_columns(grid, evenly_spaced(grid.shape[1], _MOST_POINTS))
    table = slope_table(fit, fit.request_at(grid, False, "response"), position, "response", prob, _DRAWS, median=True)
    ax = style.axes(ax)
    x = style.positions(shown, grid[position], ax.xaxis)
    ax.fill_between(x, table["lower"], table["upper"], color=GREY, alpha=0.35, lw=0, label=f"{prob:.0%} band")
    ax.axhline(0, color=INK, lw=0.7)
    ax.plot(x, table["median"], color=INK, lw=0.8)
    for name, colour, clear in (("rising", ORANGE, table["lower"] > 0), ("falling", BLUE, table["upper"] < 0)):
        ax.plot(x, np.where(clear, table["median"], np.nan), color=colour, lw=2.6, label=f"credibly {name}")
    ax.margins(x=0.01)
    ax.legend(frameon=False, ncols=3, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return style.label(ax, shown.name, f"{data.y_name} per {'day' if shown.in_days else f'unit of {shown.name}'}")
