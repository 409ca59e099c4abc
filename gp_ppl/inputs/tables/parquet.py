"""The columns of a Parquet file."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gp_ppl.errors import InputError
from gp_ppl.inputs.tables.grid import MAX_CELLS


def read_parquet(content: bytes) -> pd.DataFrame:
    """The stored columns, with a stored index in front."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise InputError(f"The table has over {MAX_CELLS:,} cells. Read the columns you need with pandas.")
        table = file.read()
        table.validate(full=True)
        for position, field in enumerate(table.schema):
            if pa.types.is_decimal(field.type):
                floats = table[position].cast(pa.string()).cast(pa.float64())
                table = table.set_column(position, field.name, floats)
        frame = table.to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError("The Parquet file is damaged or incomplete. Export or download it again.") from error
    if frame.empty:
        raise InputError("The file has no data rows.")
    only_counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return frame.reset_index(drop=only_counts_rows, allow_duplicates=True)
