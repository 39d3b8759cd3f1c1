"""Dates that Arrow misreads if left alone: INT96 timestamps and pandas periods."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from kfgen.tools.tables.errors import TableError, shown

Opener = Callable[[str], AbstractContextManager[ParquetFile]]  # in a unit of time
_MILLISECONDS_IN_REACH = np.iinfo(np.int64).max // 10**6  # of nanoseconds from 1970
_OLD_FREQUENCIES = dict(
    zip("AHTSLUN", ["Y", "h", "min", "s", "ms", "us", "ns"], strict=True)
)


def int96_unit(files: Sequence[Opener]) -> str:
    """Microseconds for INT96 columns, unless they need nanoseconds and fit in them.

    Spark and Hive write them. In nanoseconds, 1659 would wrap round to 2243.
    """

    def counts(unit: str) -> Iterator[np.ndarray]:
        for opened in files:
            with opened(unit) as file:
                stamps = [c.path for c in file.schema if c.physical_type == "INT96"]
                for batch in file.iter_batches(columns=stamps) if stamps else ():
                    for cells in batch.columns:
                        if pa.types.is_timestamp(cells.type):
                            yield cells.cast(pa.int64()).drop_null().to_numpy()

    if any((np.abs(part) >= _MILLISECONDS_IN_REACH).any() for part in counts("ms")):
        return "us"
    return "ns" if any((part % 1000).any() for part in counts("ns")) else "us"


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
