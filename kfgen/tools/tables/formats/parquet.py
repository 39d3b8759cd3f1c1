"""Reading the wanted columns of a Parquet file."""

import functools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from kfgen.tools.tables.cells import Column, Source, trimmed
from kfgen.tools.tables.errors import TableError, shown
from kfgen.tools.tables.formats.parquet_dates import int96_unit, period_starts
from kfgen.tools.tables.formats.records import Table
from kfgen.tools.tables.headers import Request

PARQUET_SUFFIXES = (".parquet", ".pq")
_MAGIC = b"PAR1"


def is_parquet(data: bytes, path: Path) -> bool:
    has_magic = data.startswith(_MAGIC) and data.endswith(_MAGIC)
    return has_magic or path.suffix.lower() in PARQUET_SUFFIXES


def read_parquet(data: bytes, path: Path, request: Request) -> Table:
    source = Source(path, row_word="row")
    try:
        opened = functools.partial(_opened, data)
        headers = opened("ms").schema_arrow.names
        selection = request.select(headers, str(path))
        wanted = [headers[i] for i in selection.indices]
        table = opened(int96_unit([opened])).read(wanted, use_threads=False)
        table.validate(full=True)
        rows = np.arange(table.num_rows) + 1
        return selection, {
            i: Column(source, i, name, plain_array(table, name), rows)
            for i, name in zip(selection.indices, wanted, strict=True)
        }
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        raise TableError(
            f"{path} is not a readable Parquet file ({shown(error)}). Export it "
            "again, or give it the extension .csv if it is text."
        ) from None


def _opened(data: bytes, unit: str) -> pyarrow.parquet.ParquetFile:
    reader = pa.BufferReader(data)
    return pyarrow.parquet.ParquetFile(reader, coerce_int96_timestamp_unit=unit)


def plain_array(table: pa.Table, header: str) -> pa.Array:
    """One array, with text of every storage type as the text readers give it."""
    chunks = period_starts(table[header], table.field(header))
    if pa.types.is_dictionary(chunks.type):
        chunks = chunks.cast(chunks.type.value_type)
    if chunks.type in (
        *(pa.string(), pa.large_string(), pa.string_view()),
        *(pa.binary(), pa.large_binary(), pa.null()),
    ):
        return trimmed(chunks.cast(pa.large_string()).combine_chunks())
    return chunks.combine_chunks()
