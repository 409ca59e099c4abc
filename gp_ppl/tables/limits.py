"""How large a table may be. All of it is held in memory."""

MAX_BYTES = 10**9  # of a file, and of what it unpacks to
MAX_COLUMNS = 20_000  # a little over what a spreadsheet holds
MAX_CELLS = 200_000_000  # 1.6 GB as numbers
MAX_PACKINGS = 2  # as in a .csv.gz inside a .zip
