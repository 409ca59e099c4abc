"""Plots of the fitted function. Each takes `ax` and returns the figure."""

from functools import partial
from typing import Any

import numpy as np

from gp_ppl.arrays import random_rows
from gp_ppl.errors import InputError, probability
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.posterior import effects
from gp_ppl.posterior.maps import Plane
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import groups, maps, marks, style, terms
from gp_ppl.report.classes import probabilities
from gp_ppl.report.style import BLUE, INK

_MOST_OUTPUTS = 8  # in a report
_COORDINATES = [
    *(("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")),
    *(("east", "north"), ("easting", "northing"), ("x", "y")),
]


def measured(fit: Posterior) -> list[int]:
    """The inputs along which the function can be drawn."""
    inputs = fit.data.inputs
    used = groups.used_levels(fit)
    return inputs.numeric or [c for c in inputs.grouping if c not in used and inputs.columns[c].kind != "text"]


def is_shown_by_terms(fit: Posterior) -> bool:
    """Say whether a fit is a formula's, and has more to it than one curve or one surface."""
    if fit.specification.statement.formulas is None or fit.data.inputs.outputs:
        return False
    views = terms.views(fit)
    spans = {view.along for view in views}
    is_one_shape = len(spans) == 1 and len(*spans) == len(fit.data.inputs.columns)
    return bool(views) and not is_one_shape


def coordinates(fit: Posterior) -> list[int]:
    """Return the two inputs that are places on a map, as a kernel's geometry or their names say, or else none."""
    inputs = fit.data.inputs
    if len(inputs.numeric) < 2:
        return []
    plane = Plane.of(fit.draws)
    factors = fit.specification.regression().covariance.factors
    if (
        len(inputs.numeric) > 2
        and any(f.columns == plane.columns and f.lengthscales for f in factors)
        and plane.has_distance
    ):
        return list(plane.columns)
    by_name = {inputs.names[column].casefold(): column for column in inputs.numeric}
    return next(([by_name[a], by_name[b]] for a, b in _COORDINATES if {a, b} <= by_name.keys()), [])


def fit(fit: Posterior, ax: Any = None, **options: Any) -> Any:
    """Plot the fit in the way that suits its inputs.

    That is a `curve` for one, a `surface` for two, and each `partial_effect` for more (in one `ax`: `predicted`).
    Levels and outputs get a panel each, and coordinates among the inputs a map. A formula shows its `components`.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.
    **options
        For the plot that is chosen.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    if not fit.has_curve:
        return probabilities(fit, ax=ax, **options)
    if is_shown_by_terms(fit) and not options.keys() - {"prob", "parameter"}:
        return terms.components(fit, ax, **options) if ax is None or np.ndim(ax) else predicted(fit, ax=ax)
    inputs = fit.data.inputs
    names = [inputs.names[column] for column in measured(fit)]
    if inputs.outputs and "output" not in options and ax is None:
        return outputs(fit, **options)
    if groups.used_levels(fit):
        if ax is None or np.ndim(ax) or not names:
            return groups.levels(fit, ax=ax, **options)
        return predicted(fit, ax=ax, output=options.get("output"))
    if len(names) <= 2:
        return (curve if len(names) == 1 else maps.surface)(fit, ax=ax, **options)
    if ax is not None:
        return predicted(fit, ax=ax, output=options.get("output"))
    places = coordinates(fit)
    others = [column for column in measured(fit) if column not in places]
    panels = style.panels(len(others) + bool(places), style.SMALL, columns=3)
    if places:
        maps.surface(fit, panels[0], columns=places, output=options.get("output"))
    return partial_effects(fit, others, panels[bool(places) :], **options)


def partial_effects(fit: Posterior, columns: list[int], axes: list[Any], **options: Any) -> Any:
    """Draw each input's `partial_effect`, on one scale."""
    for column, ax in zip(columns, axes, strict=True):
        partial_effect(fit, column, ax=ax, **options)
    style.share_scale(axes)
    return axes[0].figure


def outputs(fit: Posterior, ax: Any = None, **options: Any) -> Any:
    """Plot a panel for each output: its curve or its surface, or with more inputs, observed against fitted values.

    Parameters
    ----------
    fit : Fit
        A fit of several outputs.
    ax : sequence of Axes, optional
        One for each output.
    **options
        For `curve` or `surface`.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    names = fit.data.inputs.outputs
    if not names:
        raise InputError("This model has one output. Use gp.plots.fit.")
    is_curve = len(measured(fit)) == 1 and not groups.used_levels(fit)
    panels = style.given_or_new(ax, len(names), (8.0, 2.4) if is_curve else (4.4, 3.4), 1 if is_curve else 3)
    for name, panel in zip(names, panels, strict=False):
        _whole(fit, panel, output=name, **options)
    return panels[0].figure


_whole = fit  # the name `fit` is hidden by the argument of every plot


def curve(
    fit: Posterior,
    ax: Any = None,
    *,
    between: Any = None,
    prob: float = 0.95,
    scale: str = "response",
    output: str | None = None,
) -> Any:
    """Plot the data along one input, with the function, its band, and a band for new observations.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.
    between : pair, optional
        The first and last x to show. They may reach past the data.
    prob : float
        The probability of the bands.
    scale : str
        As in `Fit.predict`.
    output : str, optional
        Which of several outputs.

    Returns
    -------
    Figure
        Matplotlib's.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> fit = gp.build(nile["year"], nile["volume"]).optimize(progress=False)
    >>> gp.plots.curve(fit, between=[1900, 1990]).axes[0].get_xlabel()
    'year'
    """
    data = fit.data
    prob = probability("prob", prob)
    if len(measured(fit)) != 1 or groups.used_levels(fit):
        raise InputError("A curve needs a model with one input. Use surface, partial_effect or levels.")
    (position,) = measured(fit)
    own = marks.chosen_output(fit, output)
    specification = fit.specification
    column = data.inputs.columns[position]
    values = data.x[position]
    ends = values if between is None else Inputs((column,), False).encode(between, "between")[0][0]
    grid = effects.grid(fit.draws, position, ends.min(), ends.max(), rows=own)
    ax = style.axes(ax)
    # With a noise for each level, no one band holds for all the data.
    one_noise = data.inputs.outputs or specification.statement.noise_by is None
    if (
        scale == "response"
        and data.extras.keys() <= {"censored", *specification.likelihood.optional_row_data}
        and not (specification.likelihood.link == "logit" and specification.likelihood.discrete)
        and one_noise
    ):
        summary = fit.summary_at(grid, True, scale, prob)
        marks.band(ax, style.positions(column, grid[position], ax.xaxis), summary, f"{prob:.0%}, new data")
    places = style.positions(column, grid[position], ax.xaxis)
    summary = fit.summary_at(grid, False, scale, prob)
    marks.band(ax, places, summary, f"{prob:.0%}, function", marks.centre_name(fit, scale))
    if scale == "response" or (specification.likelihood.link == "identity" and scale == "latent"):
        marks.data_points(fit, ax, position, np.flatnonzero(own & (values >= ends.min()) & (values <= ends.max())))
    ax.margins(x=0.01)
    ax.legend(
        frameon=False,
        ncols=6,
        fontsize="small",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        columnspacing=1.2,
    )
    titles = {name: name for name in specification.likelihood.parameter_links} | {
        "response": marks.target(fit, output),
        "latent": "latent function",
        "noise": f"noise sd of {marks.y_name(fit, output)}",
    }
    if specification.observation.transform:
        titles |= {
            "latent": titles["response"],
            "transformed": specification.observation.transform.of_name(titles["response"]),
        }
    return style.label(ax, column.name, titles[scale])


def partial_effect(
    fit: Posterior, column: str | int = 0, ax: Any = None, *, prob: float = 0.95, output: str | None = None
) -> Any:
    """Plot the function along one input, with the others at their medians, or at their commonest levels.

    Parameters
    ----------
    fit : Fit
        What to plot.
    column : str or int
        The input.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the bands.
    output : str, optional
        Which of several outputs.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    data = fit.data
    position = fit.data.inputs.position(column)
    own = marks.chosen_output(fit, output)
    if position not in measured(fit):
        return groups.level_intervals(fit, ax, column, None, output, probability("prob", prob))
    ax = style.axes(ax, style.SMALL)
    values = data.x[position]
    shown = data.inputs.columns[position]
    grid = effects.grid(fit.draws, position, values.min(), values.max(), rows=own)
    summary = fit.summary_at(grid, False, "response", probability("prob", prob))
    marks.band(ax, style.positions(shown, grid[position], ax.xaxis), summary, "", "mean")
    marks.rug(fit, ax, position, grid[position, [0, -1]])
    return style.label(ax, shown.name, marks.target(fit, output))


def predicted(fit: Posterior, ax: Any = None, *, output: str | None = None) -> Any:
    """Plot observed against fitted values.

    Parameters
    ----------
    fit : Fit
        What to plot.
    ax : Axes, optional
        Where to draw.
    output : str, optional
        Which of several outputs.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    own = np.flatnonzero(marks.chosen_output(fit, output))
    ax = style.axes(ax, style.SMALL)
    rows = own[random_rows(len(own), 1000)]
    fitted = fit.summary_at(np.ascontiguousarray(fit.data.x[:, rows]), False, "response", 0.95)[:, 0]
    ax.scatter(fitted, marks.observed(fit)[rows], s=6, color=INK, alpha=0.5, lw=0)
    ax.axline((fitted.mean(),) * 2, slope=1, color=BLUE, lw=1)
    return style.label(ax, "fitted", marks.target(fit, output))


def of_levels_and_outputs(fit: Posterior) -> list[tuple[str, tuple[float, float], list[groups.Panel]]] | None:
    """For a report: each picture's caption, the size of its panels, and the panels. None for a model without either."""
    inputs = fit.data.inputs
    used = groups.used_levels(fit)
    if len(measured(fit)) == len(inputs.columns):
        return None
    if not used and not inputs.outputs and len(inputs.numeric) == 2:
        return None  # an ordinary map
    pictures: list[tuple[str, tuple[float, float], list[groups.Panel]]] = []
    for output in inputs.outputs[:_MOST_OUTPUTS] or [None]:
        for column in used[:2] if fit.specification.statement.formulas is None else groups.with_own_terms(fit)[:1]:
            if groups.varying_within(fit, column):
                panels = groups.level_panels(fit, column, output=output)
                caption = (
                    f"{marks.target(fit, output)} by {inputs.names[column]}, with 95% bands. Dashed: what is shared."
                )
                shown = panels[:4] if inputs.outputs else panels
                pictures += [(caption, groups.PANEL, shown[i : i + 4]) for i in range(0, len(shown), 4)]
            elif fit.specification.statement.formulas is None:
                intervals = partial(groups.level_intervals, fit, column=column, output=output)
                pictures.append((f"Each {inputs.names[column]}, with its 95% interval.", (5.5, 5.5), [intervals]))
        size = style.SMALL if used or len(measured(fit)) > 2 else style.WIDE if len(measured(fit)) == 1 else (5.0, 4.0)
        whole = partial(predicted if used else _whole, fit, output=output)
        pictures.append((f"The data and the fit of {marks.y_name(fit, output)}.", size, [whole]))
    caption = "Correlations: posterior medians, and 95% intervals."
    return pictures + [
        (caption, (4.8, 3.9), [partial(groups.correlations, fit, t)]) for t in groups.correlation_matrices(fit)
    ]
