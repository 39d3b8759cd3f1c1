"""One file, read into numbers, times and labels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kfgen.tools.tables.cells import Column, Source
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.delimited import read_delimited
from kfgen.tools.tables.formats.parquet import is_parquet, read_parquet
from kfgen.tools.tables.headers import Request
from kfgen.tools.tables.options import Conventions, Progress, stage
from kfgen.tools.tables.values.labels import parse_labels
from kfgen.tools.tables.values.numbers import decimal_mark, parse_numbers
from kfgen.tools.tables.values.times import Times, holds_numbers, parse_times

_SPLITTING_SHARE = 0.5


@dataclass(frozen=True)
class Recording:
    """`series` indexes `labels`. Without a column of labels, all rows are series 0."""

    source: Source
    lines: np.ndarray
    values: dict[str, np.ndarray]
    headers: dict[str, str]
    time: tuple[Times, Column] | None
    labels: list[str]
    series: np.ndarray


def read_recording(
    path: Path,
    request: Request,
    conventions: Conventions,
    notes: list[str],
    progress: Progress,
) -> Recording:
    data = _contents(path)
    if is_parquet(data, path):
        selection, columns = read_parquet(data, path, request)
    else:
        splitting = stage(progress, 0, _SPLITTING_SHARE)
        selection, columns = read_delimited(
            data, path, request, conventions, notes, splitting
        )
    del data
    some = next(iter(columns.values()), None)
    if some is None or not len(some.lines):
        raise TableError(f"{path} has a header but no rows of data.")

    numbers = {name: columns[i].with_nulls() for name, i in selection.values.items()}
    clock = None if selection.time is None else columns[selection.time].with_nulls()
    evidence = list(numbers.values())
    if clock is not None and holds_numbers(clock, conventions.date_order):
        evidence.append(clock)
    mark = conventions.decimal or decimal_mark(evidence, notes)

    parsing = stage(progress, _SPLITTING_SHARE, 1)
    values = {}
    for name, column in numbers.items():
        values[name] = parse_numbers(column, mark)
        parsing(len(values) / (len(numbers) + 1))
    time = None
    if clock is not None:
        time = parse_times(clock, mark, conventions.date_order, notes), clock
    elif all(np.isnan(column[0]) for column in values.values()):
        notes.append(
            f"{some.source.place(some.lines[0])}: the first row counts as a step with "
            "no reading. If it is there for units, remove it."
        )
    if clock is None and any(map(_ends_in_total, values.values())):
        notes.append(
            f"{some.source.place(some.lines[-1])}: the last row is the sum of those "
            "above, and counts as a reading. If it is a total, remove it."
        )
    labels, series = [""], np.zeros(len(some.lines), np.int64)
    if selection.by is not None:
        labels, series = parse_labels(columns[selection.by], notes)
    if time is not None:
        _refuse_going_back(*time, series, is_labelled=selection.by is not None)
    headers = {name: column.header for name, column in numbers.items()}
    return Recording(some.source, some.lines, values, headers, time, labels, series)


def _ends_in_total(values: np.ndarray) -> bool:
    """Whether the last is the sum of the others, and too large to be one of them."""
    others, last = np.nan_to_num(values[:-1]), abs(values[-1])
    if not last > 2 * np.abs(others).max(initial=0.0):
        return False
    return bool(abs(others.sum() - values[-1]) <= 1e-6 * last)


def _contents(path: Path) -> bytes:
    if path.is_dir():
        raise TableError(f"{path} is a folder. Name the files in it.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None


def _refuse_going_back(
    times: Times, column: Column, series: np.ndarray, *, is_labelled: bool
) -> None:
    order = np.argsort(series, kind="stable")
    earlier, later = order[:-1], order[1:]
    back = (times.values[later] < times.values[earlier]) & (
        series[later] == series[earlier]
    )
    if not back.any():
        return
    pair = later[back].argmin()
    row, before = int(later[back][pair]), int(earlier[back][pair])
    fix = "Sort the rows by time"
    if not is_labelled:
        fix += ", or use --by COLUMN if the file holds several series"
    if times.kind == "times of day":
        fix += ". Times that pass midnight need their dates"
    elif times.kind == "dates with no time zone":
        fix += ". Times that pass a change of the clocks need their zones"
    raise column.fault(
        row,
        f"is earlier than {column.quote(before)} on {column.source.row_word} "
        f"{column.lines[before]}. {fix}.",
    )
