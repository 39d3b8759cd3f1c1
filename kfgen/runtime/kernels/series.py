"""Kernels: taking a filter through whole series."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

from kfgen.algorithms.diffuse.augmented import Diffuse
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.machines.contract import machine
from kfgen.machines.functions import smaller
from kfgen.machines.ops import copied, only_if, repeat_while, span, variable, where
from kfgen.machines.protocols import Array, Condition, Index, Lanes, Number, Stored
from kfgen.machines.storage import arrays_of, dense, total_of, vector
from kfgen.runtime.kernels.joint_results import JOINT_RESULTS, JointResults
from kfgen.runtime.spec import Row, Scheme, Spec
from kfgen.runtime.step.likelihood import Likelihood
from kfgen.runtime.step.modes import Interacting
from kfgen.runtime.step.packing import pack, put, put_variances
from kfgen.runtime.step.sensors import counted
from kfgen.runtime.step.track import Outcome, Track

STEP, BEGINS, ENDS, MOVES = range(4)  # the columns of a clock


class Control(NamedTuple):
    """The whole numbers that a kernel is called with."""

    cancelled: Index  # which another thread may set
    first: Index  # series
    stop: Index
    rows: Index
    number: Index  # for the task: a lag, a row or a length


class Job(NamedTuple):
    """All that a kernel is compiled for."""

    spec: Spec
    task: Callable[..., None]  # of a `Series` and a number, such as `Series.filter`
    scheme: Scheme
    arrays: tuple[str, ...]  # a result that is not named here is not computed
    uniform: bool  # whether one row of the clock serves all rows
    opening: Scheme | None = None  # for the first rows, while the start is diffuse
    covariance_only: bool = False
    lanes: int = 1
    kind: "type[Series] | None" = None  # a subclass to take the place of `Series`
    common: tuple[str, ...] = ()  # arrays that all lanes read as one
    converges: bool = False  # whether it looks out for a converged covariance

    @property
    def label(self) -> str:
        """What tells it from the model's other jobs, in any process."""
        kind = self.kind or Series
        code = self.task.__name__, kind.__name__, scheme_label(self.scheme)
        options = self.uniform, bool(self.opening), self.covariance_only, self.lanes
        return repr((*code, self.arrays, *options, self.common, self.converges))


def new_track(
    spec: Spec, scheme: Scheme, covariance_only: bool = False, gates: bool = True
) -> Track:
    if spec.modes:
        return Interacting(spec, scheme, gates=gates)
    return Track(spec, scheme, covariance_only, gates)


def scheme_label(scheme: Scheme) -> str:
    return f"{scheme.form.__name__} {scheme.blocks is not None}"


def series_kernel(job: Job, numbers: Array, tape: Array, *arrays: Array) -> None:
    """`numbers` is a `Control`, and the tape is room for a smoother's forward pass."""
    machine().watch(numbers)
    control = Control(*(numbers[i] for i in range(len(Control._fields))))
    for first in span(control.first, control.stop, job.lanes):
        data = {
            name: array[0]
            if name in job.common
            else machine().series(array, first, control.stop)
            for name, array in zip(job.arrays, arrays, strict=True)
        }
        series = (job.kind or Series)(job, data, control.rows, machine().scratch(tape))
        job.task(series, control.number)
        series.finish()


class Series:
    """One series, or one in each SIMD lane. Each array has its rows first."""

    def __init__(
        self, job: Job, data: dict[str, Array], rows: Index, tape: Array
    ) -> None:
        self.job, self.data, self.rows, self.tape = job, data, rows, tape
        self.spec, self.scheme = job.spec, job.scheme
        self.params = vector(data["params"][0, i] for i in range(len(job.spec.params)))
        self.first_tick = self.tick(0)
        self.failed_at, self.likelihood = variable(-1.0, wide=True), Likelihood()
        self.schedule = data.get("schedule")  # of transposed gains

    def finish(self) -> None:
        self.data["failed_at"][0, 0] = self.failed_at.value
        if "loglik" in self.data:
            self.data["loglik"][0, 0] = self.likelihood.total()

    def tick(self, k: Index) -> list[Number]:
        return [self.data["clock"][k, i] for i in (STEP, BEGINS, ENDS, MOVES)]

    def row(self, k: Index) -> tuple[Row, Condition]:
        """Row k, and whether it predicts."""
        dt, start, time, moves = self.first_tick if self.job.uniform else self.tick(k)
        row = Row(self.data["u"][k], machine().number(dt), start, time, self.params)
        return row, (k > 0) | (moves > 0.0) if self.job.uniform else moves > 0.0

    def fail(self, k: Index, lanes: Condition) -> None:
        first = lanes & (self.failed_at.value < 0.0)
        row = machine().number(k, wide=True)
        self.failed_at.value = where(first, row, self.failed_at.value)

    def note_rough(self, track: Track, k: Index) -> None:
        if self.spec.substeps and "rough_at" in self.data:
            for _ in only_if(track.motion.is_rough, rare=True):
                self.data["rough_at"][0, 0] = machine().number(k, wide=True)

    def new_track(self, scheme: Scheme) -> Track:
        return new_track(self.spec, scheme, self.job.covariance_only)

    def start(self) -> tuple[Stored, Stored]:
        return self.data["x0"][0], self.data["P0"][0]

    def begun(self) -> Track:
        track = self.new_track(self.scheme)
        track.load(*self.start())
        if self.spec.modes and isinstance(track, Interacting):
            track.start(self.row(0)[0])
            track.combine()
            track.is_private = True
            for lanes in track.health.faults():
                self.fail(0, lanes)
        return track

    def is_sound(self) -> Condition:
        """Whether a lane has not failed. If none, the means stay to show the cause."""
        return self.failed_at.value < 0.0

    def filter(self, _: Index = 0) -> None:
        track, opening = self.tracks()
        begin = self.open_diffusely(opening, track, 0, self.rows) if opening else 0
        self.forward_over(track, begin, self.rows)

    def forward_over(self, track: Track, first: Index, stop: Index) -> None:
        for k in span(first, stop):
            self.forward(track, k)

    def tracks(self) -> tuple[Track, Track | None]:
        """The one for most rows, and the one that opens if the start is diffuse."""
        if not self.job.opening:
            return self.begun(), None
        track, opening = self.new_track(self.scheme), self.new_track(self.job.opening)
        opening.coupling = track.coupling
        if self.spec.gated:
            opening.gating = track.gating
        opening.load(*self.start())
        return track, opening

    def open_diffusely(
        self, opening: Track, track: Track, first: Index, stop: Index
    ) -> Index:
        """Filter until the start has collapsed, and hand over. Returns the next row."""
        k, state = machine().counter(first), cast("Diffuse", opening.state)
        for _ in repeat_while(lambda: (k.value < stop) & state.is_open()):
            self.forward(opening, k.value)
            if state.linked:
                pack([state], self.tape[k.value - first])
            k.value = k.value + 1
        for _ in only_if(k.value > first):
            if isinstance(track.state, SquareRoot):
                U = state.U[:, : track.state.width]
                track.restore({"x": state.x, "U": U, "d": state.d})
            else:
                track.load(state.x, SquareRoot.covariance(state))
        return k.value

    def forward(self, track: Track, k: Index) -> None:
        """One row: predict, update, check, and write what is kept."""
        machine().checkpoint()
        (row, moves), z = self.row(k), self.data["z"][k]
        gain = None
        if self.schedule is not None:
            gain = self.schedule[where(self.schedule.shape[0] > 1, k, 0)].T
        track.health.begin()
        if machine().lanes > 1:
            z = vector(z.gathered())
            for name in (name for name in ("z", "x", "P") if name in self.data):
                cast("Lanes", self.data[name]).prefetch_next(k, self.rows)
        elif "P" in self.data and 64 < (size := self.spec.space.errors**2) <= 400:
            machine().prefetch(self.data["P"], k * size, size)  # or its writes wait
        if self.scheme.blocks is not None:  # quicker here than in a pass beforehand
            track.health.check_readings(z)
        track.begin_row()
        for _ in only_if(moves):
            track.predict(row, z, gain)
            self.note_rough(track, k)
        self.predicted(track, k)
        joint = None
        if JOINT_RESULTS & set(self.data):
            joint = JointResults(track, row, self.data, k)
        used = self.update(track, k, row, z, gain)
        for lanes in track.health.faults():
            self.fail(k, lanes)
        if self.spec.gated and "lockouts" in self.data:
            for _ in only_if(k + 1 == self.rows, rare=True):
                for i in range(len(self.spec.groups)):
                    self.data["lockouts"][0, i] = track.gating.counts[i]
        if joint:
            joint.write(dense(used), gain, lambda: self.following(k))
        self.write(track, k, "x", "" if track.state.linked else "P")
        if self.spec.modes and "probabilities" in self.data:
            modes = cast("Interacting", track).modes
            put(self.data["probabilities"][k], modes.probabilities)

    def predicted(self, track: Track, k: Index) -> None:
        self.write(track, k, "x_prior", "P_prior")

    def following(self, k: Index) -> tuple[Row, Condition]:
        """The step that leads out of row k. The last row repeats its own."""
        row, moves = self.row(smaller(k + 1, self.rows - 1))
        return row, moves | (k + 1 == self.rows)

    def update(
        self, track: Track, k: Index, row: Row, z: Stored, gain: Array | None
    ) -> Stored:
        """Returns the readings, less those that a gate rejected if that matters."""
        data, spec, step = self.data, self.spec, Likelihood()
        tracks_use = spec.gated and (gain is not None or JOINT_RESULTS & set(data))
        used = copied(dense(z)) if tracks_use else z

        def report(outcome: Outcome) -> None:
            group = outcome.group
            for name, total in (("loglik", self.likelihood), ("step_loglik", step)):
                if name in data:
                    total.add(outcome, outcome.used if group.gates else None)
            self.write_sensors(k, outcome)
            if spec.gated and tracks_use:
                for j in range(group.first, group.stop):
                    used[j] = where(outcome.used, used[j], math.nan)

        if gain is None:
            track.update(z, row, report)
            deviance = track.settle(track.state.diffuse and self.is_regular(z))
            if deviance is not None:
                for total in (self.likelihood, step):
                    total.deviance.value = total.deviance.value + deviance
        else:
            if spec.gated or {"loglik", "step_loglik", "nis"} & set(data):
                optimal = self.new_track(track.scheme)
                optimal.coupling, optimal.health = None, track.health
                if spec.gated:
                    optimal.gating = track.gating
                optimal.restore(arrays_of(track.state))
                optimal.update(z, row, report)
            track.update_with_gain(gain, used, row)
        if "step_loglik" in data:
            data["step_loglik"][k] = step.total()
        return used

    def is_regular(self, z: Stored) -> Condition:
        """Whether the row has every reading, and the same matrices as all others."""
        is_constant = self.job.uniform and set(self.spec.uses.matrices) <= {"dt"}
        return is_constant and total_of(counted(dense(z))) == len(z)

    def write(self, track: Track, k: Index, mean: str, covariance: str) -> None:
        if mean in self.data:
            put(self.data[mean][k], track.state.mean())
        if covariance in self.data:
            put(self.data[covariance][k], track.covariance())
        if covariance == "P" and "variances" in self.data:
            put_variances(self.spec, self.data["variances"][k], track.covariance())

    def write_sensors(self, k: Index, outcome: Outcome) -> None:
        if not {"nis", "rejected"} & set(self.data):
            return
        group, counts = outcome.group, counted(outcome.z)
        ranges = list(self.spec.sensors.values())
        for sensor in group.sensors:
            first, stop = (end - group.first for end in ranges[sensor])
            stop = min(stop, len(counts))  # a rotation has only three rows
            seen = total_of(counts, first, stop) > 0.0
            if "nis" in self.data:
                nis = total_of(outcome.nis, first, stop)
                self.data["nis"][k, sensor] = where(seen, nis, math.nan)
            if self.spec.gated and "rejected" in self.data:
                self.data["rejected"][k, sensor] = where(seen & ~outcome.used, 1.0, 0.0)
