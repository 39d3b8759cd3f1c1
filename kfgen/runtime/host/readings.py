"""Host: the readings of whole series, checked."""

import numpy as np

from kfgen.runtime.host.allocation import allocated
from kfgen.runtime.host.arguments import as_count, as_rows, refuse_rows
from kfgen.runtime.quaternions import norms_in
from kfgen.runtime.spec import Spec

STRETCH = 64  # rows


def as_readings(spec: Spec, z: object, many: bool) -> np.ndarray:
    """(N, T, m). It may still hold inf, which a run refuses."""
    names = spec.measurements
    if not (
        type(z) is np.ndarray
        and z.dtype == spec.dtype
        and z.flags.carray
        and z.shape[1 + many :] == (len(names),)
    ):
        z = as_rows(z, names, "z", ("N", "T") if many else ("T",), dtype=spec.dtype)
    z = z if many else z[None]
    if spec.turned_readings:
        norms_in(spec.reading_space, z, names, "z")
    return z


def refuse_infinite(z: np.ndarray) -> None:
    # In pieces, so that the check needs next to no memory.
    flat = z.reshape(-1)
    for first in range(0, len(flat), 2**14):
        if np.count_nonzero(np.isinf(flat[first : first + 2**14])):
            large = ", or a number beyond float32" * (z.dtype == "float32")
            fault = f"z holds inf in {{row}}{large}; mark a missing reading with NaN"
            refuse_rows(np.isinf(z).any(axis=2), fault)


def may_converge(spec: Spec, z: np.ndarray) -> bool:
    """Whether a sample of the first series has a long stretch with no gap."""
    if not (spec.converges and len(z) and z.shape[1] >= 4 * STRETCH):
        return False
    count = z.shape[1] // STRETCH
    sample = z[0, : count * STRETCH].reshape(count, -1)[count // 16 :: 1 + count // 8]
    return not np.isnan(np.maximum.reduce(sample, 1)).all()


def uniform_readings(
    spec: Spec, value: float, steps: object, series: int = 1
) -> np.ndarray:
    shape = (series, as_count(steps, "steps"), len(spec.measurements))
    z = allocated("z", shape, spec.dtype)
    z.fill(value)
    return z
