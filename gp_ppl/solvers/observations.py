"""The data as solvers see them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask, take_columns
from gp_ppl.errors import InputError

Statistics = Callable[["Observations"], tuple[Any, ...]]


@dataclass(frozen=True)
class Observations:
    design: Floats  # (design rows, n)
    y: Floats  # less the mean
    known_variance: Floats  # of each measurement, on top of the noise; zeros if there is none
    sums: dict[str, tuple[Any, ...]] = field(default_factory=dict, repr=False, compare=False)

    def __len__(self) -> int:
        """The rows held in memory."""
        return len(self.y)

    @property
    def total_rows(self) -> int:
        return len(self)

    @property
    def on_disk(self) -> bool:
        return False

    @cached_property
    def has_known_variance(self) -> bool:
        return bool(self.known_variance.any())

    def subset(self, rows: Ints | Mask | slice) -> "Observations":
        return Observations(
            take_columns(self.design, rows), np.array(self.y[rows]), np.array(self.known_variance[rows])
        )

    def summed(self, statistics: Statistics, key: str, keep: bool = False) -> tuple[Any, ...]:
        """Statistics that add up over rows, for all rows. `key` identifies them, and `keep` remembers them."""
        if key in self.sums:
            return self.sums[key]
        total = self._sum(statistics)
        if keep:
            self.sums[key] = total
        return total

    def _sum(self, statistics: Statistics) -> tuple[Any, ...]:
        return statistics(self)


@dataclass(frozen=True)
class SampledObservations(Observations):
    """A sample of data that stay on disk. Sums run over all of them, or come from a saved file."""

    rows: int = 0
    reduce: Callable[[Statistics], tuple[Any, ...]] | None = None
    used: dict[str, tuple[Any, ...]] | None = None  # receives every sum that is asked for

    @property
    def total_rows(self) -> int:
        return self.rows

    @property
    def on_disk(self) -> bool:
        return True

    def summed(self, statistics: Statistics, key: str, keep: bool = False) -> tuple[Any, ...]:
        total = super().summed(statistics, key, keep)
        if self.used is not None:
            self.used[key] = total
        return total

    def _sum(self, statistics: Statistics) -> tuple[Any, ...]:
        if self.reduce is None:
            raise InputError(
                "This needs a pass over the full data, and a saved fit holds only their statistics. "
                "Fit again from the data on disk."
            )
        return self.reduce(statistics)


def key_of(name: str, *arrays: Floats) -> str:
    return f"{name}-{hashlib.sha256(b''.join(array.tobytes() for array in arrays)).hexdigest()[:20]}"
