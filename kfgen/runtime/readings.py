"""The readings of whole series, checked."""

from typing import Any

import numpy as np

from kfgen.runtime.arguments import as_rows, refuse_rows
from kfgen.runtime.slots import MODEL


def as_readings(z: Any, many: bool) -> np.ndarray:
    """(N, T, m). It may still hold inf, which a run refuses."""
    ready = type(z) is np.ndarray and z.dtype == MODEL.dtype and z.flags.carray
    if not (ready and z.shape[1 + many :] == (len(MODEL.measurements),)):
        z = as_rows(z, MODEL.measurements, "z", ("N", "T") if many else ("T",))
    return z if many else z[None]


def refuse_infinite(z: np.ndarray) -> None:
    # In pieces, so that the check needs next to no memory.
    flat = z.reshape(-1)
    for first in range(0, len(flat), 2**14):
        if np.count_nonzero(np.isinf(flat[first : first + 2**14])):
            large = ", or a number beyond float32" * (MODEL.dtype == "float32")
            fault = f"z holds inf in {{row}}{large}; mark a missing reading with NaN"
            refuse_rows(np.isinf(z).any(axis=2), fault)
