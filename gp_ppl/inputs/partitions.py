"""Data that stay on disk: a Dask DataFrame or a folder of Parquet files, reduced one partition at a time."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.dataset import Dataset, Inputs, make_dataset
from gp_ppl.inputs.frames import typed_column
from gp_ppl.refusals import Feature, refuse

HELD_ROWS = 200_000  # a random sample, for priors, starting points, LOO and plots
_FAN_IN = 8
LevelSets: TypeAlias = Sequence[Sequence[str]]  # columns of levels, every combination of which the sample must hold
Lazy: TypeAlias = Any  # a Dask collection; Dask is optional


def is_partitioned(X: Table) -> bool:
    return isinstance(X, str | os.PathLike) or type(X).__module__.startswith(("dask.dataframe", "dask_expr"))


@dataclass(frozen=True)
class Partitions:
    parts: list[Lazy]  # delayed frames: the inputs, then y
    inputs: Inputs

    def summed(self, statistics: Callable[[Floats, Floats], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Add up `statistics(x, y)`, in an order that does not depend on the workers."""
        import dask

        task = dask.delayed(partial(_reduce_part, self.inputs, statistics), pure=False)
        level = [task(part) for part in self.parts]
        while len(level) > 1:
            level = [dask.delayed(_add)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        return tuple(level[0].compute())


def _add(*totals: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
    present = [total for total in totals if total is not None]
    return tuple(sum(values) for values in zip(*present, strict=True)) if present else None


def _complete(frame: pd.DataFrame, levels: LevelSets) -> pd.DataFrame:
    named = {name for names in levels for name in names}
    typed = {
        str(name): (frame[name] if name in named else typed_column(frame[name], f"Column {name!r}")).array
        for name in frame.columns
    }
    return pd.DataFrame(typed, copy=False).dropna()


def _reduce_part(inputs: Inputs, statistics: Callable[[Floats, Floats], Any], frame: pd.DataFrame) -> Any:
    frame = _complete(frame, [[inputs.names[position] for position in inputs.grouping]])
    if frame.empty:
        return None
    return tuple(statistics(inputs.encode(frame.iloc[:, :-1], "X")[0], np.array(frame.iloc[:, -1], dtype=float)))


class _Survey(NamedTuple):
    """Of one partition."""

    rows: int
    complete_rows: int
    sample: pd.DataFrame  # shuffled, so that any start of it is a sample too
    ends: pd.DataFrame


def _ends(table: pd.DataFrame, levels: LevelSets) -> pd.DataFrame:
    """The rows at the ends of each input, and one for each level."""
    named = {name for names in levels for name in names}
    inputs = [table[name] for name in table.columns[:-1] if len(table) and name not in named]
    firsts = [label for names in levels for label in table.drop_duplicates(list(names)).index]
    return table.loc[[*(end for column in inputs for end in (column.idxmin(), column.idxmax())), *firsts]]


def _survey(frame: pd.DataFrame, most: int, seed: int, levels: LevelSets) -> _Survey:
    complete = _complete(frame, levels)
    chosen = np.random.default_rng(seed).choice(len(complete), min(most, len(complete)), replace=False)
    return _Survey(len(frame), len(complete), complete.iloc[chosen], _ends(complete, levels))


def _surveys(parts: list[Lazy], sizes: dict[int, int], levels: LevelSets) -> list[_Survey]:
    """Of the partitions at these places. Each has its own seed, or daily files would all give the same hours."""
    import dask

    task = dask.delayed(_survey, pure=False)
    return list(dask.compute(*(task(parts[place], size, place, levels) for place, size in sizes.items())))


def _samples(parts: list[Lazy], surveys: list[_Survey], levels: LevelSets) -> list[pd.DataFrame]:
    """The same share of every partition. One that is larger than its first sample allowed for is read again."""
    counts = np.cumsum([0, *(survey.complete_rows for survey in surveys)])
    sizes = np.diff(counts * min(HELD_ROWS, counts[-1]) // counts[-1]).tolist()
    short = {place: size for place, size in enumerate(sizes) if size > len(surveys[place].sample)}
    again = dict(zip(short, _surveys(parts, short, levels), strict=True))
    return [again.get(place, surveys[place]).sample.iloc[:size] for place, size in enumerate(sizes)]


def read_folder(folder: str | os.PathLike[str]) -> Lazy:
    path = Path(folder).expanduser()
    if not (path.suffix == ".parquet" and path.exists()) and not any(path.glob("**/*.parq*")):
        raise InputError(f"The path {str(folder)!r} holds no Parquet files. For one table, use gp.read_table.")
    try:
        import dask.dataframe as dd
    except ImportError as error:
        raise InputError('Reading a folder of Parquet files needs Dask: install "gp_ppl[dask]".') from error
    return dd.read_parquet(path)


def lazy_table(X: Table) -> Lazy:
    return read_folder(X) if isinstance(X, str | os.PathLike) else X


def _with_response(frame: Lazy, y: Lazy) -> Lazy:
    """The frame with a Dask Series as its last column, under a name that no input has."""
    from dask.base import tokenize

    if y.name in frame.columns and len(frame.columns) > 1 and tokenize(frame[y.name]) == tokenize(y):
        return _response_last(frame, y.name)  # the whole table was given as X
    name = y.name if isinstance(y.name, str) else "y"
    while name in map(str, frame.columns):
        name += "_"
    return frame.assign(**{name: y})


def _response_last(frame: Lazy, name: str) -> Lazy:
    return frame[[*(other for other in frame.columns if other != name), name]]


def _frame(X: Table, y: Table) -> tuple[Lazy, str]:
    """The inputs and then y, and the name of y."""
    X = lazy_table(X)
    frame = X.to_frame() if X.ndim == 1 else X
    if not isinstance(y, str | os.PathLike) and is_partitioned(y) and y.ndim == 1:
        return _with_response(frame, y), y.name if isinstance(y.name, str) else "y"
    if not isinstance(y, str):
        raise InputError("With X on disk or in Dask, y must be the name of one of its columns, or a Dask Series.")
    if y not in frame.columns:
        raise unknown_name("column", y, frame.columns)
    return _response_last(frame, y), y


def require_no_row_data(arguments: Mapping[str, Table]) -> None:
    """Raise an error if any of the arguments that give a value for each row was given."""
    if given := [name for name, values in arguments.items() if values is not None]:
        refuse({Feature.ON_DISK, Feature.ROW_DATA}, argument=given[0])


def partitioned_dataset(X: Table, y: Table, levels: LevelSets | None = None) -> Dataset:
    """A sample of the rows, with those that fix the range of each input. Only a formula gives `levels`."""
    frame, y_name = _frame(X, y)
    dtypes = frame.dtypes.iloc[:-1]
    categorical = [name for name, dtype in dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    if levels is None and categorical:
        raise InputError(
            f"Column {categorical[0]!r} is categorical, and without a formula data on disk take no columns of levels. "
            "Write one, load them into memory, or if it holds measurements, convert it with .astype(float)."
        )
    text = [[name] for name, dtype in dtypes.items() if dtype.kind in "OUS"]
    levels = [] if levels is None else [*levels, *text]
    parts = frame.to_delayed()
    surveys = _surveys(parts, dict.fromkeys(range(len(parts)), max(2 * HELD_ROWS // len(parts), 100)), levels)
    rows = sum(survey.rows for survey in surveys)
    total = sum(survey.complete_rows for survey in surveys)
    if total < rows:
        warn(f"Dropped {rows - total:,} of {rows:,} rows with a missing value in X or y.")
    if not total:
        raise InputError("No row has both X and y. Give at least one complete row.")
    held = [sample.sort_index() for sample in _samples(parts, surveys, levels)]
    if total > HELD_ROWS:
        ends = pd.concat([survey.ends for survey in surveys if len(survey.ends)], ignore_index=True)
        held.append(_ends(ends, levels).drop_duplicates())
    table = pd.concat([part for part in held if len(part)], ignore_index=True)
    named = [name for names in levels for name in names]
    data = make_dataset(table.iloc[:, :-1], table.iloc[:, -1].rename(y_name), levels=named).with_levels(named)
    return replace(data, total_rows=total, source=Partitions(parts, data.inputs)) if total > HELD_ROWS else data
