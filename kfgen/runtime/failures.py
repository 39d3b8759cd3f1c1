"""Saying why a kernel failed."""

from typing import Any

import numpy as np

from kfgen.runtime.errors import FilterError
from kfgen.runtime.slots import MODEL
from kfgen.runtime.track import Row
from kfgen.symbolic.algorithms.ops import Machine, running_on
from kfgen.symbolic.algorithms.storage import dense
from kfgen.symbolic.algorithms.validity import covariance_fault

NOT_FINITE = (
    "is not finite there: the model has a pole, leaves a function's domain or "
    "overflows; start nearer the truth, or guard the expression with Max or Piecewise"
)


def all_finite(*arrays: Any) -> bool:
    return all(np.isfinite(dense(array)).all() for array in arrays)


def noise_failure(place: str, name: str, x: np.ndarray, row: Row, time: Any) -> Any:
    noises = MODEL.covariances(x, row.u, row.dt, time, row.params)
    if name not in noises or not (fault := covariance_fault(dense(noises[name]))):
        return None
    kind = FilterError if "x" in MODEL.uses[name] else ValueError
    return kind(f"in {place}, {name} {fault}")


def failure(
    place: str, x: np.ndarray, row: Row, moves: bool, z: np.ndarray
) -> Exception:
    """The error for a row that began at x, found by retracing the model's functions."""
    failed = f"the filter failed in {place}"
    with running_on(Machine()):
        x = x.astype(np.float64)
        if moves:
            if error := noise_failure(place, "Q", x, row, row.start):
                return error
            if not all_finite(*MODEL.dynamics(x, row.u, row.dt, row.start, row.params)):
                return FilterError(
                    f"{failed}: the motion, or its Jacobian, {NOT_FINITE}"
                )
            if hasattr(MODEL.motion, "step"):
                x = dense(MODEL.motion().step(x, row)[0])
        for group in MODEL.groups:
            h, H, *_ = map(dense, group.measure(x, row.u, row.dt, row.time, row.params))
            for index in group.sensors:
                name, (first, stop) = list(MODEL.sensors.items())[index]
                seen = np.flatnonzero(~np.isnan(z[first:stop])) + first - group.first
                if not seen.size:
                    continue
                if error := noise_failure(
                    place, f"R of sensor {name!r}", x, row, row.time
                ):
                    return error
                if not all_finite(h[seen], H[seen]):
                    return FilterError(
                        f"{failed}: sensor {name!r}, or its Jacobian, {NOT_FINITE}"
                    )
    remedy = "give the readings some noise (R > 0)"
    if MODEL.form != "sqrt":
        remedy = f"build with form='sqrt', use a smaller P0 or inf, or {remedy}"
    return FilterError(
        f"{failed}: a covariance became singular or indefinite, or a number "
        f"overflowed; {remedy}"
    )
