"""The distribution of y under each draw: survival curves and median times, and the data's Kaplan-Meier curve."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gp_ppl.arrays import Floats, Ints, Mask, chunks, random_rows, take_columns
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import OUTPUT
from gp_ppl.inputs.labels import RIGHT
from gp_ppl.likelihoods.base import Rows
from gp_ppl.model.observation import ObservationModel
from gp_ppl.posterior.draws import Draws

_SAMPLES = 2000  # of the GPs at a point, which give the ends of a band to about 0.06 sd
_CURVE_SAMPLES = 50  # for a curve that also averages over rows
_CURVE_ROWS = 2000  # So many rows stand for all in that curve.
_CURVE_TIMES = 100  # Each step of the curve then holds about 1% of the events.
_MOST_GROUPS = 10  # More curves cannot be told apart.
_POINTS = 500  # at a time, which bounds the memory


class Conditionals(NamedTuple):
    """The distributions of y given samples of the GPs, which have the shape (repeats, draws, points)."""

    observation: ObservationModel
    f: Rows
    parameters: Rows
    per_row: Floats

    def _by_sample(self, values: Floats) -> Floats:
        shape = self.f[0].shape
        return np.broadcast_to(values, shape).reshape(shape[0] * shape[1], shape[2])

    def log_survival(self, time: float) -> Floats:
        """Return the (samples, points) log probabilities of a value above `time`."""
        with np.errstate(all="ignore"):
            limits = self.observation.modelled(np.full(len(self.per_row), time))
            arguments = self.f, self.parameters, self.per_row
            return self._by_sample(self.observation.likelihood.log_tail(limits, np.array(RIGHT), *arguments))

    def quantile(self, level: float) -> Floats:
        """Return the (samples, points) values that this share of observations lie below."""
        values = self.observation.likelihood.quantile(np.array(level), self.f, self.parameters, self.per_row)
        return self._by_sample(self.observation.in_user_units(values))


def conditionals(draws: Draws, x: Floats, per_row: Floats, samples: int = _SAMPLES) -> Iterator[Conditionals]:
    """Yield them for consecutive chunks of points. Each point is sampled by itself."""
    subsets = draws.subsets
    used = subsets.cheap(samples) if draws.gps[0].has_free_draws else subsets.representative(None)
    repeats = math.ceil(samples / len(used))
    scores = special.ndtri((np.arange(repeats * len(used)) + 0.5) / (repeats * len(used)))
    nodes = [np.random.default_rng(g).permutation(scores).reshape(repeats, -1, 1) for g in range(len(draws.gps))]
    for chunk in chunks(x.shape[1], _POINTS):
        points = take_columns(x, chunk)
        latents = [gp.marginals(points, used) for gp in draws.gps]
        f = [mean + np.sqrt(np.maximum(variance, 0.0)) * z for (mean, variance), z in zip(latents, nodes, strict=True)]
        parameters = draws.predictive.parameters_at(points, used)
        yield Conditionals(draws.specification.observation, f, parameters, per_row[chunk])


def summarised(samples: Floats, prob: float) -> Floats:
    """Return the mean, the sd and the central interval of each column, as a row."""
    ends = np.quantile(samples, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.column_stack([samples.mean(axis=0), samples.std(axis=0), *ends])


def has_survival_times(observation: ObservationModel) -> bool:
    """Return whether each row is an event or is censored on the right, as a Kaplan-Meier curve needs."""
    codes = observation.data.extras.get("censored", np.zeros(1))
    return not observation.likelihood.discrete and bool(np.isin(codes, (0, RIGHT)).all())


def product_limit(y: Floats, is_event: Mask, entry: Floats, weights: Floats) -> pd.DataFrame:
    """Return the Kaplan-Meier estimate at each time of an event, with Greenwood's standard error."""
    times, places = np.unique(y[is_event], return_inverse=True)
    events = np.bincount(places, weights[is_event])

    def weight_before(values: Floats) -> Floats:
        order = np.argsort(values)
        return np.append(0.0, np.cumsum(weights[order]))[np.searchsorted(values[order], times)]

    at_risk = np.maximum(weight_before(entry) - weight_before(y), events)
    survival = np.cumprod(1 - events / at_risk)
    variance = np.cumsum(events / (at_risk * np.where(at_risk > events, at_risk - events, np.inf)))
    table = {"at_risk": at_risk, "observed": survival, "se": survival * np.sqrt(variance)}
    return pd.DataFrame(table, pd.Index(times, name="time"))


def kaplan_meier(draws: Draws, rows: Ints, prob: float) -> pd.DataFrame:
    """Return the Kaplan-Meier curve of some rows with its interval, beside the curve that the model expects."""
    observation = draws.specification.observation
    data = observation.data
    if not has_survival_times(observation):
        raise InputError(
            "A Kaplan-Meier curve takes continuous values that are measured or censored on the right. "
            "For others, see Fit.check and gp.plots.calibration."
        )
    is_event = observation.is_measured(observation.per_row)
    entry = data.extras.get("entry", np.full(len(data), -np.inf))
    weights = observation.likelihood.weights(observation.per_row)
    table = product_limit(data.y[rows], is_event[rows], entry[rows], weights[rows])
    table = table.iloc[np.unique(np.linspace(0, len(table) - 1, min(len(table), _CURVE_TIMES)).round().astype(int))]
    # The interval is normal in log(−log S), which keeps it between 0 and 1.
    survival = table["observed"].to_numpy()
    power = np.exp(special.ndtri((1 + prob) / 2) * table["se"] / np.maximum(special.entr(survival), 1e-300))
    some = rows[random_rows(len(rows), _CURVE_ROWS)]
    model = _expected_curve(draws, some, table.index.to_numpy(), entry[some], weights[some])
    return table.assign(lower=survival**power, upper=survival ** (1 / power), model=model)


def _expected_curve(draws: Draws, rows: Ints, times: Floats, entry: Floats, weights: Floats) -> Floats:
    """Multiply up the model's chance of outlasting each step, averaged over the rows that are at risk in it.

    That is what the Kaplan-Meier curve estimates, even where the inputs decide who enters late or is censored early.
    """
    observation = draws.specification.observation
    data = observation.data
    from_the_start = {name: values[rows] for name, values in data.extras.items() if name != "entry"}
    per_row = observation.likelihood.packed(from_the_start, len(rows))
    hazards = np.hstack(
        [_hazards(part.log_survival, times) for part in conditionals(draws, data.x[:, rows], per_row, _CURVE_SAMPLES)]
    )
    starts = np.append(-np.inf, times[:-1])[:, None]
    ends = times[:, None]
    # A row that enters or is censored within a step counts for half of it, as in a life table.
    is_censored = ~observation.is_measured(observation.per_row[rows])
    is_whole = (entry <= np.maximum(starts, entry.min())) & ~(is_censored & (data.y[rows] < ends))
    at_risk = weights * (entry < ends) * (data.y[rows] > starts) * np.where(is_whole, 1.0, 0.5)
    return np.cumprod(1 - np.sum(at_risk * hazards, axis=1) / np.maximum(at_risk.sum(axis=1), 1e-300))


def _hazards(log_survival: Callable[[float], Floats], times: Floats) -> Floats:
    """Return the (times, points) chances of an event by each time, given none by the time before."""
    logs = chain([np.zeros(())], map(log_survival, times))
    return np.array([-np.expm1(np.fmin(now - before, 0.0)).mean(axis=0) for before, now in pairwise(logs)])


def kaplan_meier_by(draws: Draws, by: str | int | None, prob: float) -> pd.DataFrame:
    """Return `kaplan_meier` of all rows, or under an outer index that of each value of a column."""
    data = draws.specification.data
    if by is None and not data.inputs.outputs:
        return kaplan_meier(draws, np.arange(len(data)), prob)
    position = data.inputs.position(OUTPUT if by is None else by)
    column = data.inputs.columns[position]
    values = np.unique(data.x[position])
    if len(values) > _MOST_GROUPS:
        raise InputError(f"{column.name!r} has {len(values):,} values, and by= takes at most {_MOST_GROUPS}. Drop by=.")
    tables = [kaplan_meier(draws, np.flatnonzero(data.x[position] == value), prob) for value in values]
    return pd.concat(tables, keys=list(column.decode(values)), names=[column.name])
