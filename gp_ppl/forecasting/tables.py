"""From the user's columns to series."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from gp_ppl.arrays import Table
from gp_ppl.errors import InputError
from gp_ppl.forecasting.series import Series
from gp_ppl.inputs.frames import Frame, as_frame, typed_column


def _times(dates: Table) -> Frame:
    frame = as_frame(dates, "dates")
    if frame.table.shape[1] != 1:
        raise InputError(f"dates has {frame.table.shape[1]} columns. Give one, and any others as covariates=.")
    column = frame.table.iloc[:, 0]
    column = column if column.dtype in (np.int64, np.int32) else typed_column(column, "dates")
    if column.dtype.kind == "m":
        raise InputError("dates holds durations. Add them to a starting date, or give numbers.")
    name = frame.table.columns[0] if frame.named else "date" if column.dtype.kind == "M" else "time"
    return frame._replace(table=column.rename(name).to_frame())


def _beside(times: Frame, given: Table, role: str) -> pd.DataFrame:
    frame = as_frame(given, role)
    if len(frame.table) != len(times.table):
        raise InputError(f"dates has {len(times.table):,} rows but {role} has {len(frame.table):,}. Give one for each.")
    if times.indexed and frame.indexed and not times.table.index.equals(frame.table.index):
        raise InputError(
            f"dates and {role} have different indexes. Align them, or pair them by position with .to_numpy()."
        )
    return _named(frame, role).reset_index(drop=True)


def _named(frame: Frame, role: str) -> pd.DataFrame:
    count = frame.table.shape[1]
    return (
        frame.table
        if frame.named
        else frame.table.set_axis([f"{role}{i if count > 1 else ''}" for i in range(count)], axis=1)
    )


def _future_of(
    future: Table, label: Hashable, by_name: str | None, names: list[str], numbers: tuple[str, ...]
) -> pd.DataFrame | None:
    """Return one series' future covariates. `numbers` are the past ones' labels, where those were whole numbers."""
    if future is None:
        return None
    own = future[label] if isinstance(future, Mapping) and label in future else future
    frame = as_frame(pd.DataFrame(own) if isinstance(own, Mapping) else own, "future_covariates")
    if numbers and set(numbers) <= set(frame.table.columns):
        table = frame.table.rename(columns=dict(zip(numbers, names, strict=True)))
    else:
        table = _named(frame, "covariates")
    if not as_frame(table, "future_covariates").table.columns.isin(names).any() and table.shape[1] == len(names):
        table = table if hasattr(own, "columns") else table.set_axis(names, axis=1)
    for name in (name for name in names if name not in table):
        raise InputError(f"future_covariates has no column {name!r}. Give the same columns as covariates.")
    return table[table[by_name] == label] if by_name in table else table


def split_series(
    dates: Table, y: Table, by: Table, covariates: Table, future: Table
) -> tuple[dict[Hashable, Series], str | None]:
    """Each series by its label, and the name of the labels: None if there is just one series."""
    if y is None:
        if not isinstance(dates, pd.Series | pd.DataFrame) or not isinstance(
            dates.index, pd.DatetimeIndex | pd.PeriodIndex
        ):
            raise InputError("Give dates and y, or one Series whose index holds the dates.")
        dates, y = dates.index, dates
    if (covariates is None) != (future is None):
        raise InputError("A forecast needs the covariates' future values too. Give covariates and future_covariates.")
    times = _times(dates)
    X = times.table.reset_index(drop=True)
    values = _beside(times, y, "y")
    values = values.apply(lambda column: typed_column(column, f"Column {column.name!r} of y"))
    if covariates is not None:
        X = pd.concat([X, _beside(times, covariates, "covariates")], axis=1)
        if not X.columns.is_unique:
            raise InputError(f"covariates repeats the column {X.columns[0]!r}. Leave the dates out of it.")
    numbers = () if covariates is None else as_frame(covariates, "covariates").numbers
    future_of = partial(_future_of, future, names=list(X.columns[1:]), numbers=numbers)
    if by is None:
        found = {name: Series(X, column, future_of(name, None)) for name, column in values.items()}
        return found, "series" if len(found) > 1 else None
    if isinstance(by, str) or np.ndim(by) != 1 or values.shape[1] > 1:
        raise InputError('by takes a label for each row, such as table["shop"], with y as one column.')
    labels = _beside(times, by, "series").iloc[:, 0]
    if labels.isna().any():
        raise InputError(f"by is missing in row {labels.isna().argmax()}. Give every row the label of its series.")
    groups = labels.groupby(labels, sort=False, observed=True).indices
    return {
        label: Series(X.iloc[groups[label]], values.iloc[groups[label], 0], future_of(label, labels.name))
        for label in labels.drop_duplicates().tolist()
    }, labels.name
