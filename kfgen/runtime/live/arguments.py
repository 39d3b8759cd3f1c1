"""Live: what callers pass to a live filter, checked, and why a step failed."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.runtime.host.arguments import (
    Shape,
    as_floats,
    as_rows,
    column_names,
    in_order,
    refuse_unknown,
    shaped,
    spread_out,
)
from kfgen.runtime.host.clock import as_seconds, default_step
from kfgen.runtime.host.doubts import degrees_message, substeps_message, warn
from kfgen.runtime.host.failures import failure
from kfgen.runtime.kernels.live import (
    IN_DEGREES,
    PREDICT,
    REFUSED,
    ROUGH,
    UPDATE,
    layout,
    row_in,
)
from kfgen.runtime.quaternions import norms_in
from kfgen.runtime.spec import Schemes, Spec

PLAIN = frozenset([float, np.float64])


class Compiled:
    """An attribute that other libraries let one change, and that is fixed here."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, live: object, _: object = None) -> object:
        if live is None or self.name not in vars(live):
            raise AttributeError(f"{self.name} is compiled into the filter")
        return vars(live)[self.name]

    def __set__(self, live: object, value: object) -> None:
        vars(live)[self.name] = value
        warnings.warn(
            f"setting {self.name} has no effect on the filter; declare what changes "
            "from step to step as an input, and pass params when making the filter",
            stacklevel=2,
        )


class Live:
    _spec: Spec
    F, H, Q, R, B, params = (Compiled() for _ in range(6))


def live_schemes(spec: Spec, linked: bool) -> Schemes:
    schemes = spec.smoother if linked else spec.filter
    if schemes is None:
        raise ValueError("lag with continuous sensors needs constant matrices")
    return schemes


def components_of(spec: Spec, sensor: str | None) -> slice:
    if sensor is None:
        return slice(0, len(spec.measurements))
    if type(sensor) is not str or sensor not in spec.sensors:
        refuse_unknown(sensor, list(spec.sensors), "sensor")
    return slice(*spec.sensors[sensor])


def as_vector(value: Any, names: tuple[str, ...], name: str) -> np.ndarray:
    """One row: a vector, a column, a lone number, or values by name."""
    numbers = (value,) if type(value) in PLAIN else value
    listed = type(numbers) in (list, tuple) and len(numbers) == len(names)
    if listed and PLAIN.issuperset(map(type, numbers)):
        return np.array(numbers)
    if type(value) is not np.ndarray or value.dtype.names:
        value = in_order(value, names)
        if column_names(value) is not None:
            return as_rows(value, names, name, (), (1,)).reshape(-1)
    array = as_floats(value, name)
    if array.shape == (len(names),):
        return array
    if array.shape in ((len(names), 1), (1, len(names))):
        return array.reshape(-1)
    return as_rows(array, names, name, ())


def named_inputs(spec: Spec, u: object) -> dict | None:
    """By name, if u is a dict that has only some of the inputs."""
    given = spread_out(u, spec.inputs, "u") if isinstance(u, Mapping) else None
    if given is None or given.keys() >= set(spec.inputs):
        return None
    for name in given:
        refuse_unknown(name, spec.inputs, "u")
    return {
        name: as_floats(value, f"u[{name!r}]").copy() for name, value in given.items()
    }


def as_inputs(spec: Spec, u: object) -> np.ndarray | dict:
    named = named_inputs(spec, u)
    return as_vector(u, spec.inputs, "u") if named is None else named


def set_inputs(spec: Spec, memory: np.ndarray, u: np.ndarray | dict) -> None:
    """In a row, or in several. Those that a dict leaves out hold their values."""
    held = memory[..., layout(spec).u : layout(spec).dt]
    for name, value in u.items() if isinstance(u, dict) else ():
        shaped(value, f"u[{name!r}]", (), held.shape[:-1])
        held[..., spec.inputs.index(name)] = value
    if not isinstance(u, dict):
        held[:] = u


def as_reading(spec: Spec, z: object, sensor: str | None) -> np.ndarray:
    """All components, with NaN for those that were not given."""
    if sensor is None and z is not None:
        return as_vector(z, spec.measurements, "z")
    part, reading = components_of(spec, sensor), no_reading(spec).copy()
    if z is not None:
        reading[part] = as_vector(z, spec.measurements[part], "z")
    return reading


@functools.cache
def no_reading(spec: Spec) -> np.ndarray:
    return np.full(len(spec.measurements), np.nan)


def as_step(spec: Spec, dt: object, *shapes: Shape) -> float | np.ndarray:
    step = default_step(spec, dt)
    if type(step) is float and 0 <= step < math.inf:
        return step
    steps = shaped(as_seconds(step, "dt"), "dt", (), *shapes)
    if not ((steps >= 0) & (steps < np.inf)).all():
        raise ValueError(f"dt must be finite and not negative, but is {dt}")
    return steps if steps.ndim else float(steps)


def check_live(spec: Spec, u: np.ndarray, z: np.ndarray, action: int) -> None:
    """Refuse inputs that are used but unknown, and lone continuous readings."""
    if spec.inputs and not math.isfinite(sum(u.ravel().tolist())):
        used = set(spec.motion_inputs if action & PREDICT else ())
        unknown = ~np.isfinite(u).reshape(-1, u.shape[-1])
        seen = ~np.isnan(z).reshape(-1, z.shape[-1])
        seen = seen if len(seen) == len(unknown) else seen.any(axis=0, keepdims=True)
        for j, inputs in spec.component_inputs.items():
            used |= {i for i in inputs if (seen[:, j] & unknown[:, i]).any()}
        for i in sorted(used):
            if unknown[:, i].any():
                raise ValueError(
                    f"input {spec.inputs[i]!r} is needed; pass a finite one in u"
                )
    if spec.input_space:
        norms_in(spec.input_space, u, spec.inputs, "u")
    if spec.turned_readings:
        norms_in(spec.reading_space, z, spec.measurements, "z")
    if spec.flow and not action & PREDICT:
        for group in (g for g in spec.groups if g.continuous):
            if not np.isnan(z[..., group.first : group.stop]).all():
                raise ValueError(
                    "a continuous sensor's reading is held over a step, so it has no "
                    "update or distance of its own; use Filter.step or Filter.observe"
                )


def without_doubts(spec: Spec, status: int, z: np.ndarray) -> int:
    """Warns of those that the status holds."""
    if spec.substeps and status & ROUGH:
        warn(substeps_message(spec, "this row"), RuntimeWarning)
    if spec.reads_angles and status & IN_DEGREES:
        j = max(spec.reading_space.angles, key=np.nan_to_num(abs(z)).item)
        warn(degrees_message(spec.measurements[j], z[j]))
    return status % ROUGH


def live_failure(
    spec: Spec,
    status: int,
    memory: np.ndarray,
    z: np.ndarray,
    dt: float,
    action: int,
    of: str = "",
) -> Exception:
    if status == REFUSED:
        return ValueError(f"z holds inf{of}; mark a missing reading with NaN")
    if status < 0:
        return MemoryError("no memory is left for the filter's matrices")
    moves, at = bool(action & PREDICT), layout(spec)
    if np.isnan(memory[at.dt]) and not moves and "dt" in spec.uses.sensors:
        return ValueError("a sensor uses dt, but no step has been taken; predict first")
    with running_on(NumpyMachine()):
        row = row_in(spec, memory, np.float64(dt), moves)
    place = f"row {max(int(memory[at.steps]) - (not moves), 0)}{of}"
    return failure(
        spec,
        place,
        memory[layout(spec).x],
        row,
        moves,
        z if action & UPDATE else no_reading(spec),
    )
