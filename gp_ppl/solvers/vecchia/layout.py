"""All that depends on where the rows lie and not on θ or y, computed when it is first needed."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from gp_ppl.arrays import Floats, take_columns
from gp_ppl.kernels.covariance import Covariance
from gp_ppl.solvers.vecchia.kriging import Cells, Surroundings
from gp_ppl.solvers.vecchia.ordering import Blocks, make_blocks
from gp_ppl.solvers.vecchia.terms import Metric, Split

Kept = TypeVar("Kept")


class Memo:
    """The latest few results. Threads that want the same one wait for the first, since each is costly."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._kept: dict[Hashable, tuple[threading.Lock, list[object]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._size,)

    def get(self, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        with self._lock:
            lock, result = self._kept[key] = self._kept.pop(key, (threading.Lock(), []))
            if len(self._kept) > self._size:
                del self._kept[next(iter(self._kept))]
        with lock:
            if not result:
                result.append(compute())
        return cast(Kept, result[0])


def digest(array: Floats) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


class Layout:
    """Rows are near as judged at one `theta`. That stays fixed, so that the likelihood is smooth in θ."""

    def __init__(self, covariance: Covariance, design: Floats, theta: Floats) -> None:
        self.split = Split(covariance)
        self.design = design
        self.theta = theta
        self.metric = Metric(self.split.local_part(), theta, design)
        self._blocks = Memo(3)
        self._surroundings = Memo(1)
        self._cells = Memo(6)

    @cached_property
    def features(self) -> Floats:
        """The (rows, features) values of the terms that are kept exact, before their prior scales them."""
        return self.split.features.matrix(self.design).full().T

    def change_to(self, other: "Layout") -> float:
        """How unevenly distances differ between the two: the sd of the log of their ratio."""
        sample = take_columns(self.design, np.random.default_rng(0).integers(self.design.shape[1], size=200))
        here, there = (np.linalg.norm(np.diff(each.metric(sample), axis=0), axis=1) for each in (self, other))
        apart = (here > 0) & (there > 0)
        return float(np.std(np.log(here[apart] / there[apart]))) if apart.any() else 0.0

    def blocks(self, neighbors: int) -> Blocks:
        return self._blocks.get(neighbors, lambda: make_blocks(self.metric(self.design), neighbors))

    def cells(self, design: Floats, width: int) -> Cells:
        surroundings = self._surroundings.get(None, lambda: Surroundings(self.metric(self.design)))
        return self._cells.get((digest(design), width), lambda: surroundings.cells(self.metric(design), width))

    def joint_blocks(self, design: Floats, neighbors: int) -> Blocks:
        """For other points."""
        return self._cells.get(("joint", digest(design)), lambda: make_blocks(self.metric(design), neighbors))
