"""A table as found in a file: its cells, the line of each row, and what was left out or guessed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.tables.codes import screen_codes
from gp_ppl.tables.conversion import Cells, Converted, Converter
from gp_ppl.tables.names import find_label, namesakes
from gp_ppl.tables.notes import CellError, listed
from gp_ppl.tables.numbers import padded_code


class Skipped(NamedTuple):
    """A line that is neither blank, nor the names, nor data."""

    line: int
    text: str
    is_doubtful: bool


@dataclass
class Table:
    """Columns get their types only when asked for, so that doubts about the others do not matter."""

    cells: dict[str, Cells]
    lines: pd.Index
    """Where each row begins in the file. Its name is "line", or "row" in a format without lines."""
    converter: Converter
    format: str
    encoding: str | None = None
    names_line: int | None = None
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """The guesses so far. Reading columns adds to them."""

    def find(self, name: str | float) -> str:
        """The label of the column with this name or position."""
        labels = dict(enumerate(self.cells, 1))
        # Wide tables often repeat their first column at the right, and then either will do.
        first, *others = [labels[position] for position in namesakes(labels, name)] or [""]
        if others and all(_are_equal(self.cells[first], self.cells[other]) for other in others):
            return first
        return str(find_label(labels, name))

    def has(self, name: str) -> bool:
        return bool(namesakes(dict(enumerate(self.cells, 1)), name))

    def place(self, row: int) -> str:
        return f"{self.lines.name} {self.lines[row]}"

    def take(self, rows: np.ndarray) -> Self:
        """The table with only these rows."""
        cells = {
            label: _text(cells.take(rows)) if isinstance(cells, pa.Array) else cells.take(rows).reset_index(drop=True)
            for label, cells in self.cells.items()
        }
        return replace(self, cells=cells, lines=self.lines[rows])

    def convert(self, label: str) -> Converted:
        """One column with its type. Codes such as -999 are still numbers."""
        try:
            return self.converter.convert(self.cells[label], label)
        except CellError as error:
            raise InputError(f"In column {label!r}, {self._place_of(label, error.cell)}, {error}") from None

    def typed(self, labels: Iterable[str], refuse_strays: bool = False) -> dict[str, pd.Series]:
        """Several columns with their types. What was done to them goes into the notes."""
        columns = {}
        remarks = defaultdict(list)
        for label in dict.fromkeys(labels):
            columns[label], made, stray = self.convert(label)
            for message, cell in made:
                remarks[message].append((label, cell))
            if stray is not None:
                problem = (
                    f"In column {label!r}, {self._place_of(label, stray)}, {stray!r} is not a number or date like the "
                    f"others. Correct it, or if it means missing pass na_values=[{stray!r}] (--na-values={stray!r})."
                )
                if refuse_strays:
                    raise InputError(problem)
                self.notes.append(f"{problem} Meanwhile the column is text.")
        for message, found in remarks.items():
            where = listed("column", [repr(label) for label, _ in found])
            self.notes.append(f"In {where}, {message}, as in {found[0][1]!r} on {self._place_of(*found[0])}.")
        return columns

    def as_written(self, label: str) -> pd.Series:
        """Return a column with its text unchanged, apart from the markers of missing values."""
        cells = self.cells[label]
        return self.converter.blanked(_text(cells)).to_pandas() if isinstance(cells, pa.Array) else cells

    def holds_codes(self, label: str) -> bool:
        """Return whether a column is written like 007."""
        cells = self.cells[label]
        return isinstance(cells, pa.Array) and padded_code(_text(cells), label) is not None

    def read(self, labels: Iterable[str], refuse_strays: bool = False) -> dict[str, pd.Series]:
        """As `typed`, with codes for missing values dealt with."""
        return screen_codes(self.typed(labels, refuse_strays), self.converter.options, self.notes)

    def _place_of(self, label: str, cell: str) -> str:
        cells = _text(self.cells[label])
        row = pc.index(cells, cell).as_py()
        # A message may quote only a part, such as the day without the time.
        return self.place(row if row >= 0 else max(0, pc.index(pc.match_substring(cells, cell), True).as_py()))


def _text(cells: pa.Array) -> pa.Array:
    return cells.cast(pa.string())


def _are_equal(first: Cells, second: Cells) -> bool:
    return type(first) is type(second) and bool(first.equals(second))
