"""Host: the stationary parts of a start."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from kfgen.algorithms.validity import driven_message, is_stationary
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.ops import span
from kfgen.machines.protocols import Array
from kfgen.machines.storage import dense
from kfgen.runtime.errors import NoSteadyStateError
from kfgen.runtime.host.arguments import by_name
from kfgen.runtime.host.jit import Kernel, compiled
from kfgen.runtime.spec import Rest, Spec
from kfgen.runtime.step.motions import at_rest, idle_row

FEWEST_COMPILED = 2000  # series; fewer take less time in numpy than to compile


def rest_in(spec: Spec, x0: object, P0: object) -> tuple[Rest, object, object]:
    """What rests under a call's x0 and P0, and those with zeros for it."""
    places = [i for i in range(spec.space.size) if i not in spec.space.rotations]
    marks: list | np.ndarray = [is_stationary(P0, "P0")] * len(places)
    if isinstance(P0, list | tuple) and len(P0) == len(places):
        marks = [is_stationary(value, "P0") for value in P0]
        P0 = [0.0 if mark else value for mark, value in zip(marks, P0, strict=True)]
    elif isinstance(P0, Mapping) and str in map(type, P0.values()):
        named = {key: is_stationary(value, "P0") for key, value in P0.items()}
        marks = by_name(named, spec.space.error_names(spec.states), "P0")
        P0 = {key: 0.0 if named[key] else value for key, value in P0.items()}
    variances = tuple(i for i, mark in zip(places, marks, strict=True) if mark)
    variances = spec.rest.variances if P0 is None else variances
    means = spec.rest.means if x0 is None else ()
    if is_stationary(x0, "x0"):
        declared = spec.rest.variances or spec.rest.means
        means, x0 = variances or declared or tuple(places), 0.0
    return Rest(means, variances), x0, 0.0 if isinstance(P0, str) else P0


@functools.cache
def resting(spec: Spec, rest: Rest) -> Spec:
    if rest == spec.rest:
        return spec
    is_new = any(new and new not in spec.rest for new in rest)
    if spec.modes:
        raise ValueError(
            "an IMM has no stationary start of its own; declare its modes'"
        )
    if is_new and set(spec.uses.dynamics) - {"dt"}:
        raise ValueError(
            "a stationary start in a call needs linear dynamics whose matrices depend "
            "on neither inputs nor time; give numbers, or declare it in the model"
        )
    if is_new and not spec.may_rest:
        raise NoSteadyStateError(
            "a stationary start needs stable dynamics, but these states do not decay: "
            f"{', '.join(spec.states)}; give P0 inf for them"
        )
    fingerprint = spec.fingerprint and f"{spec.fingerprint} {rest}"
    return dataclasses.replace(spec, fingerprint=fingerprint, rest=rest)


def rest_kernel(spec: Spec, params: Array, steps: Array, x: Array, P: Array) -> None:
    for i in span(x.shape[0]):
        given = steps[i, 0, 0], params[i, 0], x[i, 0], P[i, 0]
        x[i, 0], P[i, 0] = at_rest(spec, *given)


RESTING: dict[Spec, Kernel] = {}


def rested(
    spec: Spec, params: np.ndarray, dt: float | np.ndarray, x: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each argument is for all series, or for each."""
    given = params, np.reshape(dt, (-1, 1)), x if spec.rest.means else x[:1], P
    count, body = max(map(len, given)), functools.partial(rest_kernel, spec)
    arrays = tuple(a[:, None].repeat(count // len(a), 0) for a in given)
    if count < FEWEST_COMPILED or spec.dtype != "float64":
        with running_on(NumpyMachine()):
            body(*arrays)
    else:
        if spec not in RESTING:
            RESTING[spec] = compiled(spec, body, "rest", arrays)
        RESTING[spec](arrays)
    params, steps, means, P = (array[:, 0] for array in arrays)
    broken = np.isnan(means).any(axis=1) | np.isnan(P).any(axis=(1, 2))
    i = int(broken.argmax())
    place = f" in series {i}" * (count > 1)
    check_rest(spec, params[i], steps[i, 0], means[i], place, broken[i])
    return means if spec.rest.means else x, P


def check_rest(
    spec: Spec, params: Array, dt: float, x: np.ndarray, place: str, is_broken: bool
) -> None:
    with running_on(NumpyMachine()):
        step = spec.motion(spec).step(np.nan_to_num(x), idle_row(spec, dt, params))
        F = np.nan_to_num(np.asarray(dense(step.jacobian)))
    names = np.array(spec.space.error_names(spec.states), object)
    for name, places in (("P0", spec.rest.variances), ("x0", spec.rest.means)):
        own = np.isin(range(len(F)), list(map(spec.space.row_of, places)))
        for i, j in np.argwhere(F[own] * ~own):
            raise ValueError(driven_message(name, names[own][i], names[j]))
        if is_broken and places:
            poles, modes = np.linalg.eig(F[own][:, own])
            lasting = np.abs(poles) >= min(1 - 1e-12, np.abs(poles).max())
            culprits = names[own][(np.abs(modes[:, lasting]) > 1e-8).any(axis=1)]
            raise NoSteadyStateError(
                f"{name}='stationary' needs stable dynamics, but these states do not "
                f"decay{place}: {', '.join(culprits)}; give P0 inf for them"
            )
