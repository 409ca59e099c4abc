"""Whatever container the user brings, as a pandas frame of numbers, dates and durations."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.errors import InputError

_ISO_DATE = re.compile(r"\s*\d{4}-\d{2}")


class Frame(NamedTuple):
    table: pd.DataFrame
    named: bool  # the columns carry the user's own names
    indexed: bool  # the rows carry the user's own labels

    @property
    def numbers(self) -> tuple[str, ...]:
        """The labels of a pandas frame whose columns have whole numbers for names."""
        return tuple(self.table.columns) if self.indexed and not self.named and self.table.shape[1] > 1 else ()


def as_frame(data: Any, role: str) -> Frame:
    """`role` names the argument in messages. The user's object is never modified."""
    library = type(data).__module__.partition(".")[0]
    indexed = isinstance(data, pd.DataFrame | pd.Series)
    if library == "polars":
        data = data.to_pandas()
    elif library == "xarray":
        data = _from_xarray(data, role)
    elif isinstance(data, Mapping):
        data = _from_mapping(data, role)
    if isinstance(data, pd.MultiIndex):
        data = data.to_frame()
    elif isinstance(data, pd.Index):
        data = data.to_series()
    elif isinstance(data, pd.api.extensions.ExtensionArray):
        data = pd.Series(data)

    if isinstance(data, pd.Series):
        named = isinstance(data.name, str)
        table = data.to_frame(data.name if named else 0)
    elif isinstance(data, pd.DataFrame):
        table = data
        named = not pd.api.types.is_integer_dtype(data.columns)
    else:
        table = _from_array(data, role)
        named = False
    names = [str(name) for name in table.columns]
    if not names:
        raise InputError(f"{role} has no columns. Give at least one.")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{role} has two columns named {repeated!r}. Rename or drop one.")
    return Frame(table.set_axis(names, axis=1), named, indexed)


def is_one_value(data: Any) -> bool:
    """Return whether this is one value for all rows. NumPy would say so of a dict too."""
    return not isinstance(data, Mapping) and np.ndim(data) == 0


def _from_xarray(data: Any, role: str) -> Any:
    if hasattr(data, "data_vars"):
        return data.to_dataframe()[list(data.data_vars)]
    if data.ndim not in (1, 2):
        raise InputError(f"{role} has {data.ndim} dimensions. Stack them into rows and columns.")
    return data.to_pandas().rename(data.name) if data.ndim == 1 else data.to_pandas()


def _from_mapping(data: Mapping[Any, Any], role: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(data), index=[0] if all(np.ndim(v) == 0 for v in data.values()) else None)
    except ValueError as error:
        raise InputError(f"The columns of {role} must be one-dimensional and of one length.") from error


def _from_array(data: Any, role: str) -> pd.DataFrame:
    if data is None:
        raise InputError(f"{role} is None. Give an array, a list or a data frame.")
    try:
        array = np.atleast_1d(data if isinstance(data, np.ma.MaskedArray) else np.asarray(data))
    except ValueError as error:
        raise InputError(f"The rows of {role} differ in length. Give each row the same columns.") from error
    if array.ndim > 2:
        raise InputError(f"{role} has shape {array.shape}. Reshape it to (rows, columns).")
    return pd.DataFrame(array)


def describe_row(column: pd.Series, position: int) -> str:
    label = column.index[position]
    return f"row {position}" if label == position else f"row {position} (index {label})"


def typed_column(column: pd.Series, what: str) -> pd.Series:
    """The column as float64, dates or durations; what is missing becomes NaN or NaT."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind in "Mm":
        return _as_dates(column) if kind == "M" else pd.Series(pd.to_timedelta(column.tolist()), column.index)
    if kind == "c":
        raise InputError(f"{what} holds complex numbers. Give their real part or their modulus.")
    if kind not in "biuf":
        return _from_objects(column, what)
    numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(numbers).any():
        where = describe_row(column, int(np.isinf(numbers).argmax()))
        raise InputError(f"{what} is infinite in {where}. Remove the row, or set the value to NaN.")
    return pd.Series(numbers, index=column.index)


def _as_dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pd.Series(pd.to_datetime(column.tolist()), column.index)
    return column


def _from_objects(column: pd.Series, what: str) -> pd.Series:
    column = column.astype(object)
    present = column.notna().to_numpy()
    first = column[present].iloc[0] if present.any() else None
    if isinstance(first, pd.Period):
        column = column.map(lambda period: period.to_timestamp(), na_action="ignore")
    if isinstance(first, datetime.timedelta | np.timedelta64):
        parsed = pd.to_timedelta(column, errors="coerce")
        expected = "a duration"
    elif isinstance(first, datetime.date | np.datetime64 | pd.Period) or _ISO_DATE.match(str(first)):
        parsed = _parse_dates(column, first)
        expected = "a date like the others"
    else:
        parsed = typed_column(pd.to_numeric(column, errors="coerce"), what)
        expected = "a number or an ISO date"
    unread = present & parsed.isna().to_numpy()
    if unread.any():
        position = int(unread.argmax())
        raise InputError(
            f"{what} holds {column.iloc[position]!r} in {describe_row(column, position)}, which is not "
            f"{expected}. Correct it, or mark it as missing (NaN, or na_values when reading a file)."
        )
    return parsed


def _parse_dates(column: pd.Series, first: Any) -> pd.Series:
    # Offsets change with daylight saving, so dates that carry one meet in UTC.
    example = pd.to_datetime(first if isinstance(first, str) else column.dropna().iloc[0], errors="coerce")
    aware = getattr(example, "tzinfo", None) is not None
    try:
        parsed = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=aware)
    except ValueError as error:
        raise InputError("Some dates have a time zone and some have none. Give all of them one.") from error
    return parsed.dt.tz_convert(example.tzinfo) if aware else parsed
