"""Numbers that differ only by rounding, such as 0.3 and 0.1 + 0.2."""

import numpy as np

from gp_ppl.arrays import Floats

_ROUNDING = 8  # units in the last place that a few arithmetic steps can lose
_APART = 1e6  # as a multiple of that: where other values lie closer, the last places are data


def reach_of_rounding(values: Floats) -> Floats:
    """Return how far rounding may have moved each value."""
    return _ROUNDING * np.spacing(np.abs(values))


def merged(values: Floats) -> Floats:
    """Return `values` with those that only rounding tells apart made equal, to the commonest of them."""
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    reach = reach_of_rounding(distinct[1:])
    is_close = gaps <= reach
    # Whole numbers and times are exact, however large they are.
    if not is_close.any() or (gaps[is_close] > _ROUNDING / _APART).any():
        return values
    clusters = np.concatenate([[0], np.cumsum(~is_close)])
    crowded = np.flatnonzero(~is_close & (gaps < _APART * reach))
    is_kept = np.isin(clusters, clusters[np.concatenate([crowded, crowded + 1])])
    by_count = np.lexsort((-counts, clusters))
    commonest = distinct[by_count[np.searchsorted(clusters, clusters)]]
    return np.where(is_kept, distinct, commonest)[np.searchsorted(distinct, values)]
