"""Kernels for the user's own `numba.njit` loops."""

import functools
import math
from typing import Any

import numpy as np

from kfgen.runtime.errors import FilterError
from kfgen.runtime.jit import BODY, jitted, traced
from kfgen.runtime.launch import carry_size
from kfgen.runtime.memory import FAILED, REFUSED, UNUSED, USED
from kfgen.runtime.packing import pack, put, unpack
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import outside_blocks
from kfgen.runtime.track import Outcome, Row, Track
from kfgen.symbolic.algorithms.ops import Array, machine, only_if, variable, where
from kfgen.symbolic.algorithms.storage import vector


def predict_kernel(
    x: Any,
    P: Any,
    u: Any = None,
    dt: Any = None,
    t: Any = 0.0,
    params: Any = None,
    carry: Any = None,
) -> None:
    """Predict x (n,) and P (n, n) in place. Callable from njit code.

    u and params are arrays in the order of INPUTS and PARAMS; t is the step's start.
    """
    status = BODY((x, P, None, u, dt, t, params, carry))
    if status == REFUSED:
        raise ValueError(MISUSE)
    if status != UNUSED:
        raise FilterError(BREAKDOWN)


def update_kernel(
    x: Any,
    P: Any,
    z: Any,
    u: Any = None,
    dt: Any = None,
    t: Any = 0.0,
    params: Any = None,
    carry: Any = None,
) -> Any:
    """Update x (n,) and P (n, n) in place with z (m,), in which NaN is missing.

    Returns whether any reading was used. Callable from njit code.
    """
    status = BODY((x, P, z, u, dt, t, params, carry))
    if status == REFUSED:
        raise ValueError(MISUSE)
    if status not in (USED, UNUSED):
        raise FilterError(BREAKDOWN)
    return status == USED


MISUSE = (
    "an argument is missing or wrong: x (n,), P (n, n), z (m,), u (p,) and params must "
    "be float arrays of the model's sizes, dt must not be negative, and a model with "
    "correlated noise needs carry=np.zeros(CARRY_SIZE)"
)
BREAKDOWN = "the step failed and changed nothing; `filter` on the same data says why"


def has_shape(array: Array, *shape: int, needed: bool = True) -> Any:
    if array is None:
        return not needed
    if len(getattr(array, "shape", ())) != len(shape):
        return False
    return functools.reduce(
        lambda a, b: a & b, (a == b for a, b in zip(array.shape, shape, strict=True))
    )


def step_in_place(
    x: Array, P: Array, z: Array, u: Array, dt: Any, t: Any, params: Array, carry: Array
) -> Any:
    n, number, predicts = len(MODEL.states), machine().number, z is None
    inputs = MODEL.motion_inputs if predicts else MODEL.component_inputs
    stepped = "dt" in MODEL.uses["model" if predicts else "sensors"]
    dt = number((MODEL.dt or (math.nan if stepped else 1.0)) if dt is None else dt)
    checks = [
        has_shape(x, n),
        has_shape(P, n, n),
        has_shape(z, len(MODEL.measurements), needed=False),
        has_shape(u, len(MODEL.inputs), needed=bool(inputs)),
        has_shape(params, len(MODEL.params), needed=False),
        has_shape(carry, carry_size(), needed=bool(MODEL.coupling)),
    ]
    status = machine().counter(REFUSED)
    if any(check is False for check in checks):
        return status.value
    for _ in only_if(functools.reduce(lambda a, b: a & b, checks, dt >= 0.0)):
        values = (
            MODEL.params.values()
            if params is None
            else (params[i] for i in range(len(MODEL.params)))
        )
        known = vector(
            number(0.0 if u is None else u[i]) for i in range(len(MODEL.inputs))
        )
        time = number(t, wide=True)
        row = Row(known, dt, time, time, vector(map(number, values)))
        P, stray = machine().sized(P, n, n), variable(0.0)
        for i, j in np.argwhere(np.triu(outside_blocks("filter"))).tolist():
            stray.value = stray.value + abs(P[i, j])
        choices = {"filter": stray.value == 0.0}
        if outside_blocks("filter").any():
            choices["general filter"] = stray.value != 0.0
        for scheme, chosen in choices.items():
            for _ in only_if(chosen):
                status.value = step_track(
                    Track(MODEL.schemes[scheme]),
                    machine().sized(x, n),
                    P,
                    z,
                    row,
                    carry,
                )
    return status.value


def step_track(
    track: Track, x: Array, P: Array, z: Array, row: Row, carry: Array
) -> Any:
    status = machine().counter(UNUSED)

    def report(outcome: Outcome) -> None:
        status.value = where(outcome.used, USED, status.value)

    track.load(x, P)
    unpack([track.coupling], carry)
    if z is None:
        track.predict(row, vector([math.nan] * len(MODEL.measurements)))
    else:
        track.update(z, row, report)
    for _ in track.faults():
        status.value = FAILED
    for _ in only_if(status.value != FAILED):
        put(x, track.belief.x)
        put(P, track.run("covariance"))
        pack([track.coupling], carry)
    return status.value


def public_kernel(function: Any) -> Any:
    names = {"BODY": traced(step_in_place, written=2), "FilterError": FilterError}
    names |= {"USED": USED, "UNUSED": UNUSED, "REFUSED": REFUSED}
    return jitted(
        function, "", names | {"MISUSE": MISUSE, "BREAKDOWN": BREAKDOWN}, cache=False
    )
