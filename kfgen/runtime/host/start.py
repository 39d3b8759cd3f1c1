"""Host: the start and the noise at given params, checked."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from kfgen.algorithms.modes.mixing import Gaussian
from kfgen.algorithms.validity import covariance_fault
from kfgen.machines.contract import machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.protocols import Scalar, Stored
from kfgen.machines.storage import Entries
from kfgen.runtime.host.arguments import (
    as_floats,
    by_name,
    column_names,
    in_order,
    shaped,
)
from kfgen.runtime.host.rest import rest_in, rested, resting
from kfgen.runtime.quaternions import refuse_diffuse_rotations, with_unit_rotations
from kfgen.runtime.spec import Scheme, Schemes, Spec
from kfgen.runtime.step.stages import outside_blocks
from kfgen.runtime.step.switching import (
    are_chances,
    first_chances,
    frame_of,
    mixed_start,
    modes_of,
    switching_at,
)


def by_series(entries: Entries) -> np.ndarray:
    """Entries that are numbers, or vectors over series, with the series first."""
    sizes = [np.size(value) for value in entries.entries.values()]
    array = np.zeros((max(sizes, default=1), *entries.shape))
    for place, value in entries.entries.items():
        array[(slice(None), *np.atleast_1d(place))] = value
    return array


def first_faulty(matrices: np.ndarray) -> int:
    return next(i for i, matrix in enumerate(matrices) if covariance_fault(matrix))


def check_noises(spec: Spec, params: np.ndarray, dt: float | np.ndarray) -> None:
    """The noises that depend on nothing else. The kernel checks the others."""
    n, p = spec.space.size, len(spec.inputs)
    with running_on(NumpyMachine()):
        noises = spec.changing_noises(
            np.zeros(n), np.zeros(p), np.float64(dt), np.float64(0), params.T
        )
    for name, entries in noises.items():
        if set(spec.uses.noises[name]) <= {"dt"} and (
            fault := covariance_fault(by_series(entries))
        ):
            shown = dict(zip(spec.params, params[0].tolist(), strict=True))
            at = (
                f"at params {shown}"
                if len(params) == 1
                else f"series {first_faulty(by_series(entries))}"
            )
            raise ValueError(f"{name} {fault} ({at})")


@functools.cache
def reading_exactly(spec: Spec) -> Spec:
    fingerprint = spec.fingerprint and f"{spec.fingerprint} exact"
    return dataclasses.replace(spec, fingerprint=fingerprint, exact_readings=True)


def for_noise(spec: Spec, params: np.ndarray, u: np.ndarray | None = None) -> Spec:
    """The spec, with exact readings if R depends on a zero, or on inputs to come."""
    used = [params[..., i] for i in spec.noise_params]
    used += [np.zeros(1) if u is None else u[..., i] for i in spec.noise_inputs]
    has_zero = any(np.count_nonzero(values) < values.size for values in used)
    return reading_exactly(spec) if has_zero and not spec.exact_readings else spec


def as_mean(spec: Spec, x: object, name: str, series: int | None) -> np.ndarray:
    """(1, n), or (N, n) with one for each series."""
    n, x = spec.space.size, in_order(x, spec.states)
    array = (
        by_name(x, spec.states, name)
        if column_names(x) is not None
        else as_floats(x, name)
    )
    if series is None and array.shape in ((n, 1), (1, n)):
        array = array.reshape(n)
    shaped(array, name, (n,), (), *([] if series is None else [(series, n)]))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but is {array}")
    mean = np.zeros((1, n)) + array
    if spec.rotations:
        mean = with_unit_rotations(spec.space, mean, spec.states, name, not array.ndim)
    return mean


def in_state_order(spec: Spec, P: Any, name: str) -> object:
    """Variances or a covariance, matched to the states if it has their names."""
    states = list(spec.space.error_names(spec.states))
    if isinstance(P, Mapping):
        return by_name(P, states, name)
    if hasattr(P, "columns") and set(states) <= set(P.columns) & set(P.index):
        return P.loc[states, states]
    return in_order(P, states)


def as_covariance(spec: Spec, P: object, name: str, series: int | None) -> np.ndarray:
    """(1, n, n), or (N, n, n) with one for each series."""
    n, array = spec.space.errors, as_floats(in_state_order(spec, P, name), name)
    shaped(array, name, (n, n), (n,), (), *([] if series is None else [(series, n, n)]))
    if array.ndim < 2:
        array = np.diag(np.broadcast_to(array, n))
    array = array.reshape(-1, n, n)
    if fault := covariance_fault(array, allow_inf=True):
        raise ValueError(f"{name} {fault}")
    if spec.rotations:
        refuse_diffuse_rotations(spec.space, array)
    return 0.5 * array + 0.5 * array.transpose(0, 2, 1)


def make_start(
    spec: Spec,
    x0: object,
    P0: object,
    params: np.ndarray,
    dt: float | np.ndarray,
    series: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """x0 and P0 as given, or else as the model has them.

    `params` and `dt` are for all series, or for each.
    """
    rest, x0, P0 = rest_in(spec, x0, P0)
    spec, own = resting(spec, rest), (x0 is None, P0 is None)
    if len(params) == 1 and isinstance(dt, float):
        x, P = shared_defaults(spec, tuple(params[0].tolist()), dt, *own)
    else:
        x, P = defaults_at(spec, params, dt, *own)
    P = P if P0 is None else as_covariance(spec, P0, "P0", series)
    x = x if x0 is None else as_mean(spec, x0, "x0", series)
    if spec.may_rest and any(rest) and not rests_by_default(spec, *own):
        return rested(spec, params, dt, x, P)
    return x, P


def rests_by_default(spec: Spec, mean: bool, covariance: bool) -> bool:
    """Whether all that rests is the model's own, and so can be cached."""
    return covariance and (mean or not spec.rest.means)


def defaults_at(
    spec: Spec, params: np.ndarray, dt: float | np.ndarray, mean: bool, covariance: bool
) -> tuple:
    if spec.modes:
        return default_mixture(spec, params, dt)
    check_noises(spec, params, dt)
    with running_on(NumpyMachine()):
        x, P = map(by_series, spec.start(params.T))
    x = as_mean(spec, x, "x0", len(x)) if mean else x
    P = as_covariance(spec, P, "P0", len(P)) if covariance else P
    if spec.may_rest and any(spec.rest) and rests_by_default(spec, mean, covariance):
        return rested(spec, params, dt, x, P)
    return x, P


def check_chances(spec: Spec, dt: "Scalar | np.ndarray", params: Stored) -> None:
    """`params` has the series last, if there are several."""
    modes, rows = modes_of(spec), {}
    with running_on(NumpyMachine()):
        switching = switching_at(spec, machine().number(cast("Scalar", dt)), params)
        for i, name in enumerate(modes.names):
            chances = [switching[i, j] for j in range(len(switching))]
            rows[f"the switching chances out of mode {name!r}"] = chances
        if modes.first_chances:
            rows["the starting probabilities"] = first_chances(spec, 0.0, params)
        for what, chances in rows.items():
            table = np.reshape(np.broadcast_arrays(*chances), (len(chances), -1))
            for series in np.flatnonzero(~np.asarray(are_chances(list(table))))[:1]:
                place = f" in series {series}" * (table.shape[1] > 1)
                raise ValueError(
                    f"{what} are {table[:, series].round(9).tolist()}{place}; choose "
                    "params and steps at which they add up to 1, with none negative"
                )


def default_mixture(spec: Spec, params: np.ndarray, dt: float | np.ndarray) -> tuple:
    """Of the modes' own starts, of which a stationary one is at the default step."""
    starts = []
    if "dt" not in spec.uses.model or spec.dt:
        check_chances(spec, dt, params.T)
    for mode in modes_of(spec).specs:
        check_noises(mode, params, dt)
        start = defaults_at(mode, params, spec.dt or 1.0, True, True)
        starts.append(Gaussian(frame_of(mode), *(np.moveaxis(a, 0, -1) for a in start)))
    with running_on(NumpyMachine()):
        x, P = mixed_start(spec, starts, params.T)
    return by_series(cast("Entries", x)), by_series(cast("Entries", P))


@functools.lru_cache(maxsize=8)
def shared_defaults(
    spec: Spec, params: Sequence[float], dt: float, mean: bool, covariance: bool
) -> tuple:
    return defaults_at(spec, np.array([params], np.float64), dt, mean, covariance)


def joins_blocks(scheme: Scheme, P: np.ndarray) -> bool:
    """Whether a covariance has entries that the scheme takes to be zero."""
    outside = outside_blocks(scheme, P.shape[-1])
    return bool(np.count_nonzero(np.logical_and(P, outside)))


def finite_scheme(schemes: Schemes, P: np.ndarray) -> Scheme:
    """The usual scheme, unless a covariance breaks its pattern."""
    usual = schemes.usual
    return schemes.general if usual.blocks and joins_blocks(usual, P) else usual


def diffuse_scheme(schemes: Schemes) -> Scheme:
    if schemes.diffuse is None:
        needs = "continuous sensors, sigma points or modes"
        raise ValueError(f"with {needs} P0 must be finite; use a large one")
    return schemes.diffuse


def scheme_for(schemes: Schemes, P: np.ndarray) -> Scheme:
    return diffuse_scheme(schemes) if np.isinf(P).any() else finite_scheme(schemes, P)
