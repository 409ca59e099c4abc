"""Words and signs that mean "missing"."""

from collections.abc import Collection

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.tables.notes import Remark
from gp_ppl.tables.options import Options

MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"}
    | {"?", ":", ".", "..", "...", "…", "-", "--", "---", "----", "–", "—"}
)


_FLAGGED_GAP = r"^: [a-z]{1,3}$"  # Eurostat's, with the reason
DASHES = ("-", "–", "—")
_DOTS = (".", "..", "...", "…")


def blank_missing(cells: pa.Array, own_markers: Collection[str]) -> pa.Array:
    """The cells with nulls in place of markers."""
    usual = pc.is_in(pc.ascii_lower(cells), pa.array(sorted(MARKERS), pa.string()))
    if pc.any(pc.starts_with(cells, ": ")).as_py():
        usual = pc.or_(usual, pc.match_substring_regex(cells, _FLAGGED_GAP))
    missing = pc.or_(usual, pc.is_in(cells, pa.array(list(own_markers), pa.string()))) if own_markers else usual
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells


def settle_dashes(cells: pa.Array, numbers: pd.Series, options: Options, remarks: list[Remark]) -> pd.Series:
    """Return the `numbers` that `cells` gave, with zeros for dashes where that is what they mean.

    Statistical offices write a dash for zero and dots for a gap. A column that writes zeros as digits needs no dash.
    """
    is_dash = pc.is_in(cells, pa.array(DASHES))
    if not pc.any(is_dash).as_py() or "-" in options.own_markers:
        return numbers
    if not options.dash_is_zero:
        if (numbers == 0).any() or not numbers.count():
            return numbers
        dash = cells.filter(is_dash)[0].as_py()
        if not pc.any(pc.is_in(cells, pa.array(_DOTS))).as_py():
            remarks.append(Remark("dashes were read as missing (real_values='-' reads them as zero)", dash))
            return numbers
        remarks.append(Remark("dashes were read as zero, since dots mark the gaps (na_values='-' undoes that)", dash))
    return numbers.mask(is_dash.to_numpy(zero_copy_only=False), 0)


def blank_asterisks(cells: pa.Array, remarks: list[Remark]) -> pa.Array:
    """The cells with nulls for the asterisks that Fortran prints in place of a number."""
    if not pc.any(pc.starts_with(cells, "*")).as_py():
        return cells
    starred = pc.match_substring_regex(cells, r"^\*+$")
    if pc.any(starred).as_py():
        remarks.append(Remark("asterisks were read as missing values", cells.filter(starred)[0].as_py()))
    return pc.if_else(starred, None, cells)


def markers_like_words(cells: pa.Array, blanked: pa.Array, own_markers: Collection[str]) -> list[Remark]:
    """Among text, "None" may be a category, and "NA" among two-letter codes may be Namibia."""
    lost = [cell for cell in cells.filter(blanked.is_null()).unique().to_pylist() if cell and cell not in own_markers]
    among_codes = "NA" in lost and pc.all(pc.match_substring_regex(blanked, "^[A-Z]{2}$")).as_py()
    doubtful = [cell for cell in lost if cell.lower() == "none" or (cell == "NA" and among_codes)]
    return [Remark(f"{cell!r} was read as a missing value", cell) for cell in doubtful]
