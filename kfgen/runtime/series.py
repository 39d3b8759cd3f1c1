"""The kernel that takes a filter through whole series."""

import math
from typing import Any, NamedTuple

from kfgen.runtime.joint_results import JOINT_RESULTS, JointResults
from kfgen.runtime.likelihood import Likelihood
from kfgen.runtime.packing import put
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.runtime.track import Outcome, Row, Track, counted, total_of
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    copied,
    machine,
    only_if,
    repeat_while,
    span,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import arrays_of, dense, vector


class Job(NamedTuple):
    """All that a kernel is compiled for."""

    task: Any  # a function of a `Series` and a number, such as `Series.filter`
    scheme: str
    arrays: tuple[str, ...]  # a result that is not named here is not computed
    uniform: bool  # whether one row of the clock serves all rows
    diffuse: bool
    blind: bool = False
    lanes: int = 1
    kind: Any = None  # a subclass to take the place of `Series`
    common: tuple[str, ...] = ()  # arrays that all lanes read as one

    @property
    def label(self) -> str:
        names = {"task": self.task.__name__, "kind": self.kind and self.kind.__name__}
        return repr(self._replace(**names))


def series_kernel(job: Job, control: Array, tape: Array, *arrays: Array) -> None:
    """`control` holds a cancel flag, the range of series, the rows and a lag or row."""
    machine().cancelled = control
    for first in span(control[1], control[2], job.lanes):
        data = {
            name: array[0]
            if name in job.common
            else machine().series(array, first, control[2])
            for name, array in zip(job.arrays, arrays, strict=True)
        }
        series = (job.kind or Series)(job, data, control[3], machine().scratch(tape))
        job.task(series, control[4])
        series.finish()


class Series:
    """One series, or one in each SIMD lane. Each array has its rows first."""

    def __init__(
        self, job: Job, data: dict[str, Array], rows: Any, tape: Array
    ) -> None:
        self.job, self.data, self.rows, self.tape = job, data, rows, tape
        self.scheme = MODEL.schemes[job.scheme]
        self.params = vector(data["params"][0, i] for i in range(len(MODEL.params)))
        self.first_tick = self.tick(0)
        self.failed_at, self.likelihood = variable(-1.0, wide=True), Likelihood()
        self.schedule = data.get("schedule")  # of transposed gains

    def finish(self) -> None:
        self.data["failed_at"][0, 0] = self.failed_at.value
        if "loglik" in self.data:
            self.data["loglik"][0, 0] = self.likelihood.total()

    def tick(self, k: Any) -> list[Scalar]:
        return [self.data["clock"][k, i] for i in range(4)]

    def row(self, k: Any) -> tuple[Row, Scalar]:
        """Row k, and whether it predicts."""
        dt, start, time, moves = self.first_tick if self.job.uniform else self.tick(k)
        row = Row(self.data["u"][k], machine().number(dt), start, time, self.params)
        return row, (k > 0) | (moves > 0.0) if self.job.uniform else moves > 0.0

    def fail(self, k: Any, lanes: Scalar) -> None:
        first = lanes & (self.failed_at.value < 0.0)
        row = machine().number(k, wide=True)
        self.failed_at.value = where(first, row, self.failed_at.value)

    def new_track(self, scheme: Scheme) -> Track:
        return Track(scheme, self.job.blind)

    def start(self) -> tuple[Array, Array]:
        return self.data["x0"][0], self.data["P0"][0]

    def begun(self) -> Track:
        track = self.new_track(self.scheme)
        track.load(*self.start())
        return track

    def is_sound(self) -> Scalar:
        """Whether a lane has not failed. If none, the means stay to show the cause."""
        return self.failed_at.value < 0.0

    def filter(self, _: Any = None) -> None:
        begin = machine().counter(0)
        track = self.new_track(self.scheme) if self.job.diffuse else self.begun()
        if self.job.diffuse:
            opening = self.new_track(MODEL.schemes["diffuse"])
            opening.coupling = track.coupling
            opening.load(*self.start())
            belief = opening.belief
            for _ in repeat_while(
                lambda: (begin.value < self.rows) & ~belief.resolved()
            ):
                self.forward(opening, begin.value)
                begin.value = begin.value + 1
            if hasattr(track.belief, "U"):
                track.restore(
                    {name: getattr(belief, name) for name in arrays_of(track.belief)}
                )
            else:
                track.load(belief.x, belief.covariance())
        for k in span(begin.value, self.rows):
            self.forward(track, k)

    def forward(self, track: Track, k: Any) -> None:
        machine().checkpoint()
        (row, moves), z = self.row(k), self.data["z"][k]
        gain = None
        if self.schedule is not None:
            gain = self.schedule[where(self.schedule.shape[0] > 1, k, 0)].T
        track.begin_checks()
        if machine().lanes > 1:
            z = vector(z.gathered())
            for name in (name for name in ("z", "x", "P") if name in self.data):
                self.data[name].prefetch_next(k, self.rows)
        if self.scheme.blocks is not None:  # quicker here than in a pass beforehand
            track.check_readings(z)
        track.begin_row()
        for _ in only_if(moves):
            track.predict(row, z, gain)
        self.write(track, k, "x_prior", "P_prior")
        joint = JointResults(self, track, k) if JOINT_RESULTS & set(self.data) else None
        used = self.update(track, k, row, z, gain)
        for lanes in track.faults():
            self.fail(k, lanes)
        if joint:
            joint.write(dense(used), gain)
        self.write(track, k, "x", "" if track.belief.linked else "P")

    def update(self, track: Track, k: Any, row: Row, z: Array, gain: Array) -> Array:
        """Returns the readings, less those that a gate rejected if that matters."""
        data, gated = self.data, any(group.gates for group in MODEL.groups)
        tracks_use = gated and (gain is not None or JOINT_RESULTS & set(data))
        used = copied(dense(z)) if tracks_use else z
        step = Likelihood()

        def report(outcome: Outcome) -> None:
            group = outcome.group
            for name, likelihood in (
                ("loglik", self.likelihood),
                ("step_loglik", step),
            ):
                if name in data:
                    likelihood.add(outcome, outcome.used if group.gates else None)
            self.write_sensors(k, outcome)
            for j in range(group.first, group.stop) if tracks_use else ():
                used[j] = where(outcome.used, used[j], math.nan)

        if gain is None:
            track.update(z, row, report)
        else:
            if gated or {"loglik", "step_loglik", "nis"} & set(data):
                judge = Track(
                    track.scheme, track.blind
                )  # the same prior, used optimally
                judge.coupling, judge.total, judge.lowest = (
                    None,
                    track.total,
                    track.lowest,
                )
                judge.restore(arrays_of(track.belief))
                judge.update(z, row, report)
            track.update_with_gain(gain, used, row)
        if "step_loglik" in data:
            data["step_loglik"][k] = step.total()
        return used

    def write(self, track: Track, k: Any, mean: str, covariance: str) -> None:
        if mean in self.data:
            put(self.data[mean][k], track.belief.x)
        if covariance in self.data:
            put(self.data[covariance][k], track.run("covariance"))

    def write_sensors(self, k: Any, outcome: Outcome) -> None:
        if not {"nis", "rejected"} & set(self.data):
            return
        group, counts = outcome.group, counted(outcome.z)
        ranges = list(MODEL.sensors.values())
        for sensor in group.sensors:
            first, stop = (end - group.first for end in ranges[sensor])
            seen = total_of(counts, first, stop) > 0.0
            if "nis" in self.data:
                nis = total_of(outcome.surprises, first, stop)
                self.data["nis"][k, sensor] = where(seen, nis, math.nan)
            if "rejected" in self.data:
                self.data["rejected"][k, sensor] = where(seen & ~outcome.used, 1.0, 0.0)
