"""Host: the short path for a call whose options an earlier call has had checked."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from kfgen.runtime.host.batch import Batch, Options, Results
from kfgen.runtime.host.doubts import warn_of_degrees
from kfgen.runtime.host.keeping import new_results
from kfgen.runtime.host.launch import KERNELS, OPERATIONS_UNWATCHED
from kfgen.runtime.host.readings import may_converge, refuse_infinite
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.gates import LONG_LOCKOUT


def is_plain(array: Any, spec: Spec, *shape: int) -> bool:
    is_array = type(array) is np.ndarray and array.dtype == spec.dtype
    return is_array and array.shape == shape and array.flags.carray


def shortcut_key(spec: Spec, z: Any, options: Options, kept: Hashable) -> Hashable:
    """All that a `Shortcut` takes for granted, or None if the call is not ordinary."""
    u, dt, t, t0, x0, P0, params, start = options
    rows = len(z) if type(z) is np.ndarray and z.ndim else 0
    z = z[:, None] if rows and z.ndim == 1 else z
    if not (
        0 < rows * spec.operations < OPERATIONS_UNWATCHED
        and is_plain(z, spec, rows, len(spec.measurements))
        and (u is None or is_plain(u, spec, rows, len(spec.inputs)))
        and (x0 is None or is_plain(x0, spec, spec.space.size))
        and (params is None or type(params) is dict)
        and t is t0 is None
    ):
        return None
    if type(P0) is np.ndarray and P0.dtype == float:
        P0 = P0.shape, P0.tobytes()
    elif not (P0 is None or type(P0) in (float, int, str)):
        return None
    values = (dt, *params.values()) if params else (dt,)
    if not {*map(type, values)} <= {float, int, np.float64, type(None)}:
        return None
    given = u is None, x0 is None, tuple(params or ()), values
    return given, P0, repr(start), kept, may_converge(spec, z[None])


class Shortcut:
    """The kernel that a batch ran, with the arrays that came from its options."""

    def __init__(self, batch: Batch, kept: frozenset[str]) -> None:
        job, arrays = batch.launched
        self.spec, self.kernel, self.kept = job.spec, KERNELS[job], kept
        self.is_looped = job.scheme.blocks is None
        self.given = [arrays[name].copy() for name in ("clock", "params", "x0", "P0")]
        self.tape = np.empty((0, 0, 1), job.spec.dtype)

    def __call__(self, z: Any, u: Any, x0: Any) -> Results | None:
        """None if anything is amiss, which the full path will then name."""
        spec, rows, (clock, params, x, P) = self.spec, len(z), self.given
        z, tape = z.reshape(1, rows, -1), self.tape
        if u is not None and not np.isfinite(u).all():
            return None
        if x0 is not None and not math.isfinite(sum(x0.tolist())):
            return None
        if self.is_looped:
            refuse_infinite(z)
        results, failed_at = new_results(spec, self.kept, 1, rows), np.empty((1, 1, 1))
        u = np.empty((1, rows, 0), z.dtype) if u is None else u[None]
        x = x if x0 is None else x0[None, None]
        control = np.array((0, 0, 1, rows, 0), np.int64)
        arrays = control, tape, z, u, clock, params, x, P, failed_at, *results.values()
        if spec.gated:
            arrays = (*arrays, lockouts := np.zeros((1, 1, len(spec.groups))))
        if self.kernel(arrays) or failed_at.item() >= 0:
            return None
        if spec.gated and max(lockouts.flat) >= LONG_LOCKOUT:
            return None
        if spec.reads_angles:
            warn_of_degrees(spec, z)
        return {n: a.item() if n == "loglik" else a[0] for n, a in results.items()}


def has_shortcut(batch: Batch, kept: frozenset[str]) -> bool:
    """Not if the checks or the results need more than a `Shortcut` does."""
    spec = batch.spec
    is_special = spec.substeps or spec.noise_inputs or spec.flow or "rejected" in kept
    turns = spec.rotations or spec.turned_readings or spec.input_space
    is_timed = batch.clock.size != 4 or "t" in spec.uses.model
    return not (is_special or turns or is_timed)
