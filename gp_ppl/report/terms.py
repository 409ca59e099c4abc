"""A panel for each additive term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import probability, unknown_name
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior import terms
from gp_ppl.posterior.answers import FEW_LEVELS
from gp_ppl.posterior.description import target_name
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.posterior.terms import Drawn, View
from gp_ppl.report import marks, style
from gp_ppl.report.style import BLUE, GREY, INK

PANEL = (3.3, 2.6)
_FUNCTIONS = 500  # They place the edge of a band to about the width of its line.
_MOST_CURVES = 60
_MOST_INTERVALS = 200
_MOST_NAMED = 20  # intervals, beyond which their names would overprint
_MOST_BANDS = 4  # Curves with more bands than this hide each other.


def views(fit: Posterior, parameter: str | None = None) -> list[View]:
    """Return what there is to draw. Classes without an order have terms for each, which `Fit.terms` gives."""
    gp = fit.observation.scale(fit.scale_of(parameter, "latent")).gp
    return terms.views_of(fit.draws, gp) if fit.has_curve else []


def joined_views(fit: Posterior, parameter: str | None = None) -> list[View]:
    """Return the `views` for a plot of them all."""
    return terms.with_shared_curves(fit.draws, views(fit, parameter), _MOST_BANDS)


def panel(fit: Posterior, view: View, prob: float, ax: Axes) -> Figure:
    """Draw one view. Of several outputs, it shows the first."""
    drawn = terms.drawn(fit.draws, view, _FUNCTIONS, _MOST_CURVES if view.along else _MOST_INTERVALS)
    values = drawn.values[:, 0, 0]
    summary = np.stack(
        [values.mean(axis=0), values.std(axis=0), *np.quantile(values, [0.5 - prob / 2, 0.5 + prob / 2], 0)], -1
    )
    if len(view.along) == 2:
        return _surface(fit, view, drawn, summary[0, :, 0], ax)
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    across = _curves(fit, drawn, summary, ax) if view.along else _intervals(fit, drawn, summary[:, 0], ax)
    return style.label(ax, across, _effect_on(fit, view), "" if view.title == across else view.title)


def _effect_on(fit: Posterior, view: View) -> str:
    likelihood = fit.specification.likelihood
    if view.gp:
        return f"effect on {likelihood.latent_names[view.gp].replace('_', ' ')}"
    return f"effect on {target_name(fit.specification, marks.y_name(fit))}"


def _level_names(drawn: Drawn) -> list[str]:
    return [", ".join(names) for names in zip(*(setting.names for setting in drawn.levels), strict=True)]


def _curves(fit: Posterior, drawn: Drawn, summary: Floats, ax: Axes) -> str:
    (along,) = drawn.along
    column = fit.data.inputs.columns[along.position]
    places = style.positions(column, along.codes, ax.xaxis)
    if not drawn.levels:
        marks.band(ax, places, summary[0], "", "mean")
    elif len(summary) > FEW_LEVELS:
        ax.plot(places, summary[:, :, 0].T, color=BLUE, alpha=0.45, lw=0.8)
    else:
        lines = []
        for curve, colour in zip(summary, colormaps["tab10"].colors, strict=False):  # type: ignore[attr-defined]
            lines += ax.plot(places, curve[:, 0], color=colour, lw=1.3)
            if len(summary) <= _MOST_BANDS:
                ax.fill_between(places, curve[:, 2], curve[:, 3], color=colour, alpha=0.2, lw=0)
        names = [style.shortened(name, 18, 1) for name in _level_names(drawn)]
        legend = ax.legend(lines, names, frameon=False, fontsize="x-small", ncols=1 + (len(names) > 4))
        for text in legend.get_texts():
            text.set_parse_math(False)
    marks.rug(fit, ax, along.position, along.codes[[0, -1]])
    ax.margins(x=0.01)
    if column.kind != "dates":
        ax.locator_params(axis="x", nbins=5)
    return column.name


def _intervals(fit: Posterior, drawn: Drawn, summary: Floats, ax: Axes) -> str:
    """Draw an interval for each level. Many are sorted by their means, and have no names."""
    names = _level_names(drawn)
    is_few = len(names) <= _MOST_NAMED
    order = np.arange(len(names)) if is_few else np.argsort(summary[:, 0])
    places = np.arange(len(names))
    ax.vlines(places, summary[order, 2], summary[order, 3], color=BLUE, alpha=0.45, lw=3 if is_few else 1)
    ax.plot(places, summary[order, 0], "o", color=BLUE, ms=5 if is_few else 2)
    ax.set_xlim(-0.6, len(names) - 0.4)
    across = ", ".join(str(setting.labels.name) for setting in drawn.levels)
    if not is_few:
        ax.set_xticks([])
        return f"{across}, from low to high"
    is_crowded = len(names) * (max(map(len, names)) + 1) > 36
    slant: dict[str, Any] = {
        "rotation": 30 if len(names) <= FEW_LEVELS else 70,
        "ha": "right",
        "rotation_mode": "anchor",
    }
    shown = [style.shortened(name, 18, 1) for name in names]
    ax.set_xticks(places, shown, parse_math=False, fontsize="small", **(slant if is_crowded else {}))
    return across


def _surface(fit: Posterior, view: View, drawn: Drawn, means: Floats, ax: Axes) -> Figure:
    data = fit.data
    columns = [data.inputs.columns[position] for position in view.along]

    def places(values: Sequence[Floats] | Floats) -> list[Floats]:
        return [style.positions(*each) for each in zip(columns, values, (ax.xaxis, ax.yaxis), strict=True)]

    heights = means.reshape(len(drawn.along[0].codes), -1).T
    ticks = places([setting.codes for setting in drawn.along])
    image = ax.pcolormesh(*ticks, heights, shading="gouraud", cmap="RdBu_r", norm=colors.CenteredNorm())
    across, up = places(data.x[np.ix_(np.array(view.along), random_rows(len(data), 1000))])
    ax.scatter(across, up, s=1.5, color=INK, alpha=0.4, lw=0)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)))
    style.label(bar.ax, y=style.shortened(_effect_on(fit, view), 30, 2))
    if columns[0].kind != "dates":
        ax.locator_params(axis="x", nbins=3)
    return style.label(ax, columns[0].name, columns[1].name, view.title)


def grid(fit: Posterior, shown: Sequence[View], prob: float, axes: Sequence[Axes]) -> Figure:
    """Draw a panel for each view, on one scale."""
    for view, ax in zip(shown, axes, strict=False):
        figure = panel(fit, view, prob, ax)
    style.share_scale([ax for view, ax in zip(shown, axes, strict=False) if len(view.along) < 2])
    return figure


def component(fit: Posterior, name: str, ax: Axes | None = None, *, prob: float = 0.95) -> Figure:
    """Plot one additive term about its own average. A strict cycle is shown twice over.

    A term for groups shows every level. One with several separate inputs shows the first.

    Parameters
    ----------
    fit : Fit
        What to plot.
    name : str
        The term, as `Fit.components` or `Fit.terms` names it.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the bands.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    known = views(fit)
    chosen = [view for view in known if view.title == name] or [view for view in known if view.component == name]
    if not chosen:
        raise unknown_name("component", name, [view.title for view in known])
    return panel(fit, chosen[0], probability("prob", prob), style.axes(ax, style.SMALL))


def components(
    fit: Posterior, ax: Sequence[Axes] | None = None, *, prob: float = 0.95, parameter: str | None = None
) -> Figure:
    """Plot every term and fixed effect, on one scale. A panel that would flatten the others has its own, and says so.

    The curves of up to four levels are shown with the curve that they share added.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : sequence of Axes, optional
        One for each panel. Given only one for each term, it shows the first input of each.
    prob : float
        The probability of the bands.
    parameter : str, optional
        A parameter of the likelihood, to show its terms.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    shown = joined_views(fit, parameter)
    if not shown:
        return style.label(style.axes(None if ax is None else np.ravel(np.array(ax))[0]), title="No term varies.")
    if ax is not None and np.size(np.array(ax)) < len(shown):
        curves = (view for view in reversed(shown) if view.along and view.component != MEAN)
        shown = list({view.component: view for view in curves}.values())[::-1] or shown
    is_series = len(fit.data.inputs.columns) == 1
    size, columns = ((8.0, 2.2), 1) if is_series else (PANEL, 2 if len(shown) == 4 else 3)
    return grid(fit, shown, probability("prob", prob), style.given_or_new(ax, len(shown), size, columns))
