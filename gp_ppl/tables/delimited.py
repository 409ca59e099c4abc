"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from gp_ppl.errors import InputError
from gp_ppl.tables.cells import COMMENT_MARK, Kind, kind_of
from gp_ppl.tables.dates import is_date
from gp_ppl.tables.fixed_width import cut, right_edges
from gp_ppl.tables.grid import WHITESPACE, Grid, spread
from gp_ppl.tables.numbers import is_number

# Ties go to the earlier one: commas also turn up inside numbers and text.
_DELIMITERS = ("\t", ";", "|", ",")
_ONE_COLUMN = "\x1f"
_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
# One no-break space binds a name or groups digits. Beside other spaces, or between numbers, it sets cells apart.
_NO_BREAK_GAP = re.compile(r"\s{2,}|^\s|\s$|(?<=\d)\s(?=[-+−]?[\d.])(?!\d{3}(?!\d))")
_QUOTED_PROSE = re.compile(r'"[^"]* "\w[^"]*"[^"]*"')
_COMMENT = re.compile(rf"\s*({COMMENT_MARK})")
# These are ample to tell a delimiter.
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 2000


class _Trial(NamedTuple):
    """How sample lines fare under one delimiter."""

    split_lines: int
    lines_with_values: int
    value_cells: int
    text_cells: int


def split_lines(lines: list[str], delimiter: str | None, decimal: str | None) -> Grid:
    """The cells of a text file. The delimiter is found if not given."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
        lines = ["", *lines[1:]]
    lines = ["" if line.startswith("```") else line for line in lines]
    delimiter = delimiter or _find_delimiter(lines, decimal)
    if delimiter == WHITESPACE:
        return Grid.from_rows(enumerate(_spaced_rows(lines), 1), delimiter, lines)
    return Grid.from_rows(_records(lines, delimiter), delimiter, lines)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, read alone."""
    if delimiter == WHITESPACE:
        return words(line)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def words(line: str) -> list[str]:
    if line.isascii() and '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in _WORD.findall(line if '"' in line else _NO_BREAK_GAP.sub(" ", line))]


def _spaced_rows(lines: list[str]) -> Iterator[list[str]]:
    edges = right_edges(_sample(lines))
    for line in lines:
        row = words(line)
        yield row if len(row) >= len(edges) else cut(line, edges) or row


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its first line."""
    done = 0
    while done < len(lines):
        skipped = done
        reader = csv.reader(_lines_from(lines, done), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield done + 1, row
                done = skipped + reader.line_num
        except csv.Error as error:
            line = lines[done]
            if line.count('"') % 2 or len(line) > csv.field_size_limit():
                raise InputError(
                    f"Line {done + 1} has a quote that is not closed, or a cell of over "
                    f"{csv.field_size_limit():,} characters. Correct that line."
                ) from error
            # Quotes that pair up are only untidy. Read alone, the line cannot swallow the rows below it.
            done += 1
            if _QUOTED_PROSE.fullmatch(line):
                yield done, [line[1:-1]]
            else:
                yield done, split_line(line, delimiter)


def _lines_from(lines: list[str], start: int) -> Iterator[str]:
    for index in range(start, len(lines)):
        line = lines[index]
        # A quote in a comment must not open a cell.
        yield (line.replace('"', "") if line[:1] in "#%" and line.count('"') % 2 else line) + "\n"


def _sample(lines: list[str]) -> list[str]:
    filled = [line for line in lines if line and not line.isspace()]
    filled = [line for line in filled if not _COMMENT.match(line)] or filled
    return [filled[index][:_SAMPLE_CHARACTERS] for index in spread(len(filled), _SAMPLE_LINES)]


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    sample = _sample(lines)
    if not sample or _is_one_column(sample, decimal, lines):
        return _ONE_COLUMN
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in sample)]
    trials = {delimiter: _try(sample, delimiter) for delimiter in (*present, WHITESPACE)}
    most_values = max(trial.lines_with_values for trial in trials.values())
    plausible = [
        delimiter
        for delimiter, trial in trials.items()
        if trial.split_lines == len(sample)
        or (2 * trial.lines_with_values > most_values and 4 * trial.split_lines > len(sample))
        or (most_values == 0 and delimiter != WHITESPACE and 2 * trial.split_lines > len(sample))
    ]
    marks = [delimiter for delimiter in plausible if delimiter != WHITESPACE]
    if not marks:
        return WHITESPACE if plausible else _ONE_COLUMN
    best = min(marks, key=lambda mark: (trials[mark].lines_with_values == 0, -trials[mark].split_lines))
    spaced = trials[WHITESPACE]
    marked = trials[best]
    splits_as_well = spaced.split_lines >= marked.split_lines and spaced.value_cells >= marked.value_cells
    if splits_as_well and spaced.text_cells < marked.text_cells:
        return WHITESPACE
    return best


def _try(sample: list[str], delimiter: str) -> _Trial:
    split = with_values = value_cells = text_cells = 0
    for line in sample:
        row = split_line(line, delimiter)
        kinds = [kind_of(cell.strip()) for cell in row]
        split += len(row) > 1
        with_values += len(row) > 1 and Kind.VALUE in kinds
        value_cells += kinds.count(Kind.VALUE)
        text_cells += kinds.count(Kind.TEXT) if re.search(r"\d", line) else 0
    return _Trial(split, with_values, value_cells, text_cells)


def _is_one_column(sample: list[str], decimal: str | None, lines: list[str]) -> bool:
    """Whether each line is one value, perhaps with commas or spaces inside it."""
    name, *body = (line.strip().strip('"') for line in sample)
    body = [line for line in body if kind_of(line) is not Kind.MISSING]
    # A comma after a time more often ends the cell than starts a fraction of a second.
    dates = sum(is_date(line) and not re.search(r":\d\d,", line) for line in body)
    if 2 * dates > len(body) and (is_date(name) or not re.search(r"[,;|\t]", name)):
        return True
    if not body or not all(is_number(line) and " " not in line for line in body):
        return False
    with_comma = next((line for line in sample[1:] if "," in line and '"' not in line), None)
    if with_comma is None:
        return not re.search(r"[,;|\t]", name) and not (" " in name and name[:1].isdigit())
    if is_number(name):
        return decimal == ","
    if "," in name:
        return False
    if decimal is None and with_comma.isascii():  # No-break spaces group the digits of one number.
        number = next(number for number, line in enumerate(lines, 1) if line.startswith(with_comma))
        raise InputError(
            f"In line {number}, {with_comma!r} may be one number or two. For one, pass decimal=',' (--decimal=,), or "
            "decimal='.' (--decimal=.) if commas mark thousands; for two, delimiter=',' (--delimiter=,)."
        )
    return True
