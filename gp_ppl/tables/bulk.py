"""The quick way through a long file: its two ends show the layout, and Arrow parses the rest.

Arrow checks every cell against the type that the ends suggest. If one does not fit, its column is parsed as text
and converted with care. If a row does not fit, the whole file is left to the careful reader.
"""

import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import IO, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from gp_ppl.errors import InputError
from gp_ppl.tables.cells import COMMENT_MARK, Kind, kind_of
from gp_ppl.tables.conversion import Cells, are_compact_dates
from gp_ppl.tables.dates import ISO_TYPES
from gp_ppl.tables.delimited import split_line
from gp_ppl.tables.grid import WHITESPACE, refuse_overfull
from gp_ppl.tables.missing import DASHES, MARKERS
from gp_ppl.tables.numbers import cast_or_none, padded_code
from gp_ppl.tables.options import Options
from gp_ppl.tables.table import Table
from gp_ppl.tables.text import read_text

# The head is longer than nearly any preamble, and the tail is as long.
_HEAD_LINES = 500
_HEAD_BYTES = 2**16
_SHORTEST = 10  # heads: a shorter file gains nothing from being sampled
_BLOCK_BYTES = 2**23  # the text held at one time
_BYTES_A_THREAD = 2**20  # Arrow parses the parts of a block side by side
_RETRIES = 3  # each costs a pass, so the last takes every column as text
_Columns: TypeAlias = list[pa.Array | pa.ChunkedArray]
_LEVELS = pa.dictionary(pa.int32(), pa.string())
# Quotes, line breaks and padding that Arrow does not read as the careful reader does.
_UNTIDY = r'^"|[\n\r\x00\x1a\x{feff}]'
_SIGNS = [sign.encode() for sign in ['"', *"\n\r\x00\x1a\ufeff", *COMMENT_MARK.split("|")]]


@dataclass
class _Body:
    """The data rows of a file, and the table in its two ends."""

    file: IO[bytes]
    start: int
    end: int
    width: int
    names: list[str]
    sample: Table

    def blocks(self) -> Iterator[pa.Buffer]:
        """Whole lines in UTF-8."""
        start = self.start
        while start < self.end:
            self.file.seek(start + _BLOCK_BYTES)
            stop = min(self.end, self.file.tell() + len(self.file.readline()))
            self.file.seek(start)
            block = self.file.read(stop - start)
            start = stop
            if not block.isascii():
                block = unicodedata.normalize("NFC", block.decode(str(self.sample.encoding))).encode()
            yield pa.py_buffer(block)


def read_in_bulk(file: IO[bytes], options: Options) -> Table | None:
    """The table, or None unless it is long and all its rows have the same delimiters."""
    if (body := _find_body(file, options)) is None:
        return None
    sample = body.sample
    mark = _decimal_mark(sample)
    types = [_plain_type(sample, label, mark) for label in sample.cells]
    columns = _parse_with_retries(body, types, mark)
    if columns is None or not _are_all_data(columns, body):
        return None
    first = int(sample.lines[0])
    count = len(columns[0])
    cells: dict[str, Cells] = {}
    for label in sample.cells:
        column = columns.pop(0)  # One at a time, so that the table is never held twice.
        cells[label] = column if isinstance(column, pa.Array) else _to_pandas(column)
        del column
        pa.default_memory_pool().release_unused()
    unseen = count - len(sample.lines)
    skipped = [each._replace(line=each.line + unseen * (each.line > first)) for each in sample.skipped]
    return replace(sample, cells=cells, lines=pd.RangeIndex(first, first + count, name="line"), skipped=skipped)


def _find_body(file: IO[bytes], options: Options) -> _Body | None:
    top = file.readlines(_HEAD_BYTES)[:_HEAD_LINES]
    head = b"".join(top)
    size = file.seek(0, io.SEEK_END)
    if size < _SHORTEST * len(head) or b"\x00" in head:
        return None
    file.seek(size - len(head))
    ends = head + file.read().partition(b"\n")[2]
    try:
        sample = read_text(ends, options)
    except InputError:
        return None  # The careful reader has more to go by, and knows the true line numbers.
    first = sample.lines[0]
    last = sample.lines[-1]
    delimiter = str(sample.converter.delimiter)
    is_unbroken = first < len(top) < last and last - first + 1 == len(sample.lines)
    has_unnamed_end = sample.names_line is not None and list(sample.cells)[-1] == str(len(sample.cells))
    if not is_unbroken or has_unnamed_end or delimiter == WHITESPACE or not delimiter.isascii():
        return None
    lines = ends.splitlines(keepends=True)

    def cells_on(line: int) -> list[str]:
        return split_line(lines[line - 1].decode(str(sample.encoding), errors="replace"), delimiter)

    width = len(cells_on(first))
    names = [name.strip() for name in cells_on(sample.names_line)][: len(sample.cells)] if sample.names_line else []
    start = sum(map(len, lines[: first - 1]))
    end = size - sum(map(len, lines[last:]))
    return _Body(file, start, end, width, names, sample) if width >= len(sample.cells) else None


def _decimal_mark(sample: Table) -> str | None:
    converter = sample.converter
    marks = {converter.options.decimal} if converter.options.decimal else converter.proven_marks
    if not marks and converter.delimiter == ",":
        return "."
    return next(iter(marks)) if len(marks) == 1 else None


def _plain_type(sample: Table, label: str, mark: str | None) -> pa.DataType:
    """The type that Arrow can give a column unaided, if the sample needs no more than that."""
    cells = sample.converter.blanked(sample.cells[label]).drop_null()
    if not len(cells) or are_compact_dates(cells, label) or padded_code(cells, label):
        return pa.string()
    if cast_or_none(cells, pa.int64()) is not None:
        return pa.int64()
    has_only_mark = mark and not pc.any(pc.match_substring(cells, "," if mark == "." else ".")).as_py()
    if has_only_mark and cast_or_none(pc.replace_substring(cells, ",", "."), pa.float64()) is not None:
        return pa.float64()
    is_levels = kind_of(cells[0].as_py()) is Kind.TEXT and 2 * len(cells.unique()) < len(cells)
    fitting = (iso_type for iso_type in ISO_TYPES if cast_or_none(cells, iso_type) is not None)
    return next(fitting, _LEVELS if is_levels else pa.string())


def _parse_with_retries(body: _Body, types: list[pa.DataType], mark: str | None) -> _Columns | None:
    """A column with a cell that does not fit its type is parsed as text. None if a row does not fit."""
    for retries_left in range(_RETRIES, -1, -1):
        try:
            return _parse(body, types, mark)
        except (pa.ArrowInvalid, UnicodeError) as error:
            if not (column := re.search(r"CSV column #(\d+)", str(error))) or int(column[1]) >= len(types):
                break
            are_text = {int(column[1])} if retries_left > 1 else range(len(types))
            types = [pa.string() if position in are_text else kept for position, kept in enumerate(types)]
    return None


def _parse(body: _Body, types: list[pa.DataType], mark: str | None) -> _Columns:
    """Text as trimmed arrays, and other types in chunks."""
    converter = body.sample.converter
    names = [str(position) for position in range(body.width)]
    # Delimiters after the last column must have nothing between them.
    schema = pa.schema(zip(names, types + [pa.null()] * (body.width - len(types)), strict=True))
    # A dash may be a zero, so its column is left to the careful reader.
    markers = {spell(marker) for marker in MARKERS - set(DASHES) for spell in (str, str.upper, str.title)}
    settings = (
        arrow_csv.ReadOptions(column_names=names, block_size=_BYTES_A_THREAD),
        arrow_csv.ParseOptions(delimiter=converter.delimiter, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(
            column_types=schema,
            null_values=[*markers, "NaN", "NaT", *converter.options.own_markers],
            decimal_point=mark or ".",
        ),
    )
    table = pa.concat_tables([arrow_csv.read_csv(pa.BufferReader(block), *settings) for block in body.blocks()])
    refuse_overfull(table.num_rows, len(types))
    columns = table.columns[: len(types)]
    return [_tidied(column) if column.type in (_LEVELS, pa.string()) else column for column in columns]


def _tidied(column: pa.ChunkedArray) -> pa.Array:
    cells = column.combine_chunks()
    text = pc.utf8_trim_whitespace(_spellings(cells))
    return pa.DictionaryArray.from_arrays(cells.indices, text) if cells.type == _LEVELS else text


def _spellings(cells: pa.Array) -> pa.Array:
    return cells.dictionary if cells.type == _LEVELS else cells


def _are_all_data(columns: _Columns, body: _Body) -> bool:
    """Comments, repeated names and empty rows can have as many delimiters as data."""
    texts = {position: _spellings(cells) for position, cells in enumerate(columns) if isinstance(cells, pa.Array)}
    for position, text in texts.items():
        pattern = _UNTIDY if position else f"{_UNTIDY}|^(?:{COMMENT_MARK})"
        # Looking through all the bytes at once is many times quicker than matching each cell.
        letters = text.buffers()[2].to_pybytes()
        if any(sign in letters for sign in _SIGNS) and pc.any(pc.match_substring_regex(text, pattern)).as_py():
            return False
    if len(texts) == len(columns) and body.names and pc.index(texts[len(body.names) - 1], body.names[-1]).as_py() >= 0:
        return False
    if any(isinstance(column, pa.ChunkedArray) and not column.null_count for column in columns):
        return True
    empties = (pc.equal(column, "") if isinstance(column, pa.Array) else column.is_null() for column in columns)
    return not pc.any(reduce(pc.and_, empties)).as_py()


def _to_pandas(column: pa.ChunkedArray) -> pd.Series:
    # Arrow lends a single chunk, which then cannot be written to.
    return column.to_pandas().copy(deep=column.num_chunks == 1)
