"""`kfgen run` over a Parquet folder, a piece at a time."""

import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Sequence
from pathlib import Path

from kfgen.tools.loaded import Loaded
from kfgen.tools.log_arguments import Settings, log_notes
from kfgen.tools.run.cluster import worked
from kfgen.tools.run.estimation import (
    FAILURES_EXPLAINED,
    Outcome,
    Task,
    estimate_log,
    failure_report,
)
from kfgen.tools.tables import Progress, Reading
from kfgen.tools.tables.errors import gist
from kfgen.tools.tables.options import stage
from kfgen.tools.tables.output.parquet_writing import Write
from kfgen.tools.tables.pieces import Piece, Pieces

_READING_SHARE = 0.3


def lone_folder(data: Sequence[Path], *, is_plotted: bool) -> Path | None:
    """The folder to read, or None if the data are files."""
    if not any(path.is_dir() for path in data):
        return None
    if len(data) > 1:
        raise ValueError("a Parquet folder is read alone; name one folder, or files")
    if is_plotted:
        raise ValueError("--plot cannot draw from a folder; name the series' files")
    return data[0]


def run_folder(
    path: Path,
    reading: Reading,
    module: Loaded,
    settings: Settings,
    task: Task,
    scheduler: str | None,
    write: Write,
    progress: Progress,
) -> tuple[list[str], list[str]]:
    """Write the estimates, and return the notes and the warnings.

    Only this process touches the files, so workers need no shared disk.
    """
    notes: list[str] = []
    warnings: list[str] = []
    reasons: list[str] = []
    failed = 0
    with contextlib.ExitStack() as closing:
        scratch = closing.enter_context(tempfile.TemporaryDirectory(prefix="kfgen-"))
        reading_done = stage(progress, 0, _READING_SHARE)
        pieces = Pieces(path, reading, Path(scratch), reading_done)
        work = functools.partial(_estimate_piece, settings, task)
        outcomes = worked(work, module, pieces, scheduler)
        closing.callback(outcomes.close)
        for done, (_, outcome) in enumerate(outcomes, 1):
            write(outcome.table)
            notes += outcome.notes
            warnings += outcome.warnings
            reasons = [*reasons, *outcome.failures.values()][:FAILURES_EXPLAINED]
            failed += len(outcome.failures)
            stage(progress, _READING_SHARE, 1)(done / len(pieces))
    return _first_of_each_kind(notes, len(pieces)), [
        *_first_of_each_kind(warnings, len(pieces)),
        *failure_report(reasons, failed, len(pieces.labels)),
    ]


def _estimate_piece(
    settings: Settings, task: Task, module: Loaded, piece: Piece
) -> Outcome:
    log = piece.log()
    notes = [*log.notes, *log_notes(log, module, settings)]
    outcome = estimate_log(task.with_future(log), module, settings, task)
    return dataclasses.replace(outcome, notes=notes + outcome.notes)


def _first_of_each_kind(messages: Sequence[str], pieces: int) -> list[str]:
    kinds: dict[tuple[str, ...], list[str]] = {}
    for message in messages:
        kinds.setdefault(gist(message), []).append(message)
    return [
        alike[0]
        if pieces == 1
        else f"{alike[0]} [in the first of {len(alike)} such pieces, out of {pieces}]"
        for alike in kinds.values()
    ]
