"""Choosing rows (--where), and making a wide table long (--long, --across)."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.tables.dates import is_date, month_number
from gp_ppl.tables.header import YEAR
from gp_ppl.tables.names import unique_labels
from gp_ppl.tables.table import Table

_MONTHS = 12


def reshape(table: Table, conditions: list[str], long: bool, across: str | None) -> Table:
    if not (long or across):
        return _select(table, conditions)
    # Rows are chosen first, so that a faulty cell in another row does no harm.
    later = [text for text in conditions if not table.has(text.partition("=")[0])]
    wide = _select(table, [text for text in conditions if text not in later])
    return _select(_lengthen(wide, across), later)


def _select(table: Table, conditions: list[str]) -> Table:
    """The rows that have, in each column named, one of the values given for it."""
    wanted = defaultdict(list)
    for text in conditions:
        splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == "=" and at]
        if not splits:
            raise InputError(f"--where takes a column and a value, as in --where station=Oslo, not {text!r}.")
        name, value = next((split for split in splits if table.has(split[0])), splits[0])
        wanted[table.find(name)].append(value.strip())
    for label, values in wanted.items():
        table = table.take(np.flatnonzero(np.any([_rows_with(table, label, value) for value in values], axis=0)))
    return table


def _rows_with(table: Table, label: str, value: str) -> np.ndarray:
    """By the text as written, then in any letter case, then as a number or a date."""
    cells = table.cells[label]
    written = cells.to_pandas() if isinstance(cells, pa.Array) else cells
    text = written.astype(str)
    if (found := text == value).any() or (found := text.str.casefold() == value.casefold()).any():
        return found.to_numpy()
    typed = table.convert(label).values
    target = table.converter.convert(pa.array([value]), label).values[0]
    if not (found := (typed == target).fillna(False)).any():
        raise unknown_name(label, value, text[written.notna()].unique())
    return found.to_numpy(bool)


def _lengthen(table: Table, across: str | None) -> Table:
    """A row for each cell of the columns that run across, with the other columns repeated."""
    labels = _span(table, across) if across else _periods(table)
    name, keys = _keys(table, labels)
    columns = table.typed(labels, refuse_strays=True)
    if odd := [label for label, column in columns.items() if column.dtype.kind not in "iuf"]:
        raise InputError(f"Column {odd[0]!r} does not hold numbers. Choose those that do with --across FIRST:LAST.")
    others = replace(table, cells={label: cells for label, cells in table.cells.items() if label not in columns})
    long = others.take(np.repeat(np.arange(len(table.lines)), len(labels)))
    cells = [
        *long.cells.values(),
        keys.take(np.tile(np.arange(len(labels)), len(table.lines))).reset_index(drop=True),
        pd.Series(np.column_stack([column.to_numpy(float, na_value=np.nan) for column in columns.values()]).ravel()),
    ]
    return replace(long, cells=dict(zip(unique_labels([*long.cells, name, "value"]), cells, strict=True)))


def _span(table: Table, across: str) -> list[str]:
    labels = list(table.cells)
    ends = across.split(":")
    if len(ends) != 2:
        raise InputError(f"--across takes the first and the last column, as in --across Jan:Dec, not {across!r}.")
    first, last = sorted(labels.index(table.find(end)) for end in ends)
    return labels[first : last + 1]


def _periods(table: Table) -> list[str]:
    for is_period in (month_number, _year_in, is_date):
        if len(labels := [label for label in table.cells if is_period(label)]) > 1:
            return labels
    raise InputError("No months, years or dates run across the columns. Name the columns with --across FIRST:LAST.")


def _keys(table: Table, labels: list[str]) -> tuple[str, pd.Series]:
    """The name and the values of the column that says where each cell came from."""
    for name, read in (("month", month_number), ("year", _year_in)):
        if all(numbers := [read(label) for label in labels]):
            return name, pd.Series(numbers)
    if len(labels) == _MONTHS and all(label.isdecimal() and int(label) <= _MONTHS + 2 for label in labels):
        table.notes.append(f"The twelve columns {labels[0]} to {labels[-1]} were read as January to December.")
        return "month", pd.Series(range(1, _MONTHS + 1))
    keys, remarks, _ = table.converter.convert(pa.array(labels), "date")
    table.notes.extend(f"In the column names, {message}." for message, _ in remarks)
    return "date" if keys.dtype.kind == "M" else "name", keys


def _year_in(label: str) -> int | None:
    """Statistical offices write 1990, Y1990 or "1990 [YR1990]"."""
    year = label.split(" [")[0].lstrip("FXYR")
    return int(year) if YEAR.fullmatch(year) else None
