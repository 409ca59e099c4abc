"""Matching what the user gives for each row to the rows, by label."""

import numpy as np
import pandas as pd

from gp_ppl.arrays import Ints, Table
from gp_ppl.errors import InputError

_HASHED = "gp_ppl.hashed"  # the name of an index that a saved file holds as hashes


def row_labels(table: Table) -> pd.Index | None:
    """Return the index of a pandas object. Other containers have no labels."""
    return table.index if isinstance(table, pd.DataFrame | pd.Series) else None


def hashed(labels: pd.Index) -> Ints:
    """Return a 64-bit number by which a saved file can recognise each label. A whole number stands for itself."""
    if labels.name == _HASHED:
        return labels.to_numpy()
    if labels.dtype.kind in "iu":
        return labels.to_numpy(np.int64)
    return pd.util.hash_array(np.array(list(map(str, labels)), dtype=object)).view(np.int64)


def from_hashes(hashes: Ints) -> pd.Index:
    """Return an index that `in_order_of` can match labels with."""
    return pd.Index(hashes, name=_HASHED)


def _places(own: pd.Index, wanted: pd.Index) -> Ints | None:
    """Return where each wanted label stands among `own`, or None unless each stands there exactly once."""
    if wanted.name == _HASHED:
        own = from_hashes(hashed(own))
    if own.equals(wanted):
        return np.arange(len(own))
    if not own.is_unique or own.nlevels != wanted.nlevels:
        return None
    places = own.get_indexer(wanted)
    return None if (places < 0).any() else places


def in_order_of(labels: pd.Index | None, values: Table, name: str) -> Table:
    """Return `values` with a row for each of `labels`, in their order.

    Values without labels stay as they are. So do those for rows that are merely counted from 0, if their own labels
    are other ones.
    """
    own = row_labels(values)
    if labels is None or own is None:
        return values
    places = _places(own, labels)
    if places is not None:
        return values.iloc[places]
    if np.array_equal(labels, np.arange(len(labels))):
        return values
    raise InputError(
        f"X and {name} have different indexes, so their rows may not belong together. "
        f"Give {name} a row for each label of X, or pair them by position ({name}.to_numpy())."
    )
