"""The look that all plots share. Users' text is never read as mathematics."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import Column

BLUE, ORANGE, GREY, INK, RED = "#1f63a8", "#d9822b", "#9aa3ad", "#252a31", "#b3261e"
WIDE, SMALL = (8.0, 3.6), (4.2, 2.9)
MOST_POINTS = 4000  # of the data that a plot shows


def axes(ax: Any, size: tuple[float, float] = WIDE) -> Any:
    return panels(1, size)[0] if ax is None else _styled(ax)


def panels(count: int, size: tuple[float, float], columns: int = 1, detached: bool = False) -> list[Any]:
    """Axes of the given size each. A `detached` figure is unknown to pyplot, and so is never shown."""
    columns = min(columns, count)
    rows = -(-count // columns)
    options: dict[str, Any] = {"figsize": (size[0] * columns, size[1] * rows), "layout": "constrained"}
    if detached:
        figure = Figure(**options)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    return [_styled(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def given_or_new(ax: Any, count: int, size: tuple[float, float], columns: int = 1) -> list[Any]:
    """`ax` is None, or a sequence with enough axes."""
    if ax is None:
        return panels(count, size, columns)
    if np.size(ax) < count:
        raise InputError(f"This plot has {count} panels. Give as many axes, or none.")
    return [_styled(each) for each in np.ravel(ax)]


def _styled(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(ax: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> Any:
    """Returns the figure."""
    if x is not None:
        ax.set_xlabel(x, parse_math=False)
    if y is not None:
        ax.set_ylabel(y, parse_math=False)
    if title is not None:
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    return ax.figure


def positions(column: Column, values: Floats, axis: Any) -> Any:
    """Held values as the user knows them, with the ticks of `axis` to suit."""
    if column.kind != "dates":
        return values
    zone, decoded = column.centre.tz, column.decode(values)
    axis.axis_date(zone)
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    return dates.date2num((decoded if zone is None else decoded.tz_convert(None)).to_numpy())


def plain_log_axis(ax: Any, lower: float, upper: float) -> None:
    """A log scale with a few readable ticks, whatever its range."""
    ax.set_xscale("log")
    ax.set_xlim(lower, upper)
    if upper / lower < 8:
        locator: Any = ticker.MaxNLocator(4)
    else:
        locator = ticker.LogLocator(subs=(1.0, 3.0) if upper / lower < 300 else (1.0,), numticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{np.float64(value):.7g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
