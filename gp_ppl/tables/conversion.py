"""Giving each column of text its type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.tables.dates import is_date, to_dates
from gp_ppl.tables.grid import WHITESPACE, spread
from gp_ppl.tables.missing import blank_asterisks, blank_missing, markers_like_words, settle_dashes
from gp_ppl.tables.notes import OddCell, Remark
from gp_ppl.tables.numbers import as_float, decimal_marks, is_number, number_spellings, padded_code, to_numbers
from gp_ppl.tables.options import Options

Cells: TypeAlias = pa.Array | pd.Series
"""Text, which may be dictionary-encoded, or values that have their type already."""

_DATE_NAME = re.compile(r"date|datum|fecha|yyyymmdd|^(day|time)$", re.IGNORECASE)
_COMPACT_DATE = r"^(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d$"
_CELLS_FOR_MARKS = 5000  # from the top of each column, to tell the decimal mark of the file
_CELLS_FOR_KIND = 50  # to tell what most of a column holds


class Converted(NamedTuple):
    values: pd.Series
    remarks: list[Remark]
    stray: str | None = None
    """The first cell that keeps a column of numbers or dates as text."""


@dataclass
class Converter:
    """Converts the columns of one file, which share their way of writing numbers."""

    columns: Sequence[Cells]
    delimiter: str | None
    options: Options

    def convert(self, cells: Cells, label: str) -> Converted:
        if isinstance(cells, pa.DictionaryArray):
            distinct = self.convert(cells.dictionary, label)
            return distinct._replace(values=pd.Series(distinct.values.array.take(cells.indices.to_numpy())))
        values, remarks, stray = self._from_text(cells, label) if isinstance(cells, pa.Array) else (cells, [], None)
        if values.dtype.kind in "iuf":
            for code in map(as_float, self.options.own_markers):
                values = values.mask((values == code).fillna(False))
        return Converted(values, remarks, stray)

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that some cell of the file shows beyond doubt."""
        marks: set[str] = set()
        for cells in (cells for cells in self.columns if isinstance(cells, pa.Array)):
            try:
                marks |= decimal_marks(number_spellings(self.blanked(cells[:_CELLS_FOR_MARKS]), []))
            except OddCell:
                continue
        return marks

    def blanked(self, cells: pa.Array) -> pa.Array:
        return blank_missing(cells, self.options.own_markers)

    def _from_text(self, cells: pa.Array, label: str) -> Converted:
        text = self.blanked(cells)
        starred: list[Remark] = []
        present = blank_asterisks(text, starred)
        readers = [(self._numbers, is_number), (self._dates, is_date)]
        if are_compact_dates(present, label):
            readers.reverse()
        odd_cells = []
        for read, is_of_kind in readers:
            remarks = list(starred)
            try:
                # Arrow may lend its own memory, which cannot be written to.
                values = read(present, remarks).copy()
            except OddCell as odd:
                odd_cells.append((odd.cell, is_of_kind))
                continue
            if is_of_kind is is_number:
                values = settle_dashes(cells, values, self.options, remarks)
                if code := padded_code(present, label):
                    remarks.append(Remark("leading zeros were dropped", code))
            return Converted(values, remarks)
        filled = present.drop_null()
        sample = filled.take(spread(len(filled), _CELLS_FOR_KIND)).to_pylist()
        stray = next((cell for cell, fits in odd_cells if 2 * sum(map(fits, sample)) > len(sample)), None)
        remarks = markers_like_words(cells, text, self.options.own_markers)
        words = {cell for cell in set(sample) if not is_number(cell)}
        if stray is None and len(words) == 1 < len(set(sample) - words):
            remarks.append(
                Remark("numbers stay text for one word, which na_values= (--na-values) can mark as missing", *words)
            )
        return Converted(text.to_pandas(), remarks, stray)

    def _numbers(self, cells: pa.Array, remarks: list[Remark]) -> pd.Series:
        spellings = number_spellings(cells, remarks)
        return to_numbers(spellings, self.options.decimal, self._usual_mark, remarks).to_pandas()

    def _dates(self, cells: pa.Array, remarks: list[Remark]) -> pd.Series:
        return to_dates(cells, self.options.dayfirst, remarks)

    def _usual_mark(self, example: str) -> str | None:
        # Programs that separate with commas or spaces write decimal points.
        if self.delimiter not in (";", "\t", None) and "." in example:
            if "," not in self.proven_marks:
                return "."
            if self.delimiter != WHITESPACE:
                return None
        return next(iter(self.proven_marks)) if len(self.proven_marks) == 1 else None


def are_compact_dates(cells: pa.Array, label: str) -> bool:
    """20240131 is a number, unless its column is named as a date."""
    return bool(_DATE_NAME.search(label) and pc.all(pc.match_substring_regex(cells, _COMPACT_DATE)).as_py())
