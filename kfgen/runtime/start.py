"""The start and the noise at given params, checked."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kfgen.runtime.arguments import as_floats, by_name, column_names, in_order, shaped
from kfgen.runtime.errors import NoSteadyStateError
from kfgen.runtime.slots import MODEL
from kfgen.runtime.track import Row
from kfgen.symbolic.algorithms.discretise import stationary_covariance
from kfgen.symbolic.algorithms.ops import Array, Machine, running_on, zeros
from kfgen.symbolic.algorithms.storage import Entries, dense, within_blocks
from kfgen.symbolic.algorithms.validity import covariance_fault


def stacked(entries: Entries) -> np.ndarray:
    """Entries that are numbers, or vectors over series, with the series first."""
    sizes = [np.size(value) for value in entries.entries.values()]
    array = np.zeros((max(sizes, default=1), *entries.shape))
    for place, value in entries.entries.items():
        array[(slice(None), *np.atleast_1d(place))] = value
    return array


def named_states(chosen: np.ndarray) -> str:
    return ", ".join(
        name for name, hit in zip(MODEL.states, chosen, strict=True) if hit
    )


def first_faulty(matrices: np.ndarray) -> int:
    return next(i for i, matrix in enumerate(matrices) if covariance_fault(matrix))


def check_noises(params: np.ndarray, dt: Any) -> None:
    """The noises that depend on nothing else. The kernel checks the others."""
    n, p = len(MODEL.states), len(MODEL.inputs)
    with running_on(Machine()):
        noises = MODEL.covariances(
            np.zeros(n), np.zeros(p), np.float64(dt), np.float64(0), params.T
        )
    for name, entries in noises.items():
        if set(MODEL.uses[name]) <= {"dt"} and (
            fault := covariance_fault(stacked(entries))
        ):
            shown = dict(zip(MODEL.params, params[0].tolist(), strict=True))
            at = (
                f"at params {shown}"
                if len(params) == 1
                else f"series {first_faulty(stacked(entries))}"
            )
            raise ValueError(f"{name} {fault} ({at})")


def stationary_start(row: Row) -> Array:
    if set(MODEL.uses["dynamics"]) - {"dt"}:
        raise ValueError(
            "P0='stationary' needs linear dynamics whose matrices depend on neither "
            "inputs nor time; give P0 as a covariance"
        )
    motion = MODEL.motion()
    step = motion.step if hasattr(motion, "step") else motion.unobserved
    _, F, Q, *_ = map(dense, step(zeros(len(MODEL.states)), row))
    return F, stationary_covariance(F, Q)


def stationary_covariances(params: np.ndarray, dt: Any) -> np.ndarray:
    results: list[np.ndarray] = []
    count = max(len(params), np.size(dt))
    each_params = np.broadcast_to(params, (count, params.shape[1]))
    for values, step in zip(each_params, np.broadcast_to(dt, count), strict=True):
        with running_on(Machine()):
            u, zero = np.zeros(len(MODEL.inputs)), np.float64(0)
            F, P = stationary_start(Row(u, np.float64(step), zero, zero, values))
        poles, modes = np.linalg.eig(np.nan_to_num(F))
        if (lasting := np.abs(poles) >= 1 - 1e-12).any() or not np.isfinite(P).all():
            culprits = named_states((np.abs(modes[:, lasting]) > 1e-8).any(axis=1))
            place = f" in series {len(results)}" * (count > 1)
            raise NoSteadyStateError(
                "P0='stationary' needs stable dynamics, but these states do not decay"
                f"{place}: {culprits}; give P0 as a covariance, with inf for them"
            )
        results.append(P)
    return np.array(results)


def as_mean(x: Any, name: str, series: int | None) -> np.ndarray:
    """(1, n), or (N, n) with one for each series."""
    n, x = len(MODEL.states), in_order(x, MODEL.states)
    array = (
        by_name(x, MODEL.states, name)
        if column_names(x) is not None
        else as_floats(x, name)
    )
    if series is None and array.shape in ((n, 1), (1, n)):
        array = array.reshape(n)
    shaped(array, name, (n,), (), *([] if series is None else [(series, n)]))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but is {array}")
    return np.zeros((1, n)) + array


def in_state_order(P: Any, name: str) -> Any:
    """Variances or a covariance, matched to the states if it has their names."""
    states = list(MODEL.states)
    if isinstance(P, Mapping):
        return by_name(P, states, name)
    if hasattr(P, "columns") and set(states) <= set(P.columns) & set(P.index):
        return P.loc[states, states]
    return in_order(P, states)


def as_covariance(P: Any, name: str, series: int | None) -> np.ndarray:
    """(1, n, n), or (N, n, n) with one for each series."""
    n, array = len(MODEL.states), as_floats(in_state_order(P, name), name)
    shaped(array, name, (n, n), (n,), (), *([] if series is None else [(series, n, n)]))
    if array.ndim < 2:
        array = np.diag(np.broadcast_to(array, n))
    array = array.reshape(-1, n, n)
    if fault := covariance_fault(array, allow_inf=True):
        raise ValueError(f"{name} {fault}")
    return 0.5 * array + 0.5 * array.transpose(0, 2, 1)


def make_start(
    x0: Any, P0: Any, params: np.ndarray, dt: Any, series: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """x0 and P0 as given, or else as the model has them.

    `params` and `dt` are for all series, or for each.
    """
    if isinstance(P0, str) and P0 != "stationary":
        raise ValueError(f"P0 must be a covariance or 'stationary', not {P0!r}")
    if len(params) == 1 and isinstance(dt, float):
        x, P = shared_defaults(tuple(params[0].tolist()), dt, x0 is None, P0 is None)
    else:
        x, P = defaults_at(params, dt, x0 is None, P0 is None)
    if isinstance(P0, str):
        P = stationary_covariances(params, dt)
    elif P0 is not None:
        P = as_covariance(P0, "P0", series)
    return x if x0 is None else as_mean(x0, "x0", series), P


def defaults_at(params: np.ndarray, dt: Any, mean: bool, covariance: bool) -> Any:
    check_noises(params, dt)
    with running_on(Machine()):
        x, P = MODEL.start(params.T)
    x = as_mean(stacked(x), "x0", len(stacked(x))) if mean else None
    if not covariance:
        return x, None
    if P is None:
        return x, stationary_covariances(params, dt)
    return x, as_covariance(stacked(P), "P0", len(stacked(P)))


@functools.lru_cache(maxsize=8)
def shared_defaults(
    params: Sequence[float], dt: float, mean: bool, covariance: bool
) -> Any:
    return defaults_at(np.array([params], np.float64), dt, mean, covariance)


@functools.cache
def outside_blocks(scheme: str) -> np.ndarray:
    return ~within_blocks(len(MODEL.states), MODEL.schemes[scheme].blocks)


def joins_blocks(scheme: str, P: np.ndarray) -> bool:
    """Whether a covariance has entries that the scheme takes to be zero."""
    return bool(np.count_nonzero(np.logical_and(P, outside_blocks(scheme))))


def require_diffuse() -> None:
    if "diffuse" not in MODEL.schemes:
        raise ValueError("with continuous sensors P0 must be finite; use a large one")


def scheme_for(family: str, P: np.ndarray) -> str:
    """The unrolled scheme of the family, unless a covariance breaks its pattern."""
    general = f"general {family}"
    return general if general in MODEL.schemes and joins_blocks(family, P) else family
