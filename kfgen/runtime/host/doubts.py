"""Host: warnings about arguments that are valid, but may not mean what they seem to."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.runtime.host.clock import as_times
from kfgen.runtime.spec import WIDEST_RADIANS, Spec
from kfgen.runtime.step.gates import LONG_LOCKOUT


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals is globals():  # up to the caller's own line
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def warn_of_indexes(**arguments: object) -> None:
    """Rows are paired by position, so pandas objects should have one index."""
    first = None
    for name, value in arguments.items():
        for key, part in value.items() if isinstance(value, Mapping) else [("", value)]:
            if not (hasattr(part, "isna") and hasattr(part, "index")):
                continue
            own = f"{name}[{key!r}]" if key else name, part.index
            first = first or own
            if disagree(first[1], part.index):
                warn(
                    f"the index of {own[0]} is not that of {first[0]}, but rows are "
                    "paired by position; reindex it, or if that is meant, pass an array"
                )


def disagree(one: Any, other: Any) -> bool:
    """Row numbers are not compared with labels of another kind."""
    is_alike = (one.dtype.kind in "iu") == (other.dtype.kind in "iu")
    return is_alike and len(one) == len(other) and not one.equals(other)


def warn_of_restart(t: object, t0: object, P0: Any) -> None:
    """For a call that is given its x0, and so may go on from another."""
    if (t0 is not None or np.ndim(P0) > 1) and as_times(t, "t").dtype.kind == "M":
        warn(
            "with dates, kfgen.t starts at 0 in each call, so a run that goes on from "
            "another is out of step; pass t and t0 as seconds since one date"
        )


def warn_of_ticks(spec: Spec, t: object, step: float) -> None:
    """Only counts of a microsecond or less since 1970 are so large."""
    if step > max(1e3, 500 * (spec.dt or 0)):
        times = as_times(t, "t")
        if times.dtype.kind in "if" and times.min(initial=2e14) > 1e14:
            warn("t looks like nanoseconds or microseconds; pass seconds, or dates")


def degrees_message(name: str, value: float) -> str:
    return (
        f"the angle {name!r} reads {value:g}, which looks like degrees; give radians, "
        "and wrap them to one turn if they are radians already"
    )


def warn_of_degrees(spec: Spec, z: np.ndarray) -> None:
    """Radians that count whole turns pass, if they leave the first turn gradually."""
    for j in spec.reading_space.angles:
        for series in z[:: 1 + len(z) // 4, :, j]:
            sample = np.abs(series[:: 1 + len(series) // 4096])
            if WIDEST_RADIANS < (largest := np.fmax.reduce(sample, initial=0)) < np.inf:
                angles = series[~np.isnan(series)]
                steps = np.abs(np.diff(angles, append=angles[-1]))
                is_gradual = steps.max() < math.pi and np.median(steps) < 0.3
                if not (is_gradual and (abs(angles[0]) < math.tau or largest > 400)):
                    warn(degrees_message(spec.measurements[j], largest))
                    break


def lockout_message(sensor: str, count: float) -> str:
    return (
        f"the gate of sensor {sensor!r} rejected the last {count:,.0f} readings, so "
        "the filter may have lost track; check the units, frames and start, or give "
        "the sensor patience=, or more noise"
    )


def warn_of_lockout(spec: Spec, counts: np.ndarray) -> None:
    """From how many readings in a row each series' groups had past their gates."""
    for group, own in zip(spec.groups, counts.T, strict=True):
        if not group.patience and (locked := np.flatnonzero(own >= LONG_LOCKOUT)).size:
            name = list(spec.sensors)[group.sensors[0]]
            among = f"in {len(locked)} series, first series {locked[0]}, " * (
                len(own) > 1
            )
            warn(among + lockout_message(name, own[locked[0]]), RuntimeWarning)


def substeps_message(spec: Spec, place: str) -> str:
    return (
        f"substeps={spec.substeps} is too few for the step of {place}, so its estimate "
        "is off; raise substeps, or leave it out to have the error controlled"
    )
