"""`gp-ppl inspect`: what was understood of a file."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby

import pandas as pd

from gp_ppl.cli.reading import open_table
from gp_ppl.errors import InputError
from gp_ppl.tables.codes import screen_codes
from gp_ppl.tables.grid import WHITESPACE
from gp_ppl.tables.table import Table

_FIRST_ROWS = 5
_WIDTH = 120  # characters of a line on the screen
_LONGEST_RUN = 10  # of left-out lines that are all shown
_DELIMITER_NAMES = {WHITESPACE: "spaces", "\t": "tabs", ",": "commas", ";": "semicolons"}
_TYPE_NAMES = {"i": "integer", "u": "integer", "f": "number", "M": "date", "m": "duration", "b": "true/false"}


def inspect_file(arguments: Namespace) -> None:
    with open_table(arguments) as table:
        columns, doubts = _read_all(table)
    first_rows = pd.DataFrame({label: column[:_FIRST_ROWS] for label, column in columns.items()})
    first_rows.index = table.lines[:_FIRST_ROWS]
    sections = {
        "Columns": _summary(table, columns).to_string(index=False).splitlines(),
        "First rows": first_rows.to_string(line_width=_WIDTH, max_colwidth=30).splitlines() if columns else [],
        "Left out": list(_left_out(table)),
        "Guesses": table.notes,
        "To settle before these columns can be used": doubts,
    }
    lines = [_overview(table)]
    for title, body in sections.items():
        lines += ["", title, *(f"  {line}".rstrip() for line in body)] if body else []
    # Control characters from the file must not reach the terminal.
    text = "\n".join("".join(letter if letter.isprintable() else " " for letter in line) for line in lines)
    print(text)


def _read_all(table: Table) -> tuple[dict[str, pd.Series], list[str]]:
    """The columns that can be read, and what stops the others."""
    doubts = {}
    for label in table.cells:
        try:
            table.convert(label)
        except InputError as error:
            doubts[label] = str(error)
    columns = table.typed(label for label in table.cells if label not in doubts)
    try:
        return screen_codes(columns, table.converter.options, table.notes), list(doubts.values())
    except InputError as error:
        return columns, [*doubts.values(), str(error)]


def _overview(table: Table) -> str:
    delimiter = table.converter.delimiter
    unit = table.lines.name
    form = table.format + (f" in {table.encoding}" if table.encoding else "")
    if delimiter and len(table.cells) > 1:
        form += f", separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}"
    names = f"Names in {unit} {table.names_line}; data" if table.names_line else "Data"
    return (
        f"{len(table.lines):,} rows and {len(table.cells):,} columns, from {form}. "
        f"{names} in {unit}s {table.lines[0]} to {table.lines[-1]}."
    )


def _summary(table: Table, columns: dict[str, pd.Series]) -> pd.DataFrame:
    rows = [
        (position, label, *(_describe(columns[label]) if label in columns else ("unsettled", "", "")))
        for position, label in enumerate(table.cells, 1)
    ]
    return pd.DataFrame(rows, columns=["#", "name", "type", "missing", "values"])


def _describe(column: pd.Series) -> tuple[str, str, str]:
    kind = _TYPE_NAMES.get(column.dtype.kind, "text")
    missing = f"{column.isna().sum():,}"
    if not column.count():
        return "empty", missing, ""
    if kind == "text":
        return kind, missing, f"{column.dropna().astype(str).nunique():,} distinct"
    ends = (f"{end:.10g}" if kind == "number" else str(end) for end in dict.fromkeys([column.min(), column.max()]))
    return kind, missing, " to ".join(end.removesuffix(" 00:00:00") for end in ends)


def _left_out(table: Table) -> Iterator[str]:
    """Each line that could be data, and the two ends of long runs of others."""
    for is_doubtful, group in groupby(table.skipped, lambda skipped: skipped.is_doubtful):
        run = [f"{table.lines.name} {line}: {text}"[:_WIDTH] for line, text, _ in group]
        if not is_doubtful and len(run) > _LONGEST_RUN:
            run[3:-3] = [f"... and {len(run) - 6:,} more comments, titles or repeated names"]
        yield from run
