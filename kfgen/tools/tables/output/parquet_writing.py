"""Writing Parquet a piece at a time, so that no table is copied whole."""

import contextlib
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from kfgen.tools.tables.errors import TableError

Write = Callable[[pd.DataFrame], None]


def _one_schema() -> Callable[[pd.DataFrame], pa.Table]:
    """Converts each piece to the types of the first."""
    schema = None

    def convert(frame: pd.DataFrame) -> pa.Table:
        nonlocal schema
        try:
            table = pa.Table.from_pandas(frame, schema, preserve_index=False)
        except pa.ArrowException:
            raise TableError(
                "The times are written in several ways. Write them all one way."
            ) from None
        schema = table.schema
        return table

    return convert


def parquet_writer(file: IO[bytes], closing: contextlib.ExitStack) -> Write:
    convert, writer = _one_schema(), None

    def write(frame: pd.DataFrame) -> None:
        nonlocal writer
        table = convert(frame)
        if writer is None:
            writer = pyarrow.parquet.ParquetWriter(
                file, table.schema, use_dictionary=_repeating(table)
            )
            closing.enter_context(writer)
        writer.write_table(table)

    return write


def folder_writer(folder: Path) -> Write:
    convert, turns = _one_schema(), itertools.count()

    def write(frame: pd.DataFrame) -> None:
        table, path = convert(frame), folder / f"estimates-{next(turns):06}.parquet"
        pyarrow.parquet.write_table(table, path, use_dictionary=_repeating(table))

    return write


def _repeating(table: pa.Table) -> list[str]:
    """The columns worth a dictionary. Trying one on the estimates is slow."""
    return [
        field.name for field in table.schema if not pa.types.is_floating(field.type)
    ]
