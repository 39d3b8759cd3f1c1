"""What callers pass to a live filter, checked, and why a live step failed."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from kfgen.runtime.arguments import (
    as_floats,
    as_rows,
    as_seconds,
    column_names,
    in_order,
    refuse_unknown,
    shaped,
)
from kfgen.runtime.clock import default_step
from kfgen.runtime.failures import failure
from kfgen.runtime.memory import (
    PREDICT,
    REFUSED,
    UPDATE,
    layout,
    means_in,
    row_in,
)
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import require_diffuse, scheme_for
from kfgen.symbolic.algorithms.ops import Machine, running_on

PLAIN = frozenset([float, np.float64])


class Compiled:
    """An attribute that other libraries let one change, and that is fixed here."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, live: Any, _: Any = None) -> Any:
        if live is None or self.name not in vars(live):
            raise AttributeError(f"{self.name} is compiled into the filter")
        return vars(live)[self.name]

    def __set__(self, live: Any, value: Any) -> None:
        vars(live)[self.name] = value
        warnings.warn(
            f"setting {self.name} has no effect on the filter; declare what changes "
            "from step to step as an input, and pass params when making the filter",
            stacklevel=2,
        )


class Live:
    F, H, Q, R, B, params = (Compiled() for _ in range(6))


def live_scheme(P: np.ndarray, linked: bool) -> str:
    family = "smoother" if linked else "filter"
    if family not in MODEL.schemes:
        raise ValueError("lag with continuous sensors needs constant matrices")
    if not np.isinf(P).any():
        return scheme_for(family, P)
    require_diffuse()
    return "diffuse smoother" if linked else "diffuse"


def components_of(sensor: Any) -> slice:
    if sensor is None:
        return slice(0, len(MODEL.measurements))
    if type(sensor) is not str or sensor not in MODEL.sensors:
        refuse_unknown(sensor, list(MODEL.sensors), "sensor")
    return slice(*MODEL.sensors[sensor])


def as_vector(value: Any, names: tuple[str, ...], name: str) -> np.ndarray:
    """One row: a vector, a column, a lone number, or values by name."""
    numbers = (value,) if type(value) in PLAIN else value
    listed = type(numbers) in (list, tuple) and len(numbers) == len(names)
    if listed and PLAIN.issuperset(map(type, numbers)):
        return np.array(numbers)
    if type(value) is not np.ndarray or value.dtype.names:
        value = in_order(value, names)
        if column_names(value) is not None:
            return as_rows(value, names, name, (), (1,), dtype=np.float64).reshape(-1)
    array = as_floats(value, name)
    if array.shape == (len(names),):
        return array
    if array.shape in ((len(names), 1), (1, len(names))):
        return array.reshape(-1)
    return as_rows(array, names, name, (), dtype=np.float64)


def as_reading(z: Any, sensor: Any) -> np.ndarray:
    """All components, with NaN for those that were not given."""
    if sensor is None and z is not None:
        return as_vector(z, MODEL.measurements, "z")
    part, reading = components_of(sensor), no_reading().copy()
    if z is not None:
        reading[part] = as_vector(z, MODEL.measurements[part], "z")
    return reading


@functools.cache
def no_reading() -> np.ndarray:
    return np.full(len(MODEL.measurements), np.nan)


def as_step(dt: Any, *shapes: tuple[int, ...]) -> Any:
    step = default_step(dt)
    if type(step) is float and 0 <= step < math.inf:
        return step
    steps = shaped(as_seconds(step, "dt"), "dt", (), *shapes)
    if not ((steps >= 0) & (steps < np.inf)).all():
        raise ValueError(f"dt must be finite and not negative, but is {dt}")
    return steps if steps.ndim else float(steps)


def check_live(u: np.ndarray, z: np.ndarray, action: int) -> None:
    """Refuse inputs that are used but unknown, and lone continuous readings."""
    if MODEL.inputs and not math.isfinite(sum(u.ravel().tolist())):
        used = set(MODEL.motion_inputs if action & PREDICT else ())
        unknown = ~np.isfinite(u).reshape(-1, u.shape[-1])
        seen = ~np.isnan(z).reshape(-1, z.shape[-1])
        seen = seen if len(seen) == len(unknown) else seen.any(axis=0, keepdims=True)
        for j, inputs in MODEL.component_inputs.items():
            used |= {i for i in inputs if (seen[:, j] & unknown[:, i]).any()}
        for i in sorted(used):
            if unknown[:, i].any():
                raise ValueError(
                    f"input {MODEL.inputs[i]!r} is needed; pass a finite one in u"
                )
    for group in MODEL.groups if not action & PREDICT else ():
        if group.continuous and not np.isnan(z[..., group.first : group.stop]).all():
            raise ValueError(
                "a continuous sensor's reading is held over a step, so it has no "
                "update or distance of its own; use Filter.step or Filter.observe"
            )


def live_failure(
    status: int, memory: np.ndarray, z: np.ndarray, dt: float, action: int, of: str = ""
) -> Exception:
    if status == REFUSED:
        return ValueError(f"z holds inf{of}; mark a missing reading with NaN")
    if status < 0:
        return MemoryError("no memory is left for the filter's matrices")
    moves, at = bool(action & PREDICT), layout()
    if np.isnan(memory[at.dt]) and not moves and "dt" in MODEL.uses["sensors"]:
        return ValueError("a sensor uses dt, but no step has been taken; predict first")
    with running_on(Machine()):
        row = row_in(memory, np.float64(dt), moves)
    place = f"row {max(int(memory[at.steps]) - (not moves), 0)}{of}"
    return failure(
        place, means_in(memory), row, moves, z if action & UPDATE else no_reading()
    )
