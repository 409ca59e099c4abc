"""Words and signs that mean "missing"."""

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.inputs.tables.notes import Remark

MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"}
    | {"?", ":", ".", "..", "...", "…", "-", "--", "---", "----", "–", "—"}
)


def blank_missing(cells: pa.Array, own_markers: Collection[str]) -> pa.Array:
    """The cells with nulls in place of markers."""
    usual = pc.is_in(pc.ascii_lower(cells), pa.array(sorted(MARKERS), pa.string()))
    missing = pc.or_(usual, pc.is_in(cells, pa.array(list(own_markers), pa.string()))) if own_markers else usual
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells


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
