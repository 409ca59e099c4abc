"""Giving each column of text its type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.inputs.tables.dates import to_dates
from gp_ppl.inputs.tables.grid import WHITESPACE
from gp_ppl.inputs.tables.missing import blank_missing
from gp_ppl.inputs.tables.numbers import as_float, decimal_marks, number_spellings, to_numbers

_DATE_NAME = re.compile(r"date|datum|fecha|yyyymmdd|^(day|time)$", re.IGNORECASE)
_COMPACT_DATE = r"^(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d$"


@dataclass
class Converter:
    """Converts the columns of one file, which share their way of writing numbers."""

    columns: Sequence[pa.Array | pd.Series]
    delimiter: str | None
    na_values: Sequence[str]
    decimal: str | None
    dayfirst: bool | None

    def convert(self, position: int, label: str) -> pd.Series:
        column = self.columns[position]
        if isinstance(column, pa.Array):
            try:
                column = self._from_text(blank_missing(column, self.na_values), label)
            except InputError as error:
                raise InputError(f"In column {label!r}, {error}") from None
        if self.na_values and column.dtype.kind in "iuf":
            for code in map(as_float, self.na_values):
                column = column.mask((column == code).fillna(False))
        return column

    def _from_text(self, cells: pa.Array, label: str) -> pd.Series:
        # 20240131 is a number, unless its column is named as a date.
        is_compact = _DATE_NAME.search(label) and pc.all(pc.match_substring_regex(cells, _COMPACT_DATE)).as_py()
        if is_compact and (dates := to_dates(cells, self.dayfirst)) is not None:
            return dates
        if (spellings := number_spellings(cells)) is not None:
            return to_numbers(spellings, self.decimal, self._usual_mark).to_pandas()
        if (dates := to_dates(cells, self.dayfirst)) is not None:
            return dates
        return cells.to_pandas()

    def _usual_mark(self, example: str) -> str | None:
        # Programs that separate with commas or spaces write decimal points.
        if self.delimiter not in (";", "\t", None) and "." in example:
            if "," not in self._proven_marks:
                return "."
            if self.delimiter != WHITESPACE:
                return None
        return next(iter(self._proven_marks)) if len(self._proven_marks) == 1 else None

    @cached_property
    def _proven_marks(self) -> set[str]:
        tops = (blank_missing(cells[:5000], self.na_values) for cells in self.columns if isinstance(cells, pa.Array))
        numbers = (spellings for spellings in map(number_spellings, tops) if spellings is not None)
        return set().union(*map(decimal_marks, numbers))
