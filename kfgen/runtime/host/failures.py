"""Host: saying why a kernel failed."""

import numpy as np

from kfgen.algorithms.validity import covariance_fault
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.protocols import Scalar, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.errors import FilterError
from kfgen.runtime.host.start import check_chances
from kfgen.runtime.spec import Row, Spec

NOT_FINITE = (
    "is not finite there: the model has a pole, leaves a function's domain or "
    "overflows; start nearer the truth, or guard the expression with Max or Piecewise"
)


def all_finite(*arrays: Stored) -> bool:
    return all(np.isfinite(np.asarray(dense(array))).all() for array in arrays)


def noise_failure(
    spec: Spec, place: str, name: str, x: np.ndarray, row: Row, time: Scalar
) -> Exception | None:
    noises = spec.changing_noises(x, row.u, row.dt, time, row.params)
    if name not in noises or not (
        fault := covariance_fault(np.asarray(dense(noises[name])))
    ):
        return None
    kind = FilterError if "x" in spec.uses.noises[name] else ValueError
    return kind(f"in {place}, {name} {fault}")


def model_failure(
    spec: Spec, place: str, x: np.ndarray, row: Row, moves: bool, z: np.ndarray
) -> Exception | None:
    """The error for a row that began at x, found by retracing the model's functions."""
    failed = f"the filter failed in {place}"
    with running_on(NumpyMachine()):
        x = x.astype(np.float64)
        if moves:
            if error := noise_failure(spec, place, "Q", x, row, row.start):
                return error
            motion = spec.motion(spec)
            motion.most_steps = 2000  # for here each takes long
            f, F, Q, _ = motion.step(x, row)
            slope = spec.flow and spec.dynamics(x, row.u, row.dt, row.start, row.params)
            if not all_finite(f, F, Q, *slope or ()):
                stiff = ", or take shorter steps" * ("dt" in spec.uses.model)
                return FilterError(
                    f"{failed}: the motion, or its Jacobian, {NOT_FINITE}{stiff}"
                )
            x = np.asarray(dense(f))
        for group in spec.groups:
            measured = group.at(x, row)
            h, H = dense(measured.mean), dense(measured.jacobian)
            for index in group.sensors:
                name, (first, stop) = list(spec.sensors.items())[index]
                seen = np.flatnonzero(~np.isnan(z[first:stop])) + first - group.first
                if not seen.size:
                    continue
                if error := noise_failure(
                    spec, place, f"R of sensor {name!r}", x, row, row.time
                ):
                    return error
                if not all_finite(
                    *((h, H) if group.space.rotations else (h[seen], H[seen]))
                ):
                    return FilterError(
                        f"{failed}: sensor {name!r}, or its Jacobian, {NOT_FINITE}"
                    )
    return None


def failure(
    spec: Spec, place: str, x: np.ndarray, row: Row, moves: bool, z: np.ndarray
) -> Exception:
    failed = f"the filter failed in {place}"
    if spec.modes:
        try:
            check_chances(spec, row.dt if moves else spec.dt or 0.0, row.params)
        except ValueError as fault:
            return ValueError(f"in {place}, {fault}")
        for name, mode in zip(*spec.modes[:2], strict=True):
            own = x[[spec.states.index(state) for state in mode.states]]
            if error := model_failure(
                mode, f"{place}, mode {name!r}", own, row, moves, z
            ):
                return error
        spec = max(spec.modes.specs, key=lambda mode: bool(mode.unscented))
    elif error := model_failure(spec, place, x, row, moves, z):
        return error
    if spec.unscented and spec.unscented.may_break:
        return FilterError(
            f"{failed}: the centre sigma point's negative weight made a covariance "
            "indefinite, or the model is not finite at a point; raise beta or kappa, "
            "as in Unscented(beta=2, kappa=0)"
        )
    if spec.unscented:
        return FilterError(
            f"{failed}: the model is not finite at a sigma point, or a covariance "
            "became singular; draw the points in with a smaller alpha or P0, guard "
            "the expression with Max, or give the readings some noise (R > 0)"
        )
    remedy = (
        "give the readings some noise (R > 0), or drop an exact one that is redundant"
    )
    if not spec.filter.usual.form.factored:
        remedy = f"build with form='sqrt', use a smaller P0 or inf, or {remedy}"
    return FilterError(
        f"{failed}: a covariance became singular or indefinite, or a number "
        f"overflowed; {remedy}"
    )
