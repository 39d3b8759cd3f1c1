"""Regrouping a Parquet folder, by way of the disk, into pieces of whole series."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from kfgen.tools.tables.assembly import assemble, check_found, note_empty_columns
from kfgen.tools.tables.cells import Column
from kfgen.tools.tables.folder import LABEL, LINE, SERIES, TIME, Folder, FolderSource
from kfgen.tools.tables.headers import conventions_for
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.options import Progress, Reading
from kfgen.tools.tables.ordering import on_one_clock
from kfgen.tools.tables.recording import Recording, parsed
from kfgen.tools.tables.summer_time import clock_change_doubts
from kfgen.tools.tables.values.labels import parse_labels
from kfgen.tools.tables.values.times import LOCAL_DATES, NUMBERS

ROWS_IN_PIECE = 250_000


@dataclass(frozen=True)
class Piece:
    """Every row of some series, left for a worker to parse and sort."""

    rows: pa.Table
    labels: list[str]
    source: FolderSource
    headers: Mapping[str, tuple[int, str]]
    axes: Mapping[str, int]
    reading: Reading

    def log(self) -> Log:
        """In order of series, then of time, then of the files."""
        reading, notes = self.reading, list[str]()
        recording = self._recording(notes)
        times = [recording.time[0].values] if recording.time else []
        order = np.lexsort([*times, recording.series])
        if (np.diff(order) < 0).any():
            recording = recording.take(order)
        notes += clock_change_doubts(recording)
        check_found([recording], reading, notes)
        note_empty_columns([recording], reading, notes)
        return assemble([recording], reading, notes)

    def _recording(self, notes: list[str]) -> Recording:
        rows, path = self.rows, self.source.path
        lines = rows[LINE].to_numpy()
        conventions = conventions_for(self.reading, path, [path])
        numbers = {
            role: Column(self.source, *at, rows[role].combine_chunks(), lines)
            for role, at in self.headers.items()
            if role != LABEL
        }
        clock = [numbers.pop(role) for role in self.headers if role.startswith(TIME)]
        recording = parsed(numbers, clock, self.axes, conventions, notes)
        recording = replace(
            recording, labels=self.labels, series=rows[SERIES].to_numpy()
        )
        if recording.time is None:
            return recording
        times, column = recording.time
        if times.kind == NUMBERS and not pa.types.is_integer(column.cells.type):
            # Whole numbers here need not be so in the next piece.
            times = replace(times, written=times.written.astype(float))
            return replace(recording, time=(times, column))
        is_local = times.kind == LOCAL_DATES
        return (
            on_one_clock(recording, conventions.zone, notes) if is_local else recording
        )


class Pieces:
    """A folder's series in order of appearance, about ROWS_IN_PIECE rows at a time.

    One pass counts the rows of each series; a second deals them out into `scratch`.
    """

    def __init__(
        self, path: Path, reading: Reading, scratch: Path, progress: Progress
    ) -> None:
        self._folder = Folder(path, reading)
        self._reading, self._scratch = reading, scratch
        self.labels, lengths = self._number_series()
        share = (np.cumsum(lengths) - lengths) // ROWS_IN_PIECE
        self._firsts = np.flatnonzero(np.diff(share, prepend=-1))
        self._deal_rows(progress)

    def __len__(self) -> int:
        return len(self._firsts)

    def __iter__(self) -> Iterator[Piece]:
        ends, folder = [*self._firsts, len(self.labels)], self._folder
        for at, (first, stop) in enumerate(itertools.pairwise(ends)):
            path, tables = self._scratch / f"{at}.arrows", []
            stored = pa.BufferReader(path.read_bytes())
            path.unlink()
            while stored.tell() < stored.size():
                tables.append(pa.ipc.open_stream(stored).read_all())
            rows = pa.concat_tables(tables).combine_chunks()
            labels = self.labels[first:stop]
            yield Piece(
                rows, labels, folder.source, folder.headers, folder.axes, self._reading
            )

    def _number_series(self) -> tuple[list[str], np.ndarray]:
        """The labels, and the length of each series. Each row's series goes to disk."""
        folder = self._folder
        if self._reading.by is None:
            return [""], np.array([folder.rows])
        numbers: dict[str, int] = {}
        lengths = np.zeros(0, np.int64)
        with (self._scratch / "series").open("wb") as file:
            for batch in folder.batches([LABEL]):
                at = folder.headers[LABEL]
                column = Column(folder.source, *at, batch[LABEL], batch[LINE])
                labels, codes = parse_labels(column, [])
                own = [numbers.setdefault(label, len(numbers)) for label in labels]
                if len(numbers) > len(lengths):
                    lengths = np.pad(lengths, (0, len(numbers)))
                lengths[own] += np.bincount(codes)
                file.write(np.array(own, np.int64)[codes].tobytes())
        return list(numbers), lengths[: len(numbers)]

    def _series_of(self, lines: np.ndarray) -> np.ndarray:
        if self._reading.by is None:
            return np.zeros_like(lines)
        path = self._scratch / "series"
        return np.fromfile(path, np.int64, len(lines), offset=8 * int(lines[0]))

    def _deal_rows(self, progress: Progress) -> None:
        for batch in self._folder.batches(self._folder.schema.names):
            series = self._series_of(batch[LINE])
            piece = np.searchsorted(self._firsts, series, "right") - 1
            rows = pa.table({**batch, SERIES: series - self._firsts[piece]})
            order = np.argsort(piece, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(piece[order])) + 1):
                with (
                    (self._scratch / f"{piece[own[0]]}.arrows").open("ab") as file,
                    pa.ipc.new_stream(file, rows.schema) as stream,
                ):
                    stream.write(rows.take(own))
            progress((batch[LINE][-1] + 1) / self._folder.rows)
