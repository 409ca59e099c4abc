"""From the command's arguments to columns of a file."""

import re
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields

import pandas as pd

from gp_ppl.cli.joined_dates import date_parts, join_date
from gp_ppl.cli.reshaping import reshape
from gp_ppl.errors import InputError, warn
from gp_ppl.tables.options import Options
from gp_ppl.tables.reader import reading, source_name
from gp_ppl.tables.source import Source
from gp_ppl.tables.table import Table

STANDARD_INPUT = "-"


@contextmanager
def open_table(arguments: Namespace, keeps_text: bool = False) -> Iterator[Table]:
    """The table in the file, after --long and --where."""
    given = {field.name: getattr(arguments, field.name) for field in fields(Options) if field.name in arguments}
    with reading(_source(arguments.file), Options(**given, keeps_text=keeps_text)) as table:
        yield reshape(table, arguments.where or [], arguments.long, arguments.across)


def read_columns(
    arguments: Namespace,
    wanted: list[str],
    as_text: Collection[str] = (),
    may_be_codes: Collection[str] = (),
    with_others: bool = False,
) -> tuple[list[pd.Series], pd.Index]:
    """Return a column for each name, which may join several into a date, and the line of each row.

    The columns `as_text` stay as they were written. So do those that `may_be_codes`, if they look like 007.
    `with_others` adds all further columns of the file.
    """
    with open_table(arguments, keeps_text=bool(as_text)) as table:
        if with_others:
            others = [label for label in table.cells if label not in set(map(table.find, wanted))]
            wanted = [*wanted, *others]
            may_be_codes = [*may_be_codes, *others]
        joined = {name: parts for name in wanted if (parts := date_parts(table, name))}
        labels = {name: table.find(name) for name in wanted if name not in joined}
        written = [
            label
            for name, label in labels.items()
            if name in as_text or (name in may_be_codes and table.holds_codes(label))
        ]
        plain = table.read([label for label in labels.values() if label not in written], refuse_strays=True)
        plain |= {label: table.as_written(label) for label in written}
        columns = [join_date(table, joined[n]) if n in joined else plain[labels[n]].rename(labels[n]) for n in wanted]
    for note in table.notes:
        warn(f"{source_name(_source(arguments.file))}: {note}")
    return columns, table.lines


@contextmanager
def lines_in_errors(lines: pd.Index | None) -> Iterator[None]:
    """The library counts rows from 0, but the user of a command has only the file to look at."""
    try:
        yield
    except InputError as error:
        if lines is None or not (row := re.search(r"\bin row (\d+)", str(error))) or int(row[1]) >= len(lines):
            raise
        raise InputError(str(error).replace(row[0], f"in {lines.name} {lines[int(row[1])]}", 1)) from error


def refuse_reshaping(arguments: Namespace) -> None:
    if arguments.where or arguments.long or arguments.across:
        raise InputError("--where, --long and --across work on one file, not on a folder. Select the rows beforehand.")


def _source(file: str) -> Source:
    if file != STANDARD_INPUT:
        return file
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Give the path of a file in place of -.")
    return sys.stdin.buffer
