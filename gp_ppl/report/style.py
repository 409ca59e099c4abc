"""The look that all plots share. Users' text is never read as mathematics."""

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure
from matplotlib.text import Text

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import Column
from gp_ppl.report import fonts

BLUE, ORANGE, GREY, INK, RED = "#1f63a8", "#d9822b", "#9aa3ad", "#252a31", "#b3261e"
WIDE = (8.0, 3.6)
SMALL = (4.2, 2.9)
MOST_POINTS = 4000  # of the data that a plot shows
_LETTERS_PER_INCH = 11  # of a panel, whose margins take some of the room
_WIDEST_SHARED = 8.0  # A scale so many times as wide leaves a typical panel a flat line.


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
    """Name the axes and the panel, in lines that fit it and in fonts that have the letters. Return the figure."""
    # The layout is not settled yet, so a panel's size is taken from its cell.
    spec = ax.get_subplotspec()
    rows, columns = (1, 1) if spec is None else spec.get_gridspec().get_geometry()
    width, height = ax.figure.bbox.size / ax.figure.dpi / (columns, rows) * _LETTERS_PER_INCH
    if x is not None:
        ax.set_xlabel(shortened(x, width), parse_math=False)
    if y is not None:
        ax.set_ylabel(shortened(y, height), parse_math=False)
    if title is not None:
        ax.set_title(shortened(title, width), loc="left", fontsize="medium", parse_math=False)
    for text in ax.findobj(Text):
        fonts.cover(text)
    return ax.figure


def shortened(text: str, width: float, lines: int = 2) -> str:
    """Wrap a text to a width in Latin letters. Any excess is cut from the middle, as names differ at their ends."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    letters = max(int(width * len(text) / max(len(text) + wide, 1)), 8)
    if len(text) <= letters:
        return text
    wrapped = textwrap.wrap(text, letters)
    if len(wrapped) <= lines:
        return "\n".join(wrapped)
    kept = letters * lines - 1
    cut = text if len(text) <= kept else f"{text[: kept - kept // 2]}…{text[-(kept // 2) :]}"
    return "\n".join(cut[start : start + letters] for start in range(0, len(cut), letters))


def share_scale(axes: Sequence[Any]) -> None:
    """Give panels one vertical scale. One so wide that it would flatten the others keeps its own, and says so."""
    if len(axes) < 2:
        return
    limits = np.array([ax.get_ylim() for ax in axes])
    spans = np.ptp(limits, axis=1)
    is_shared = spans <= _WIDEST_SHARED * np.quantile(spans, 0.5, method="lower")
    for ax, shares in zip(axes, is_shared, strict=True):
        if shares:
            ax.set_ylim(limits[is_shared, 0].min(), limits[is_shared, 1].max())
        else:
            ax.annotate(
                "own scale", (1, 1), xycoords="axes fraction", ha="right", va="top", fontsize="small", color=RED
            )


def positions(column: Column, values: Floats, axis: Any) -> Any:
    """Held values as the user knows them, with the ticks of `axis` to suit."""
    if column.kind != "dates":
        return values
    zone = column.centre.tz
    decoded = column.decode(values)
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
