"""Ways to hold rows out. Leaving out one row flatters models of series and maps, whose neighbours give it away."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from gp_ppl.arrays import Mask
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.durations import Duration, as_duration, is_duration

_LEAST_TRAINING_ROWS = 3


class Folds(ABC):
    def splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        """The rows to fit and the rows to score, for each fold that has any to score."""
        if data.total_rows:
            raise InputError("Cross-validation needs the data in memory. Use loo for data on disk.")
        splits = [(train, test) for train, test in self._splits(data) if test.any()]
        if not splits or min(train.sum() for train, _ in splits) < _LEAST_TRAINING_ROWS:
            raise InputError(f"{self} leaves fewer than {_LEAST_TRAINING_ROWS} rows to fit in a fold. Hold out less.")
        return splits

    @abstractmethod
    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]: ...


class KFold(Folds):
    """`k` folds: random rows, whole `groups` (a label for each row), or with `blocked`, compact regions of X."""

    def __init__(self, k: int = 5, *, groups: Any = None, blocked: bool = False) -> None:
        if groups is not None and blocked:
            raise InputError("Give groups or blocked=True, not both.")
        self.k, self.groups, self.blocked = whole_number("k", k, 2), groups, blocked

    def __repr__(self) -> str:
        kind = "blocked " if self.blocked else "grouped " if self.groups is not None else ""
        return f"{kind}{self.k}-fold cross-validation"

    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        rng, count = np.random.default_rng(0), len(data)
        if self.groups is not None:
            folds = self._by_group(data)
        elif not self.blocked:
            folds = rng.permutation(count) % self.k
        elif len(data.x) == 1:
            folds = np.searchsorted(np.sort(data.x[0]), data.x[0]) * self.k // count
        else:
            spread = data.x.std(axis=1)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an empty block is simply no fold
                folds = kmeans2(
                    data.x.T / np.where(spread > 0, spread, 1), min(self.k, count), 30, minit="++", rng=rng
                )[1]
        return [(folds != fold, folds == fold) for fold in range(self.k)]

    def _by_group(self, data: Dataset) -> Any:
        labels = np.asarray(self.groups)
        if labels.shape != (data.given_rows,):
            raise InputError(f"groups has shape {labels.shape}. Give one label for each of the {data.given_rows} rows.")
        codes = pd.factorize(labels[data.rows], use_na_sentinel=False)[0]
        sizes, loads = np.bincount(codes), np.zeros(self.k)
        homes = np.empty(len(sizes), np.int64)
        for group in np.argsort(-sizes, kind="stable"):
            homes[group] = loads.argmin()
            loads[homes[group]] += sizes[group]
        return homes[codes]


class LeaveFutureOut(Folds):
    """The last `folds` stretches of length `horizon`, each forecast from all that came before it.

    `horizon` is in the units of the time `column` (by default the first), or a duration such as "1y".
    """

    def __init__(self, horizon: Any, folds: int = 5, *, column: str | int = 0) -> None:
        self.horizon = as_duration(horizon) if is_duration(horizon) else horizon
        if not isinstance(self.horizon, int | float | np.number) or not 0 < self.horizon < np.inf:
            raise InputError(f'horizon is {horizon!r}. Give a positive number, or a duration such as "1y".')
        self.folds, self.column = whole_number("folds", folds, 1), column

    def __repr__(self) -> str:
        return f"leave-future-out cross-validation ({self.folds} forecasts, up to {self.horizon!r} ahead)"

    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        position = data.inputs.position(self.column)
        if isinstance(self.horizon, Duration) and not data.inputs.columns[position].in_days:
            raise InputError(
                f"horizon is a duration, but column {data.inputs.names[position]!r} holds numbers. Give a number."
            )
        time = data.x[position]
        back = np.floor((time.max() - time) / float(self.horizon) + 1e-9)
        return [(back > fold, back == fold) for fold in reversed(range(self.folds))]
