"""Plots of the fitted function. Each takes `ax` and returns the figure."""

from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError, probability, unknown_name
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior import effects
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import style
from gp_ppl.report.style import BLUE, INK

_MAP_CELLS = 45


def _target(fit: Posterior) -> str:
    data, likelihood = fit.data, fit.draws.specification.likelihood
    per = {"exposure": " per unit of exposure", "trials": " per trial"}
    return data.y_name + (per.get(likelihood.extra, "") if likelihood.extra in data.extras else "")


def _observed(fit: Posterior) -> Floats:
    """y on the scale of the response."""
    specification = fit.draws.specification
    return specification.likelihood.observed(fit.data.y, specification.per_row)


def _band(ax: Any, x: Floats, summary: Floats, name: str, line: str | None = None) -> None:
    ax.fill_between(x, summary[:, 2], summary[:, 3], color=BLUE, alpha=0.35 if line else 0.14, lw=0, label=name)
    if line:
        ax.plot(x, summary[:, 0], color=BLUE, lw=1.3, label=line, zorder=3)


def fit(fit: Posterior, ax: Any = None, **options: Any) -> Any:
    """By the number of inputs: a `curve`, a `surface`, or each `partial_effect` (in one `ax`: `predicted`)."""
    names = fit.data.inputs.names
    if len(names) <= 2:
        return (curve if len(names) == 1 else surface)(fit, ax=ax, **options)
    if ax is not None:
        return predicted(fit, ax=ax)
    panels = style.panels(len(names), style.SMALL, columns=3)
    for name, panel in zip(names, panels, strict=True):
        partial_effect(fit, name, ax=panel, **options)
    for panel in panels[1:]:
        panel.sharey(panels[0])
    panels[0].autoscale(axis="y")
    return panels[0].figure


def curve(fit: Posterior, ax: Any = None, *, between: Any = None, prob: float = 0.95, scale: str = "response") -> Any:
    """For one input: the data, the function, and bands for it and for new observations.

    `between` is the first and last x to show, and may reach past the data. `scale` is as in `Fit.predict`.
    """
    data, prob = fit.data, probability("prob", prob)
    if len(data.x) != 1:
        raise InputError("A curve needs a model with one input. Use surface or partial_effect.")
    ends = data.x[0] if between is None else data.inputs.encode(between, "between")[0][0]
    grid = effects.grid(fit.draws, 0, ends.min(), ends.max())
    ax, column, specification = style.axes(ax), data.inputs.columns[0], fit.draws.specification
    if scale == "response" and not data.extras and specification.likelihood.link != "logit":
        coarse = grid if specification.conjugate else np.ascontiguousarray(grid[:, ::2])
        _band(
            ax,
            style.positions(column, coarse[0], ax.xaxis),
            fit.summary_at(coarse, True, scale, prob),
            f"{prob:.0%}, new data",
        )
    _band(
        ax,
        style.positions(column, grid[0], ax.xaxis),
        fit.summary_at(grid, False, scale, prob),
        f"{prob:.0%}, function",
        "mean",
    )
    if scale == "response" or (specification.likelihood.link == "identity" and scale == "latent"):
        inside = np.flatnonzero((data.x[0] >= ends.min()) & (data.x[0] <= ends.max()))
        rows = inside[random_rows(len(inside), style.MOST_POINTS)]
        x, y = style.positions(column, data.x[0, rows], ax.xaxis), _observed(fit)[rows]
        if "y_error" in data.extras and len(rows) <= 500:
            ax.errorbar(x, y, data.extras["y_error"][rows], fmt="none", color=INK, alpha=0.4, lw=0.7)
        name = "data" if len(rows) == len(inside) and not data.total_rows else f"data ({len(rows):,} of them)"
        few = len(rows) <= 500
        ax.scatter(x, y, s=9 if few else 2, color=INK, alpha=0.7 if few else 0.4, lw=0, label=name, zorder=2)
    ax.margins(x=0.01)
    ax.legend(
        frameon=False,
        ncols=4,
        fontsize="small",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        columnspacing=1.2,
    )
    titles = {"response": _target(fit), "latent": "latent function", "noise": f"noise sd of {data.y_name}"}
    return style.label(ax, column.name, titles[scale])


def surface(fit: Posterior, ax: Any = None, *, columns: Any = (0, 1), show: str = "mean") -> Any:
    """A map of the function's "mean" or "sd" over two inputs, with any others at their medians."""
    if show not in ("mean", "sd"):
        raise unknown_name("show", show, ["mean", "sd"])
    data = fit.data
    first, second = map(data.inputs.position, columns)
    mesh = np.meshgrid(*(np.linspace(data.x[c].min(), data.x[c].max(), _MAP_CELLS) for c in (first, second)))
    x = effects.at_medians(fit.draws, _MAP_CELLS**2)
    x[first], x[second] = mesh[0].ravel(), mesh[1].ravel()
    values = fit.summary_at(x, False, "response", 0.95)[:, int(show == "sd")].reshape(mesh[0].shape)
    ax, rows = style.axes(ax, (5.4, 4.2)), random_rows(len(data), style.MOST_POINTS // 4)
    across, up = data.inputs.columns[first], data.inputs.columns[second]
    places = style.positions(across, mesh[0][0], ax.xaxis), style.positions(up, mesh[1][:, 0], ax.yaxis)
    image = ax.pcolormesh(*places, values, shading="gouraud", cmap="viridis" if show == "mean" else "magma_r")
    colours = {"c": _observed(fit)[rows], "norm": image.norm, "cmap": image.cmap} if show == "mean" else {"c": "white"}
    points = (
        style.positions(across, data.x[first, rows], ax.xaxis),
        style.positions(up, data.x[second, rows], ax.yaxis),
    )
    ax.scatter(*points, s=14 if len(rows) < 400 else 5, edgecolors=INK, lw=0.3, **colours)
    if across.kind != "dates":
        ax.locator_params(axis="x", nbins=5)
    ax.figure.colorbar(image, ax=ax).set_label(f"{show} of {_target(fit)}", parse_math=False)
    return style.label(ax, across.name, up.name)


def partial_effect(fit: Posterior, column: str | int = 0, ax: Any = None, *, prob: float = 0.95) -> Any:
    """The function along one input, with the others at their medians."""
    data, ax = fit.data, style.axes(ax, style.SMALL)
    position = data.inputs.position(column)
    values, shown = data.x[position], data.inputs.columns[position]
    grid = effects.grid(fit.draws, position, values.min(), values.max())
    summary = fit.summary_at(grid, False, "response", probability("prob", prob))
    _band(ax, style.positions(shown, grid[position], ax.xaxis), summary, "", "mean")
    rug = style.positions(shown, values[random_rows(len(values), 300)], ax.xaxis)
    ax.plot(rug, np.full(len(rug), 0.02), "|", color=INK, alpha=0.25, transform=ax.get_xaxis_transform())
    return style.label(ax, shown.name, _target(fit))


def predicted(fit: Posterior, ax: Any = None) -> Any:
    """Observed against fitted values."""
    ax, rows = style.axes(ax, style.SMALL), random_rows(len(fit.data), 1000)
    fitted = fit.summary_at(np.ascontiguousarray(fit.data.x[:, rows]), False, "response", 0.95)[:, 0]
    ax.scatter(fitted, _observed(fit)[rows], s=6, color=INK, alpha=0.5, lw=0)
    ax.axline((fitted.mean(),) * 2, slope=1, color=BLUE, lw=1)
    return style.label(ax, "fitted", _target(fit))


def drawable_components(fit: Posterior) -> list[str]:
    return [name for name in fit.component_names if name != MEAN and effects.columns_of(fit.draws, name)]


def component(fit: Posterior, name: str, ax: Any = None, *, prob: float = 0.95) -> Any:
    """One additive term about its own average, along its first input. A strict cycle is shown twice over."""
    if name not in drawable_components(fit):
        raise unknown_name("component", name, drawable_components(fit))
    position, grid, summary = effects.centred_component(fit.draws, name, probability("prob", prob))
    ax, column = style.axes(ax, style.SMALL), fit.data.inputs.columns[position]
    _band(ax, style.positions(column, grid, ax.xaxis), summary, "", "mean")
    ax.margins(x=0.01)
    return style.label(ax, column.name, "effect", name)


def components(fit: Posterior, ax: Any = None, *, prob: float = 0.95) -> Any:
    """Every `component`. `ax` is a sequence of axes, one for each."""
    names = drawable_components(fit)
    panels = style.panels(max(len(names), 1), (8.0, 2.2)) if ax is None else list(np.ravel(ax))
    if len(panels) < len(names):
        raise InputError(f"There are {len(names)} components. Give as many axes, or plot one with component.")
    for name, panel in zip(names, panels, strict=False):
        component(fit, name, panel, prob=prob)
    return panels[0].figure
