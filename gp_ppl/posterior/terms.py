"""Each additive term over its own columns, centred on its average over the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.factors import Factor
from gp_ppl.model.structure import grouped_by
from gp_ppl.posterior import classes, effects
from gp_ppl.posterior.averages import Averages, Setting, index_of
from gp_ppl.posterior.bands import DEFAULT_DRAWS, draws_table
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.functions import Quantity

_CURVE_POINTS = 60  # at least
_MOST_CURVE_POINTS = 400
_SURFACE_SIDE = 30
_MOST_POINTS = 10_000  # of one table, which sets how many levels it can hold


class View(NamedTuple):
    """One term along up to two numeric columns, for each level of some others. Its further columns are held."""

    title: str
    component: str
    along: tuple[int, ...]
    levels: tuple[int, ...]
    is_centred: bool  # A term that differs between groups is a departure from the rest already, and so is not.
    gp: int = 0
    partner: str = ""  # a further component, which is added to it


def views_of(draws: Draws, gp: int = 0) -> list[View]:
    """Return a view of each term, or one for each of its columns where they act separately or are more than two."""
    inputs = draws.specification.data.inputs
    covariance = draws.specification.regressions[gp].covariance
    views = []
    for name, members in covariance.components().items():
        products = [covariance.terms[t].factors for t in members]
        factors = [factor for product in products for factor in product]
        columns = sorted(_columns(factors) & set(range(len(inputs.given))))
        if name == MEAN:
            for column in columns:
                as_levels = (column,) if inputs.columns[column].levels else ()
                views.append(View(inputs.names[column], name, () if as_levels else (column,), as_levels, True, gp))
            continue
        measured = {column for factor in factors if factor.lengthscales for column in factor.columns}
        levels = tuple(c for c in columns if inputs.columns[c].levels and c not in measured)
        along = [column for column in columns if column not in levels]
        is_centred = not grouped_by(factors, inputs)
        is_joint = len(along) == 2 and any(set(along) <= _columns(product) for product in products)
        if len(along) > 1 and not (is_joint and not levels):
            views += [View(f"{name}: {inputs.names[c]}", name, (c,), levels, is_centred, gp) for c in along]
        elif columns:
            views.append(View(name, name, tuple(along), levels, is_centred, gp))
    titles = [view.title for view in views]
    return [
        v._replace(title=f"{MEAN}: {v.title}") if v.component == MEAN and titles.count(v.title) > 1 else v
        for v in views
    ]


def with_shared_curves(draws: Draws, views: Sequence[View], most_levels: int) -> list[View]:
    """Join the curves of a few levels to the curve that they share.

    Either can stand in for the other, so each alone has a band that is far wider than that of their sum.
    """
    columns = draws.specification.data.inputs.columns
    shared = {view.along: view for view in views if view.component != MEAN and view.along and not view.levels}
    joined: dict[View, list[View]] = {}
    for view in views:
        is_few = len(view.levels) == 1 and len(columns[view.levels[0]].levels) <= most_levels
        if is_few and not view.is_centred and (partner := shared.pop(view.along, None)):
            title = f"{partner.title} + {view.title}"
            joined[view] = [view._replace(title=title, partner=partner.component, is_centred=True)]
            joined[partner] = []
    return [shown for view in views for shown in joined.get(view, [view])]


def _columns(factors: Sequence[Factor]) -> set[int]:
    return {column for factor in factors for column in factor.columns}


def _numeric_setting(draws: Draws, view: View, position: int) -> Setting:
    data = draws.specification.data
    seen = np.unique(data.x[position])
    if len(view.along) > 1 or view.gp or view.component == MEAN:
        size = _SURFACE_SIDE if len(view.along) > 1 or view.component == MEAN else _CURVE_POINTS
        codes = seen if len(seen) <= 2 else np.linspace(seen[0], seen[-1], size)
    else:
        ends = effects.shown_range(draws, view.component, position)
        least = _CURVE_POINTS // 2 if view.levels else _CURVE_POINTS
        codes = effects.grid(draws, position, *ends, view.partner or view.component, _MOST_CURVE_POINTS, least)[
            position
        ]
    column = replace(data.inputs.columns[position], levels=())  # A kernel may take levels for measurements.
    return Setting(position, codes, column.decode(codes))


class Drawn(NamedTuple):
    """(draws, classes, outputs, levels, points) values of a view. The last of `along` runs fastest."""

    values: Floats
    levels: list[Setting]  # of the same length each, as they list the combinations that the data hold
    along: list[Setting]
    quantity: Quantity


def drawn(draws: Draws, view: View, count: int, most_levels: int = _MOST_POINTS) -> Drawn:
    """Draw a view, with its levels spread evenly if there are too many."""
    data = draws.specification.data
    if classes.is_nominal(draws.specification.likelihood):
        quantity = Quantity.of(draws, "latent", None, view.component)
    else:
        gp = draws.gps[view.gp]
        gp = gp.with_component(view.component, [*gp.terms(view.component), *gp.terms(view.partner)])
        quantity = Quantity([(gp, view.component)], lambda f, *_: f[0][:, None])
    along = [_numeric_setting(draws, view, position) for position in view.along]
    points = _combinations([setting.codes for setting in along])
    combinations, counts = (
        np.unique(data.x[list(view.levels)], axis=1, return_counts=True) if view.levels else (points[:0, :1], [1])
    )
    shown = evenly_spaced(combinations.shape[1], min(most_levels, max(_MOST_POINTS // points.shape[1], 1)))
    combinations = combinations[:, shown]
    levels = [
        Setting(c, codes, data.inputs.columns[c].decode(codes))
        for c, codes in zip(view.levels, combinations, strict=True)
    ]
    grid = np.vstack([np.repeat(combinations, points.shape[1], axis=1), np.tile(points, combinations.shape[1])])
    positions = [*view.levels, *view.along]
    if view.component != MEAN:
        # Averaging a joint term over its other columns would cost as much as all the rows, for each point.
        others = [column for column in range(len(data.inputs.given)) if column not in positions]
        grid = np.vstack([grid, effects.at_medians(draws, grid.shape[1])[others]])
        positions += others
    averages = Averages(draws, quantity, positions, grid, count, np.random.default_rng(0))
    weights = _data_weights(data.x, along) if along else np.asarray(counts)[shown]

    def centred(values: Floats) -> Floats:
        # Each curve has its own average, and the levels of a factor share one.
        curves = values.reshape(*values.shape[:-1], -1, len(weights))
        return (curves - view.is_centred * (curves @ weights / weights.sum())[..., None]).reshape(values.shape)

    values = averages.of(centred)
    return Drawn(values.reshape(*values.shape[:3], combinations.shape[1], -1), levels, along, quantity)


def _combinations(codes: Sequence[Floats]) -> Floats:
    return np.array(np.meshgrid(*codes, indexing="ij")).reshape(len(codes), -1) if codes else np.empty((0, 1))


def _data_weights(x: Floats, along: Sequence[Setting]) -> Floats:
    """Return for each point of a grid how many rows lie nearest to it. Rows outside the grid do not count."""
    edges = [np.concatenate([s.codes[:1], (s.codes[1:] + s.codes[:-1]) / 2, s.codes[-1:]]) for s in along]
    return np.histogramdd(x[[setting.position for setting in along]].T, edges)[0].ravel()


def term_tables(draws: Draws, gp: int, prob: float, simultaneous: bool) -> dict[str, pd.DataFrame]:
    """Return a table for each view of one GP."""
    tables = {}
    for view in views_of(draws, gp):
        values, levels, along, quantity = drawn(draws, view, DEFAULT_DRAWS)
        paired = [pd.MultiIndex.from_arrays([setting.labels for setting in levels])] if levels else []
        index = index_of(draws, quantity, [*paired, *(setting.labels for setting in along)])
        tables[view.title] = draws_table(values.reshape(len(values), -1), index, prob, simultaneous)
    return tables
