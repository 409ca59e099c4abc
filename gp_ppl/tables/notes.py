"""How the steps of reading tell of their guesses and of the cells that stop them."""

from collections.abc import Iterable
from typing import NamedTuple

from gp_ppl.errors import InputError

_ITEMS_SHOWN = 4  # keeps a message to a line or two


class ReadWarning(UserWarning):
    """Reading a file took a guess that left out or changed a value."""


class Remark(NamedTuple):
    """What was done to a column, with the first cell that it was done to."""

    message: str
    cell: str


class CellError(InputError):
    """An error about one cell. The table adds the column and the line."""

    def __init__(self, message: str, cell: str) -> None:
        super().__init__(message)
        self.cell = cell


class OddCell(Exception):
    """The first cell that keeps a column from being numbers, or dates."""

    def __init__(self, cell: str) -> None:
        self.cell = cell


def listed(noun: str, items: Iterable[object]) -> str:
    """Such as "line 3" or "lines 3, 4, 5, 6 and 2 more"."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - _ITEMS_SHOWN} more" if len(texts) > _ITEMS_SHOWN else ""
    return f"{noun}{'s' * (len(texts) > 1)} {', '.join(texts[:_ITEMS_SHOWN])}{more}"
