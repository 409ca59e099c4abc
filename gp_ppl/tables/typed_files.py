"""Files whose columns have their types already: Parquet and Stata."""

import io
import re
import struct
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gp_ppl.errors import InputError
from gp_ppl.tables.conversion import Converter
from gp_ppl.tables.grid import refuse_overfull
from gp_ppl.tables.names import unique_labels
from gp_ppl.tables.options import Options
from gp_ppl.tables.table import Table

# Files before Stata 13 begin with their version, their byte order and a 1.
STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")


def read_parquet(file: IO[bytes], options: Options) -> Table:
    """Read a Parquet file, with a stored index in front."""
    return _table_of(_stored_frame(file.read()), options, "Parquet")


def read_stata(file: IO[bytes], options: Options) -> Table:
    """Read a Stata file. Values that have labels become levels."""
    try:
        frame = pd.read_stata(io.BytesIO(file.read()), preserve_dtypes=False)
    except (ValueError, KeyError, IndexError, OverflowError, struct.error) as error:
        raise InputError(f"pandas cannot read this Stata file: {error} Save it again, or export it as CSV.") from error
    return _table_of(frame, options, "Stata")


def _table_of(frame: pd.DataFrame, options: Options, kind: str) -> Table:
    """Keep typed columns as they are, and hold text like that of any other file."""
    if frame.empty:
        raise InputError("The file has no data rows.")
    cells = [
        pc.utf8_trim_whitespace(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
        if pd.api.types.infer_dtype(column) == "string"
        else column.copy()  # Arrow may lend its own memory, which cannot be written to.
        for _, column in frame.items()
    ]
    labelled = dict(zip(unique_labels([str(name) for name in frame.columns]), cells, strict=True))
    return Table(labelled, pd.RangeIndex(1, len(frame) + 1, name="row"), Converter(cells, None, options), kind)


def _stored_frame(content: bytes) -> pd.DataFrame:
    """The stored columns, with a stored index in front."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        refuse_overfull(file.metadata.num_rows, file.metadata.num_columns)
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
    only_counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return frame.reset_index(drop=only_counts_rows, allow_duplicates=True)
