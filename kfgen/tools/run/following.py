"""`kfgen run --follow`: each row is filtered and written as it arrives."""

import collections
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from kfgen.runtime.host.doubts import lockout_message
from kfgen.runtime.step.gates import LONG_LOCKOUT
from kfgen.tools.loaded import (
    Loaded,
    default_start,
    is_patient,
    last_results,
    starts_stationary,
)
from kfgen.tools.log_arguments import (
    Settings,
    check_clock,
    follows_times,
    inputs_of,
    log_notes,
)
from kfgen.tools.run.columns import (
    Columns,
    Results,
    columns_of,
    results_table,
    store,
    variance_places,
)
from kfgen.tools.tables import Log, TableError
from kfgen.tools.tables.errors import Doubt, gist, shown
from kfgen.tools.tables.options import SECONDS_IN
from kfgen.tools.tables.ordering import going_back_advice
from kfgen.tools.tables.output.parquet_writing import Write
from kfgen.tools.tables.streaming import Stream

if TYPE_CHECKING:
    from kfgen.runtime.live.filter import BaseFilter

_MOST_NOTES = 100


@dataclass
class _Series:
    live: "BaseFilter"
    origin: Fraction = Fraction()
    time: Fraction | None = None
    has_begun: bool = False
    has_failed: bool = False
    rejections: collections.Counter = field(default_factory=collections.Counter)


class Follower:
    def __init__(
        self,
        module: Loaded,
        settings: Settings,
        columns: Columns,
        tell: Callable[[Iterable[str]], None],
    ) -> None:
        self._module, self._settings, self._columns = module, settings, columns
        self._show, self._told = tell, set[tuple[str, ...]]()
        self._series: dict[str, _Series] = {}
        spec = module.MODEL
        if spec.flow and columns.extras:
            raise ValueError("with a continuous sensor, --follow cannot take --keep")
        self._places = variance_places(spec)
        self._is_gated = spec.gated and not spec.flow
        self._start: tuple[np.ndarray | None, np.ndarray | None] = None, None
        self._start_notes: list[str] = []
        if not spec.modes and starts_stationary(module):
            self._start = default_start(module, settings.params, settings.dt)
            _, other = default_start(module, settings.params, (spec.dt or 1.0) / 2)
            if not np.allclose(self._start[1], other, atol=0):
                self._start_notes.append(
                    f"The stationary start is that of a step of {spec.dt or 1:g}, as "
                    "--follow cannot wait for the second time."
                )
        self._new_series()  # so that a fault in the params shows at once

    def follow(self, stream: Stream, write: Write) -> None:
        for log in stream:
            check_clock(log, self._module, self._settings)
            self._tell([*log.notes, *log_notes(log, self._module, self._settings)])
            if log.times and follows_times(self._module, self._settings):
                self._tell(self._start_notes)
            results, done = Results(), 0
            try:
                for done, row in enumerate(self._filtered(log), 1):
                    store(results, row, done - 1, len(log))
            finally:  # the rows before a fault are still written
                self._write(log, results, done, write)
        self._tell(stream.last_notes())
        if all(series.has_failed for series in self._series.values()):
            raise ArithmeticError("every series failed")

    def _tell(self, notes: Iterable[str]) -> None:
        """Each kind of note once."""
        for note in notes:
            kind = gist(note)
            if kind not in self._told and len(self._told) < _MOST_NOTES:
                self._told.add(kind)
                self._show([note])

    def _new_series(self) -> _Series:
        return _Series(
            self._module.Filter(*self._start, params=dict(self._settings.params))
        )

    def _filtered(self, log: Log) -> Iterator[Results]:
        """Each row's results, which a series that has failed lacks."""
        inputs = inputs_of(log, self._module.INPUTS, slice(None))
        for row, time in enumerate(_exact_times(log)):
            label = log.labels[log.series[row]] if log.labels else ""
            if (series := self._series.get(label)) is None:
                series = self._series[label] = self._new_series()
            if time is not None and series.time is not None and time < series.time:
                assert log.times
                fix = going_back_advice(log.times, is_labelled=bool(log.labels))
                raise TableError(f"{log.where(row)}: the time goes back. {fix}")
            u = inputs[row] if inputs.size else None
            try:
                if not series.has_failed:
                    self._step(series, time, log, log.z[row], u)
            except (ValueError, ArithmeticError) as error:
                error.args = (f"{log.where(row)}: {error}",)
                if not log.labels:
                    raise
                series.has_failed = True
                warning = f"series {shown(label)} has empty cells from {error}"
                self._show([Doubt(warning)])
            yield {} if series.has_failed else self._results(series, log, row)

    def _step(
        self,
        series: _Series,
        time: Fraction | None,
        log: Log,
        z: np.ndarray,
        u: np.ndarray | None,
    ) -> None:
        module, settings, live = self._module, self._settings, series.live
        is_later = time is None or time != series.time
        predicts = is_later if series.has_begun else settings.start != "update"
        if time is not None and log.t is not None and follows_times(module, settings):
            if not series.has_begun:
                is_absolute = "t" in module.MODEL.uses.model and log.t.dtype.kind != "M"
                series.origin = Fraction() if is_absolute else time
            seconds = float(time - series.origin) * (settings.time_scale or 1.0)
            live.observe(seconds, z, u=u)
        elif predicts:
            live.step(z, u, settings.dt)
        else:
            live.update(z, u=u)
        series.time, series.has_begun = time, True

    def _results(self, series: _Series, log: Log, row: int) -> Results:
        live, spec = series.live, self._module.MODEL
        results = {"x": live.x, "variances": live.P[self._places]}
        if spec.modes:
            results["probabilities"] = live.probabilities  # type: ignore[attr-defined]
        if self._columns.extras or self._is_gated:
            last = last_results(self._module, live)
            last["rejected"] = last["rejected"] > 0
            last["step_loglik"] = last["step_loglik"][None]
            results |= {name: last[name] for name in self._columns.extras}
            self._note_rejections(series, last, log, row)
        return {
            name: values if values.dtype == bool else values.astype(spec.dtype)
            for name, values in results.items()
        }

    def _note_rejections(
        self, series: _Series, last: Results, log: Log, row: int
    ) -> None:
        for at, sensor in enumerate(self._module.SENSORS):
            if last["rejected"][at]:
                series.rejections[at] += 1
                warning = (
                    f"the gate of sensor {sensor!r} rejected a reading in "
                    f"{log.where(row)}; --keep rejected marks them all"
                )
                self._tell([Doubt(warning)])
                is_long = series.rejections[at] == LONG_LOCKOUT
                if is_long and not is_patient(self._module, at):
                    self._tell([Doubt(lockout_message(sensor, LONG_LOCKOUT))])
            elif not np.isnan(last["nis"][at]):
                series.rejections[at] = 0

    def _write(self, log: Log, results: Results, done: int, write: Write) -> None:
        """The table is made for all the log's rows, and cut to those that were done."""
        if results:
            results |= columns_of(
                self._module.MODEL, results["x"], results["variances"]
            )
        table, notes = results_table(log, self._module, results, self._columns)
        self._tell(notes)
        if done:
            write(table[:done])


def _exact_times(log: Log) -> list[Fraction] | list[None]:
    if log.times is None:
        return [None] * len(log)
    values, tick = log.times.values, log.times.tick
    if values.dtype.kind == "M":
        tick = SECONDS_IN[np.datetime_data(values.dtype)[0]]
        values = values.view(np.int64)
    return [Fraction(value) * tick for value in values.tolist()]
