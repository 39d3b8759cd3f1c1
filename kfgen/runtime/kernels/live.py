"""Kernels: acting on live filters, each a row of flat memory.

A row holds the params, the last inputs, six counters, `Track.carried`, what the motion
keeps, and last the form's arrays, which begin with x. A `Filter` has after its row that
before its last update, and then that update's action, step and readings.
"""

import functools
import math

import numpy as np

from kfgen.machines.contract import machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.ops import only_if, span, variable, where
from kfgen.machines.protocols import Array, Condition, Index, Scalar, Stored
from kfgen.machines.storage import each, total_of, vector
from kfgen.runtime.kernels.mode_smoother import ModeSweep
from kfgen.runtime.kernels.series import Series, new_track
from kfgen.runtime.kernels.smoothers import BackwardSweep
from kfgen.runtime.spec import MEAN_ALONE, WIDEST_RADIANS, Row, Scheme, Spec
from kfgen.runtime.step.likelihood import Likelihood
from kfgen.runtime.step.packing import pack, packed_size, put, state_size, unpack
from kfgen.runtime.step.sensors import any_present, readings_of
from kfgen.runtime.step.track import Outcome, Track

PREDICT, UPDATE, TRY = 1, 2, 4  # what to do; TRY commits nothing
UNUSED, USED, FAILED, REFUSED = range(4)  # what came of it
ROUGH, IN_DEGREES = 4, 8  # doubts that are added to UNUSED or USED


class Layout:
    """Offsets in a row. None depends on the scheme."""

    def __init__(self, spec: Spec) -> None:
        self.u = len(spec.params)
        end = self.u + len(spec.inputs)
        self.dt, self.time, self.steps, self.distance = range(end, end + 4)
        self.deviance, self.product, self.kept = range(end + 4, end + 7)
        with running_on(NumpyMachine()):
            track = new_track(spec, MEAN_ALONE)
            kept = owners(track)[:-1]
            self.state = self.kept + packed_size(kept)
            self.blank = np.zeros(self.state)
            pack(kept, self.blank[self.kept :])
        self.x = slice(self.state, self.state + spec.space.size)
        self.blank[self.u : end], self.blank[self.dt] = np.nan, spec.dt or np.nan
        self.blank[self.product] = 1.0


layout = functools.cache(Layout)


def owners(track: Track) -> list[object]:
    return [*track.carried, track.motion, track.state]


def recalled(spec: Spec, scheme: Scheme, memory: Stored) -> Track:
    track = new_track(spec, scheme)
    unpack(owners(track), memory[layout(spec).kept :])
    return track


def row_in(spec: Spec, memory: Stored, dt: Scalar, moves: Condition) -> Row:
    at, number = layout(spec), machine().number
    params = vector(number(memory[i]) for i in range(at.u))
    u = vector(number(memory[i]) for i in range(at.u, at.dt))
    start = memory[at.time]
    step = number(where(moves, dt, memory[at.dt]))
    return Row(u, step, start, where(moves, start + dt, start), params)


def row_size(spec: Spec, scheme: Scheme) -> int:
    return layout(spec).state + state_size(spec, scheme)


def act(
    spec: Spec,
    scheme: Scheme,
    memory: Array,
    z: Array,
    dt: Scalar,
    action: Index,
    recalls: bool = False,
) -> Index:
    """Predict and update as the action says. Memory changes only if all goes well."""
    at, status = layout(spec), machine().counter(UNUSED)
    z = machine().sized(z, len(spec.measurements))
    track, moves = recalled(spec, scheme, memory), (action & PREDICT) != 0
    row, distance = row_in(spec, memory, dt, moves), variable(0.0)
    doubts, likelihood = machine().counter(0), Likelihood()
    likelihood.deviance.value = memory[at.deviance]
    likelihood.product.value = memory[at.product]

    def report(outcome: Outcome) -> None:
        distance.value = distance.value + total_of(outcome.nis)
        status.value = where(outcome.used, USED, status.value)
        likelihood.add(outcome, outcome.used if outcome.group.gates else None)

    for _ in only_if(moves):
        track.begin_row()
        track.predict(row, z)
        if spec.substeps:
            doubts.value = where(track.motion.is_rough, ROUGH, doubts.value)
    for _ in only_if((action & UPDATE) != 0):
        if spec.flow:
            read = any_present(readings_of(spec, z, continuous=True))
            status.value = where(read, USED, status.value)
        track.update(z, row, report)
        if (deviance := track.settle(False)) is not None:
            likelihood.deviance.value = likelihood.deviance.value + deviance
    for _ in track.health.faults():
        status.value = FAILED
    for group in spec.groups:
        infinite = each(
            lambda v: where(abs(v) == math.inf, v, math.nan), track.part(z, group)
        )
        for _ in only_if(any_present(infinite), rare=True):
            status.value = REFUSED
    memory[at.distance] = distance.value
    for _ in only_if((status.value < FAILED) & ((action & TRY) == 0)):
        for _ in only_if(recalls and (action & UPDATE) != 0):
            size, window = row_size(spec, scheme), machine().window
            window(memory, size, size)[:] = window(memory, 0, size)
            memory[2 * size], memory[2 * size + 1] = machine().number(action), dt
            window(memory, 2 * size + 2, len(z))[:] = z
        pack(owners(track), memory[at.kept :])
        memory[at.deviance] = likelihood.deviance.value
        memory[at.product] = likelihood.product.value
        for _ in only_if(moves):
            memory[at.dt], memory[at.time] = dt, row.time
            memory[at.steps] = memory[at.steps] + 1.0
        if spec.reads_angles:
            for j in spec.reading_space.angles:
                is_wild = (abs(z[j]) > WIDEST_RADIANS) & (
                    distance.value > 25.0 * len(z)
                )
                doubts.value = where(is_wild, IN_DEGREES, doubts.value)
        status.value = status.value + doubts.value
    return status.value


def act_on_one(
    spec: Spec, scheme: Scheme, memory: Array, z: Array, dt: Scalar, action: Index
) -> Index:
    status = machine().counter(REFUSED)
    for _ in only_if(z.shape[0] == len(spec.measurements)):
        status.value = act(spec, scheme, memory, z, dt, action, True)
    return status.value


def act_on_each(
    spec: Spec,
    scheme: Scheme,
    memory: Array,
    z: Array,
    dt: Array,
    action: Index,
    status: Array,
) -> None:
    for i in span(memory.shape[0]):
        status[i] = act(spec, scheme, memory[i], z[i], dt[i], action)


def try_each_pair(
    spec: Spec, scheme: Scheme, memory: Array, z: Array, u: Array, distances: Array
) -> None:
    """`u` has a row for each reading, or none."""
    at = layout(spec)
    for i in span(memory.shape[0]):
        for j in span(z.shape[0]):
            for _ in only_if(u.shape[0] > 0):
                for c in range(len(spec.inputs)):
                    memory[i, at.u + c] = u[j, c]
            status = act(spec, scheme, memory[i], z[j], 0.0, UPDATE | TRY)
            distances[i, j] = where(status < FAILED, memory[i, at.distance], math.nan)


def exchange(
    spec: Spec, scheme: Scheme, memory: Array, x: Array, P: Array, loads: Index
) -> None:
    """Set each row's state from x and P, or the other way round."""
    for i in span(memory.shape[0]):
        track, packed = new_track(spec, scheme), memory[i, layout(spec).state :]
        for _ in only_if(loads != 0):
            track.load(x[i, 0], P[i, 0])
            pack([track.state], packed)
        for _ in only_if(loads == 0):
            unpack([track.state], packed)
            put(x[i, 0], track.state.mean())
            put(P[i, 0], track.covariance())


def replay(series: Series, number: Index) -> None:
    """One row again, for the results that a step does not work out."""
    series.forward(recalled(series.spec, series.scheme, series.data["memory"][0]), 0)


def smooth_earliest(
    spec: Spec, scheme: Scheme, memory: Array, x: Array, P: Array
) -> None:
    """The first of these rows, given them all."""
    tape, last = memory[:, layout(spec).state :], memory.shape[0] - 1
    sweep: BackwardSweep | ModeSweep
    data = {"x": x[0], "P": P[0]}
    if spec.modes:  # whose probabilities follow x
        size, tape = spec.space.size, memory[:, layout(spec).kept :]
        data |= {"x": x[0, :, :size], "probabilities": x[0, :, size:]}
        sweep = ModeSweep(spec, row_in(spec, memory[last], 0.0, False).params, data)
    else:
        sweep = BackwardSweep(spec, scheme, data)
    sweep.begin(tape[last])
    for k in span(last, -1, -1):
        sweep.pass_over(tape[k], 0, k == 0)
