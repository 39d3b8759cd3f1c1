"""Making one log of the files that were read."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import TableError, listed, shown
from kfgen.tools.tables.geodesy import Frames, first_fixes, held_heights, in_metres
from kfgen.tools.tables.headers import FIX, Selector
from kfgen.tools.tables.holding import Remarks, Rows, at_each_row, default_note
from kfgen.tools.tables.log import Log, Origins
from kfgen.tools.tables.merging import merge_rows, overlap, rows_before
from kfgen.tools.tables.options import Reading
from kfgen.tools.tables.recording import Recording
from kfgen.tools.tables.sampling import clock_doubts, input_doubts
from kfgen.tools.tables.values.times import Times, join_times


def check_found(parts: Sequence[Recording], reading: Reading, notes: list[str]) -> None:
    measurements, inputs = reading.measurements, reading.inputs
    files = ", ".join(str(part.source.path) for part in parts)
    found = {name for part in parts for name in part.headers}
    for name, header in reading.columns.items():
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
    if reading.conventions.geodetic and not any(part.axes for part in parts):
        notes.append(
            f"--geodetic is not used, as no east or north is read from its columns in "
            f"{files}. For a model with other names, add --column NAME=east and so on."
        )


def note_empty_columns(
    parts: Sequence[Recording], reading: Reading, notes: list[str]
) -> None:
    for name in reading.measurements:
        own = [
            p.values[FIX[p.axes[name]] if name in p.axes else name]
            for p in parts
            if name in p.headers
        ]
        if own and all(np.isnan(values).all() for values in own):
            notes.append(f"The column for {shown(name)} is empty in every row.")


def assemble(
    parts: Sequence[Recording],
    reading: Reading,
    notes: list[str],
    pooled: Collection[str] = (),
    known_origins: dict[str, np.ndarray] | None = None,
) -> Log:
    """`pooled` names may come from files that overlap.

    `known_origins` has the first fixes of series that began earlier, and gains others.
    """
    names = [*reading.measurements, *reading.inputs]
    file = np.repeat(
        np.arange(len(parts), dtype=np.int32), [len(p.lines) for p in parts]
    )
    line = np.concatenate([part.lines for part in parts])
    labels, series = _join_labels(parts)
    clocks = [part.time for part in parts if part.time is not None]
    times = join_times(*zip(*clocks, strict=True)) if clocks else None
    frames = None
    if any(part.axes for part in parts):
        known = {} if known_origins is None else known_origins
        parts, frames = _localised(parts, labels, series, times, known)
    values = _stacked(parts, names)

    merged_row = row = np.arange(len(file))
    if times is not None and len(parts) > 1:
        notes += clock_doubts(parts, times.values, file)
        present = ~np.isnan(values)
        for at, name in enumerate(names):
            if name not in pooled:
                _check_one_sensor(
                    name, parts, series, times, file, present[:, at], notes
                )
        order, row = merge_rows(series, times.values, file, present)
        merged_row[order] = row
        starts = np.flatnonzero(np.diff(row, prepend=-1))
        values = np.fmax.reduceat(values[order], starts)
        file, line, leading = file[order], line[order], order[starts]
        series, times = series[leading], times.take(leading)
        frames = frames and replace(frames, heights=frames.heights[leading])
    origins = Origins(tuple(part.source for part in parts), row, file, line)

    z = np.ascontiguousarray(values[:, : len(reading.measurements)])
    u = np.ascontiguousarray(values[:, len(reading.measurements) :])
    rows = Rows(series, None if times is None else times.values, origins)
    samples = len(u) - np.isnan(u).sum(axis=0)
    until_next = _hold_inputs(u, parts, reading, rows, merged_row, notes)
    step_u = u
    if until_next:
        is_command = [name in until_next for name in reading.inputs]
        step_u = np.where(is_command, u[rows_before(series)], u)

    headers = [reading.by] if reading.by else []
    headers += [_time_header(reading, parts)] if clocks else []
    return Log(
        z=z,
        u=u,
        step_u=step_u,
        samples=samples,
        until_next=until_next,
        times=times,
        labels=tuple(labels) if reading.by else None,
        series=series,
        headers=tuple(headers),
        frames=frames,
        origins=origins,
        notes=tuple(notes),
        unit_doubts=tuple(part.unit_doubt for part in parts if part.unit_doubt),
    )


def _time_header(reading: Reading, parts: Sequence[Recording]) -> str:
    """As --time first spells it, unless it came in parts."""
    if not reading.time or any(part.time_is_joined for part in parts):
        return "time"
    files = [file for part in parts for file in part.source.paths]
    return Selector.parse(reading.time[0], files).header


def _localised(
    parts: Sequence[Recording],
    labels: Sequence[str],
    series: np.ndarray,
    times: Times | None,
    known: dict[str, np.ndarray],
) -> tuple[list[Recording], Frames]:
    """The parts with their metres."""
    fixes, heights = _stacked(parts, FIX), np.empty(len(series))
    order = (
        np.arange(len(series)) if times is None else times.values.argsort(kind="stable")
    )
    origins = first_fixes(fixes[order], series[order], len(labels))
    for at, label in enumerate(labels):
        if label in known or np.isfinite(origins[at, 0]):
            origins[at] = known.setdefault(label, origins[at])
    heights[order] = held_heights(fixes[order, 2], series[order], origins)
    ends = np.cumsum([len(part.lines) for part in parts])[:-1]
    metres = np.split(in_metres(fixes, heights, origins[series]), ends)
    parts = [
        replace(part, values=part.values | {n: own[:, i] for n, i in part.axes.items()})
        for part, own in zip(parts, metres, strict=True)
    ]
    headers = next(part.headers for part in parts if part.axes)
    return parts, Frames(
        origins, heights, tuple(headers[n] for n in FIX if n in headers)
    )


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
            mask |= part.source.has(FIX[0] if name in part.axes else name, part.lines)
    return np.concatenate(masks)


def _hold_inputs(
    u: np.ndarray,
    parts: Sequence[Recording],
    reading: Reading,
    rows: Rows,
    merged_row: np.ndarray,
    notes: list[str],
) -> tuple[str, ...]:
    """Fill the gaps of u, and return the inputs that act until their next stamp."""
    commands: list[str] = []
    guessed: dict[bool, list[str]] = {}
    measuring, remarks = _have_column(parts, reading.measurements), Remarks(list)
    for at, name in enumerate(reading.inputs):
        own, stamped = _have_column(parts, [name]), np.zeros(len(u), bool)
        stamped[merged_row[own]] = True
        until_next = reading.conventions.inputs == "until-next" or (
            reading.conventions.inputs is None and not (own & measuring).any()
        )
        u[:, at] = at_each_row(name, u[:, at], stamped, until_next, rows, remarks)
        _note_empty_inputs(name, parts, remarks)
        if reading.conventions.inputs is None and not own.all():
            guessed.setdefault(until_next, []).append(name)
        commands += [name] * until_next
    notes += [
        f"{place}: the input {listed(names)} {remark}"
        for (place, remark), names in remarks.items()
    ]
    notes += [doubt for part in parts for doubt in input_doubts(part, reading)]
    notes += [default_note(names, until_next) for until_next, names in guessed.items()]
    return tuple(commands)


def _note_empty_inputs(name: str, parts: Sequence[Recording], remarks: Remarks) -> None:
    for part in (part for part in parts if name in part.values):
        empty = np.isnan(part.values[name])
        if (row := first(empty)) is not None:
            remark = (
                f"is empty ({empty.sum()} of {len(empty)} rows). It holds its last "
                "value; if none is meant, write 0."
            )
            remarks[part.source.place(part.lines[row]), remark].append(name)
