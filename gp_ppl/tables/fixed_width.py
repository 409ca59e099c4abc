"""Rows of an aligned table that spaces alone cannot split: cells that touch, and cells left blank."""

import re
from collections import Counter
from itertools import pairwise

_FIELD = re.compile(r" *(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|\*+|-+|(?i:nan?))?")


def right_edges(sample: list[str]) -> tuple[int, ...]:
    """Where each column ends, if the rows of numbers are aligned on the right. Otherwise empty."""
    rows = Counter(
        tuple(word.end() for word in re.finditer(r"\S+", line))
        for line in sample
        if re.search(r"\d", line) and all(map(_FIELD.fullmatch, line.split()))
    )
    edges = max(rows, key=lambda ends: (len(ends), rows[ends]), default=())
    aligned = sum(count for ends, count in rows.items() if set(ends) <= set(edges))
    return edges if 2 * aligned > rows.total() else ()


def cut(line: str, edges: tuple[int, ...]) -> list[str] | None:
    """The cells of a row of numbers that fits the edges, with NA for blanks. None for any other line."""
    if not edges or len(line.rstrip()) != edges[-1]:
        return None
    fields = [line[left:right] for left, right in pairwise((0, *edges))]
    splits_a_number = any(re.fullmatch(r"[^ *][^ *-]", line[edge - 1 : edge + 1]) for edge in edges[:-1])
    if splits_a_number or not fields[0].strip() or not all(map(_FIELD.fullmatch, fields)):
        return None
    return [field.strip() or "NA" for field in fields]
