"""Predictions averaged over the data's rows, with some columns set to stated values."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gp_ppl.arrays import Floats, Ints, Table
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.columns import NEW_LEVEL, Column
from gp_ppl.inputs.dataset import OUTPUT
from gp_ppl.inputs.frames import as_frame, is_one_value
from gp_ppl.inputs.levels import level_name
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.stacked import distinct
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior import classes
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.functions import Quantity, Sampler

_GRID = 50  # values of a column by default, unless it has fewer
_MOST_SETTINGS = 10_000
# All rows are averaged if they give no more points than this. Otherwise a sample of at least so many rows starts.
_ALL_POINTS = 30_000
_FEWEST_ROWS = 256
_BATCHES = 16  # of the sampled rows, whose scatter measures the error of sampling them

Statistic = Callable[[Floats], Floats]  # of averages, along the last axis, which runs over the settings


class Setting(NamedTuple):
    """The values that one column takes."""

    position: int
    codes: Floats
    labels: pd.Index

    @classmethod
    def of(cls, draws: Draws, name: str | int, values: Table = ...) -> "Setting":
        """Return the stated values, or else the column's levels or a grid on its range. None is a new level."""
        data = draws.specification.data
        if isinstance(name, bool) or not isinstance(name, str | int | np.integer):
            raise InputError(f"{name!r} does not name a column. Give one name, or a position.")
        position = data.inputs.position(name)
        column = data.inputs.columns[position]
        if position >= len(data.inputs.given):
            raise InputError("The result has a row for each output already. Name a column of X.")
        if values is ...:
            seen = np.unique(data.x[position])
            codes = seen if column.levels or len(seen) <= _GRID else np.linspace(seen[0], seen[-1], _GRID)
        else:
            codes = _encoded(column, values, position in data.inputs.fixed)
        return cls(position, codes, column.decode(codes))

    @property
    def names(self) -> list[str]:
        """The values as a sentence would give them."""
        return (
            list(self.labels.astype(str))
            if self.labels.dtype.kind in "Mm"
            else [str(level_name(v)) for v in self.labels]
        )


def _encoded(column: Column, values: Table, is_fixed: bool) -> Floats:
    table = as_frame([values] if values is None or is_one_value(values) else values, column.name).table
    if table.shape[1] != 1 or table.empty:
        raise InputError(f"Give one value of {column.name!r}, or a flat list of them.")
    given = table.iloc[:, 0]
    codes = column.read(given, f"The value of {column.name!r}")
    if not column.levels:
        return codes
    is_new = column.places(codes) == len(column.levels)
    is_asked_for = (given.isna() | (given.astype(object) == NEW_LEVEL)).to_numpy()
    if (is_unknown := is_new & (is_fixed | ~is_asked_for)).any():
        error = unknown_name(
            f"level of {column.name!r}:", given.astype(object).iloc[is_unknown.argmax()], column.levels
        )
        raise InputError(f"{error}{'' if is_fixed else ' For a new level, give None.'}")
    return codes


def settings_of(draws: Draws, varied: Sequence[str | int], at: Mapping[str | int, Table]) -> list[Setting]:
    """Return the settings of the `varied` columns, and then of any others in `at`."""
    inputs = draws.specification.data.inputs
    stated = {setting.position: setting for setting in (Setting.of(draws, name, at[name]) for name in at)}
    settings = [stated.get(setting.position, setting) for setting in (Setting.of(draws, name) for name in varied)]
    positions = [setting.position for setting in settings]
    if len(set(positions)) < len(positions):
        raise InputError(f"by= names {inputs.names[positions[0]]!r} again. Give another column.")
    settings += [setting for position, setting in stated.items() if position not in positions]
    if (count := np.prod([len(setting.codes) for setting in settings], dtype=float)) > _MOST_SETTINGS:
        raise InputError(
            f"These are {count:,.0f} combinations, and the limit is {_MOST_SETTINGS:,}. Give fewer in at=."
        )
    return settings


def grid_of(settings: Sequence[Setting]) -> tuple[list[int], Floats]:
    """Return the settings' columns, and the (columns, points) combinations of their values. The last runs fastest."""
    codes = np.meshgrid(*(setting.codes for setting in settings), indexing="ij")
    return [setting.position for setting in settings], np.reshape(codes, (len(settings), -1))


def index_of(draws: Draws, quantity: Quantity, inner: Sequence[pd.Index]) -> pd.Index:
    """Return labels for all combinations of the classes, the outputs and the `inner` labels."""
    outer = {classes.CLASS: quantity.classes, OUTPUT: draws.specification.data.inputs.outputs}
    parts = [*(pd.Index(labels, name=name) for name, labels in outer.items() if labels), *inner]
    places = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    pairs = zip(parts, places, strict=True)
    levels = [part.get_level_values(level)[place] for part, place in pairs for level in range(part.nlevels)]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def used_columns(quantity: Quantity) -> set[int]:
    """Return the columns on which a quantity depends."""
    used: set[int] = set()
    for gp, part in quantity.gps:
        regression = gp.regression
        factors = (factor for t in gp.terms(part) for factor in regression.covariance.terms[t].factors)
        used |= {column for factor in factors for column in factor.columns}
        if part in (None, MEAN) and (callable(regression.mean.known) or regression.mean_term):
            x = regression.x[:, np.random.default_rng(0).permutation(regression.x.shape[1])[:1000]]
            mean = regression.mean_at(x, gp.thetas[:1])
            for column in set(range(len(x))) - used:
                shuffled = x.copy()
                shuffled[column] = x[column, ::-1]
                used |= set() if np.array_equal(regression.mean_at(shuffled, gp.thetas[:1]), mean) else {column}
    return used


def for_contrast(quantity: Quantity, settings: Sequence[Setting], ratio: bool) -> Quantity:
    """Return the quantity without the terms that cancel between values of the last setting."""
    if not quantity.is_plain or ratio != quantity.is_multiplicative:
        return quantity
    ((gp, part),) = quantity.gps
    terms = gp.regression.covariance.terms
    kept = [t for t in gp.terms(part) if any(settings[-1].position in factor.columns for factor in terms[t].factors)]
    reduced = quantity._replace(gps=[(gp.with_mean_of(kept), MEAN)])
    # Other factors cancel from a ratio of averages only if those that stay are the same in all rows.
    inputs = set(range(len(gp.regression.inputs.given)))
    return quantity if ratio and used_columns(reduced) & inputs - {s.position for s in settings} else reduced


def check_settings(draws: Draws, quantity: Quantity, settings: Sequence[Setting], varied: int) -> None:
    """Refuse to vary a column that changes nothing, and warn where the data cannot speak. The first `varied` vary."""
    data = draws.specification.data
    used = used_columns(quantity)
    for setting in settings[:varied]:
        if setting.position not in used:
            names = ", ".join(data.inputs.names[column] for column in sorted(used)) or "no column"
            raise InputError(
                f"No term of this prediction uses {setting.labels.name!r}, so it has no effect. It depends on {names}."
            )
    for setting in settings:
        values = data.x[setting.position]
        margin = 0.1 * np.ptp(values)
        is_far = (setting.codes < values.min() - margin) | (setting.codes > values.max() + margin)
        if is_far.any() and not data.inputs.columns[setting.position].levels:
            ends = data.inputs.columns[setting.position].decode(np.array([values.min(), values.max()]))
            warn(
                f"{setting.labels.name} = {setting.labels[is_far][0]} lies well outside the data, which run from "
                f"{ends[0]} to {ends[1]}. There the result rests on the form of the model."
            )
    if twin := _confounder(draws, settings[0].position, used):
        warn(
            f"In these data {settings[0].labels.name!r} follows from {twin}, so they cannot tell their effects apart. "
            "Only the priors do. Drop one of them from the model."
        )


def _confounder(draws: Draws, position: int, used: set[int]) -> str:
    """Name the other columns of which one is an exact linear function. Random effects do not count."""
    data = draws.specification.data
    inputs = data.inputs
    x = data.x[:, np.random.default_rng(0).permutation(len(data))[:5000]]

    def regressors(column: int) -> Floats:
        is_factor = inputs.columns[column].levels
        values = 1.0 * (x[column] == np.unique(x[column])[1:, None]) if is_factor else x[[column]]
        centred = values - values.mean(axis=1, keepdims=True)
        return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300)

    candidates = used & {*inputs.numeric, *inputs.fixed}
    others = {inputs.names[column]: regressors(column) for column in sorted(candidates - {position})}
    if position not in candidates or not 0 < sum(map(len, others.values())) < x.shape[1] - 1:
        return ""
    explained = regressors(position).T
    matrix = np.vstack(list(others.values())).T
    loadings = np.linalg.lstsq(matrix, explained)[0]
    if not explained.size or np.linalg.norm(explained - matrix @ loadings, axis=0).max() > 1e-7:
        return ""
    names = np.repeat(list(others), list(map(len, others.values())))
    return ", ".join(map(repr, dict.fromkeys(names[np.abs(loadings).max(axis=1) > 1e-6].tolist())))


class Averages:
    """Joint draws of a quantity's average over the rows, with some columns set to each point of a grid in turn."""

    def __init__(
        self, draws: Draws, quantity: Quantity, positions: list[int], grid: Floats, count: int, rng: np.random.Generator
    ) -> None:
        data = draws.specification.data
        self._positions = positions
        self._grid = grid
        # Rows that differ only in what is set or unused are one point, with a larger weight. The mean of y may follow
        # the noise of a level that no term uses.
        noise_by = draws.specification.statement.noise_by
        used = used_columns(quantity) | (set() if noise_by is None else {data.inputs.position(noise_by)})
        alike = [*positions, *set(range(len(data.inputs.given))) - used]
        x = data.x.copy()
        x[alike] = x[alike, :1]
        self._populations = []
        shuffling = np.random.default_rng(0)
        for rows in data.output_rows:
            first, places = distinct(x[:, rows])
            order = shuffling.permutation(len(first))
            self._populations.append((x[:, rows][:, first[order]], np.bincount(places)[order] / len(places)))
        near = x[:, shuffling.integers(len(data), size=_ALL_POINTS)]
        near[self._positions] = self._grid[:, shuffling.integers(self._grid.shape[1], size=_ALL_POINTS)]
        self._sampler = Sampler(draws, quantity, count, near, rng)

    @property
    def size(self) -> int:
        """The number of distinct points that the averages cover."""
        return self._grid.shape[1] * sum(len(shares) for _, shares in self._populations)

    def _points(self, rows: Floats, settings: Ints) -> Floats:
        x = np.tile(rows, len(settings))
        x[self._positions] = np.repeat(self._grid[:, settings], rows.shape[1], axis=1)
        return x

    def of(self, statistic: Statistic) -> Floats:
        """Return (draws, classes, outputs, ...) values of a statistic of the averages.

        Of many rows, a sample shows how the average changes between settings. It grows until its error is small.
        """
        settings = self._grid.shape[1]
        size = max(_ALL_POINTS // settings, _FEWEST_ROWS)
        while 2 * size < min(len(shares) for _, shares in self._populations):
            estimates, errors = self._from_sample(size, statistic)
            if (errors <= TOLERANCES.prediction_sds * estimates.std(axis=0) + 1e-12 * np.abs(estimates).max()).all():
                return estimates
            # The error falls with the root of the rows.
            excess = np.max(errors / (TOLERANCES.prediction_sds * estimates.std(axis=0) + 1e-300))
            size = int(size * np.clip(1.5 * excess**2, 2.0, 1e6))
        points = [self._points(rows, np.arange(settings)) for rows, _ in self._populations]
        weights = [sparse.kron(sparse.eye_array(settings), shares[:, None]) for _, shares in self._populations]
        sums = self._sampler.sums(np.hstack(points), sparse.block_diag(weights))
        return statistic(sums.reshape(*sums.shape[:2], len(points), settings))

    def _from_sample(self, size: int, statistic: Statistic) -> tuple[Floats, Floats]:
        """Return the statistic from `size` rows and from all rows at one setting, and its jackknife error."""
        settings = self._grid.shape[1]
        middle = settings // 2
        points = []
        weights = []
        for rows, shares in self._populations:
            batches = sparse.coo_array((shares[:size], (np.arange(size), np.arange(size) % _BATCHES)))
            points += [self._points(rows[:, :size], np.arange(settings)), self._points(rows, np.array([middle]))]
            weights += [sparse.kron(sparse.eye_array(settings), batches), sparse.coo_array(shares[:, None])]
        sums = self._sampler.sums(np.hstack(points), sparse.block_diag(weights))
        sums = sums.reshape(*sums.shape[:2], len(self._populations), -1)
        by_batch = sums[..., :-1].reshape(*sums.shape[:-1], settings, _BATCHES)
        masses = np.array([np.bincount(np.arange(size) % _BATCHES, shares[:size]) for _, shares in self._populations])

        def estimate(kept: Floats) -> Floats:
            sampled = by_batch @ kept / (masses @ kept)[:, None]
            # Either correction is exact where the terms add up, on the quantity's own scale or on that of its log.
            if self._sampler.quantity.is_multiplicative:
                return statistic(sampled * sums[..., -1:] / sampled[..., [middle]])
            return statistic(sampled + sums[..., -1:] - sampled[..., [middle]])

        left_out = np.array([estimate(kept) for kept in 1 - np.eye(_BATCHES)])
        return estimate(np.ones(_BATCHES)), np.sqrt((_BATCHES - 1) * left_out.var(axis=0).mean(axis=0))
