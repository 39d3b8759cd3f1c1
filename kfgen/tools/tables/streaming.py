"""A table that is still being written, as a log for each few rows that have come."""

import codecs
import collections
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from kfgen.tools.tables.assembly import assemble, check_found
from kfgen.tools.tables.cells import Column, is_data
from kfgen.tools.tables.errors import TableError, listed
from kfgen.tools.tables.formats.decoding import Text, as_text
from kfgen.tools.tables.formats.delimited import Delimited
from kfgen.tools.tables.formats.kinds import Kind, kind_of, read_json_lines, read_nmea
from kfgen.tools.tables.formats.layout import LINES_SEARCHED
from kfgen.tools.tables.formats.records import Table
from kfgen.tools.tables.formats.unpacking import is_packed, name_of, opened
from kfgen.tools.tables.headers import conventions_for, request_for
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.options import Reading
from kfgen.tools.tables.ordering import on_one_clock
from kfgen.tools.tables.recording import Recording, table_recording
from kfgen.tools.tables.summer_time import clock_change_doubts
from kfgen.tools.tables.values.times import CLOCKS, ZONED_DATES, Times

_BYTES_AT_ONCE, _LONGEST_LINE = 1 << 16, 1 << 24
_LINES_KEPT = 100  # read again with the new ones, to show what is usual
_LINES_AWAITED = 5000


def _arrivals(path: Path) -> Iterator[list[bytes]]:
    """The lines that have come, with their ends. Only the very last may have none."""
    rest, is_first = b"", True
    with opened(path) as file:
        while piece := os.read(file.fileno(), _BYTES_AT_ONCE):
            wide = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"PAR1")
            if is_first and (is_packed(piece) or piece.startswith(wide)):
                raise _not_lines(path)
            *lines, rest = (rest + piece).split(b"\n")
            if len(rest) > _LONGEST_LINE:
                raise _not_lines(path)
            is_first = False
            yield [line.rstrip(b"\r") + b"\n" for line in lines]
    yield [rest] * bool(rest)


def _not_lines(path: Path) -> TableError:
    return TableError(
        f"--follow takes a row on each line of plain text, but {name_of(path)} is "
        "something else. Unpack or convert it in the pipe, or leave out --follow."
    )


class Stream:
    """What later rows need of earlier ones is kept for each series, and no more."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._name, self._reading = path, name_of(path), reading
        self._request = request_for(reading, path, [path])
        self._conventions = conventions_for(reading, path, [path])
        self._format: Kind | None = None
        self._table: Delimited | None = None
        self._awaits_date, self._time_kind = False, ""
        self._lines: list[bytes] = []
        self._first_line, self._last_row_line = 1, 0
        self._times: dict[str, collections.deque] = {}
        self._held: dict[str, dict[str, float]] = collections.defaultdict(dict)
        self._origins: dict[str, np.ndarray] = {}
        self._notes: list[str] = []
        self._rows, self._unseen = 0, np.ones(len(reading.measurements), bool)

    def __iter__(self) -> Iterator[Log]:
        for lines in _arrivals(self._path):
            if self._format is None:
                self._lines += lines
                if not self._begin(goes_on=True):
                    continue
                lines, self._lines = self._lines, []
            yield from self._take(lines, goes_on=True)
        if self._format is None:
            self._begin(goes_on=False)
        yield from self._take([], goes_on=False)
        if not self._last_row_line:
            raise TableError(f"{self._name} has no rows of data.")

    def last_notes(self) -> list[str]:
        """Those that came after the last row."""
        return self._notes + self._unseen_notes()

    def _unseen_notes(self) -> list[str]:
        names = list(itertools.compress(self._reading.measurements, self._unseen))
        fix = "If it has another name, use --column NAME=HEADER."
        return [f"No reading of {listed(names)} has come. {fix}"] if names else []

    def _text(self, lines: list[bytes]) -> Text:
        encoding, headers = self._conventions.encoding, self._request.headers
        text = as_text(b"".join(lines), self._name, encoding, headers)
        return replace(text, first_line=self._first_line)

    def _begin(self, *, goes_on: bool) -> bool:
        """Whether the format is known by now. If so, only the body's lines are left."""
        text = self._text(self._lines)
        kind = kind_of(text, self._name, self._conventions)
        if kind in ("xml", "json array"):
            raise _not_lines(self._path)
        if kind == "delimited" and not self._find_header(text, goes_on):
            return False
        self._format = kind
        return True

    def _find_header(self, text: Text, goes_on: bool) -> bool:
        """False while it, or the first row below it, may be yet to come."""
        heads = (line[:24].decode(errors="replace") for line in self._lines[-20:])
        rows = sum(map(is_data, heads))
        may_wait = goes_on and rows < 20 and len(self._lines) < LINES_SEARCHED
        try:
            table = Delimited(text, self._name, self._request, self._conventions)
        except TableError:
            if may_wait:
                return False
            raise
        body = table.body_of(text).data.split(b"\n")
        if may_wait and all(line.strip()[:1] in b"#%" for line in body):
            return False
        self._notes += table.layout.notes
        self._table, self._first_line = table, table.layout.body_line
        del self._lines[: self._first_line - 1]
        return True

    def _read(self, text: Text, notes: list[str], goes_on: bool) -> Table:
        if self._table is not None:
            return self._table.read(text, notes)
        if self._format == "nmea":
            return read_nmea(text, self._name, self._request, notes, goes_on=goes_on)
        return read_json_lines(text, self._name, self._request, notes, is_part=True)

    def _take(self, lines: list[bytes], *, goes_on: bool) -> Iterator[Log]:
        """At a fault, the rows before it still come."""
        try:
            log = self._log([*self._lines, *lines], goes_on)
        except TableError:
            if len(lines) < 2:
                raise
            yield from self._take(lines[: len(lines) // 2], goes_on=True)
            yield from self._take(lines[len(lines) // 2 :], goes_on=goes_on)
            return
        self._lines += lines
        if not self._awaits_date:
            self._first_line += len(self._lines[:-_LINES_KEPT])
            del self._lines[:-_LINES_KEPT]
        if log is not None:
            yield log

    def _log(self, lines: list[bytes], goes_on: bool) -> Log | None:
        notes = list(self._notes)
        table = self._read(self._text(lines), notes, goes_on)
        seen = table_recording(table, self._conventions, notes)
        if seen is None or seen.lines[-1] <= self._last_row_line:
            self._notes = self._notes if goes_on else notes
            return None
        if seen.time and not self._is_ready(*seen.time, goes_on):
            return None
        if not self._conventions.timezone:
            notes += clock_change_doubts(seen)
        new = seen.take(np.flatnonzero(seen.lines > self._last_row_line))
        new = self._with_held(
            on_one_clock(new, self._conventions.zone, notes, self._times)
        )
        if not self._last_row_line:
            check_found([new], self._reading, notes)
        log = assemble([new], self._reading, notes, known_origins=self._origins)
        self._remember(new, log)
        if self._rows < _LINES_KEPT:
            return log
        return replace(log, notes=(*log.notes, *self._unseen_notes()))

    def _is_ready(self, times: Times, column: Column, goes_on: bool) -> bool:
        """An NMEA fix may have to wait for a sentence that has the date."""
        expects_date = self._time_kind == ZONED_DATES or (
            not self._time_kind and len(column.lines) < 4
        )
        is_nmea = self._format == "nmea"
        may_wait = is_nmea and goes_on and len(self._lines) < _LINES_AWAITED
        self._awaits_date = may_wait and expects_date and times.kind == CLOCKS
        if self._awaits_date:
            return False
        self._time_kind = self._time_kind or times.kind
        if times.kind != self._time_kind:
            raise TableError(
                f"{column.place(-1)}: the times are now {times.kind}, but were "
                f"{self._time_kind}. Write them all one way."
            )
        return True

    def _with_held(self, new: Recording) -> Recording:
        """An input that is empty in a series' first new row has its earlier value."""
        firsts = np.unique(new.series, return_index=True)[1]
        for label, row in zip(new.labels, firsts, strict=True):
            for name, value in self._held[label].items():
                values = new.values.setdefault(name, np.full(len(new.lines), np.nan))
                values[row] = value if np.isnan(values[row]) else values[row]
        return new

    def _remember(self, new: Recording, log: Log) -> None:
        inputs = self._reading.inputs
        for label, rows in zip(new.labels, log.series_rows(), strict=True):
            held = self._held[label]
            for name in log.until_next if held else ():
                log.step_u[rows[0], inputs.index(name)] = held[name]
            held.update(zip(inputs, log.u[rows[-1]], strict=True))
            if log.t is not None:
                last_two = self._times.setdefault(label, collections.deque(maxlen=2))
                last_two.extend(log.t[rows[-2:]])
        self._rows += len(log)
        self._unseen &= np.isnan(log.z).all(axis=0)
        self._last_row_line, self._notes = int(new.lines[-1]), []
