"""`read_log`: from file names and column names to a log."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from kfgen.tools.tables.assembly import assemble, check_found, note_empty_columns
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.kinds import read_table
from kfgen.tools.tables.formats.unpacking import name_of
from kfgen.tools.tables.headers import Selector, conventions_for, request_for
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.options import (
    Conventions,
    Progress,
    Reading,
    no_progress,
    stage,
)
from kfgen.tools.tables.ordering import in_order, part_doubts
from kfgen.tools.tables.recording import Recording, table_recording, untimed_notes

_READING_SHARE, _SPLITTING_SHARE = 0.9, 0.5


def read_log(
    paths: Sequence[str | os.PathLike[str]],
    *,
    measurements: Sequence[str],
    inputs: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    conventions: Conventions | None = None,
    per_file: Mapping[str, Sequence[str]] | None = None,
    progress: Progress | None = None,
) -> Log:
    """Read files into one log, or raise `TableError`.

    Each name is read from the column of that name, unless `columns` maps it to HEADER
    or FILE:HEADER. `time` is given in the same way, as several if the files differ.
    One file keeps its order, oldest first; several are ordered by series, then by time.
    """
    files = [Path(path) for path in paths]
    reading = Reading(
        measurements=measurements,
        inputs=inputs,
        time=[time] if isinstance(time, str) else list(time or ()),
        by=by or None,
        columns=columns or {},
        conventions=conventions or Conventions(),
        per_file=per_file or {},
    )
    _check_files(files)
    report = _rising(progress or no_progress)
    sizes = np.cumsum([0, *(_size(path) for path in files)])
    shares = (sizes / sizes[-1] * _READING_SHARE).tolist()
    notes: list[str] = []
    parts = [
        _read_file(path, files, reading, notes, stage(report, start, stop))
        for path, start, stop in zip(files, shares, shares[1:], strict=False)
    ]
    check_found(parts, reading, notes)
    note_empty_columns(parts, reading, notes)
    pooled = {
        n for n, text in reading.columns.items() if Selector.parse(text, files).files
    }
    log = assemble(parts, reading, notes, pooled)
    del parts
    pa.default_memory_pool().release_unused()
    report(1.0)
    return log


def _read_file(
    path: Path,
    files: Sequence[Path],
    reading: Reading,
    notes: list[str],
    progress: Progress,
) -> Recording:
    request = request_for(reading, path, files)
    conventions = conventions_for(reading, path, files)
    table = read_table(
        path, request, conventions, notes, stage(progress, 0, _SPLITTING_SHARE)
    )
    if not table[0].time and (len(files) > 1 or reading.time):
        raise TableError(
            f"{name_of(path)} has no time column. Add --time FILE:HEADER for it."
            if reading.time
            else "Several files are merged by time. Name it with --time COLUMN."
        )
    recording = table_recording(
        table, conventions, notes, stage(progress, _SPLITTING_SHARE, 1)
    )
    unread = table[0].unread
    del table
    pa.default_memory_pool().release_unused()
    if recording is None:
        raise TableError(f"{name_of(path)} has no rows of data.")
    if recording.time is None:
        notes += untimed_notes(recording)
    notes += part_doubts(recording, unread)
    return in_order(recording, conventions.zone, notes)


def _check_files(files: Sequence[Path]) -> None:
    if not files:
        raise TableError("There is no file to read. Name at least one.")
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
