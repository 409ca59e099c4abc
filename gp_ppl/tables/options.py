"""The user's choices about a file, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from gp_ppl.errors import InputError
from gp_ppl.tables.grid import WHITESPACE
from gp_ppl.tables.numbers import as_float

Header = int | Literal["auto"] | None
Values = Iterable[str | float] | str | float | None
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


@dataclass
class Options:
    """The keywords of `read_table` that say how to read."""

    na_values: Values = None
    real_values: Values = None
    dayfirst: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: Header = "auto"
    sheet: str | int | None = None
    member: str | None = None
    keeps_text: bool = False  # whether every cell must stay as it was written, which the fast path does not do

    def __post_init__(self) -> None:
        self.delimiter = delimiter = _DELIMITER_NAMES.get(str(self.delimiter), self.delimiter)
        self.own_markers = [str(value).strip() for value in as_list(self.na_values)]
        self.own_words = [marker for marker in self.own_markers if math.isnan(as_float(marker))]
        self.dash_is_zero = "-" in as_list(self.real_values)
        self.real_numbers = [as_float(value) for value in as_list(self.real_values) if value != "-"]
        self.all_numbers_are_real = self.na_values is not None and not self.own_markers
        is_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
        is_line = type(self.header) is int and self.header >= 1
        for name, is_valid, wanted in [
            ("real_values", not any(map(math.isnan, self.real_numbers)), "numbers, or '-' for a dash that is zero"),
            ("dayfirst", self.dayfirst in (None, True, False), "True, or False (--monthfirst)"),
            ("decimal", self.decimal in (None, ".", ","), "'.' or ','"),
            ("delimiter", delimiter is None or is_character, "one character, 'tab' or 'space'"),
            ("encoding", isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
            ("header", is_line or self.header in ("auto", None), "a line number counted from 1, or None (--no-header)"),
            ("member", isinstance(self.member, str | None), "the name of a file in the archive"),
        ]:
            if not is_valid:
                raise InputError(f"{name} (--{name.replace('_', '-')}) must be {wanted}, not {getattr(self, name)!r}.")


def as_list(given: Values) -> list[str | float]:
    """The items of an option that takes one or several."""
    if isinstance(given, dict):
        raise InputError("Give a list, not a dict: options apply to every column that is read.")
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
