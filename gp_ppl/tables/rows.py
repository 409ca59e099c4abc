"""Telling rows of data from the titles, units, notes and totals around them."""

import re
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from gp_ppl.tables.cells import COMMENT_MARK, Kind, kind_of
from gp_ppl.tables.grid import WHITESPACE, Grid, spread
from gp_ppl.tables.units import are_formats, is_unit

_LABEL = re.compile(
    r"[^\d:][^:]{0,40}:(\s.*)?|(©|copyright\b|end of\b).*|end|eof|sources?|quelle|notes?|title|author|version"
    r"|rows|records|(exported|generated|created|printed|downloaded|updated)\b.*",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt|mean|average|mittelwert):?", re.IGNORECASE)
_NEARLY_A_VALUE = re.compile(r"[<>~≈≤≥]?=?\s*[-+−]?[.,]?\d")
_RULE = re.compile(r"[-=_+:* ]+")
_SAMPLE_CELLS = 20_000  # ample to tell the shape of a row
_ROWS_ABOVE_FORMATS = 10  # at most: a title or two, and the names


class Profile:
    """The shape of a typical data row, against which single rows are judged."""

    def __init__(self, grid: Grid, own_markers: Collection[str]) -> None:
        self.grid = grid
        self._own_markers = own_markers
        self._kinds: dict[int, list[Kind]] = {}
        rows = np.flatnonzero(~self.comments)
        # "15s" would pass for fifteen seconds, but for its place under the names.
        top = [are_formats(grid.row(row)) for row in rows[:_ROWS_ABOVE_FORMATS]]
        offset = top.index(True) if any(top) else 0
        self.formats_row = int(rows[offset]) if offset and 2 * sum(top) < len(top) else None
        if self.formats_row is not None:
            self._kinds[self.formats_row] = [Kind.TEXT] * grid.reaches[self.formats_row]
        size = int(np.clip(_SAMPLE_CELLS // grid.reaches.max(), 5, 200))
        sample = rows[spread(len(rows), size)].tolist()
        valued = [row for row in sample if Kind.VALUE in self.kinds(row)]
        # The later rows are the more likely to be data.
        typical = valued[len(valued) // 3 if len(valued) > 5 else 0 :] or sample[:1]
        reaches = sorted(int(grid.reaches[row]) for row in typical) or [1]
        self.width = reaches[(len(reaches) - 1) // 2 if grid.delimiter == WHITESPACE else len(reaches) // 2]
        self.widest = reaches[-1]
        self.value_columns: list[int] = []
        self.text_columns: list[int] = []
        for position in range(self.widest):
            kinds = [self.kinds(row)[position] for row in typical if position < grid.reaches[row]]
            if position < self.width and kinds.count(Kind.VALUE) >= max(1, kinds.count(Kind.TEXT)):
                self.value_columns.append(position)
            elif Kind.TEXT in kinds:
                self.text_columns.append(position)

    @cached_property
    def comments(self) -> np.ndarray:
        """Which rows are comments. Rows that begin with cells such as #N/A, #12 or %RH are not."""
        grid = self.grid
        first_cells = grid.column(0, np.arange(len(grid)))
        marked = pc.match_substring_regex(first_cells, f"^({COMMENT_MARK})").to_numpy(zero_copy_only=False).copy()
        usual_reach = np.median(grid.reaches[~marked] if not marked.all() else grid.reaches)
        opens_with_percents = all(cell.startswith("%") for cell in first_cells[:2].to_pylist())
        for row in np.flatnonzero(marked).tolist():
            cell = first_cells[row].as_py()
            is_name = not re.match("%[ %]", cell) and (cell != "%" or grid.delimiter != WHITESPACE)
            if cell.startswith("%") and is_name and not opens_with_percents and grid.reaches[row] >= usual_reach:
                marked[row] = False
            in_sheet_or_quoted = not grid.lines or grid.raw_line(row).lstrip().startswith('"')
            is_wide = grid.reaches[row] >= usual_reach
            is_cell = re.fullmatch(r"#[^\s#]+|#{3,}", cell) or (cell == "#" and grid.delimiter != WHITESPACE)
            if re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cell) or (is_wide and (is_cell or in_sheet_or_quoted)):
                marked[row] = False
        return marked

    def kinds(self, row: int) -> list[Kind]:
        if row not in self._kinds:
            cells = self.grid.row(row)
            self._kinds[row] = [Kind.MISSING if cell in self._own_markers else kind_of(cell) for cell in cells]
        return self._kinds[row]

    def count(self, row: int, kind: Kind) -> int:
        """How many cells of this kind the row has in the columns that hold values."""
        kinds = self.kinds(row)
        return sum(kinds[position] is kind for position in self.value_columns if position < len(kinds))

    def is_clean(self, row: int) -> bool:
        return self.count(row, Kind.VALUE) > 0 and self.count(row, Kind.TEXT) == 0

    def is_labelled(self, row: int) -> bool:
        """Whether the row begins like 'Source:' or 'Exported on'."""
        return _LABEL.fullmatch(self.grid.row(row)[0]) is not None

    def is_rule(self, row: int) -> bool:
        cells = self.grid.row(row)
        return _RULE.fullmatch("".join(cells)) is not None and all(len(cell) > 2 for cell in cells if cell)

    def share_of_units(self, row: int) -> float:
        """How much of the text over the columns of values reads as units."""
        cells = self.grid.row(row)
        kinds = self.kinds(row)
        texts = [cells[i] for i in self.value_columns if i < len(cells) and kinds[i] is Kind.TEXT]
        return sum(map(is_unit, texts)) / max(len(texts), 1)

    def is_description(self, row: int) -> bool:
        """Whether a row between the names and the data has nothing that a data row would have."""
        cells = self.grid.row(row)
        kinds = self.kinds(row)
        if row == self.formats_row or self.is_rule(row) or (len(cells) > 1 and set(cells) <= {"", "-"}):
            return True
        values = self.count(row, Kind.VALUE)
        texts = self.count(row, Kind.TEXT)
        if values or not texts:
            # The unit of a ratio is written 1.
            return texts > values == cells.count("1") and self.share_of_units(row) >= 0.5
        if self.share_of_units(row) >= 0.5 or self.is_labelled(row):
            return True
        is_all_words = texts >= 3 and self.value_columns[0] == 0
        names_an_item = not is_all_words and any(kinds[i] is Kind.TEXT for i in self.text_columns if i < len(cells))
        nearly = [bool(_NEARLY_A_VALUE.match(cells[i])) for i in self.value_columns if i < len(cells)]
        is_misspelt = nearly[0] or 2 * sum(nearly) > len(nearly)
        return self.width > 1 and not names_an_item and not is_misspelt

    def is_stub(self, row: int) -> bool:
        """Whether a row is far too short for an aligned table, like a span of years above it or a code below."""
        return bool(self.grid.delimiter == WHITESPACE and 5 * self.grid.reaches[row] <= self.width)

    def _is_note(self, row: int) -> bool:
        """Whether a row is a sentence, even one that begins with a number or is as wide as the table."""
        cells = self.grid.row(row)
        if self.grid.delimiter != WHITESPACE:
            is_footnote = re.match(r"(\*+|\d[).]?) +[^\W\d]+ +[^\W\d]", cells[0]) is not None
            return (
                is_footnote
                and not self.count(row, Kind.VALUE)
                and (len(cells) == 1 < self.width or 0 in self.value_columns)
            )
        texts = self.count(row, Kind.TEXT)
        values = self.count(row, Kind.VALUE)
        if self.kinds(row)[0] is Kind.VALUE or 0 not in self.value_columns:
            return len(cells) != self.width and texts > values
        return texts > max(1, values) or (len(cells) != self.width and texts > values)

    def is_footer(self, row: int) -> bool:
        """Whether a row at the end is a note or a total, and not data with a faulty cell."""
        grid = self.grid
        cells = self.grid.row(row)
        if self.is_rule(row) or self.is_stub(row) or self._is_note(row):
            return True
        if not cells[0] and Kind.VALUE not in self.kinds(row):  # Remarks may stand under the columns that they explain.
            return any(len(cells[i].split()) > 2 for i in self.value_columns if i < len(cells))
        if not self.value_columns or self.kinds(row)[0] is not Kind.TEXT or _NEARLY_A_VALUE.match(cells[0]):
            return False
        if _TOTAL.fullmatch(cells[0]):
            # A label that also occurs higher up is a category.
            return pc.index(grid.column(0, np.arange(row)), cells[0]).as_py() < 0
        values = self.count(row, Kind.VALUE)
        values_first = self.value_columns[0] == 0
        if self.is_labelled(row) and (values_first or not values):
            return True
        if grid.delimiter == WHITESPACE:
            return len(cells) != self.width and (not values or self.count(row, Kind.TEXT) > values)
        if values:
            return False
        if len(cells[0].split()) > 2 or grid.follows_gap(row):
            return values_first or (len(cells) == 1 and self.width > 1)
        is_padded = grid.delimiter is not None and grid.delimiter in grid.raw_line(row)
        return values_first and len(cells) == 1 and self.width > 1 and not is_padded
