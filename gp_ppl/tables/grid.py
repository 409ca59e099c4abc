"""The cells of a text file or a sheet, before any is given a meaning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gp_ppl.errors import InputError
from gp_ppl.tables.limits import MAX_CELLS, MAX_COLUMNS

WHITESPACE = " "
_CELLS_PER_CHUNK = 200_000


@dataclass(frozen=True)
class Grid:
    """Ragged rows of trimmed text, held end to end. Blank rows are left out."""

    cells: pa.Array
    starts: np.ndarray
    reaches: np.ndarray
    """For each row, the number of cells up to its last filled one."""
    line_numbers: np.ndarray
    delimiter: str | None
    lines: Sequence[str]
    """The raw lines; none for a sheet."""

    @classmethod
    def from_rows(
        cls, rows: Iterable[tuple[int, list[str]]], delimiter: str | None = None, lines: Sequence[str] = ()
    ) -> Self:
        """Collect rows, each given with its line number."""
        chunks = []
        lengths = []
        line_numbers = []
        pending: list[str] = []
        for line_number, row in rows:
            if row:
                pending += row
                lengths.append(len(row))
                line_numbers.append(line_number)
            if len(pending) > _CELLS_PER_CHUNK:
                chunks.append(pa.array(pending, pa.string()))
                pending = []
        cells = pc.utf8_trim_whitespace(pa.concat_arrays([*chunks, pa.array(pending, pa.string())]))
        filled = np.flatnonzero(pc.binary_length(cells).to_numpy())
        if not filled.size:
            raise InputError("The file is empty.")
        ends = np.cumsum(lengths)
        starts = ends - lengths
        filled_so_far = np.searchsorted(filled, ends)
        kept = np.diff(filled_so_far, prepend=0) > 0
        reaches = (filled[filled_so_far - 1] + 1 - starts)[kept]
        refuse_overfull(len(reaches), reaches.max())
        return cls(cells, starts[kept], reaches, np.array(line_numbers)[kept], delimiter, lines)

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[str]:
        return self.cells.slice(self.starts[index], self.reaches[index]).to_pylist()

    def raw_line(self, index: int) -> str:
        return self.lines[self.line_numbers[index] - 1] if self.lines else ""

    def text(self, index: int) -> str:
        return self.raw_line(index).strip() if self.lines else "  ".join(self.row(index))

    def follows_gap(self, index: int) -> bool:
        return index > 0 and self.line_numbers[index] > self.line_numbers[index - 1] + 1

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        """One cell from each of `rows`: empty where the row ends earlier."""
        indices = pa.array(self.starts[rows] + position, mask=self.reaches[rows] <= position)
        return self.cells.take(indices).fill_null("")


def refuse_overfull(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table has {rows:,} rows of up to {columns:,} cells; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Read the columns you need with pandas."
        )


def spread(count: int, size: int) -> np.ndarray:
    """Up to `size` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, size)).astype(int)
