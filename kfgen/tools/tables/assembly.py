"""Making one log of the files that were read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import TableError, listed, shown
from kfgen.tools.tables.holding import Rows, at_each_row, at_row_before, default_note
from kfgen.tools.tables.log import Log, Origins
from kfgen.tools.tables.merging import merge_rows, overlap
from kfgen.tools.tables.recording import Recording
from kfgen.tools.tables.values.times import Times, join_times


@dataclass(frozen=True)
class Contents:
    """What the log is to hold.

    `pooled` names may come from files that overlap. `hold` is what --inputs says.
    """

    measurements: Sequence[str]
    inputs: Sequence[str]
    pooled: Collection[str]
    time_header: str | None
    by_header: str | None
    hold: str | None


def check_found(
    parts: Sequence[Recording],
    measurements: Sequence[str],
    inputs: Sequence[str],
    columns: Mapping[str, str],
    notes: list[str],
) -> None:
    files = ", ".join(str(part.source.path) for part in parts)
    found = {name for part in parts for name in part.values}
    for name, header in columns.items():
        if name not in found:
            raise TableError(
                f"There is no column {shown(header)} in {files}. Correct --column "
                f"{name}=..., which takes a HEADER, or FILE:HEADER for one file."
            )
    absent = [name for name in measurements if name not in found]
    fix = "If it has another header, use --column NAME=HEADER."
    if missing := [name for name in inputs if name not in found]:
        raise TableError(
            f"There is no column for the input {listed(missing)} in {files}. {fix}"
        )
    if absent and len(absent) == len(measurements):
        raise TableError(
            f"There is no column for any of {listed(absent)} in {files}. {fix}"
        )
    if absent:
        notes.append(f"No file has {listed(absent)}, so it is never measured. {fix}")
    for name in (name for name in measurements if name in found):
        if all(np.isnan(p.values[name]).all() for p in parts if name in p.values):
            notes.append(f"The column for {shown(name)} is empty in every row.")


def assemble(parts: Sequence[Recording], contents: Contents, notes: list[str]) -> Log:
    names = [*contents.measurements, *contents.inputs]
    file = np.repeat(np.arange(len(parts)), [len(part.lines) for part in parts])
    line = np.concatenate([part.lines for part in parts])
    labels, series = _join_labels(parts)
    clocks = [part.time for part in parts if part.time is not None]
    times = join_times(*zip(*clocks, strict=True)) if clocks else None
    values = _stacked(parts, names)

    row = np.arange(len(file))
    leading, merged_row = row, row.copy()
    if times is not None and len(parts) > 1:
        present = ~np.isnan(values)
        for at, name in enumerate(names):
            if name not in contents.pooled:
                _check_one_sensor(
                    name, parts, series, times, file, present[:, at], notes
                )
        order, row = merge_rows(series, times.values, file, present)
        merged_row[order] = row
        starts = np.flatnonzero(np.diff(row, prepend=-1))
        values = np.fmax.reduceat(values[order], starts)
        file, line, leading = file[order], line[order], order[starts]
    series = series[leading]
    origins = Origins(tuple(part.source for part in parts), row, file, line)

    z = np.ascontiguousarray(values[:, : len(contents.measurements)])
    u = np.ascontiguousarray(values[:, len(contents.measurements) :])
    rows = Rows(series, None if times is None else times.values[leading], origins)
    until_next = _hold_inputs(u, parts, contents, rows, merged_row, notes)
    step_u = u.copy() if until_next else u
    for at in map(contents.inputs.index, until_next):
        step_u[:, at] = at_row_before(u[:, at], series)

    keys = [pd.DataFrame(index=pd.RangeIndex(len(z)))]
    if contents.by_header is not None:
        keys.append(_column(contents.by_header, pd.Series(labels), series))
    if times is not None:
        keys.append(_column(contents.time_header, times.written, leading))
    return Log(
        z=z,
        u=u,
        step_u=step_u,
        until_next=until_next,
        t=rows.time,
        labels=None if contents.by_header is None else tuple(labels),
        series=series,
        keys=pd.concat(keys, axis=1),
        origins=origins,
        notes=tuple(notes),
    )


def _column(header: str | None, values: pd.Series, rows: np.ndarray) -> pd.DataFrame:
    return values.take(rows).reset_index(drop=True).to_frame(header)


def _join_labels(parts: Sequence[Recording]) -> tuple[list[str], np.ndarray]:
    labels: dict[str, int] = {}
    series = []
    for part in parts:
        codes = [labels.setdefault(label, len(labels)) for label in part.labels]
        series.append(np.array(codes)[part.series])
    return list(labels), np.concatenate(series)


def _stacked(parts: Sequence[Recording], names: Sequence[str]) -> np.ndarray:
    values = np.full((sum(len(part.lines) for part in parts), len(names)), np.nan)
    start = 0
    for part in parts:
        stop = start + len(part.lines)
        for at, name in enumerate(names):
            if name in part.values:
                values[start:stop, at] = part.values[name]
        start = stop
    return values


def _check_one_sensor(
    name: str,
    parts: Sequence[Recording],
    series: np.ndarray,
    times: Times,
    file: np.ndarray,
    present: np.ndarray,
    notes: list[str],
) -> None:
    """Files that take turns are pieces of one log; at once, they may be two sensors."""
    holders = [part for part in parts if name in part.values]
    if len(holders) < 2:
        return
    if clash := overlap(series[present], times.values[present], file[present]):
        one, other = (parts[at] for at in clash)
        choices = " or ".join(
            f'--column "{name}={part.source.path}:{part.headers[name]}"'
            for part in (one, other)
        )
        raise TableError(
            f"{one.source.path} and {other.source.path} both have a column for "
            f"{shown(name)} over the same times, and they may be different sensors. "
            f"Choose with {choices}, or use every file's with "
            f'--column "{name}=*:{one.headers[name]}".'
        )
    notes.append(
        f"{shown(name)} is read from {len(holders)} files that do not overlap, as one "
        "sensor. To use only one, give --column NAME=FILE:HEADER."
    )


def _have_column(parts: Sequence[Recording], names: Sequence[str]) -> np.ndarray:
    """The rows, as they were read, whose file has a column for any of these names."""
    masks = [np.zeros(len(part.lines), bool) for part in parts]
    for part, mask in zip(parts, masks, strict=True):
        for name in part.values.keys() & names:
            mask |= part.source.has(name, part.lines)
    return np.concatenate(masks)


def _hold_inputs(
    u: np.ndarray,
    parts: Sequence[Recording],
    contents: Contents,
    rows: Rows,
    merged_row: np.ndarray,
    notes: list[str],
) -> tuple[str, ...]:
    """Fill the gaps of u, and return the inputs that act until their next stamp."""
    commands: list[str] = []
    guessed: dict[bool, list[str]] = {}
    measuring = _have_column(parts, contents.measurements)
    for at, name in enumerate(contents.inputs):
        own, stamped = _have_column(parts, [name]), np.zeros(len(u), bool)
        stamped[merged_row[own]] = True
        until_next = contents.hold == "until-next" or (
            contents.hold is None and not (own & measuring).any()
        )
        u[:, at] = at_each_row(name, u[:, at], stamped, until_next, rows, notes)
        _note_empty_inputs(name, parts, notes)
        if contents.hold is None and not own.all():
            guessed.setdefault(until_next, []).append(name)
        commands += [name] * until_next
    notes += [default_note(names, until_next) for until_next, names in guessed.items()]
    return tuple(commands)


def _note_empty_inputs(name: str, parts: Sequence[Recording], notes: list[str]) -> None:
    for part in (part for part in parts if name in part.values):
        empty = np.isnan(part.values[name])
        if (row := first(empty)) is not None:
            notes.append(
                f"{part.source.place(part.lines[row])}: the input {shown(name)} is "
                f"empty ({empty.sum()} of {len(empty)} rows). It holds its last value."
            )
