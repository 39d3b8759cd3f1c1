"""`read_log`: from file names and column names to a log."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from kfgen.tools.tables.assembly import Contents, assemble, check_found
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.headers import Request, Selector, column_selectors, time_headers
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.options import Conventions, Progress, no_progress, stage
from kfgen.tools.tables.recording import read_recording

_READING_SHARE = 0.9


def read_log(
    paths: Sequence[str | os.PathLike[str]],
    *,
    measurements: Sequence[str],
    inputs: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    conventions: Conventions | None = None,
    progress: Progress | None = None,
) -> Log:
    """Read CSV, TSV or Parquet files into one log, or raise `TableError`.

    Each name is read from the column of that name, unless `columns` maps it to HEADER
    or FILE:HEADER. `time` is given in the same way, as several if the files differ.
    One file keeps the order of its rows; several are ordered by series, then by time.
    """
    files = [Path(path) for path in paths]
    times = [time] if isinstance(time, str) else list(time or ())
    clocks = [Selector.parse(text, files) for text in times]
    columns, conventions = columns or {}, conventions or Conventions()
    by = by or None
    _check_files(files, has_time=bool(clocks))
    selectors = column_selectors([*measurements, *inputs], columns, files)

    report = _rising(progress or no_progress)
    sizes = np.cumsum([0, *(_size(path) for path in files)])
    shares = (sizes / sizes[-1] * _READING_SHARE).tolist()
    notes: list[str] = []
    parts = []
    for path, start, stop in zip(files, shares, shares[1:], strict=False):
        headers = {name: s.header for name, s in selectors.items() if s.covers(path)}
        request = Request(headers, time_headers(clocks, path), by)
        part = stage(report, start, stop)
        parts.append(read_recording(path, request, conventions, notes, part))
    check_found(parts, measurements, inputs, columns, notes)

    contents = Contents(
        measurements,
        inputs,
        pooled={name for name, s in selectors.items() if s.files is not None},
        time_header=clocks[0].header if clocks else None,
        by_header=by,
        hold=conventions.inputs,
    )
    log = assemble(parts, contents, notes)
    report(1.0)
    return log


def _check_files(files: Sequence[Path], *, has_time: bool) -> None:
    if not files:
        raise TableError("There is no file to read. Name at least one.")
    if len(files) > 1 and not has_time:
        raise TableError(
            "Several files are merged by time. Name it with --time COLUMN."
        )
    seen = set()
    for path in files:
        if (real := os.path.realpath(path)) in seen:
            raise TableError(f"{path} is given twice. Name each file once.")
        seen.add(real)


def _size(path: Path) -> int:
    try:
        return max(path.stat().st_size, 1)
    except OSError:
        return 1  # reading the file will say what is wrong


def _rising(progress: Progress) -> Progress:
    """Keep a bar from running backwards when a file is split a second way."""
    highest = 0.0

    def report(done: float) -> None:
        nonlocal highest
        highest = max(highest, done)
        progress(highest)

    return report
