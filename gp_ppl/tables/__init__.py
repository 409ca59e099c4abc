"""Tables from files as people save and publish them."""

from gp_ppl.tables.names import find_column
from gp_ppl.tables.notes import ReadWarning
from gp_ppl.tables.reader import read_table

__all__ = ["ReadWarning", "find_column", "read_table"]
