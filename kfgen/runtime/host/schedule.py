"""Host: the fixed gains that a caller asks for, checked."""

import numpy as np

from kfgen.runtime.host.arguments import as_floats, refuse_rows, shaped
from kfgen.runtime.host.batch import Batch
from kfgen.runtime.kernels.series import MOVES, STEP
from kfgen.runtime.riccati.steady import steady_state_at


def gain_schedule(batch: Batch, gain: object) -> np.ndarray:
    """Transposed gains (N, T, m, n), with 1 for N or T where all are alike."""
    spec = batch.spec
    if spec.modes:
        raise ValueError("an IMM takes no fixed gain, as each mode has its own")
    n, m = spec.space.errors, spec.reading_space.errors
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
    return np.ascontiguousarray(gains.swapaxes(2, 3), spec.dtype)


def steady_gain(batch: Batch, params: np.ndarray) -> np.ndarray:
    spec = batch.spec
    steps = batch.clock[..., STEP][batch.clock[..., MOVES] > 0]
    stepped = not spec.flow and "dt" in spec.uses.matrices
    step = float(np.ravel(batch.step)[0])
    if stepped and not np.allclose(steps, step, rtol=1e-6, atol=0):
        raise ValueError("gain='steady' needs equal steps, but dt varies")
    u = (
        batch.u.reshape(batch.u.shape[0] * batch.rows, -1)
        if batch.u.size
        else np.zeros((1, len(spec.inputs)))
    )
    if "u" not in spec.uses.matrices:
        u = np.zeros_like(u[:1])
    elif (u != u[0]).any():
        raise ValueError("gain='steady' needs constant matrices, but u changes them")
    return steady_state_at(
        spec, tuple(params.tolist()), step, tuple(u[0].tolist())
    ).gain
