"""From one series to its fit and its forecast. It raises no warning itself, so that a worker can do it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.api.build import build
from gp_ppl.api.fit import Fit
from gp_ppl.api.model import Model, fit_of, inference_of
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.forecasting.calendar import Calendar
from gp_ppl.forecasting.structure import SHORT_ROWS, noise_prior, series_kernel
from gp_ppl.inference import nuts
from gp_ppl.inference.importance import sample_near
from gp_ppl.inputs.frames import typed_column
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.regression import Density
from gp_ppl.model.transforms import Transform
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.modes import Mode, climb, with_curvature
from gp_ppl.planning.starts import pilot_rows, start_at
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.joint import typical_theta
from gp_ppl.selection.question import Horizon
from gp_ppl.solvers.dense import DenseSolver

COLUMNS = ["mean", "median", "lower", "upper"]
_LEAST_TIMES = 3
_SMALL_COUNT = 20  # with a median above this, whole numbers are as good as measurements
_LEAST_LOG_SPREAD = 0.3
# Log prior odds of each scale. A line on logs is exponential growth, which is costly where it is wrong.
_SCALES: dict[str | None, float] = {None: 0.0, "sqrt": -1.0, "log": -2.0}
_DRAWS = 500  # a chain, where NUTS is needed: enough to pass the checks, and more than a forecast mixes
_COUNTS = "negative_binomial"


class Series(NamedTuple):
    X: pd.DataFrame  # the times, then any covariates
    y: pd.Series
    future_covariates: pd.DataFrame | None


@dataclass(frozen=True)
class Options:
    horizon: Horizon
    seasons: Setting
    transform: str | float | None
    likelihood: LikelihoodFamily | str
    prob: float
    seed: int
    progress: bool


class Result(NamedTuple):
    fit: Fit
    table: pd.DataFrame
    notes: list[str]
    future: pd.DataFrame


class _Candidate(NamedTuple):
    log_odds: float
    model: Model
    solver: DenseSolver
    mode: Mode


def _likelihood(y: Floats, options: Options) -> LikelihoodFamily:
    if options.likelihood != "auto":
        return as_likelihood(options.likelihood)
    counts = y.min() >= 0 and np.all(y == np.round(y)) and np.median(y) <= _SMALL_COUNT
    return as_likelihood(_COUNTS if counts and options.transform == "auto" else "normal")


def _dates_of(given: pd.DataFrame, times: pd.Index) -> pd.Index | None:
    """Return the times that label the rows of future covariates: in a column or in the index, however written."""
    name, index = times.name, given.index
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
            dates = pd.DatetimeIndex(typed)
            if (dates.tz is None) != (times.tz is None):
                return dates.tz_localize(times.tz, ambiguous="NaT", nonexistent="NaT")
            return dates
    return None


def _period_type(given: pd.DataFrame) -> pd.PeriodDtype | None:
    return next((kind for kind in (given.index.dtype, *given.dtypes) if isinstance(kind, pd.PeriodDtype)), None)


def _future(series: Series, times: pd.Index) -> pd.DataFrame:
    future, names, given = times.to_frame(index=False), series.X.columns[1:], series.future_covariates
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


def _weighed(model: Model, log_prior: float) -> _Candidate:
    """By the Laplace evidence, in the units of y."""
    specification = inference_of(model).specification
    regression = specification.regression()
    rows = pilot_rows(regression.x)
    solver = DenseSolver(regression.covariance, regression.observations.subset(rows), compiled=True)
    density, start = Density(regression.prior, solver), typical_theta(regression.covariance.hyperparameters)
    mode = with_curvature(density, climb(density, start_at(regression, start), 0.05))
    log_evidence = specification.observation.log_density_in_user_units(mode.log_mass, rows)
    return _Candidate(log_prior + log_evidence, model, solver, mode)


def forecast_series(series: Series, options: Options) -> Result:
    complete = series.X.notna().all(axis=1) & series.y.notna()
    X, y = series.X[complete], series.y[complete]
    calendar, values = Calendar(pd.Index(X.iloc[:, 0]).unique().sort_values()), y.to_numpy(dtype=float)
    if len(calendar.times) < _LEAST_TIMES:
        raise InputError(f"The series has {len(calendar.times)} time(s) with a value. Give at least {_LEAST_TIMES}.")
    if not np.ptp(values):
        raise InputError(
            f"{y.name} is {values[0]:g} throughout, so it shows nothing of how it varies. Check the values."
        )
    # A value may lack its covariates, and the forecast still starts after it.
    times = Calendar(pd.Index(series.X.iloc[:, 0][series.y.notna()]).dropna().unique().sort_values()).future(
        options.horizon
    )
    future, likelihood = _future(series, times), _likelihood(values, options)
    seasons, notes = calendar.seasons(options.seasons, calendar.reach(times))
    if lacking := int((~complete & ~(series.X.iloc[:, 0] >= times[0])).sum()):  # rows to come have no y yet
        notes.append(f"Left out {lacking:,} of {len(complete):,} rows with a missing value.")

    def model_on(scale: str | float | None) -> Model:
        modelled = values if scale is None else Transform.of(scale, values, np.arange(len(y)), y.name).forward(values)
        working = likelihood.working(modelled, likelihood.packed({}, len(y)))[0]
        linked = likelihood.link != "identity"
        spread = max(float(np.std(working)), _LEAST_LOG_SPREAD * likelihood.discrete)
        noise = noise_prior(spread) if likelihood.takes_noise and not linked else None
        kernel = series_kernel(X, calendar, seasons, spread, linked)
        return build(X, y, kernel, likelihood=likelihood, transform=scale, noise=noise)

    normal, draws = likelihood.keyword == "normal", None
    allowed = {None: True, "sqrt": normal and values.min() >= 0, "log": normal and values.min() > 0}
    scales = (
        {s: odds for s, odds in _SCALES.items() if allowed[s]}
        if options.transform == "auto"
        else {options.transform: 0.0}
    )
    if normal:
        with single_blas_thread():
            _, model, solver, mode = max(
                (_weighed(model_on(s), odds) for s, odds in scales.items()), key=lambda c: c.log_odds
            )
            if len(y) <= SHORT_ROWS:
                draws = sample_near(inference_of(model).specification, solver, mode, options.seed)
    else:
        model = model_on(next(iter(scales)))
    if draws is None:
        draws = inference_of(model).sample(nuts.Settings(_DRAWS, progress=options.progress), options.seed)
    if draws.run.incomplete:
        raise KeyboardInterrupt
    fit = fit_of(model, draws)
    table = fit.predict(future, noise=True, prob=options.prob, median=True)[COLUMNS].set_axis(times)
    return Result(fit, table, notes, future)
