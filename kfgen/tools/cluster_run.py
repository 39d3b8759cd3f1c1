"""`kfgen run` over a Parquet folder, a piece at a time."""

import contextlib
import dataclasses
import functools
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from kfgen.tools.cluster import worked
from kfgen.tools.cluster_output import Write
from kfgen.tools.cluster_pieces import Piece, Pieces, Reading
from kfgen.tools.estimation import Outcome, Task, estimate_log
from kfgen.tools.log_arguments import Settings, clock_notes
from kfgen.tools.tables import Progress
from kfgen.tools.tables.options import stage

_READING_SHARE = 0.3
_FAILURES_EXPLAINED = 5
_ALL_FAILED = "every series failed; "
_SUMMARY = re.compile(r"\d+ of \d+ series failed")
_PARTICULARS = re.compile(r"^.*, row \d+.*?: |first in .*|\d+")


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
    module: ModuleType,
    settings: Settings,
    task: Task,
    scheduler: str | None,
    write: Write,
    progress: Progress,
) -> tuple[list[str], list[str]]:
    """Write the estimates, and return the notes and the warnings.

    Only this process touches the files, so workers need no shared disk.
    """
    report, held, model_table = _Report(), [], None
    with contextlib.ExitStack() as closing:
        scratch = closing.enter_context(tempfile.TemporaryDirectory(prefix="kfgen-"))
        reading_done = stage(progress, 0, _READING_SHARE)
        pieces = Pieces(path, reading, Path(scratch), reading_done)
        work = functools.partial(_estimate_piece, settings, task)
        outcomes: Any = worked(work, module, pieces, scheduler)
        closing.callback(outcomes.close)
        for done, (_, (outcome, is_blank)) in enumerate(outcomes, 1):
            report.add(outcome)
            held.append(outcome.table)
            if not is_blank and model_table is None:
                model_table = outcome.table.iloc[:0].copy()
            while held and model_table is not None:
                write(_with_columns_of(model_table, held.pop(0)))
            stage(progress, _READING_SHARE, 1)(done / len(pieces))
    if held:
        raise ArithmeticError(_ALL_FAILED + report.failures[0])
    return report.messages(len(pieces), len(pieces.labels))


def _estimate_piece(
    settings: Settings, task: Task, module: ModuleType, piece: Piece
) -> tuple[Outcome, bool]:
    """Also says whether every series failed, which leaves only the key columns."""
    log = piece.log()
    notes = [*log.notes, *clock_notes(log, module, settings)]
    try:
        outcome = estimate_log(log, module, settings, task)
    except ArithmeticError as error:
        if not str(error).startswith(_ALL_FAILED):
            raise
        reason = str(error).removeprefix(_ALL_FAILED)
        return Outcome(log.keys, notes, [reason], list(range(len(piece.labels)))), True
    return dataclasses.replace(outcome, notes=notes + outcome.notes), False


def _with_columns_of(model: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    keys = table.shape[1]
    if keys == model.shape[1]:
        return table
    blanks = {
        name: np.full(len(table), False if kind == np.bool_ else np.nan, kind)
        for name, kind in model.dtypes.iloc[keys:].items()
    }
    named = table.set_axis(model.columns[:keys], axis=1)
    return pd.concat([named, pd.DataFrame(blanks)], axis=1)


class _Report:
    """The messages of all the pieces, with those of one kind told once."""

    def __init__(self) -> None:
        self.failed = 0
        self.failures: list[str] = []
        self._notes: list[str] = []
        self._warnings: list[str] = []

    def add(self, outcome: Outcome) -> None:
        self.failed += len(outcome.failed)
        self._notes += outcome.notes
        for warning in outcome.warnings:
            if warning.startswith("series "):
                self.failures.append(warning)
            elif not _SUMMARY.match(warning):
                self._warnings.append(warning)

    def messages(self, pieces: int, series: int) -> tuple[list[str], list[str]]:
        warnings = _first_of_each_kind(self._warnings, pieces)
        if self.failed:
            warnings.append(
                f"{self.failed} of {series} series failed, and have empty cells in "
                "place of the estimates that were lost"
            )
        warnings += self.failures[:_FAILURES_EXPLAINED]
        return _first_of_each_kind(self._notes, pieces), warnings


def _first_of_each_kind(messages: Sequence[str], pieces: int) -> list[str]:
    kinds: dict[Any, list[str]] = {}
    for message in messages:
        general = _PARTICULARS.sub("", message)
        names = tuple(re.findall(r"(?:input|sensor|for|has) ('[^']*')", message))
        kinds.setdefault((general, names), []).append(message)
    return [
        alike[0]
        if pieces == 1
        else f"{alike[0]} [in the first of {len(alike)} such pieces, out of {pieces}]"
        for alike in kinds.values()
    ]
