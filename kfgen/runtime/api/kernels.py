"""API: the functions for the user's own `numba.njit` loops."""

import functools
from collections.abc import Callable

import numpy as np

from kfgen.runtime.errors import FilterError
from kfgen.runtime.host.jit import BODY, jitted, traced
from kfgen.runtime.kernels.inplace import step_in_place
from kfgen.runtime.kernels.live import REFUSED, UNUSED, USED
from kfgen.runtime.spec import Spec


def base_predict_kernel(
    x: np.ndarray,
    P: np.ndarray,
    u: np.ndarray | None = None,
    dt: float | None = None,
    t: float = 0.0,
    params: np.ndarray | None = None,
    carry: np.ndarray | None = None,
) -> None:
    """Predict x (n,) and P (n, n) in place. Callable from njit code.

    u and params are arrays in the order of INPUTS and PARAMS; t is the step's start.
    """
    status = BODY((x, P, None, u, dt, t, params, carry))
    if status == REFUSED:
        raise ValueError(MISUSE)
    if status != UNUSED:
        raise FilterError(BREAKDOWN)


def base_update_kernel(
    x: np.ndarray,
    P: np.ndarray,
    z: np.ndarray,
    u: np.ndarray | None = None,
    dt: float | None = None,
    t: float = 0.0,
    params: np.ndarray | None = None,
    carry: np.ndarray | None = None,
) -> bool:
    """Update x (n,) and P (n, n) in place with z (m,), in which NaN is missing.

    Returns whether any reading was used. Callable from njit code.
    """
    status = REFUSED if z is None else BODY((x, P, z, u, dt, t, params, carry))
    if status == REFUSED:
        raise ValueError(MISUSE)
    if status not in (USED, UNUSED):
        raise FilterError(BREAKDOWN)
    return status == USED


MISUSE = (
    "an argument is missing or wrong: x (n,), P (n, n), z (m,), u (p,) and params must "
    "be float arrays of the model's sizes, dt must not be negative, and a model with "
    "correlated noise or patience needs carry=np.zeros(CARRY_SIZE)"
)
BREAKDOWN = "the step failed and changed nothing; P must be finite. `filter` says why"


def public_kernel(spec: Spec, function: Callable) -> Callable:
    body = traced(functools.partial(step_in_place, spec), spec.dtype, written=2)
    names = {"BODY": body, "FilterError": FilterError, "REFUSED": REFUSED}
    names |= {"USED": USED, "UNUSED": UNUSED, "MISUSE": MISUSE, "BREAKDOWN": BREAKDOWN}
    return jitted(spec, function, "", names, cache=False)
