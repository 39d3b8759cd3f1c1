"""Kernels: one step on the caller's own x and P, for use in `numba.njit` loops."""

import functools
import math

import numpy as np

from kfgen.machines.contract import machine
from kfgen.machines.ops import only_if, variable, where
from kfgen.machines.protocols import Array, Condition, Index, Scalar
from kfgen.machines.storage import vector
from kfgen.runtime.kernels.live import FAILED, REFUSED, UNUSED, USED
from kfgen.runtime.kernels.series import new_track
from kfgen.runtime.spec import Row, Spec
from kfgen.runtime.step.packing import carry_size, pack, put, unpack
from kfgen.runtime.step.stages import outside_blocks
from kfgen.runtime.step.track import Outcome, Track


def has_shape(array: Array | None, *shape: int, needed: bool = True) -> Condition:
    if array is None:
        return not needed
    if len(getattr(array, "shape", ())) != len(shape):
        return False
    return functools.reduce(
        lambda a, b: a & b, (a == b for a, b in zip(array.shape, shape, strict=True))
    )


def step_in_place(
    spec: Spec,
    x: Array,
    P: Array,
    z: Array | None,
    u: Array | None,
    dt: "Scalar | None",
    t: Scalar,
    params: Array | None,
    carry: Array,
) -> Index:
    """Predict, or with a z update."""
    size, n = spec.space.size, spec.space.errors
    number, predicts = machine().number, z is None
    inputs = spec.motion_inputs if predicts else spec.component_inputs
    stepped = "dt" in (spec.uses.model if predicts else spec.uses.sensors)
    dt = number((spec.dt or (math.nan if stepped else 1.0)) if dt is None else dt)
    checks = [
        has_shape(x, size),
        has_shape(P, n, n),
        has_shape(z, len(spec.measurements), needed=False),
        has_shape(u, len(spec.inputs), needed=bool(inputs)),
        has_shape(params, len(spec.params), needed=False),
        has_shape(carry, carry_size(spec), needed=bool(carry_size(spec))),
    ]
    status = machine().counter(REFUSED)
    if any(check is False for check in checks):
        return status.value
    for _ in only_if(functools.reduce(lambda a, b: a & b, checks, dt >= 0.0)):
        values = (
            spec.params.values()
            if params is None
            else (params[i] for i in range(len(spec.params)))
        )
        known = vector(
            number(0.0 if u is None else u[i]) for i in range(len(spec.inputs))
        )
        time = number(t, wide=True)
        row = Row(known, dt, time, time, vector(map(number, values)))
        x, P = machine().sized(x, size), machine().sized(P, n, n)
        usual, stray = spec.filter.usual, variable(0.0)
        for i, j in np.argwhere(np.triu(outside_blocks(usual, n))).tolist():
            stray.value = stray.value + abs(P[i, j])
        choices = [(usual, stray.value == 0.0)]
        if outside_blocks(usual, n).any():
            choices.append((spec.filter.general, stray.value != 0.0))
        for scheme, chosen in choices:
            for _ in only_if(chosen):
                status.value = step_track(new_track(spec, scheme), x, P, z, row, carry)
    return status.value


def step_track(
    track: Track, x: Array, P: Array, z: Array | None, row: Row, carry: Array
) -> Index:
    status = machine().counter(UNUSED)

    def report(outcome: Outcome) -> None:
        status.value = where(outcome.used, USED, status.value)

    track.load(x, P)
    unpack(track.carried, carry)
    if z is None:
        track.predict(row, vector([math.nan] * len(track.spec.measurements)))
    else:
        track.update(z, row, report)
    for _ in track.health.faults():
        status.value = FAILED
    for _ in only_if(status.value != FAILED):
        put(x, track.state.x)
        put(P, track.covariance())
        pack(track.carried, carry)
    return status.value
