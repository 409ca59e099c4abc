"""The training data, checked once, and the mapping of new inputs onto the same columns."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, Mask, Table, take_columns
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.alignment import row_labels
from gp_ppl.inputs.columns import Column, kind_of
from gp_ppl.inputs.frames import Frame, as_frame, is_one_value, typed_column
from gp_ppl.inputs.labels import INTERVAL, Label, censoring_sides, coded_classes
from gp_ppl.inputs.levels import is_categorical, typed_input
from gp_ppl.inputs.rounding import merged, reach_of_rounding
from gp_ppl.refusals import Feature, refusal_of, refuse

OUTPUT = "output"  # the column of levels that tells several outputs apart


@dataclass(frozen=True)
class Inputs:
    """The columns of X. Several outputs are held as one long y, and a last column says which each row is."""

    columns: tuple[Column, ...]
    named: bool
    outputs: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()  # the user's labels for the columns, where those were whole numbers
    fixed: tuple[int, ...] = ()  # the columns of levels that have fixed effects
    idle: tuple[int, ...] = ()  # the columns that are constant in one fold, which kernels pass over

    @property
    def numeric(self) -> list[int]:
        """The positions of the numbers, dates and durations that are measurements."""
        return [position for position, column in enumerate(self.columns) if not column.levels]

    @property
    def grouping(self) -> list[int]:
        """The positions of the user's columns of levels."""
        return [position for position, column in enumerate(self.given) if column.levels]

    @property
    def given(self) -> tuple[Column, ...]:
        """The columns that the user gave."""
        return self.columns[:-1] if self.outputs else self.columns

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def position(self, column: str | int) -> int:
        if isinstance(column, str):
            if column in self.numbers:
                return self.numbers.index(column)
            if column not in self.names:
                raise unknown_name("column", column, self.names)
            return self.names.index(column)
        if not 0 <= column < len(self.columns):
            if str(column) in self.numbers:
                return self.numbers.index(str(column))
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

    def encode(self, X: Any, role: str = "X_new", optional: Collection[int] = ()) -> tuple[Floats, pd.Index]:
        """New points as a (columns, rows) array, and the labels for results at them.

        Each point stands once for each output, unless X says which. `optional` columns of levels may be left out.
        """
        frame = as_frame(X, role)
        chooses = frame.named and self.named and OUTPUT in frame.table.columns
        columns = self.columns if chooses else self.given
        table = self._matched(frame, role, columns, optional)
        x = np.array([c.read(table[c.name], f"Column {c.name!r} of {role}") for c in columns])
        for position in self.grouping:
            column = self.columns[position]
            column.warn_of_new_levels(table[column.name], x[position], role, position in self.fixed)
        if self.outputs and chooses and (unknown := x[-1] >= len(self.outputs)).any():
            raise unknown_name(OUTPUT, table[OUTPUT].iloc[unknown.argmax()], self.outputs)
        if not self.outputs or chooses:
            return x, table.index
        labels = pd.concat(dict.fromkeys(self.outputs, table.iloc[:, :0]), names=[OUTPUT]).index
        return _for_each_output(x, len(self.outputs)), labels

    def _matched(self, frame: Frame, role: str, columns: tuple[Column, ...], optional: Collection[int]) -> pd.DataFrame:
        table = frame.table
        names = [column.name for column in columns]
        needed = [name for position, name in enumerate(names) if position not in optional]
        if self.numbers:
            table = self._by_numbers(frame, role, optional)
        if (frame.named and self.named) or (frame.numbers and set(needed) <= set(frame.numbers)):
            missing = [name for name in needed if name not in table.columns]
            if missing:
                are_levels = columns[names.index(missing[0])].levels
                raise InputError(
                    f"{role} has no column {missing[0]!r}; it has {', '.join(table.columns)}. "
                    f"Give the columns that the model was built on: {', '.join(names)}."
                    + (" For a new level give any new name, or see population= of predict." if are_levels else "")
                )
            return table.reindex(columns=names)
        if table.shape[1] not in (len(names), len(needed)):
            raise InputError(
                f"{role} has {table.shape[1]} column(s) but the model has {len(names)}: {', '.join(names)}. "
                f"Give an array of shape (rows, {len(names)})."
            )
        return table.set_axis(names if table.shape[1] == len(names) else needed, axis=1).reindex(columns=names)

    def _by_numbers(self, frame: Frame, role: str, optional: Collection[int]) -> pd.DataFrame:
        """Return the columns in the order of training, if the new ones have labels to tell it by."""
        needed = [label for position, label in enumerate(self.numbers) if position not in optional]
        if set(needed) <= set(frame.table.columns) and (frame.named or frame.numbers):
            return frame.table.reindex(columns=list(self.numbers))
        if _are_chosen(self.numbers) and _are_chosen(frame.numbers):
            raise InputError(
                f"{role} has the columns {', '.join(frame.numbers)}. Give those that the model was built on: "
                f"{', '.join(self.numbers)}."
            )
        return frame.table


def _are_chosen(numbers: tuple[str, ...]) -> bool:
    """Return whether these labels are other than the positions that pandas gives by default."""
    return numbers != tuple(map(str, range(len(numbers))))


def _for_each_output(x: Floats, outputs: int) -> Floats:
    return np.vstack([np.tile(x, outputs), np.repeat(np.arange(outputs), x.shape[1])])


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
    index: pd.Index | None = None  # the labels of the rows that the user gave

    def __len__(self) -> int:
        return len(self.y)

    @property
    def features(self) -> set[Feature]:
        """What about these data rules out some models, or some uses of them."""
        outputs = Feature.OUTPUTS if self.inputs.outputs else Feature.ONE_OUTPUT
        return {outputs, Feature.ON_DISK} if self.total_rows else {outputs}

    def allows(self, use: Feature) -> bool:
        """Return whether the table of refusals lets these data serve for something."""
        return refusal_of(self.features | {use}) is None

    def require_allowed(self, use: Feature, **names: str) -> None:
        """Raise the table's error unless it `allows` that."""
        refuse(self.features | {use}, **names)

    def with_levels(self, columns: Iterable[str | int]) -> "Dataset":
        """The same data, in which these columns count as levels whatever they hold."""
        chosen = {self.inputs.position(column) for column in columns}
        marked = (c.as_levels(self.x[i]) if i in chosen else c for i, c in enumerate(self.inputs.columns))
        return replace(self, inputs=replace(self.inputs, columns=tuple(marked))) if chosen else self

    @property
    def output_rows(self) -> list[Mask]:
        """The rows of each output."""
        return [self.x[-1] == code for code in range(len(self.inputs.outputs))] or [np.ones(len(self), dtype=bool)]

    def with_idle_columns(self) -> "Dataset":
        """Return the same data, in which kernels pass over constant columns. A fold may lack a rare dummy's ones."""
        idle = tuple(position for position in self.inputs.numeric if not np.ptp(self.x[position]))
        return replace(self, inputs=replace(self.inputs, idle=idle))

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
    column = np.full(len(index), values) if is_one_value(values) else values
    points = Frame(pd.DataFrame(index=index), False, not index.equals(pd.RangeIndex(len(index))))
    numbers = _paired_numbers(points, as_frame(column, name), name).to_numpy()
    require(numbers, np.arange(len(index)), ~np.isnan(numbers), name, "Drop the row or fill it")
    return numbers


def long_numbers(values: Table, name: str, partner: Frame, outputs: tuple[str, ...]) -> Floats:
    """A number for each row of `partner`, output after output. One column, or one number, serves every output."""
    frame = as_frame(np.full(len(partner.table), values) if is_one_value(values) else values, name)
    if not outputs or frame.table.shape[1] == 1:
        return np.tile(_paired_numbers(partner, frame, name).to_numpy(), max(len(outputs), 1))
    named = frame.named or set(outputs) <= set(frame.table.columns) or _are_chosen(frame.numbers)
    if not (set(outputs) <= set(frame.table.columns) if named else frame.table.shape[1] == len(outputs)):
        raise InputError(f"{name} needs a column for each output: {', '.join(outputs)}.")
    table = frame.table if named else frame.table.set_axis(list(outputs), axis=1)
    parts = (_paired_numbers(partner, frame._replace(table=table[[o]]), name, f"Column {o!r} of ") for o in outputs)
    return np.concatenate([part.to_numpy() for part in parts])


def make_dataset(X: Any, y: Any, labelled: bool = False, levels: Collection[str | int] = (), **extras: Any) -> Dataset:
    """Check the user's data, and drop incomplete rows with a warning.

    With `labelled`, y may name classes. The columns in `levels` may hold any names.
    """
    frame = as_frame(X, "X")
    names = list(frame.table.columns) if frame.named else _default_names(frame.table.shape[1])
    series = [
        typed_input(frame.table.iloc[:, i], f"Column {name!r} of X", name in levels or i in levels)
        for i, name in enumerate(names)
    ]
    targets = as_frame(y, "y")
    targets, classes = coded_classes(targets) if labelled else (targets, ())
    outputs = _output_names(targets, names)
    given = {name: censoring_sides(v) if name == "censored" else v for name, v in extras.items() if v is not None}
    numbers = [
        long_numbers(targets.table if targets.indexed else targets.table.to_numpy(), "y", frame, outputs)
        if outputs
        else _paired_numbers(frame, targets, "y").to_numpy(),
        *(long_numbers(values, name, frame if frame.indexed else targets, outputs) for name, values in given.items()),
    ]
    if "y_upper" in given:
        place = 1 + list(given).index("y_upper")
        numbers[place] = _upper_ends(dict(zip(["y", *given], numbers, strict=True)))

    # (outputs, rows). A gap in one of several outputs is no fault, and leaves the row to the others.
    present = ~np.isnan(numbers).reshape(len(numbers), max(len(outputs), 1), len(frame.table))
    observed = present.all(axis=0) & np.logical_and.reduce([column.notna().to_numpy() for column in series])
    complete = observed.any(axis=0)
    if not complete.any():
        raise InputError("No row has both X and y. Give at least one complete row.")
    for name in (name for name, rows in zip(outputs, observed, strict=False) if not rows.any()):
        raise InputError(f"Column {name!r} of y has no value in any complete row. Drop it.")
    if not complete.all():
        warn(f"Dropped {(~complete).sum():,} of {len(complete):,} rows with a missing value in X or y.")
        series = [column[complete] for column in series]
    series = [pd.Series(merged(c.to_numpy()), c.index) if kind_of(c) == "numbers" else c for c in series]
    if lost := int(np.sum(present[0] & ~observed & complete)):
        warn(f"Dropped {lost:,} value(s) of y whose {' or '.join(given)} is missing.")
    columns = tuple(Column.of(name, values) for name, values in zip(names, series, strict=True))
    x = np.array([column.encode(values) for column, values in zip(columns, series, strict=True)])
    if outputs:
        columns += (Column(OUTPUT, "text", 0.0, outputs, tuple(map(float, range(len(outputs))))),)
        x = take_columns(_for_each_output(x, len(outputs)), observed[:, complete].ravel())
    data = Dataset(
        Inputs(columns, frame.named, outputs, frame.numbers),
        x,
        _unless_constant(numbers[0][observed.ravel()]),
        ", ".join(outputs) or (targets.table.columns[0] if targets.named else "y"),
        {name: values[observed.ravel()] for name, values in zip(given, numbers[1:], strict=True)},
        np.nonzero(observed)[1],
        len(complete),
        classes=classes,
        index=row_labels(X) if frame.indexed else row_labels(y),
    )
    return data.with_levels(i for i in range(len(names)) if is_categorical(frame.table.iloc[:, i]))


def _upper_ends(numbers: dict[str, Floats]) -> Floats:
    """Return `y_upper` in the rows that are intervals, and y in the others, where it may be missing."""
    is_interval = numbers.get("censored", np.zeros(1)) == INTERVAL
    if not is_interval.any():
        raise InputError('y_upper ends the interval that starts at y. Mark those rows by "interval" in censored=.')
    return np.where(is_interval, numbers["y_upper"], numbers["y"])


def _unless_constant(y: Floats) -> Floats:
    """Return y, or one value throughout if only rounding makes it vary."""
    return np.full(len(y), y[0]) if np.ptp(y) <= reach_of_rounding(y[0]) else y


def _output_names(targets: Frame, inputs: list[str]) -> tuple[str, ...]:
    if targets.table.shape[1] == 1 or not (targets.named or targets.indexed):
        return ()
    if OUTPUT in inputs:
        raise InputError(f"With several outputs, the name {OUTPUT!r} stands for them. Rename that column of X.")
    return tuple(targets.table.columns)


def _default_names(count: int) -> list[str]:
    return ["x"] if count == 1 else [f"x{i}" for i in range(count)]


def _paired_numbers(partner: Frame, frame: Frame, role: str, part: str = "") -> pd.Series:
    table = frame.table
    if table.shape[1] != 1:
        raise InputError(f"{role} has {table.shape[1]} columns. Give one, or for several outputs a DataFrame.")
    if len(table) != len(partner.table):
        raise InputError(f"X has {len(partner.table):,} rows but {role} has {len(table):,}. Give one for each.")
    if partner.indexed and frame.indexed and not partner.table.index.equals(table.index):
        raise InputError(
            f"X and {role} have different indexes, so their rows may not belong together. "
            f"Align them ({role}.loc[X.index]), or pair them by position ({role}.to_numpy())."
        )
    column = typed_column(table.iloc[:, 0], part + role)
    if kind_of(column) != "numbers":
        raise InputError(f"{role} holds {kind_of(column)}. Give numbers; are X and y swapped?")
    return column
