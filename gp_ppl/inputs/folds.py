"""Ways to hold rows out. Leaving out one row flatters models of series and maps, whose neighbours give it away."""

from abc import ABC, abstractmethod
from datetime import timedelta
from typing import cast

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2, vq

from gp_ppl import limits
from gp_ppl.arrays import Floats, Ints, Mask, Table
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.alignment import in_order_of
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.durations import Duration, as_duration, is_duration
from gp_ppl.refusals import Feature

MOST_FOLDS = 10_000  # each is a fit of its own
_LEAST_TRAINING_ROWS = 3
_KMEANS_STEPS = 30


class Folds(ABC):
    def splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        """The rows to fit and the rows to score, for each fold that has any to score."""
        data.require_allowed(Feature.FOLDS)
        splits = self._splits(data)
        if not splits or min(train.sum() for train, _ in splits) < _LEAST_TRAINING_ROWS:
            raise InputError(f"{self} leaves fewer than {_LEAST_TRAINING_ROWS} rows to fit in a fold. Hold out less.")
        return splits

    @abstractmethod
    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]: ...

    def _occupied(self, folds: Ints | Floats, rows: int) -> Ints:
        """The folds that have rows."""
        occupied = np.unique(folds)
        if len(occupied) * rows > limits.STORED_VALUES:
            most = limits.STORED_VALUES // rows
            raise InputError(f"{self} is too much for {rows:,} rows, where the limit is {most:,} folds. Give fewer.")
        return occupied


def _regions(points: Floats, count: int) -> Ints:
    """By k-means. After the first step a region may become empty, which SciPy warns of and is here simply no fold."""
    count = min(count, len(np.unique(points, axis=0)))
    centres, regions = kmeans2(points, count, 1, minit="++", rng=np.random.default_rng(0))
    for _ in range(_KMEANS_STEPS - 1):
        regions = vq(points, centres)[0]
        sizes = np.bincount(regions, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(regions, values, count) for values in points.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return regions


class KFold(Folds):
    """Hold out each of `k` parts of the rows in turn, and fit to the rest.

    Parameters
    ----------
    k : int
        How many parts, from 2 to 10,000. By default each is a random set of rows.
    groups : str or array, optional
        A column of X, or a label for each row; a Series is matched by its index. Rows with the same label
        are held out together.
    blocked : bool
        Whether to hold out compact regions of X.

    Examples
    --------
    >>> gp.KFold(4, blocked=True)
    blocked 4-fold cross-validation
    """

    def __init__(self, k: int = 5, *, groups: Table = None, blocked: bool = False) -> None:
        if groups is not None and blocked:
            raise InputError("Give groups or blocked=True, not both.")
        self.k = whole_number("k", k, 2, MOST_FOLDS)
        self.groups = groups
        self.blocked = blocked

    def __repr__(self) -> str:
        kind = "blocked " if self.blocked else "grouped " if self.groups is not None else ""
        return f"{kind}{self.k}-fold cross-validation"

    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        rng = np.random.default_rng(0)
        count = len(data)
        if self.groups is not None:
            folds = self._by_group(data)
        elif not self.blocked:
            folds = rng.permutation(count) % self.k
        elif len(x := data.x[data.inputs.numeric]) == 1:
            folds = np.searchsorted(np.sort(x[0]), x[0]) * self.k // count
        elif not len(x):
            raise InputError("blocked=True needs a column of numbers or dates. For levels, use groups=.")
        else:
            spread = x.std(axis=1)
            folds = _regions(x.T / np.where(spread > 0, spread, 1), self.k)
        return [(folds != fold, folds == fold) for fold in self._occupied(folds, count)]

    def _labels(self, data: Dataset) -> Floats:
        if isinstance(self.groups, str):
            return data.x[data.inputs.position(self.groups)]
        labels = np.asarray(in_order_of(data.index, self.groups, "groups"))
        if labels.shape != (data.given_rows,):
            raise InputError(f"groups has shape {labels.shape}. Give one label for each of the {data.given_rows} rows.")
        return labels[data.rows]

    def _by_group(self, data: Dataset) -> Ints:
        codes = pd.factorize(self._labels(data), use_na_sentinel=False)[0]
        sizes = np.bincount(codes)
        loads = np.zeros(self.k)
        homes = np.empty(len(sizes), np.int64)
        for group in np.argsort(-sizes, kind="stable"):
            homes[group] = loads.argmin()
            loads[homes[group]] += sizes[group]
        return homes[codes]


class LeaveFutureOut(Folds):
    """Forecast each of the last stretches of a series from all that came before it.

    Parameters
    ----------
    horizon : float or duration
        The length of a stretch, in the units of the time column, or a duration such as "1y".
    folds : int
        How many stretches, from 1 to 10,000.
    column : str or int
        The input that holds the time. If the first holds levels, the default is the first that does not.
    """

    def __init__(
        self, horizon: float | str | timedelta | np.timedelta64, folds: int = 5, *, column: str | int = 0
    ) -> None:
        self.horizon = as_duration(cast(str, horizon)) if is_duration(horizon) else cast(float, horizon)
        if not isinstance(self.horizon, int | float | np.number) or not 0 < self.horizon < np.inf:
            raise InputError(f'horizon is {horizon!r}. Give a positive number, or a duration such as "1y".')
        self.folds = whole_number("folds", folds, 1, MOST_FOLDS)
        self.column = column

    def __repr__(self) -> str:
        return f"leave-future-out cross-validation ({self.folds} forecasts, up to {self.horizon!r} ahead)"

    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        numeric = data.inputs.numeric
        position = numeric[0] if self.column == 0 and numeric else data.inputs.position(self.column)
        if data.inputs.columns[position].kind == "text":
            raise InputError(f"Column {data.inputs.names[position]!r} holds levels. Give the time as column=.")
        if isinstance(self.horizon, Duration) and not data.inputs.columns[position].in_days:
            raise InputError(
                f"horizon is a duration, but column {data.inputs.names[position]!r} holds numbers. Give a number."
            )
        time = data.x[position]
        back = np.floor((time.max() - time) / float(self.horizon) + 1e-9)
        return [(back > fold, back == fold) for fold in self._occupied(back[back < self.folds], len(data))[::-1]]
