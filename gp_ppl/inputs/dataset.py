"""The training data, checked once, and the mapping of new inputs onto the same columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, Mask, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.columns import Column, kind_of
from gp_ppl.inputs.frames import Frame, as_frame, describe_row, typed_column
from gp_ppl.inputs.labels import Label, coded_classes


@dataclass(frozen=True)
class Inputs:
    """The columns of X."""

    columns: tuple[Column, ...]
    named: bool

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def position(self, column: str | int) -> int:
        if isinstance(column, str):
            if column not in self.names:
                raise unknown_name("column", column, self.names)
            return self.names.index(column)
        if not 0 <= column < len(self.columns):
            raise InputError(f"There is no column {column}. Positions run from 0 to {len(self.columns) - 1}.")
        return column

    @property
    def middles(self) -> Floats:
        """(columns, 1): what to subtract from points to centre them."""
        return np.array([[column.middle] for column in self.columns])

    def as_given(self, x: Floats) -> Floats:
        """Points as a user's function sees them, bit for bit: (rows, columns), dates in days since 1970."""
        return np.column_stack([column.as_given(values) for column, values in zip(self.columns, x, strict=True)])

    def decode(self, x: Floats) -> pd.DataFrame:
        return pd.DataFrame({c.name: c.decode(row) for c, row in zip(self.columns, x, strict=True)})

    def encode(self, X: Any, role: str = "X_new") -> tuple[Floats, pd.Index]:
        """New points as a (columns, rows) array, and the labels for results at them."""
        frame = as_frame(X, role)
        table = self._matched(frame, role)
        x = np.empty((len(self.columns), len(table)))
        for position, column in enumerate(self.columns):
            values = typed_column(table.iloc[:, position], f"Column {column.name!r} of {role}")
            if values.isna().any():
                where = describe_row(values, int(values.isna().to_numpy().argmax()))
                raise InputError(f"Column {column.name!r} of {role} is missing in {where}. Drop or fill it.")
            x[position] = column.encode(values)
        return x, table.index

    def _matched(self, frame: Frame, role: str) -> pd.DataFrame:
        table, wanted = frame.table, len(self.columns)
        if frame.named and self.named:
            missing = [name for name in self.names if name not in table.columns]
            if missing:
                raise InputError(
                    f"{role} has no column {missing[0]!r}; it has {', '.join(table.columns)}. "
                    f"Give the columns that the model was built on: {', '.join(self.names)}."
                )
            return table[self.names]
        if table.shape[1] != wanted:
            raise InputError(
                f"{role} has {table.shape[1]} column(s) but the model has {wanted}: {', '.join(self.names)}. "
                f"Give an array of shape (rows, {wanted})."
            )
        return table


@dataclass(frozen=True)
class Dataset:
    inputs: Inputs
    x: Floats  # (columns, rows)
    y: Floats
    y_name: str
    extras: dict[str, Floats]  # further numbers for each row: y_error, exposure or trials
    rows: Ints  # the position of each row in what the user gave
    given_rows: int  # how many that was
    # Set where these rows are a sample of data on disk. A loaded fit has the count without the source.
    total_rows: int | None = None
    source: Any = None
    classes: tuple[Label, ...] = ()  # the labels for which y holds 0, 1, ...

    def __len__(self) -> int:
        return len(self.y)

    def subset(self, rows: Ints | Mask) -> "Dataset":
        extras = {name: values[rows] for name, values in self.extras.items()}
        return replace(
            self,
            x=take_columns(self.x, rows),
            y=self.y[rows],
            extras=extras,
            rows=self.rows[rows],
            total_rows=None,
            source=None,
        )


def require(values: Floats, rows: Ints, valid: Mask, name: str, expected: str) -> None:
    """Raise an error that names the first row whose value is not `valid`."""
    if not valid.all():
        first = int(np.argmin(valid))
        raise InputError(f"{name} is {values[first]:g} in row {rows[first]}. {expected}.")


def row_numbers(values: Any, name: str, index: pd.Index) -> Floats:
    """One finite number for each new point, from a column or a scalar."""
    column = np.full(len(index), values) if np.ndim(values) == 0 else values
    points = Frame(pd.DataFrame(index=index), False, not index.equals(pd.RangeIndex(len(index))))
    numbers = _paired_numbers(points, as_frame(column, name), name).to_numpy()
    require(numbers, np.arange(len(index)), ~np.isnan(numbers), name, "Drop the row or fill it")
    return numbers


def make_dataset(X: Any, y: Any, labelled: bool = False, **extras: Any) -> Dataset:
    """Check the user's data, and drop incomplete rows with a warning. With `labelled`, y may name classes."""
    frame = as_frame(X, "X")
    names = list(frame.table.columns) if frame.named else _default_names(frame.table.shape[1])
    series = [typed_column(frame.table.iloc[:, i], f"Column {name!r} of X") for i, name in enumerate(names)]
    targets = as_frame(y, "y")
    targets, classes = coded_classes(targets) if labelled else (targets, ())
    numbers = [_paired_numbers(frame, targets, "y")]
    given = {name: values for name, values in extras.items() if values is not None}
    for name, values in given.items():
        column = np.full(len(frame.table), values) if np.ndim(values) == 0 else values
        numbers.append(_paired_numbers(frame if frame.indexed else targets, as_frame(column, name), name))

    complete = np.logical_and.reduce([column.notna().to_numpy() for column in series + numbers])
    if not complete.any():
        raise InputError("No row has both X and y. Give at least one complete row.")
    if not complete.all():
        warn(f"Dropped {(~complete).sum():,} of {len(complete):,} rows with a missing value in X or y.")
        series = [column[complete] for column in series]
    columns = tuple(Column.of(name, values) for name, values in zip(names, series, strict=True))
    return Dataset(
        Inputs(columns, frame.named),
        np.array([column.encode(values) for column, values in zip(columns, series, strict=True)]),
        numbers[0].to_numpy()[complete],
        targets.table.columns[0] if targets.named else "y",
        {name: values.to_numpy()[complete] for name, values in zip(given, numbers[1:], strict=True)},
        np.flatnonzero(complete),
        len(complete),
        classes=classes,
    )


def _default_names(count: int) -> list[str]:
    return ["x"] if count == 1 else [f"x{i}" for i in range(count)]


def _paired_numbers(partner: Frame, frame: Frame, role: str) -> pd.Series:
    table = frame.table
    if table.shape[1] != 1:
        raise InputError(f"{role} has {table.shape[1]} columns. Give one, and fit each target by itself.")
    if len(table) != len(partner.table):
        raise InputError(f"X has {len(partner.table):,} rows but {role} has {len(table):,}. Give one for each.")
    if partner.indexed and frame.indexed and not partner.table.index.equals(table.index):
        raise InputError(
            f"X and {role} have different indexes, so their rows may not belong together. "
            f"Align them ({role}.loc[X.index]), or pair them by position ({role}.to_numpy())."
        )
    column = typed_column(table.iloc[:, 0], role)
    if kind_of(column) != "numbers":
        raise InputError(f"{role} holds {kind_of(column)}. Give numbers; are X and y swapped?")
    return column
