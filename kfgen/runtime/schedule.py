"""The fixed gains that a caller asks for, checked."""

from typing import Any

import numpy as np

from kfgen.runtime.arguments import as_floats, refuse_rows, shaped
from kfgen.runtime.clock import MOVES, STEP
from kfgen.runtime.slots import MODEL
from kfgen.runtime.steady import steady_state_at


def gain_schedule(batch: Any, gain: Any) -> np.ndarray:
    """Transposed gains (N, T, m, n), with 1 for N or T where all are alike."""
    n, m = len(MODEL.states), len(MODEL.measurements)
    if batch.diffuse:
        raise ValueError("a fixed gain never forgets an infinite P0; give a finite one")
    if not isinstance(gain, str):
        gains = as_floats(gain, "gain")
        gains = (
            gains.reshape(n, 1)
            if m == 1 and gains.size == n and gains.ndim < 2
            else gains
        )
        gains = shaped(gains, "gain", (n, m), (batch.rows, n, m)).reshape(1, -1, n, m)
        refuse_rows(~np.isfinite(gains).all(axis=(2, 3)), "gain is not finite in {row}")
    elif gain == "steady":
        gains = np.array([[steady_gain(batch, params)] for params in batch.params])
    else:
        raise ValueError(f"gain must be 'steady' or an array, not {gain!r}")
    return np.ascontiguousarray(gains.swapaxes(2, 3), MODEL.dtype)


def steady_gain(batch: Any, params: np.ndarray) -> np.ndarray:
    steps = batch.clock[..., STEP][batch.clock[..., MOVES] > 0]
    stepped = not MODEL.groups[0].continuous and "dt" in MODEL.uses["matrices"]
    step = float(np.ravel(batch.step)[0])
    if stepped and not np.allclose(steps, step, rtol=1e-6, atol=0):
        raise ValueError("gain='steady' needs equal steps, but dt varies")
    u = (
        batch.u.reshape(batch.u.shape[0] * batch.rows, -1)
        if batch.u.size
        else np.zeros((1, len(MODEL.inputs)))
    )
    if "u" not in MODEL.uses["matrices"]:
        u = np.zeros_like(u[:1])
    elif (u != u[0]).any():
        raise ValueError("gain='steady' needs constant matrices, but u changes them")
    return steady_state_at(tuple(params.tolist()), step, tuple(u[0].tolist())).gain
