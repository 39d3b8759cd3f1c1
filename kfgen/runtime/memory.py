"""Live filters as rows of flat memory, and the kernels that act on them.

A row holds the params, the last inputs, four counters, the coupling of correlated
noise, what the motion keeps, and last the belief, which begins with x.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kfgen.runtime.jit import compiled
from kfgen.runtime.launch import KERNELS, belief_size, check_status
from kfgen.runtime.packing import carried_by, pack, put, size_of, unpack
from kfgen.runtime.slots import MODEL
from kfgen.runtime.track import Outcome, Row, Track, any_present, total_of
from kfgen.symbolic.algorithms.ops import (
    Array,
    Machine,
    Scalar,
    machine,
    only_if,
    running_on,
    span,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import each, vector

PREDICT, UPDATE, TRY = 1, 2, 4  # what to do; TRY commits nothing
UNUSED, USED, FAILED, REFUSED = range(4)  # what came of it


class Layout:
    """Offsets in a row. None depends on the scheme."""

    def __init__(self) -> None:
        self.u = len(MODEL.params)
        end = self.u + len(MODEL.inputs)
        self.dt, self.time, self.steps, self.distance, self.kept = range(end, end + 5)
        with running_on(Machine()):
            track = Track(MODEL.schemes["truth"])
            kept = [track.coupling, track.motion]
            self.belief = self.kept + sum(map(size_of, carried_by(kept)))
            self.blank = np.zeros(self.belief)
            pack(kept, self.blank[self.kept :])
        self.blank[self.u : end], self.blank[self.dt] = np.nan, MODEL.dt or np.nan


layout = functools.cache(Layout)


def owners(track: Track) -> list[Any]:
    return [track.coupling, track.motion, track.belief]


def recalled(scheme: str, memory: Array) -> Track:
    track = Track(MODEL.schemes[scheme])
    unpack(owners(track), memory[layout().kept :])
    return track


def row_in(memory: Array, dt: Scalar, moves: Scalar) -> Row:
    at, number = layout(), machine().number
    params = vector(number(memory[i]) for i in range(at.u))
    u = vector(number(memory[i]) for i in range(at.u, at.dt))
    start = memory[at.time]
    step = number(where(moves, dt, memory[at.dt]))
    return Row(u, step, start, where(moves, start + dt, start), params)


def act(scheme: str, memory: Array, z: Array, dt: Scalar, action: Any) -> Any:
    """Predict and update as the action says. Memory changes only if all goes well."""
    at, status = layout(), machine().counter(UNUSED)
    z = machine().sized(z, len(MODEL.measurements))
    track, moves = recalled(scheme, memory), (action & PREDICT) != 0
    row, distance = row_in(memory, dt, moves), variable(0.0)

    def report(outcome: Outcome) -> None:
        distance.value = distance.value + total_of(outcome.surprises)
        status.value = where(outcome.used, USED, status.value)

    for _ in only_if(moves):
        track.begin_row()
        track.predict(row, z)
    for _ in only_if((action & UPDATE) != 0):
        for group in (g for g in MODEL.groups if g.continuous):
            status.value = where(any_present(track.part(z, group)), USED, status.value)
        track.update(z, row, report)
    for _ in track.faults():
        status.value = FAILED
    for group in MODEL.groups:
        infinite = each(
            lambda v: where(abs(v) == math.inf, v, math.nan), track.part(z, group)
        )
        for _ in only_if(any_present(infinite), rare=True):
            status.value = REFUSED
    memory[at.distance] = distance.value
    for _ in only_if((status.value < FAILED) & ((action & TRY) == 0)):
        pack(owners(track), memory[at.kept :])
        for _ in only_if(moves):
            memory[at.dt], memory[at.time] = dt, row.time
            memory[at.steps] = memory[at.steps] + 1.0
    return status.value


def act_on_one(scheme: str, memory: Array, z: Array, dt: Scalar, action: Any) -> Any:
    status = machine().counter(REFUSED)
    for _ in only_if(z.shape[0] == len(MODEL.measurements)):
        status.value = act(scheme, memory, z, dt, action)
    return status.value


def act_on_each(
    scheme: str, memory: Array, z: Array, dt: Array, action: Any, status: Array
) -> None:
    for i in span(memory.shape[0]):
        status[i] = act(scheme, memory[i], z[i], dt[i], action)


def try_each_pair(
    scheme: str, memory: Array, z: Array, u: Array, distances: Array
) -> None:
    """`u` has a row for each reading, or none."""
    for i in span(memory.shape[0]):
        for j in span(z.shape[0]):
            for _ in only_if(u.shape[0] > 0):
                for c in range(len(MODEL.inputs)):
                    memory[i, layout().u + c] = u[j, c]
            status = act(scheme, memory[i], z[j], 0.0, UPDATE | TRY)
            distances[i, j] = where(
                status < FAILED, memory[i, layout().distance], math.nan
            )


def exchange(scheme: str, memory: Array, x: Array, P: Array, loads: Any) -> None:
    """Set each row's belief from x and P, or the other way round."""
    for i in span(memory.shape[0]):
        track, belief = Track(MODEL.schemes[scheme]), memory[i, layout().belief :]
        for _ in only_if(loads != 0):
            track.load(x[i, 0], P[i, 0])
            pack([track.belief], belief)
        for _ in only_if(loads == 0):
            unpack([track.belief], belief)
            put(x[i, 0], track.belief.x)
            put(P[i, 0], track.run("covariance"))


def live_kernel(body: Callable[..., Any], scheme: str, example: tuple[Any, ...]) -> Any:
    key = body, scheme
    if key not in KERNELS:
        label = f"{body.__name__} {scheme}"
        KERNELS[key] = compiled(
            functools.partial(body, scheme), label, example, nogil=False
        )
    return KERNELS[key]


def run_live(body: Callable[..., Any], scheme: str, *arguments: Any) -> None:
    check_status(live_kernel(body, scheme, arguments)(arguments))


def with_beliefs(
    scheme: str, rows: np.ndarray, x: np.ndarray, P: np.ndarray
) -> np.ndarray:
    """New rows, with these beliefs after what the given rows hold before theirs."""
    n, head = len(MODEL.states), layout().belief
    memory = np.zeros((len(rows), head + belief_size(scheme)))
    memory[:, :head] = rows[:, :head]
    means, covariances = (
        np.empty((len(rows), 1, n), MODEL.dtype),
        np.empty((len(rows), 1, n, n), MODEL.dtype),
    )
    means[:, 0], covariances[:, 0] = x, P
    run_live(exchange, scheme, memory, means, covariances, 1)
    return memory


def covariances_in(scheme: str, memory: np.ndarray) -> np.ndarray:
    n = len(MODEL.states)
    x, P = (
        np.empty((len(memory), 1, n), MODEL.dtype),
        np.empty((len(memory), 1, n, n), MODEL.dtype),
    )
    run_live(exchange, scheme, memory, x, P, 0)
    return P[:, 0]


def means_in(memory: np.ndarray) -> np.ndarray:
    first = layout().belief
    return memory[..., first : first + len(MODEL.states)]


def blank_rows(params: np.ndarray) -> np.ndarray:
    rows = np.tile(layout().blank, (len(params), 1))
    rows[:, : layout().u] = params
    return rows
