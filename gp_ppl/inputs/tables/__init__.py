"""Tables from files as people save them."""

from gp_ppl.inputs.tables.names import find_column
from gp_ppl.inputs.tables.reader import read_table

__all__ = ["find_column", "read_table"]
