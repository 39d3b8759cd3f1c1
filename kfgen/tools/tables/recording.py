"""The columns of one file, as numbers, times and labels."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kfgen.tools.tables.cells import Column, Source
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.records import Table
from kfgen.tools.tables.geodesy import check_fixes
from kfgen.tools.tables.headers import AXES, FIX
from kfgen.tools.tables.merging import rows_before
from kfgen.tools.tables.options import Conventions, Progress, no_progress
from kfgen.tools.tables.values.codes import code_doubts, codes_for
from kfgen.tools.tables.values.labels import parse_labels
from kfgen.tools.tables.values.numbers import decimal_mark, parse_numbers
from kfgen.tools.tables.values.time_column import TimeColumn
from kfgen.tools.tables.values.times import Times


@dataclass(frozen=True)
class Recording:
    """`series` indexes `labels`. Without a column of labels, all rows are series 0.

    The names in `axes` have no values yet; those of FIX will give them.
    `format_notes` say that the times may need a --time-format.
    """

    source: Source
    lines: np.ndarray
    values: dict[str, np.ndarray]
    headers: dict[str, str]
    axes: Mapping[str, int]
    time: tuple[Times, Column] | None
    time_is_joined: bool
    unit_doubt: str | None
    format_notes: list[str]
    labels: list[str]
    series: np.ndarray

    @functools.cached_property
    def before(self) -> np.ndarray:
        return rows_before(self.series)

    def take(self, rows: np.ndarray) -> "Recording":
        """The labels are numbered anew, in order of appearance."""
        kept, firsts, series = np.unique(
            self.series[rows], return_index=True, return_inverse=True
        )
        order = np.argsort(firsts)
        return replace(
            self,
            lines=self.lines[rows],
            values={name: values[rows] for name, values in self.values.items()},
            time=self.time and (self.time[0].take(rows), self.time[1].take(rows)),
            labels=[self.labels[at] for at in kept[order]],
            series=np.argsort(order)[series],
        )


def table_recording(
    table: Table,
    conventions: Conventions,
    notes: list[str],
    progress: Progress = no_progress,
) -> Recording | None:
    """None if the table has no rows."""
    selection, columns = table
    if not any(len(column.lines) for column in columns.values()):
        return None
    if not selection.time and (
        conventions.time_unit or conventions.time_format or conventions.timezone
    ):
        raise TableError(
            "The options for times need their column. Name it with --time COL."
        )
    numbers = {name: columns[i] for name, i in selection.values.items()}
    clock = [columns[i] for i in selection.time]
    recording = parsed(numbers, clock, selection.axes, conventions, notes, progress)
    if selection.by is None:
        return recording
    labels, series = parse_labels(columns[selection.by], notes)
    return replace(recording, labels=labels, series=series)


def parsed(
    numbers: Mapping[str, Column],
    time: Sequence[Column],
    axes: Mapping[str, int],
    conventions: Conventions,
    notes: list[str],
    progress: Progress = no_progress,
) -> Recording:
    codes = {n: codes_for(conventions.missing, n, c.header) for n, c in numbers.items()}
    numbers = {name: column.with_nulls(codes[name]) for name, column in numbers.items()}
    clock = TimeColumn.of(time, conventions) if time else None
    evidence = [*numbers.values()]
    evidence += [clock.column] if clock and clock.holds_numbers else []
    mark = conventions.decimal or decimal_mark(evidence, notes)

    values = {}
    for name, column in numbers.items():
        values[name] = parse_numbers(column, mark, codes[name])
        notes += code_doubts(
            values[name], column, column.header if name in FIX else name
        )
        if name in conventions.degrees:
            values[name] = np.radians(values[name])
        progress(len(values) / (len(numbers) + 1))
    if axes:
        check_fixes(numbers, values, notes)
    headers = {name: column.header for name, column in numbers.items()}
    headers |= {name: AXES[axis] for name, axis in axes.items()}
    some, timed, doubt, format_notes = evidence[0], None, None, list[str]()
    if clock:
        times, doubt = clock.parse(mark, format_notes)
        timed = times, clock.column
        notes += format_notes
    return Recording(
        source=some.source,
        lines=some.lines,
        values=values,
        headers=headers,
        axes=axes,
        time=timed,
        time_is_joined=len(time) > 1,
        unit_doubt=doubt,
        format_notes=format_notes,
        labels=[""],
        series=np.zeros(len(some.lines), np.int64),
    )


def untimed_notes(recording: Recording) -> list[str]:
    """With no times, nothing else would show a row that is not data."""
    place, lines, notes = recording.source.place, recording.lines, []
    if all(np.isnan(column[0]) for column in recording.values.values()):
        notes.append(
            f"{place(lines[0])}: the first row counts as a step with no reading. "
            "If it is there for units, remove it."
        )
    if any(map(_ends_in_total, recording.values.values())):
        notes.append(
            f"{place(lines[-1])}: the last row is the sum of those above, and counts "
            "as a reading. If it is a total, remove it."
        )
    return notes


def _ends_in_total(values: np.ndarray) -> bool:
    """Whether the last is the sum of the others, and too large to be one of them."""
    others, last = np.nan_to_num(values[:-1]), abs(values[-1])
    if not last > 2 * np.abs(others).max(initial=0.0):
        return False
    return bool(abs(others.sum() - values[-1]) <= 1e-6 * last)
