"""Live: rows of memory as the host sees them, and calling the kernels on them."""

import functools
from collections.abc import Callable

import numpy as np

from kfgen.runtime.host.jit import Kernel, compiled
from kfgen.runtime.host.launch import KERNELS, check_status
from kfgen.runtime.kernels.live import exchange, layout
from kfgen.runtime.kernels.series import scheme_label
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.packing import state_size


def live_kernel(body: Callable, spec: Spec, scheme: Scheme, example: tuple) -> Kernel:
    key = body, spec, scheme
    if key not in KERNELS:
        label = f"{body.__name__} {scheme_label(scheme)}"
        bound = functools.partial(body, spec, scheme)
        KERNELS[key] = compiled(spec, bound, label, example, nogil=False)
    return KERNELS[key]


def run_live(body: Callable, spec: Spec, scheme: Scheme, *arguments: object) -> None:
    check_status(live_kernel(body, spec, scheme, arguments)(arguments))


def empty_estimates(spec: Spec, count: int) -> tuple[np.ndarray, np.ndarray]:
    size, errors = spec.space.size, spec.space.errors
    x = np.empty((count, 1, size), spec.dtype)
    return x, np.empty((count, 1, errors, errors), spec.dtype)


def with_states(
    spec: Spec, scheme: Scheme, rows: np.ndarray, x: np.ndarray, P: np.ndarray
) -> np.ndarray:
    """New rows, with this x and P after what the given rows hold before theirs."""
    head = layout(spec).state
    memory = np.zeros((len(rows), head + state_size(spec, scheme)))
    memory[:, :head] = rows[:, :head]
    means, covariances = empty_estimates(spec, len(rows))
    means[:, 0], covariances[:, 0] = x, P
    run_live(exchange, spec, scheme, memory, means, covariances, 1)
    return memory


def estimates_in(
    spec: Spec, scheme: Scheme, memory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x, P = empty_estimates(spec, len(memory))
    run_live(exchange, spec, scheme, memory, x, P, 0)
    return x[:, 0], P[:, 0]


def means_in(spec: Spec, scheme: Scheme, memory: np.ndarray) -> np.ndarray:
    if scheme.form.diffuse:
        return estimates_in(spec, scheme, memory)[0]
    return memory[:, layout(spec).x].astype(spec.dtype)


def blank_rows(spec: Spec, params: np.ndarray) -> np.ndarray:
    rows = np.tile(layout(spec).blank, (len(params), 1))
    rows[:, : layout(spec).u] = params
    return rows


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
