"""From one series to its fits and its forecast. It raises no warning itself, so that a worker can do it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.api.build import build, dataset_of
from gp_ppl.api.model import Model
from gp_ppl.errors import InputError
from gp_ppl.forecasting.average import Average, Scale
from gp_ppl.forecasting.back_tests import BackTests, back_test
from gp_ppl.forecasting.calendar import Ahead, Calendar, in_zone
from gp_ppl.forecasting.events import Events
from gp_ppl.forecasting.fitting import fitted, likelihood_doubts, likelihood_for
from gp_ppl.forecasting.structure import Structure, noise_prior
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.frames import typed_column
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.transforms import Transform
from gp_ppl.native.threads import one_thread
from gp_ppl.posterior.prediction import summary_table
from gp_ppl.priors.hyperparameter import Setting

COLUMNS = ["mean", "median", "lower", "upper"]
_LEAST_TIMES = 3
_THREADED_ROWS = 1000  # A shorter series spends its time in Python, where threads only slow each other.
_LEAST_LOG_SPREAD = 0.3


class Series(NamedTuple):
    X: pd.DataFrame  # It holds the times, then any covariates.
    y: pd.Series
    future_covariates: pd.DataFrame | None


@dataclass(frozen=True)
class Options:
    horizon: Ahead
    seasons: Setting
    events: Events | None
    transform: Scale
    likelihood: LikelihoodFamily | str
    prob: float
    seed: int
    progress: bool


class Result(NamedTuple):
    average: Average
    table: pd.DataFrame
    notes: list[str]
    past: pd.DataFrame
    future: pd.DataFrame
    back_tests: BackTests


def _dates_of(given: pd.DataFrame, times: pd.Index) -> pd.Index | None:
    """Return the times that label the rows of future covariates: in a column or in the index, however written."""
    name = times.name
    index = given.index
    if times.dtype.kind != "M":
        return pd.Index(given[name]) if name in given else index if index.name == name else None
    for labels in [given[name]] if name in given else [index.to_series(), *(given[other] for other in given)]:
        is_named = labels.name == name
        try:
            typed = typed_column(labels, f"Column {name!r} of future_covariates")
        except (InputError, TypeError):
            if is_named:
                raise
            continue
        if typed.dtype.kind == "M":
            return in_zone(pd.DatetimeIndex(typed), times.tz)
    return None


def _period_type(given: pd.DataFrame) -> pd.PeriodDtype | None:
    return next((kind for kind in (given.index.dtype, *given.dtypes) if isinstance(kind, pd.PeriodDtype)), None)


def _future(series: Series, times: pd.Index) -> pd.DataFrame:
    future = times.to_frame(index=False)
    names = series.X.columns[1:]
    given = series.future_covariates
    if given is None:
        return future
    labels = _dates_of(given.drop(columns=names), times)
    if labels is not None:
        periods = _period_type(given)
        if periods is not None and isinstance(times, pd.DatetimeIndex):  # A period stands for any time within it.
            labels = labels.tz_localize(None).to_period(periods.freq)
            times = times.tz_localize(None).to_period(periods.freq)
        if len(lacking := times.difference(labels)):
            raise InputError(f"future_covariates has no row for {lacking[0]}. Give one for each time that is forecast.")
        given = given.set_axis(labels)[~labels.duplicated()].loc[times]
    if len(given) != len(times):
        raise InputError(
            f"future_covariates has {len(given)} rows, but the horizon has {len(times)}. Give one for each."
        )
    return future.join(given[names].reset_index(drop=True))


def _with_events(structure: Structure, events: Events) -> Structure:
    X = structure.X
    future = structure.future
    past_times = pd.Index(X.iloc[:, 0])
    columns = events.columns(past_times, pd.Index(future.iloc[:, 0]), structure.calendar, "yearly" in structure.seasons)
    columns = columns.rename(columns=lambda name: f"{name} (event)" if name in X else name)
    X = pd.concat([X, columns[: len(X)].set_axis(X.index)], axis=1)
    future = pd.concat([future, columns[len(X) :].set_axis(future.index)], axis=1)
    return replace(structure, X=X, future=future, events=list(columns))


def _follows_wall_clock(calendar: Calendar, seasons: Mapping[str, float]) -> bool:
    """Return whether the series resolves a cycle of whole days in a time zone, where people go by the clock."""
    is_zoned = calendar.dated and calendar.times.tz is not None
    return is_zoned and calendar.step < 0.9 and any(period in (1, 7) for period in seasons.values())


def _dataset(structure: Structure, y: pd.Series) -> Dataset:
    X = structure.X
    if not _follows_wall_clock(structure.calendar, structure.seasons):
        return dataset_of(X, y)
    times = X.iloc[:, 0]
    data = dataset_of(X.assign(**{times.name: times.dt.tz_localize(None)}), y)
    first, *others = data.inputs.columns
    return replace(data, inputs=replace(data.inputs, columns=(replace(first, clock=times.dt.tz), *others)))


def _model(structure: Structure, data: Dataset, likelihood: LikelihoodFamily, scale: Scale) -> Model:
    modelled = data.y if scale is None else Transform.of(scale, data.y, data.rows, data.y_name).forward(data.y)
    working = likelihood.working(modelled, likelihood.packed({}, len(data)))[0]
    linked = likelihood.link != "identity"
    spread = max(float(np.std(working)), _LEAST_LOG_SPREAD * likelihood.discrete)
    noise = noise_prior(spread) if likelihood.takes_noise and not linked else None
    return build(data, None, structure.kernel(spread, linked), likelihood=likelihood, transform=scale, noise=noise)


def forecast_series(series: Series, options: Options) -> Result:
    with one_thread(len(series.y) < _THREADED_ROWS):
        return _forecast(series, options)


def _forecast(series: Series, options: Options) -> Result:
    complete = series.X.notna().all(axis=1) & series.y.notna()
    X = series.X[complete]
    y = series.y[complete]
    values = y.to_numpy(dtype=float)
    calendar = Calendar(pd.Index(X.iloc[:, 0]).unique().sort_values())
    if len(calendar.times) < _LEAST_TIMES:
        raise InputError(f"The series has {len(calendar.times)} time(s) with a value. Give at least {_LEAST_TIMES}.")
    if not np.ptp(values):
        raise InputError(
            f"{y.name} is {values[0]:g} throughout, so it shows nothing of how it varies. Check the values."
        )
    # A value may lack its covariates, and the forecast still starts after it.
    observed = Calendar(pd.Index(series.X.iloc[:, 0][series.y.notna()]).dropna().unique().sort_values())
    times = observed.future(options.horizon)
    seasons, notes = calendar.seasons(options.seasons, calendar.reach(times))
    notes += observed.doubts(options.horizon)
    if lacking := int((~complete & ~(series.X.iloc[:, 0] >= times[0])).sum()):  # Rows to come have no y yet.
        notes.append(f"Left out {lacking:,} of {len(complete):,} rows with a missing value.")
    structure = Structure(X, _future(series, times), calendar, seasons, [])
    if options.events is not None:
        structure = _with_events(structure, options.events)
        notes += options.events.doubts(calendar.times, times)
    notes += structure.doubts()

    data = _dataset(structure, y)
    cycles = [calendar.steps_in(period) for period in seasons.values()]
    in_order = values[X.iloc[:, 0].argsort().to_numpy()]
    likelihood = likelihood_for(in_order, cycles, options.likelihood, options.transform)
    notes += likelihood_doubts(in_order, cycles, likelihood)
    average = fitted(
        lambda scale: _model(structure, data, likelihood, scale),
        values,
        data.inputs.encode(structure.future)[0],
        options.transform,
        likelihood.keyword == "normal",
        options.seed,
        options.progress,
    )
    table = summary_table(average.mixtures(structure.future), times, options.prob, median=True)[COLUMNS]
    back_tests = back_test(average, calendar, seasons, calendar.reach(times))
    return Result(average, table, notes + back_tests.doubts(), structure.X, structure.future, back_tests)
