"""`gp.forecast`, and its result."""

import html
from collections.abc import Callable, Hashable, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from gp_ppl import limits, outputs
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, probability, unknown_name, warn, whole_number
from gp_ppl.forecasting.average import Scale
from gp_ppl.forecasting.calendar import Ahead
from gp_ppl.forecasting.events import Events
from gp_ppl.forecasting.series import Options, Result, forecast_series
from gp_ppl.forecasting.tables import split_series
from gp_ppl.forecasting.totals import totals
from gp_ppl.inference.base import Seed, checked_seed
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.classes import SeveralClasses
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import stage
from gp_ppl.selection.scoring import reason_of
from gp_ppl.tasks import Executor, outcomes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")
INTERRUPTED = "It was interrupted."
_MOST_PANELS = 12  # of a plot
_MOST_LINES = 10  # of the notes that are shown
_MOST_ROWS = 24  # of the table that is shown


class Forecast:
    """What `gp.forecast` found. With several series, `forecast[label]` is the forecast of one.

    Attributes
    ----------
    table : DataFrame
        By date: the `mean`, `median`, `lower` and `upper` of new observations. Several series add an outer index.
    errors : dict
        Why each series that could not be forecast failed.
    """

    def __init__(
        self, results: Mapping[Hashable, Result], by: str | None, prob: float, errors: Mapping[Hashable, str]
    ) -> None:
        self._results = dict(results)
        self._by = by
        self._prob = prob
        self.errors = dict(errors)
        self.table = self._joined(lambda result: result.table)

    def _joined(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        tables = {label: table_of(result) for label, result in self._results.items()}
        return next(iter(tables.values())) if self._by is None else pd.concat(tables, names=[self._by])

    def _each(self, value_of: Callable[[Result], T]) -> T | dict[Hashable, T]:
        values = {label: value_of(result) for label, result in self._results.items()}
        return next(iter(values.values())) if self._by is None else values

    def __getitem__(self, label: Hashable) -> "Forecast":
        if label in self.errors:
            raise InputError(f"{label!r} could not be forecast: {self.errors[label]}")
        if label not in self._results:
            raise unknown_name("series", label, self._results)
        return Forecast({label: self._results[label]}, None, self._prob, {})

    @property
    def fit(self) -> Fit | dict[Hashable, Fit]:
        """The heaviest of `fits`, for components, draws and saving. With several series, a dict of them by label."""
        return self._each(lambda result: result.average.fit)

    @property
    def fits(self) -> dict[Scale, Fit] | dict[Hashable, dict[Scale, Fit]]:
        """The fits that are averaged, by their `transform`. With several series, a dict of those by label."""
        return self._each(lambda result: dict(result.average.fits))

    @property
    def weights(self) -> dict[Scale, float] | dict[Hashable, dict[Scale, float]]:
        """The posterior probability of each of `fits`, in the same form."""
        return self._each(lambda result: dict(result.average.weights))

    @property
    def future(self) -> pd.DataFrame:
        """The inputs that are forecast, with a column for each event, in the form that `fit` takes."""
        return self._joined(lambda result: result.future)

    @property
    def back_tests(self) -> pd.DataFrame:
        """Forecasts from earlier dates, with 95% intervals, beside what was `observed` and the `naive` forecast."""
        return self._joined(
            lambda result: result.back_tests.table.set_axis(
                pd.Index(result.past.iloc[result.back_tests.table.index, 0])
            )
        )

    def total(self, per: str | None = None, prob: float | None = None) -> pd.DataFrame:
        """Add up the forecast, with an interval that allows for errors that go together.

        Parameters
        ----------
        per : {"day", "week", "month", "quarter", "year"}, optional
            Gives a total for each calendar period. By default there is one for the whole horizon.
        prob : float, optional
            The probability of the central interval. By default it is the forecast's.

        Returns
        -------
        DataFrame
            The `mean`, `median`, `lower` and `upper` of each sum, and how many `steps` of the forecast it covers.
        """
        level = self._prob if prob is None else probability("prob", prob)
        return self._joined(lambda result: totals(result.average, result.future, result.table["mean"], per, level))

    def paths(self, draws: int = 1000, *, seed: Seed = None) -> pd.DataFrame:
        """Draw whole futures of new observations, for questions about several dates. Series are independent.

        Parameters
        ----------
        draws : int
            How many.
        seed : int, optional
            Without one, each call gives new draws.

        Returns
        -------
        DataFrame
            The rows of `table`, with a column for each draw.
        """
        count = whole_number("draws", draws, 1, limits.most_draws(len(self.table)))
        rng = np.random.default_rng(checked_seed(seed))
        return self._joined(
            lambda result: pd.DataFrame(result.average.paths(result.future, count, rng).T, result.table.index)
        )

    def _total_in_words(self, result: Result) -> str:
        total = totals(result.average, result.future, result.table["mean"], None, self._prob).iloc[0]
        return "The steps add up to {mean:,.6g}, with an interval of {lower:,.6g} to {upper:,.6g}.".format(**total)

    @property
    def ok(self) -> bool:
        """Whether every series was forecast, by fits that passed their checks."""
        return not self.errors and not any(result.average.problems() for result in self._results.values())

    @property
    def notes(self) -> list[str]:
        """What was left out, simplified or guessed, any check that failed, and any loss to the naive forecast."""
        found = [f"{label}: not forecast. {why}" for label, why in self.errors.items()]
        for label, result in self._results.items():
            own = [*result.average.problems(), *result.notes]
            found += own if self._by is None else [f"{label}: {note}" for note in own]
        return found

    def _headline(self) -> str:
        intervals = f"with {100 * self._prob:g}% intervals for new observations"
        if self._by is not None:
            return f"Forecasts of {len(self._results):,} series, {intervals}."
        (result,) = self._results.values()
        return f"A forecast {len(self.table):,} steps ahead, {intervals}. {result.average.in_words()}"

    def _shown_notes(self) -> list[str]:
        notes = self.notes
        return notes[:_MOST_LINES] + [f"... and {len(notes) - _MOST_LINES:,} more, in notes."] * (
            len(notes) > _MOST_LINES
        )

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.5g}".format, max_rows=_MOST_ROWS)
        return "\n".join([self._headline(), table, *self._shown_notes()])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.5g}".format, max_rows=_MOST_ROWS // 2, escape=True, border=0)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._shown_notes())
        body = f"<p>{html.escape(self._headline())}</p>{table}{notes and f'<ul>{notes}</ul>'}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _plot(self, label: Hashable, ax: "Axes | None", with_back_tests: bool = False) -> "Figure":
        from gp_ppl.report import forecasts, style

        result = self._results[label]
        fit = posterior_of(result.average.fit)
        centre = result.back_tests.centre
        band = result.table[[centre, "lower", "upper"]].to_numpy()
        times = fit.data.inputs.encode(result.future)[0][0]
        ax = style.axes(ax)
        back_tests = result.back_tests.table if with_back_tests else None
        forecasts.forecast(fit, times, band, ax, prob=self._prob, back_tests=back_tests, centre=centre)
        return style.label(ax, title=None if self._by is None else str(label))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the recent data, and the forecast's median and interval. Of many series, it shows the first 12.

        Where most values are zero, it shows the mean in place of the median.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw one series.

        Returns
        -------
        Figure
            Matplotlib's.
        """
        from gp_ppl.report import style

        labels = list(self._results)[:_MOST_PANELS]
        if ax is not None and len(labels) > 1:
            raise InputError("One ax takes one series. Choose it with forecast[label].plot(ax).")
        panels = [ax] if len(labels) == 1 else style.panels(len(labels), (6.5, 2.6), columns=1 + (len(labels) > 3))
        for label, panel in zip(labels, panels, strict=True):
            figure = self._plot(label, panel)
        return figure

    def report(self, path: outputs.PathLike, title: str | None = None) -> None:
        """Write one HTML file that needs no network. It has the back-tests, and for one series the model's own report.

        Parameters
        ----------
        path : str or Path
            The file.
        title : str, optional
            Its heading.
        """
        from gp_ppl.report.pages import write_fit_report, write_sections
        from gp_ppl.report.sections import Section

        outputs.writable(path)
        if self._by is not None:
            sections = [Section("Overview", [self._headline()], [], None, self.notes)]
            for label, result in self._results.items():
                plots = [("Each back-test starts at a grey line.", partial(self._plot, label, with_back_tests=True))]
                sentences = [result.average.in_words(), self._total_in_words(result), result.back_tests.record()]
                sections.append(Section(str(label), sentences, plots, _dated(result.table)))
            write_sections(sections, path, title or f"Forecasts by {self._by}")
            return
        ((label, result),) = self._results.items()
        fit = posterior_of(result.average.fit)
        sentences = [self._headline(), self._total_in_words(result), result.back_tests.record()]
        if len(result.average.fits) > 1:
            sentences.append("The other sections describe the model with the most weight.")
        plots = [("Each back-test starts at a grey line.", partial(self._plot, label, with_back_tests=True))]
        section = Section("The forecast", sentences, plots, _dated(result.table), result.notes)
        write_fit_report(fit, path, title or f"A forecast of {fit.data.y_name}", [section])

    def to_csv(self, path: outputs.PathLike) -> None:
        """Write `table` as CSV.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        outputs.write_csv(self.table.reset_index(), path, index=False)


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    """Its first rows, with dates as short as they can be."""
    return table.set_axis(table.index.astype(str)).head(5 * _MOST_ROWS)


def forecast(
    dates: Table,
    y: Table = None,
    horizon: Ahead = None,
    *,
    by: Table = None,
    covariates: Table = None,
    future_covariates: Table = None,
    seasons: Setting = None,
    events: Table = None,
    holidays: str | None = None,
    transform: str | float | None = "auto",
    likelihood: LikelihoodFamily | str = "auto",
    prob: float = 0.95,
    seed: Seed = None,
    progress: bool = True,
    executor: Executor = None,
) -> Forecast:
    """Forecast one series or many, with a trend, the seasons that the dates allow, and honest intervals.

    Parameters
    ----------
    dates : array, Series or Index
        Dates or numbers, in any order and with any gaps. Or, in place of both this and y, a Series indexed by date.
    y : array, Series or DataFrame
        The values. Several columns are separate series.
    horizon : int, duration or list, optional
        A number of steps that continue the pattern of the dates (12 by default), a duration such as "2y", or the
        future dates themselves.
    by : array or Series, optional
        For each row, the label of its series. A series that fails does not stop the others.
    covariates : DataFrame or Series, optional
        Further columns, each of which gets a linear effect, or an effect for each level.
    future_covariates : DataFrame or Series, optional
        Their values at the times that are forecast: in order, or by date. With `by`, it may have that column too.
    seasons : duration, number or list, optional
        Periods, as durations or numbers of steps; [] for none. By default a day, a week and a year, where the spacing
        resolves them and the series covers two cycles.
    events : list, dict or DataFrame, optional
        Past and future days with an effect of their own: dates, a dict of them by name, or a table of dates and names.
    holidays : str, optional
        A country or region, such as "US" or "DE-BY", whose public holidays are events. It needs the holidays package.
    transform : {"auto", "log", "sqrt", None}
        "auto" averages over scales by their evidence, so that seasons and noise can grow with the level.
    likelihood : str or a likelihood
        "auto" is Tweedie for lumpy demand, negative binomial for other counts with a median of up to 20, and
        otherwise normal.
    prob : float
        The probability of the central interval.
    seed : int, optional
        Repeats the result.
    progress : bool
        Whether to show progress.
    executor : Executor or Dask client, optional
        Forecasts the series side by side.

    Returns
    -------
    Forecast
        With the `table`, `total`, `back_tests`, the `fit`, `notes`, `plot` and `report`.

    References
    ----------
    Corani, Benavoli and Zaffalon (2021), Time series forecasting with Gaussian processes needs priors.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> gp.forecast(nile["year"], nile["volume"], horizon=3, seed=1).table.index.tolist()
    [1971, 1972, 1973]
    """
    series, by_name = split_series(dates, y, by, covariates, future_covariates)
    likelihood = likelihood if likelihood == "auto" else as_likelihood(likelihood)
    if isinstance(likelihood, SeveralClasses):
        raise InputError(
            f"A forecast is a number with an interval, and the {likelihood.keyword} likelihood gives classes. "
            'Use gp.fit(dates, y, likelihood=...), and predict with scale="response" for their probabilities.'
        )
    alone = by_name is None
    prob = probability("prob", prob)
    special_days = Events.of(events, holidays)
    options = Options(
        horizon, seasons, special_days, transform, likelihood, prob, checked_seed(seed), progress and alone
    )
    labels = list(series)
    results: dict[Hashable, Result] = {}
    errors: dict[Hashable, str] = {}
    tasks = [(each, options) for each in series.values()]
    try:
        with (
            stage("Forecasting", progress and not alone, len(tasks)) as report,
            closing(outcomes(forecast_series, tasks, executor)) as finished,
        ):
            for position, result in finished:
                if not isinstance(result, BaseException):
                    results[labels[position]] = result
                elif alone:
                    raise result
                else:
                    errors[labels[position]] = reason_of(result)
                report(len(results) + len(errors), f"{len(results):,} of {len(tasks):,} series")
    except KeyboardInterrupt:
        if not results:
            raise
        errors |= {label: INTERRUPTED for label in labels if label not in results and label not in errors}
    if not results:
        raise InputError(
            f"No series could be forecast. {labels[0]}: {errors[labels[0]]}" if labels else "There are no rows."
        )
    results = {label: results[label] for label in labels if label in results}
    made = Forecast(results, by_name, prob, {label: errors[label] for label in labels if label in errors})
    for note in made._shown_notes():  # noqa: SLF001
        warn(note)
    return made
