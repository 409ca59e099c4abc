"""Folds of spatial blocks."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from gp_ppl.arrays import Ints, Mask
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.folds import MOST_FOLDS, Folds

_BLOCKS_PER_FOLD = 5


class SpatialBlocks(Folds):
    """Cut a map into squares, and deal them at random into folds of about equal size.

    A point that is left out alone is given away by its neighbours. Blocks as large as the gaps that you want to
    fill give a fair score.

    Parameters
    ----------
    k : int
        How many folds.
    size : float, optional
        The side of a block, in the units of the inputs (so degrees for longitude and latitude). By default
        each fold gets about five blocks.
    columns : list, optional
        The inputs that span the map. By default the first two numbers or dates.

    References
    ----------
    Roberts et al. (2017), Cross-validation strategies for data with temporal, spatial, hierarchical, or
    phylogenetic structure.

    Examples
    --------
    >>> gp.SpatialBlocks(4, size=500)
    4-fold cross-validation by spatial blocks of side 500
    """

    def __init__(self, k: int = 5, size: float | None = None, *, columns: Sequence[str | int] | None = None) -> None:
        if not (size is None or (isinstance(size, Real) and 0 < float(size) < np.inf)):
            raise InputError(f"size is {size!r}. Give a positive number, in the units of the inputs.")
        self.k = whole_number("k", k, 2, MOST_FOLDS)
        self.size = size
        self.columns = [columns] if isinstance(columns, str | int) else columns

    def __repr__(self) -> str:
        return f"{self.k}-fold cross-validation by spatial blocks{f' of side {self.size:g}' if self.size else ''}"

    def _blocks(self, data: Dataset) -> Ints:
        columns = list(map(data.inputs.position, self.columns)) if self.columns else data.inputs.numeric[:2]
        if not columns or not set(columns) <= set(data.inputs.numeric):
            raise InputError("Spatial blocks need columns of numbers or dates. For levels, use gp.KFold(groups=).")
        x = data.x[columns] - data.x[columns].min(axis=1, keepdims=True)
        spans = x.max(axis=1, keepdims=True)
        across = np.ceil((_BLOCKS_PER_FOLD * self.k) ** (1 / len(x)))
        # Most of the range may be one gap, as for longitudes on both sides of the date line.
        gaps = np.diff(np.sort(x), prepend=0.0).max(axis=1, keepdims=True)
        spans = np.where((2 * gaps > spans) & (gaps < spans), spans - gaps, spans)
        sides = self.size or np.where(spans > 0, spans, 1.0) / across * (1 + 1e-9)
        return np.unique(np.floor(x / sides), axis=1, return_inverse=True)[1].ravel()

    def _splits(self, data: Dataset) -> list[tuple[Mask, Mask]]:
        blocks = self._blocks(data)
        sizes = np.bincount(blocks)
        loads = np.zeros(self.k)
        homes = np.empty(len(sizes), np.int64)
        for block in np.random.default_rng(0).permutation(len(sizes)):
            homes[block] = loads.argmin()
            loads[homes[block]] += sizes[block]
        return [(homes[blocks] != fold, homes[blocks] == fold) for fold in self._occupied(homes, len(data))]
