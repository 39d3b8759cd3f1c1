"""A table as CSV or TSV text, exact and safe to open in a spreadsheet."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import joined
from kfgen.tools.tables.options import Progress

_ROWS_AT_ONCE = 1 << 15
_TEXT = pa.large_string()
_FORMULA = r"^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])"
_SIGNED_NUMBER = r"^[+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$"
# Every separator counts, since a spreadsheet may split on another than ours.
_NEEDS_QUOTES = r'[",;\t\r\n]'


def text_pieces(
    frame: pd.DataFrame, delimiter: str, progress: Progress
) -> Iterator[bytes]:
    """The table as UTF-8, a few thousand lines at a time."""
    headers = _safe_text(pa.array([str(name) for name in frame.columns], _TEXT))
    yield (delimiter.join(headers.to_pylist()) + "\n").encode()
    columns = [_castable(frame.iloc[:, at]) for at in range(frame.shape[1])]
    # A lone empty cell is quoted, or it would pass for an empty line.
    empty = '""' if len(columns) == 1 else ""
    for start in range(0, len(frame) if columns else 0, _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, len(frame))
        cells = [_as_text(column[start:stop]).fill_null(empty) for column in columns]
        yield ("\n".join(joined(cells, delimiter).to_pylist()) + "\n").encode()
        progress(stop / len(frame))


def _castable(column: pd.Series) -> pa.Array:
    """An array that Arrow turns into the right text; floats get their shortest form."""
    if column.dtype.kind == "M":
        return _iso_times(column)
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    return pa.array(column.astype("string"), from_pandas=True).cast(_TEXT)


def _as_text(cells: pa.Array) -> pa.Array:
    return _safe_text(cells) if cells.type == _TEXT else cells.cast(_TEXT)


def _safe_text(cells: pa.Array) -> pa.Array:
    is_formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA),
        pc.match_substring_regex(cells, _SIGNED_NUMBER),
    )
    cells = pc.if_else(is_formula, joined(["'", cells]), cells)
    quoted = joined(['"', pc.replace_substring(cells, '"', '""'), '"'])
    return pc.if_else(pc.match_substring_regex(cells, _NEEDS_QUOTES), quoted, cells)


def _iso_times(column: pd.Series) -> pa.Array:
    """ISO 8601, with no more digits than the column needs."""
    local = column.dt.tz_localize(None).to_numpy()
    known = local[~np.isnat(local)]
    units = ["D"] * (column.dt.tz is None) + ["s", "ms", "us", "ns"]
    unit = next(u for u in units if (known.astype(f"datetime64[{u}]") == known).all())
    text = pa.array(local.astype(f"datetime64[{unit}]"), from_pandas=True).cast(_TEXT)
    if column.dt.tz is None:
        return text
    ahead = (local - column.dt.tz_convert(None).to_numpy()) / np.timedelta64(1, "s")
    offsets, codes = np.unique(np.nan_to_num(ahead).astype(int), return_inverse=True)
    zones = pa.array([_offset(int(seconds)) for seconds in offsets], _TEXT)
    return joined([text, zones.take(codes)])


def _offset(seconds: int) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    text = f"{'-' if seconds < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"
    return f"{text}:{rest:02}" if rest else text
