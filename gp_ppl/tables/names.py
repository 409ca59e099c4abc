"""Column names: making them unique, and finding the one that a user means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from gp_ppl.errors import InputError, unknown_name

POSITIONS = "positions_in_file"
"""The key in `DataFrame.attrs` under which a selection of columns remembers where each stood."""

_REPEATED = re.compile(r"(.*) \(column \d+\)")


def unique_labels(names: Sequence[str]) -> list[str]:
    """Tidy names. A column without one is called by its position; a repeated one gains its position."""
    labels = [_tidy(name) or str(position) for position, name in enumerate(names, 1)]
    while len(counts := Counter(labels)) < len(labels):
        labels = [
            f"{label} (column {position})" if counts[label] > 1 else label for position, label in enumerate(labels, 1)
        ]
    return labels


def find_column(frame: pd.DataFrame, name: str) -> Hashable:
    """The label of the column that `name` means.

    Tries the exact name, then the name without regard to letter case and stray spaces, then a position
    counted from 1. In a frame from `read_table(columns=...)`, positions are those of the file.
    """
    in_file = frame.attrs.get(POSITIONS, {})
    if all(label in in_file for label in frame.columns):
        return find_label({in_file[label]: label for label in frame.columns}, name)
    return find_label(dict(enumerate(frame.columns, 1)), name)


def find_label(labels: Mapping[int, Hashable], name: str | float) -> Hashable:
    """As `find_column`, among labels keyed by position. An integer is always a position."""
    matches = namesakes(labels, name)
    if len(matches) > 1:
        raise InputError(
            f"The name {name!r} is repeated, in columns {', '.join(map(str, matches))}. Choose by "
            f"position, as in columns=[{matches[0]}] (--x={matches[0]} or --y={matches[0]})."
        )
    if matches:
        return labels[matches[0]]
    text = str(name).strip()
    if not re.fullmatch(r"\d{1,9}", text):
        raise unknown_name("column", name, labels.values())
    if int(text) not in labels:
        raise InputError(f"{unknown_name('column', name, labels.values())} Positions count from 1.")
    return labels[int(text)]


def namesakes(labels: Mapping[int, Hashable], name: str | float) -> list[int]:
    """The positions of the columns that go by this name."""
    if not isinstance(name, str):
        return []
    return [position for position, label in labels.items() if str(label) == name] or [
        position for position, label in labels.items() if _fold(name) in _spellings(str(label))
    ]


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def _fold(name: str) -> str:
    return _tidy(name).casefold()


def _spellings(label: str) -> set[str]:
    repeated = _REPEATED.fullmatch(label)
    return {_fold(label), _fold(repeated[1] if repeated else label)}
