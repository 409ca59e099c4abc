"""What a single cell looks like, which is all that the search for the table goes by."""

import enum
import re

from gp_ppl.tables.dates import is_date
from gp_ppl.tables.missing import MARKERS
from gp_ppl.tables.numbers import is_number

COMMENT_MARK = "#|%|//"
_DIGIT = re.compile(r"\d")


class Kind(enum.Enum):
    MISSING = enum.auto()
    VALUE = enum.auto()
    TEXT = enum.auto()


def kind_of(cell: str) -> Kind:
    if cell.lower() in MARKERS or (len(cell) > 1 and not cell.strip("*")):
        return Kind.MISSING
    if cell.lower().lstrip("+-") == "inf" or (_DIGIT.search(cell) and (is_number(cell) or is_date(cell))):
        return Kind.VALUE
    return Kind.TEXT
