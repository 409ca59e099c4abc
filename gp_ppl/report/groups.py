"""Plots of levels and of several outputs."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gp_ppl.arrays import Floats, Ints, evenly_spaced
from gp_ppl.errors import InputError, probability, unknown_name
from gp_ppl.inputs.levels import level_name
from gp_ppl.kernels.correlation import Correlated, CovarianceMatrix
from gp_ppl.kernels.stacked import distinct
from gp_ppl.model.structure import grouped_by, population_terms
from gp_ppl.posterior import effects
from gp_ppl.posterior.answers import FEW_LEVELS
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import marks, style
from gp_ppl.report.style import BLUE, INK, ORANGE

Panel = Callable[..., object]  # called with `ax`
PANEL = (2.3, 1.9)
# These two are defaults.
_MOST_PANELS = 12
_MOST_DOTS = 40
_PANEL_POINTS = 400
_MOST_WRITTEN = 10  # levels, for which each correlation is written in its cell


def used_levels(fit: Posterior) -> list[int]:
    """The columns of levels on which the function depends, the one with the most levels first."""
    inputs = fit.data.inputs
    factors = fit.specification.regression().covariance.factors
    # A factor with a lengthscale along a column takes its numbers as measurements.
    used = [c for c in inputs.grouping if any(c in factor.columns and not factor.lengthscales for factor in factors)]
    return sorted(used, key=lambda column: -len(inputs.columns[column].levels))


def with_own_terms(fit: Posterior) -> list[int]:
    """Return the `used_levels` that have more than a fixed effect."""
    grouped = grouped_by(fit.specification.regression().covariance.factors, fit.data.inputs)
    return [column for column in used_levels(fit) if column in grouped]


def _values_by_level(fit: Posterior, position: int, column: int) -> float:
    """Return how many distinct values of a column a level holds, on average."""
    pairs = fit.data.x[[position, column]]
    return len(distinct(pairs)[0]) / len(np.unique(pairs[0]))


def varying_within(fit: Posterior, position: int) -> list[int]:
    """Return the numeric columns that vary within levels. Those along which the levels have curves come first."""
    covariance = fit.specification.regression().covariance
    own = [term for term in covariance.terms if position in grouped_by(term.factors, fit.data.inputs)]
    curved = {column for term in own for factor in term.factors for column in factor.columns}
    values = {column: _values_by_level(fit, position, column) for column in fit.data.inputs.numeric}
    varying = [column for column, count in values.items() if count > 1]
    # A column with two values, such as a dummy, makes a poor axis.
    return sorted(varying, key=lambda column: (column not in curved, values[column] <= 2))


def _typical_points(fit: Posterior, position: int, levels: list[Ints], count: int) -> tuple[Floats, set[int]]:
    """Return `count` copies of a point for each level, and the other columns of levels that vary within them.

    A few levels, such as treatments, are to be compared, so whatever varies within them is the same for all.
    """
    inputs = fit.data.inputs
    x = np.hstack([effects.at_medians(fit.draws, count, rows) for rows in levels])
    varying = [column for column in range(len(inputs.given)) if _values_by_level(fit, position, column) > 1]
    if len(inputs.columns[position].levels) <= FEW_LEVELS:
        x[varying] = effects.at_medians(fit.draws, 1)[varying]
    return x, set(varying) & set(inputs.grouping)


def _terms_without(fit: Posterior, columns: set[int]) -> tuple[int, ...] | None:
    """Return the terms that all levels of some columns share, or None if those are all, or cannot be told apart."""
    every = fit.specification.regression().covariance.terms
    terms = population_terms(every, fit.data.inputs, columns)
    return terms if len(terms) < len(every) and not fit.data.classes[2:] else None


def _chosen(
    fit: Posterior, column: str | int | None, names: Sequence[object] | None, most: int, output: str | None
) -> tuple[int, list[Ints]]:
    """A column of levels, and the rows of each level to show."""
    data = fit.data
    used = used_levels(fit)
    if not used:
        raise InputError("No term of this model depends on a column of levels. Use gp.plots.fit.")
    position = used[0] if column is None else data.inputs.position(column)
    if position not in used:
        raise unknown_name("column of levels", column, [data.inputs.names[c] for c in used])
    known = list(map(str, data.inputs.columns[position].levels))
    wanted = (
        [str(level_name(name)) for name in np.atleast_1d(np.array(names, dtype=object))] if names is not None else []
    )
    for name in (name for name in wanted if name not in known):
        raise unknown_name("level", name, known)
    places = np.where(marks.chosen_output(fit, output), data.inputs.columns[position].places(data.x[position]), -1)
    present = np.unique(places[places >= 0])
    shown = list(map(known.index, wanted)) or present[evenly_spaced(len(present), most)]
    for place in (place for place in shown if place not in present):
        raise InputError(f"Level {known[place]!r} has no rows of {marks.y_name(fit, output)}. Leave it out.")
    return position, [np.flatnonzero(places == place) for place in shown]


def _name(fit: Posterior, position: int, rows: Ints) -> str:
    column = fit.data.inputs.columns[position]
    return str(column.levels[column.places(fit.data.x[position, rows[:1]])[0]])


def level_panels(
    fit: Posterior,
    column: str | int | None = None,
    names: Sequence[object] | None = None,
    along: str | int | None = None,
    output: str | None = None,
    prob: float = 0.95,
) -> list[Panel]:
    """Each factorisation serves all panels, so they are computed together and drawn afterwards."""
    data = fit.data
    position, levels = _chosen(fit, column, names, _MOST_PANELS, output)
    across = [*varying_within(fit, position), *data.inputs.numeric][0] if along is None else data.inputs.position(along)
    if across not in data.inputs.numeric:
        raise unknown_name("column of numbers or dates", along, [data.inputs.names[c] for c in data.inputs.numeric])
    grid = effects.grid(fit.draws, across, data.x[across].min(), data.x[across].max(), least=60, most=_PANEL_POINTS)[
        across
    ]
    x, others = _typical_points(fit, position, levels, len(grid))
    x[across] = np.tile(grid, len(levels))
    # A treatment's panel shows the typical subject, and not whichever one has the most rows.
    kept = _terms_without(fit, others)
    own = fit.summary_at(x, False, "response", prob, kept).reshape(len(levels), len(grid), -1)
    common = _terms_without(fit, others | {position})
    shared = (
        None if common == kept else fit.summary_at(x, False, "response", prob, common)[:, 0].reshape(len(levels), -1)
    )
    heights = np.concatenate([own[:, :, 0].ravel(), marks.observed(fit)[np.concatenate(levels)]])
    # A band that flares far from a level's data may leave the panel, so that it does not flatten the curves.
    reach = 0.5 * np.ptp(heights)
    ends = np.clip([own[:, :, 2].min(), own[:, :, 3].max()], heights.min() - reach, heights.max() + reach)
    heights = np.concatenate([heights, ends])
    margin = 0.04 * np.ptp(heights) or 1.0

    def panel(i: int, ax: Axes) -> None:
        places = style.positions(data.inputs.columns[across], grid, ax.xaxis)
        marks.band(ax, places, own[i], f"{prob:.0%}", marks.centre_name(fit))
        if shared is not None:
            ax.plot(places, shared[i], "--", color=ORANGE, lw=1.1, label="without its own terms")
        marks.data_points(fit, ax, across, levels[i])
        ax.set_ylim(heights.min() - margin, heights.max() + margin)
        style.label(
            ax, data.inputs.names[across], title=f"{data.inputs.names[position]} {_name(fit, position, levels[i])}"
        )

    return [partial(panel, i) for i in range(len(levels))]


def levels(
    fit: Posterior,
    column: str | int | None = None,
    ax: Sequence[Axes] | None = None,
    *,
    levels: Sequence[object] | None = None,
    along: str | int | None = None,
    output: str | None = None,
    prob: float = 0.95,
) -> Figure:
    """Plot a panel for each level: its data, its curve with a band, and that curve without the level's own terms.

    Other inputs stand at that level's medians, or for up to 8 levels at those of all rows. The terms of other groups
    within it are left out. If no numeric input varies within levels, it is one panel with an interval for each.

    Parameters
    ----------
    fit : Fit
        A fit with a column of levels.
    column : str or int, optional
        That column. By default, the one with the most levels.
    ax : sequence of Axes, optional
        One for each panel.
    levels : list, optional
        Which to show. By default up to 12, spread evenly.
    along : str or int, optional
        The input on the horizontal axis. By default, one that varies within levels.
    output : str, optional
        Which of several outputs.
    prob : float
        The probability of the band.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    prob = probability("prob", prob)
    if not fit.data.inputs.numeric or (
        along is None and not varying_within(fit, _chosen(fit, column, levels, 1, output)[0])
    ):
        return level_intervals(fit, None if ax is None else np.ravel(np.array(ax))[0], column, levels, output, prob)
    panels = level_panels(fit, column, levels, along, output, prob)
    axes = style.given_or_new(ax, len(panels), PANEL, columns=4)
    for i, (panel, own) in enumerate(zip(panels, axes, strict=False)):
        panel(ax=own)
        if ax is None:
            own.tick_params(labelleft=i % 4 == 0)
            style.label(own, "" if i + 4 < len(panels) else None, y="" if i % 4 else marks.target(fit, output))
    figure = style.label(axes[0], y=marks.target(fit, output))
    if ax is None:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=6, frameon=False, fontsize="small"
        )
    return figure


def level_intervals(
    fit: Posterior,
    ax: Axes | None = None,
    column: str | int | None = None,
    names: Sequence[object] | None = None,
    output: str | None = None,
    prob: float = 0.95,
) -> Figure:
    """The function at each level's medians, beside the average of its data."""
    position, shown = _chosen(fit, column, names, _MOST_DOTS, output)
    x, others = _typical_points(fit, position, shown, 1)
    summary = fit.summary_at(x, False, "response", prob, _terms_without(fit, others))
    order = np.argsort(summary[:, 0])
    places = np.arange(len(shown))
    ax = style.axes(ax, (5.5, 1.2 + 0.18 * len(shown)))
    ax.hlines(places, summary[order, 2], summary[order, 3], color=BLUE, alpha=0.5, lw=2)
    ax.plot(summary[order, 0], places, "o", color=BLUE, ms=4, label=f"{marks.centre_name(fit)}, {prob:.0%}")
    ax.plot(
        [marks.observed(fit)[shown[i]].mean() for i in order], places, "x", color=INK, ms=4, label="average of data"
    )
    ax.set_yticks(
        places,
        [style.shortened(_name(fit, position, shown[i]), 24, 1) for i in order],
        parse_math=False,
        fontsize="small",
    )
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return style.label(ax, marks.target(fit, output), fit.data.inputs.names[position])


def correlation_matrices(fit: Posterior) -> dict[str, CovarianceMatrix]:
    """By the name of a term that uses each."""
    found: dict[CovarianceMatrix, str] = {}
    for term in fit.specification.regression().covariance.terms:
        own = [f.matrix for f in term.factors if isinstance(f, Correlated) and len(f.matrix.labels) > 1]
        for i, matrix in enumerate(own):
            found.setdefault(matrix, term.component + (f" ({i + 1})" if i else ""))
    return {name: matrix for matrix, name in found.items()}


def correlations(fit: Posterior, term: str | None = None, ax: Axes | None = None, *, prob: float = 0.95) -> Figure:
    """Plot the learned correlations between outputs, between levels, or between an intercept and slopes.

    Parameters
    ----------
    fit : Fit
        A fit of several outputs, or with a `Coregion` or a correlated `Linear` term.
    term : str, optional
        Which term's. By default, the first.
    ax : Axes, optional
        Where to draw.
    prob : float
        The probability of the interval that is written under each median.

    Returns
    -------
    Figure
        Matplotlib's.
    """
    matrices = correlation_matrices(fit)
    prob = probability("prob", prob)
    if not matrices:
        raise InputError("This model learns no correlations. They come with several outputs, or a coregion term.")
    if (term := next(iter(matrices)) if term is None else term) not in matrices:
        raise unknown_name("term", term, matrices)
    labels = matrices[term].labels
    draws = matrices[term].correlations(fit.draws.flat(0)[evenly_spaced(len(fit.draws), 1000)])
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    side = min(2.2 + 0.7 * len(labels), 8.0)
    ax = style.axes(ax, (side + 0.8, side - 0.4))
    above = ~np.tri(len(labels), dtype=bool)
    image = ax.imshow(np.ma.masked_array(median, above), vmin=-1, vmax=1, cmap="RdBu")
    for i, j in zip(*np.tril_indices(len(labels) if len(labels) <= _MOST_WRITTEN else 0, -1), strict=True):
        interval = f"\n{lower[i, j]:.2f} to {upper[i, j]:.2f}" if len(draws) > 1 else ""
        colour = "white" if abs(median[i, j]) > 0.6 else INK
        ax.text(j, i, f"{median[i, j]:.2f}{interval}", ha="center", va="center", fontsize="x-small", color=colour)
    ax.set_xticks(range(len(labels)), labels, parse_math=False, rotation=90 * (len(labels) > 5))
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="correlation")
    return style.label(ax, title=term)
