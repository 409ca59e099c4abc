"""Plots of forecasts, and of how earlier ones turned out."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gp_ppl.arrays import Floats, Mask, evenly_spaced
from gp_ppl.inputs.columns import Column
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import style
from gp_ppl.report.style import BLUE, GREY, INK, ORANGE

_POINTS = 240
_HISTORY = 5  # So many horizons of data are shown before a forecast,
_HISTORY_ROWS = (40, 400)  # within these numbers of rows, and never less than one horizon.
_BREAK = 4  # A line stops at a gap of over so many usual steps, such as a night between opening hours.
_CROWDED = 150  # Beyond so many steps a line is thinner, or a weekly season would fill the band.


def ahead(fit: Posterior, horizon: float) -> tuple[Floats, Floats]:
    """For one input: times up to the horizon, and the centre and 95% interval of new observations at each."""
    times = fit.data.x[0].max() + np.linspace(0, horizon, _POINTS)
    return times, fit.summary_at(times[None], True, "response", 0.95)[:, [0, 2, 3]]


def _breaks(x: Floats) -> Mask:
    gaps = np.diff(x)
    return gaps > _BREAK * (np.median(gaps) if len(gaps) else 0.0)


def _broken(ax: Axes, column: Column, x: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the places of times in order, and their values, with a missing value in each break."""
    starts = np.flatnonzero(_breaks(x)) + 1
    places = style.positions(column, np.insert(x, starts, x[starts]), ax.xaxis)
    return places, np.insert(values.astype(float), starts, np.nan, axis=0).T


def _band(ax: Axes, column: Column, x: Floats, values: Floats, colour: str, name: str | None) -> None:
    """Draw a row of centre, lower and upper for each time. A time that stands alone gets an error bar."""
    alone = np.append(True, _breaks(x)) & np.append(_breaks(x), True)
    if alone.any():
        reach = np.abs(values[alone, 1:] - values[alone, :1]).T
        places = style.positions(column, x[alone], ax.xaxis)
        ax.errorbar(places, values[alone, 0], reach, fmt="o", color=colour, label=name if alone.all() else None)
    if not alone.all():
        places, (centre, lower, upper) = _broken(ax, column, x, values)
        ax.fill_between(places, lower, upper, color=colour, alpha=0.25, lw=0)
        ax.plot(places, centre, color=colour, lw=1.3 if len(x) <= _CROWDED else 0.5, label=name)


def _first_shown(time: Floats, last: float) -> float:
    end = time.max()
    latest, earliest = np.sort(time)[-np.minimum(len(time), _HISTORY_ROWS)]
    return float(min(np.clip(end - _HISTORY * (last - end), earliest, latest), end - (last - end)))


def forecast(
    fit: Posterior,
    times: Floats,
    band: Floats,
    ax: Axes | None = None,
    *,
    prob: float = 0.95,
    back_tests: pd.DataFrame | None = None,
    centre: str = "median",
) -> Figure:
    """The recent data, and a `band` (centre, lower, upper) at `times` along the first input."""
    data = fit.data
    ax = style.axes(ax)
    column = data.inputs.columns[0]
    time = data.x[0]
    end = data.x[0].max()
    first = _first_shown(time, times.max())
    for fold, rows in [] if back_tests is None else back_tests.groupby("fold"):
        x = time[np.searchsorted(data.rows, rows.index)]
        order = np.argsort(x)
        first = min(first, x.min() - np.ptp(x) / 2)
        values = rows[[centre, "lower", "upper"]].to_numpy()[order]
        _band(ax, column, x[order], values, ORANGE, None if fold else "back-tests, 95%")
        if "naive" in rows:
            places, naive = _broken(ax, column, x[order], rows["naive"].to_numpy()[order])
            ax.plot(places, naive, "_" if len(x) == 1 else "--", color=GREY, lw=1, label=None if fold else "naive")
        ax.axvline(style.positions(column, x[order[:1]], ax.xaxis)[0], color=GREY, lw=0.6, zorder=0)
    _band(ax, column, times, band, BLUE, f"{'mean ' * (centre == 'mean')}forecast, {prob:.0%}")
    ax.axvline(style.positions(column, np.array([end]), ax.xaxis)[0], color=GREY, lw=0.6, zorder=0)
    recent = np.flatnonzero(time >= first)
    recent = recent[evenly_spaced(len(recent), style.MOST_POINTS)]
    places = style.positions(column, time[recent], ax.xaxis)
    size = 9 if len(recent) <= 300 else 3
    ax.scatter(places, data.y[recent], s=size, color=INK, alpha=0.7, lw=0, label="data", zorder=3)
    ax.margins(x=0.01)
    ax.legend(frameon=False, ncols=4, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return style.label(ax, column.name, data.y_name)


def record(fit: Posterior, back_tests: pd.DataFrame) -> str:
    """How the back-tests turned out, in words."""
    y = fit.data.y[np.searchsorted(fit.data.rows, back_tests.index)]
    error = np.abs(y - back_tests["median"]).mean()
    inside = (back_tests["lower"] <= y) & (y <= back_tests["upper"])
    count = back_tests["fold"].nunique()
    return (
        f"In {count} back-test{'s, each' if count > 1 else ','} made from the data before it, the forecast of "
        f"{fit.data.y_name} was off by {error:.3g} on average, and the 95% intervals held {inside.mean():.0%} of "
        f"{len(y):,} observations."
    )
