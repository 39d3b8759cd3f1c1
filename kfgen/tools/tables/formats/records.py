"""The wanted columns of a file whose rows each name their own fields."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from kfgen.tools.tables.cells import Column, Source, text_array, trimmed
from kfgen.tools.tables.headers import Request, Selection, loose

_ROWS_AT_ONCE = 1 << 15

Record = tuple[int, Mapping[str, str | None]]  # after its line
Table = tuple[Selection, dict[int, Column]]


def read_records(
    records: Iterable[Record],
    source: Source,
    request: Request,
    known: Iterable[str] = (),
) -> Table:
    """A record with none of the wanted fields is no row. The `known` always exist."""
    keys = set(map(loose, request.headers))
    is_wanted: dict[str, bool] = {}
    lines: list[int] = []
    pending: list[Mapping[str, str | None]] = []
    pieces: dict[str, list[pa.Array]] = {}

    def flush() -> None:
        for header in (header for header, wanted in is_wanted.items() if wanted):
            if header not in pieces:
                pieces[header] = [
                    pa.nulls(len(lines) - len(pending), pa.large_string())
                ]
            pieces[header].append(text_array([row.get(header) for row in pending]))
        pending.clear()

    for line, record in records:
        for header in record if record.keys() - is_wanted.keys() else ():
            is_wanted[header] = loose(header) in keys
        if any(map(is_wanted.get, record)):
            lines.append(line)
            pending.append(record)
        if len(pending) == _ROWS_AT_ONCE:
            flush()
    found = set(map(loose, is_wanted))
    is_wanted |= {h: loose(h) in keys for h in known if loose(h) not in found}
    flush()
    headers, rows = list(is_wanted), np.array(lines, np.int64)
    if known and not lines:
        return Selection({}, (), None, {}), {}
    selection = request.select(headers, str(source.path))
    return selection, {
        i: Column(
            source, i, headers[i], trimmed(pa.concat_arrays(pieces[headers[i]])), rows
        )
        for i in selection.indices
    }
