"""Data that stay on disk: a Dask DataFrame or a folder of Parquet files, reduced one partition at a time."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError, unknown_name, warn
from gp_ppl.inputs.dataset import Dataset, Inputs, make_dataset
from gp_ppl.inputs.frames import typed_column

HELD_ROWS = 200_000  # a random sample, for priors, starting points, LOO and plots
_FAN_IN = 8


def is_partitioned(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) or type(X).__module__.startswith(("dask.dataframe", "dask_expr"))


@dataclass(frozen=True)
class Partitions:
    parts: list[Any]  # delayed frames: the inputs, then y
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


def _complete(frame: pd.DataFrame) -> pd.DataFrame:
    typed = {str(name): typed_column(frame[name], f"Column {name!r}").array for name in frame.columns}
    return pd.DataFrame(typed, copy=False).dropna()


def _reduce_part(inputs: Inputs, statistics: Callable[[Floats, Floats], Any], frame: pd.DataFrame) -> Any:
    frame = _complete(frame)
    if frame.empty:
        return None
    return tuple(statistics(inputs.encode(frame.iloc[:, :-1], "X")[0], np.array(frame.iloc[:, -1], dtype=float)))


def _survey(most: int, frame: pd.DataFrame) -> tuple[int, int, pd.DataFrame, pd.DataFrame]:
    """Its rows, its complete rows, a shuffled sample of those, and the rows at the ends of each input."""
    complete = _complete(frame)
    sample = complete.iloc[np.random.default_rng(0).permutation(random_rows(len(complete), most))]
    inputs = [complete[name] for name in complete.columns[:-1] if len(complete)]
    return (
        len(frame),
        len(complete),
        sample,
        complete.loc[[end for c in inputs for end in (c.idxmin(), c.idxmax())]],
    )


def read_folder(folder: str | os.PathLike[str]) -> Any:
    path = Path(folder).expanduser()
    if not (path.suffix == ".parquet" and path.exists()) and not any(path.glob("**/*.parq*")):
        raise InputError(f"The path {str(folder)!r} holds no Parquet files. For one table, use gp.read_table.")
    try:
        import dask.dataframe as dd
    except ImportError as error:
        raise InputError('Reading a folder of Parquet files needs Dask: install "gp_ppl[dask]".') from error
    return dd.read_parquet(path)


def _frame(X: Any, y: Any) -> Any:
    X = read_folder(X) if isinstance(X, str | os.PathLike) else X
    frame = X.to_frame() if X.ndim == 1 else X
    if not isinstance(y, str | os.PathLike) and is_partitioned(y) and y.ndim == 1:
        return frame.assign(**{y.name if isinstance(y.name, str) and y.name not in frame.columns else "y": y})
    if not isinstance(y, str):
        raise InputError("With X on disk or in Dask, y must be the name of one of its columns, or a Dask Series.")
    if y not in frame.columns:
        raise unknown_name("column", y, frame.columns)
    return frame[[*(name for name in frame.columns if name != y), y]]


def partitioned_dataset(X: Any, y: Any) -> Dataset:
    """One pass: a sample of the rows, with those that fix the range of each input."""
    parts = _frame(X, y).to_delayed()
    import dask

    survey = dask.delayed(partial(_survey, max(2 * HELD_ROWS // len(parts), 100)), pure=False)
    rows, complete, samples, ends = zip(*dask.compute(*map(survey, parts)), strict=True)
    total = sum(complete)
    if total < sum(rows):
        warn(f"Dropped {sum(rows) - total:,} of {sum(rows):,} rows with a missing value in X or y.")
    if not total:
        raise InputError("No row has both X and y. Give at least one complete row.")
    share = min(HELD_ROWS / total, 1.0)
    held = [sample.iloc[: round(share * count)] for sample, count in zip(samples, complete, strict=True)]
    if sum(map(len, held)) < total:
        extremes = pd.concat([end for end in ends if len(end)], ignore_index=True)
        held.append(_survey(0, extremes)[3].drop_duplicates())
    else:
        held = [sample.sort_index() for sample in held]
    table = pd.concat([part for part in held if len(part)], ignore_index=True)
    data = make_dataset(table.iloc[:, :-1], table.iloc[:, -1])
    return (
        data
        if len(data) >= total and share == 1
        else replace(data, total_rows=total, source=Partitions(parts, data.inputs))
    )
