"""The careful way to a table: every cell of a text file or a sheet is looked at."""

import numpy as np
import pandas as pd

from gp_ppl.tables.alignment import named_columns
from gp_ppl.tables.conversion import Converter
from gp_ppl.tables.declared import read_declared
from gp_ppl.tables.delimited import split_lines
from gp_ppl.tables.encoding import decode_lines
from gp_ppl.tables.grid import Grid
from gp_ppl.tables.header import may_be_title
from gp_ppl.tables.layout import doubtful_rows, locate
from gp_ppl.tables.names import unique_labels
from gp_ppl.tables.options import Header, Options
from gp_ppl.tables.rows import Profile
from gp_ppl.tables.table import Skipped, Table


def read_text(content: bytes, options: Options) -> Table:
    notes: list[str] = []
    lines, encoding = decode_lines(content, options.encoding, notes)
    declared = read_declared(lines) if options.header == "auto" and options.delimiter is None else None
    grid, header = declared or (split_lines(lines, options.delimiter, options.decimal), options.header)
    table = read_grid(grid, header, options, "text")
    table.encoding, table.notes = encoding, notes + table.notes
    return table


def read_grid(grid: Grid, header: Header, options: Options, format_name: str) -> Table:
    profile = Profile(grid, options.own_words)
    names_row, rows = locate(profile, header)
    names, cells = named_columns(profile, names_row, rows)
    table = Table(
        dict(zip(unique_labels(names), cells, strict=True)),
        pd.Index(grid.line_numbers[rows], name="line" if grid.lines else "row"),
        Converter(cells, grid.delimiter, options),
        format_name,
    )
    others = [row for row in np.setdiff1d(np.arange(len(grid)), rows, assume_unique=True).tolist() if row != names_row]
    doubtful = doubtful_rows(profile, header, names_row, rows, others)
    table.skipped = [Skipped(int(grid.line_numbers[row]), grid.text(row), row in doubtful) for row in others]
    if names_row is not None:
        table.names_line = line = int(grid.line_numbers[names_row])
        if header == "auto" and may_be_title(profile, names_row):
            table.notes.append(
                f"Line {line} was read as the column names. If it is a title, pass header=None (--no-header); "
                f"header={line} (--header={line}) confirms it."
            )
    return table
