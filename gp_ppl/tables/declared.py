"""Formats that declare their columns in a preamble of their own: Geo-EAS (GSLIB) and IPAC."""

import re
from collections.abc import Iterable
from itertools import chain, pairwise, takewhile
from typing import NamedTuple

from gp_ppl.tables.cells import Kind, kind_of
from gp_ppl.tables.delimited import words
from gp_ppl.tables.grid import WHITESPACE, Grid
from gp_ppl.tables.units import is_unit

_IPAC_NULL_ROW = 3  # after the names, the types and the units


class Declared(NamedTuple):
    grid: Grid
    names_line: int


def read_declared(lines: list[str]) -> Declared | None:
    """The cells and the line with the names; None for any other format."""
    return _geo_eas(lines) or _ipac(lines)


def _declared(lines: list[str], names_line: int, names: list[str], start: int, body: Iterable[list[str]]) -> Declared:
    """The first `start` lines, but for the names, become comments."""
    preamble = [names if number == names_line else ["# -"] for number in range(1, start + 1)]
    return Declared(Grid.from_rows(enumerate(chain(preamble, body), 1), WHITESPACE, lines), names_line)


def _geo_eas(lines: list[str]) -> Declared | None:
    """A title, the number of columns (and perhaps the size of a grid), then a line for each column."""
    count_line = lines[1].split() if len(lines) > 1 else []
    if not count_line or not re.fullmatch(r"[1-9][0-9]{0,3}", count_line[0]):
        return None
    count = int(count_line[0])
    descriptions = [line.strip() for line in lines[2 : 2 + count]]
    first_line = next(filter(str.strip, lines[2 + count :]), "")
    split = words if first_line.count(",") != count - 1 else lambda line: words(line.replace(",", " "))
    first_row = [kind_of(cell) for cell in split(first_line)]
    if len(first_row) != count or 2 * first_row.count(Kind.TEXT) >= count:
        return None
    if not all(text and kind_of(text.split()[0]) is Kind.TEXT for text in descriptions):
        return None
    if count == len(count_line) == 1 and len(lines[0].split()) < 2:
        return None  # A name, a 1 and a faulty cell look the same.
    return _declared(lines, 3, _geo_eas_names(descriptions), 2 + count, map(split, lines[2 + count :]))


def _geo_eas_names(descriptions: list[str]) -> list[str]:
    """The names, without the units and comments that follow them."""
    phrases = [re.split(r"\s{2,}|\t", text)[0].split() for text in descriptions]
    with_unit = [len(phrase) == 2 and (is_unit(phrase[1]) or phrase[1] == "-") for phrase in phrases]
    # Where most names have a unit, a second word is one too, whether or not we know it.
    has_units = 2 * sum(with_unit) > len(phrases)
    names = [
        phrase[0] if known or (has_units and len(phrase) == 2) else " ".join(phrase)
        for phrase, known in zip(phrases, with_unit, strict=True)
    ]
    return names if len(set(names)) == len(names) else descriptions


def _ipac(lines: list[str]) -> Declared | None:
    """Keyword lines that begin with a backslash, names between bars, then rows without bars."""
    top = sum(1 for _ in takewhile(lambda line: line.startswith(("\\", "#")) or not line.strip(), lines))
    heads = list(takewhile(lambda line: re.fullmatch(r"\s*\|.*\|\s*", line), lines[top:]))
    start = top + len(heads)
    if not heads or next(filter(str.strip, lines[start:]), "|").count("|") or len(heads) > _IPAC_NULL_ROW + 1:
        return None
    bars = [match.start() for match in re.finditer(r"\|", heads[0])]
    names = [cell.strip("- ") for cell in _between(bars, heads[0])]
    nulls = _between(bars, heads[_IPAC_NULL_ROW]) if len(heads) > _IPAC_NULL_ROW else [""] * len(names)

    def cells(line: str) -> list[str]:
        if not line.strip() or line[bars[-1] :].strip() or any(line[bar : bar + 1].strip() for bar in bars):
            return words(line)
        return ["NA" if cell in ("", null) else cell for cell, null in zip(_between(bars, line), nulls, strict=True)]

    return _declared(lines, top + 1, names, start, map(cells, lines[start:]))


def _between(bars: list[int], line: str) -> list[str]:
    return [line[left + 1 : right].strip() for left, right in pairwise(bars)]
