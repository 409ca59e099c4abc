"""The data as solvers see them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask, take_columns


@dataclass(frozen=True)
class Observations:
    design: Floats  # (design rows, n)
    y: Floats  # less the mean
    known_variance: Floats  # of each measurement, on top of the noise; zeros if there is none
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        """The rows held in memory."""
        return len(self.y)

    @property
    def total_rows(self) -> int:
        return len(self)

    @property
    def has_known_variance(self) -> bool:
        if "has_known_variance" not in self.cache:
            self.cache["has_known_variance"] = bool(self.known_variance.any())
        return bool(self.cache["has_known_variance"])

    def subset(self, rows: Ints | Mask | slice) -> "Observations":
        return Observations(
            take_columns(self.design, rows), np.array(self.y[rows]), np.array(self.known_variance[rows])
        )

    def summed(self, statistics: Callable[["Observations"], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Statistics that add up over rows, for all rows. Data that stay on disk override this."""
        return statistics(self)
