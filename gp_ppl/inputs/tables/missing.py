"""Missing values: the usual markers, the user's own, and numbers that look like codes."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError

MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"}
    | {"?", ".", "..", "...", "…", "-", "--", "---", "----", "–", "—"}
)
_CODE = re.compile(r"(-99|-?9{3,})(\.0|\.9+)|99\.99+|-32768\.0")


def blank_missing(cells: pa.Array, own_markers: Collection[str]) -> pa.Array:
    """The cells with nulls in place of markers."""
    usual = pc.is_in(pc.ascii_lower(cells), pa.array(sorted(MARKERS), pa.string()))
    own = pc.is_in(cells, pa.array(list(own_markers), pa.string()))
    return pc.if_else(pc.or_(usual, own), None, cells)


def suspected_codes(column: pd.Series) -> list[float]:
    """Numbers such as -999 that stand apart from the rest of the column."""
    values = column.dropna().to_numpy()
    if values.dtype.kind not in "if":
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if not distinct.size:
        return []
    # Going through text gives -99.99 for its nearest float32 too.
    ends = {0, 1, 2, len(distinct) - 2, len(distinct) - 1, int(counts.argmax())}
    numbers = {index: float(str(distinct[index])) for index in sorted(ends) if 0 <= index < len(distinct)}
    codes = {index: number for index, number in numbers.items() if _CODE.fullmatch(repr(number))}
    rest = np.delete(distinct, list(codes))
    if not rest.size:
        return [code for code in codes.values() if code < 0]
    low, high = float(rest[0]), float(rest[-1])
    commonest = np.delete(counts, list(codes)).max()
    return [
        code
        for index, code in codes.items()
        if code < 0 <= low
        or code < low - (high - low) / 4
        or code > high + 2 * (high - low)
        or counts[index] > 3 * commonest
    ]


def refuse_codes(frame: pd.DataFrame, na_values: Collection[str], real_values: Collection[float]) -> None:
    """Ask about every suspected code at once, so that one answer settles the file."""
    found = {name: set(suspected_codes(column)).difference(real_values) for name, column in frame.items()}
    names = [repr(name) for name, codes in found.items() if codes]
    if not names:
        return
    codes = [f"{code:.15g}" for code in sorted(set().union(*found.values()))]
    where = f"column {names[0]}" + (f" and {len(names) - 1} more" if names[1:] else "")
    missing = [*na_values, *codes]
    real = [*(f"{value:.15g}" for value in real_values), *codes]
    raise InputError(
        f"In {where}, {' and '.join(codes)} may be a code for a missing value. "
        f"If so, pass {_option('na_values', missing)}; if not, {_option('real_values', real)}."
    )


def _option(name: str, values: list[str]) -> str:
    literals = ", ".join(value if re.fullmatch(r"-?\d+(\.\d+)?", value) else repr(value) for value in values)
    flags = " ".join(f"--{name.replace('_', '-')}={value}" for value in values)
    return f"{name}=[{literals}] ({flags})"
