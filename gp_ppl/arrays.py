"""Array types and index helpers used on every floor."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Values: TypeAlias = Any  # a number in compiled code, and an array in NumPy
Table: TypeAlias = Any  # whatever a user brings: lists, arrays, or pandas, Polars, xarray or Dask objects


def chunks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `length` items."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def evenly_spaced(length: int, most: int) -> Ints:
    """At most `most` indices, spread evenly over `length` items."""
    count = min(length, most)
    return ((np.arange(count) + 0.5) * length / count).astype(np.int64)


def random_rows(length: int, most: int) -> Ints:
    """At most `most` sorted indices, random but the same at every call."""
    if length <= most:
        return np.arange(length)
    return np.sort(np.random.default_rng(0).choice(length, most, replace=False))


def take_columns(matrix: Floats, which: Ints | Mask | slice) -> Floats:
    """A contiguous copy: compiled code is built for that one layout."""
    return np.array(matrix[:, which], order="C")


def normal_scores(points: Floats) -> Floats:
    """Each column replaced by the standard normal quantiles of its ranks, which tames heavy tails."""
    return special.ndtri((points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points))
