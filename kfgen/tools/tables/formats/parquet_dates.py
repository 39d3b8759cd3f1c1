"""Dates that Arrow misreads if left alone: INT96 timestamps and pandas periods."""

import json
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.parquet import ParquetFile

from kfgen.tools.tables.errors import TableError, shown

_MILLISECONDS_IN_REACH = np.iinfo(np.int64).max // 10**6  # of nanoseconds from 1970
_OLD_FREQUENCIES = dict(
    zip("AHTSLUN", ["Y", "h", "min", "s", "ms", "us", "ns"], strict=True)
)


def int96_unit(coarse: ParquetFile, headers: Collection[str]) -> str:
    """The finest unit for the INT96 columns of a file that was opened in "ms".

    Spark and Hive write them. In nanoseconds, 1659 would wrap round to 2243.
    """
    stamps = [
        column.path
        for column in coarse.schema
        if column.physical_type == "INT96" and column.path in headers
    ]
    for batch in coarse.iter_batches(columns=stamps) if stamps else ():
        for cells in batch.columns:
            furthest = pc.max(pc.abs(cells.cast(pa.int64()))).as_py() or 0
            if furthest >= _MILLISECONDS_IN_REACH:
                return "us"
    return "ns"


def period_starts(cells: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    """Periods, which are stored as counts from 1970, as the times at which they start.

    Any other column is returned as it is.
    """
    marks = field.metadata or {}
    # Arrow knows the type only once pandas has handled some Arrow table.
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = field.type.freq
    elif marks.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = marks.get(b"ARROW:extension:metadata", b"")
    else:
        return cells
    counts = cells.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
    try:
        if isinstance(frequency, bytes):
            frequency = json.loads(frequency)["freq"]
        spelt = re.sub(
            r"(?<![A-Za-z-])[AHTSLUN]\b", lambda m: _OLD_FREQUENCIES[m[0]], frequency
        )
        periods = pd.PeriodIndex.from_ordinals(counts, freq=spelt)
        unit = "ns" if spelt.endswith("ns") else "us"
        starts = periods.asfreq(unit, "start").asi8.view(f"datetime64[{unit}]")
    except (ValueError, TypeError, KeyError, OverflowError):
        raise TableError(
            f"The column {shown(field.name)} holds periods ({shown(frequency)}) that "
            "cannot be read. Store their starts, from pandas' to_timestamp()."
        ) from None
    return pa.chunked_array([pa.array(starts, from_pandas=True)])
