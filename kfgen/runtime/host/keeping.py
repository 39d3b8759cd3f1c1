"""Host: which results a call keeps, and the arrays that hold them."""

import functools
from collections.abc import Iterable
from typing import cast

import numpy as np

from kfgen.runtime.host.allocation import allocated
from kfgen.runtime.host.arguments import refuse_unknown
from kfgen.runtime.host.doubts import warn
from kfgen.runtime.host.results import RESULTS, SMOOTHED_RESULTS
from kfgen.runtime.spec import Spec

DEFAULT_KEEP = ("P", "loglik")
# Of one row, in states, errors, components, their errors, sensors and noises.
AXES = {"loglik": None, "step_loglik": "", "nis": "s", "rejected": "s"}
AXES |= {"x": "x", "x_prior": "x", "P": "nn", "P_prior": "nn"}
AXES |= {"gain": "nm", "predictor_gain": "nm", "innovation": "m", "expected": "z"}
AXES |= {"innovation_cov": "mm", "z_cov": "mm", "probabilities": "p"}
AXES |= {"P_lag": "nn", "process_noise": "w", "measurement_noise": "m"}


def as_keep(spec: Spec, keep: object, smooths: bool = False) -> frozenset[str]:
    if keep is None or isinstance(keep, str):
        keep = () if keep is None else (keep,)
    try:
        return checked_keep(spec, frozenset(cast("Iterable[str]", keep)), smooths)
    except TypeError:
        raise ValueError(
            f"keep must name results, as in ('P', 'loglik'), not {keep!r}"
        ) from None


@functools.cache
def checked_keep(spec: Spec, names: frozenset[str], smooths: bool) -> frozenset[str]:
    if spec.modes:
        for name in sorted(names & {"gain", "predictor_gain", *SMOOTHED_RESULTS}):
            raise ValueError(f"keep names {name!r}, but an IMM has one for each mode")
        for name in sorted(names, key=str):
            refuse_unknown(name, (*RESULTS, "probabilities"), "keep")
        return names | {"x", "probabilities"}
    for name in sorted(names, key=str):
        refuse_unknown(name, RESULTS + SMOOTHED_RESULTS, "keep")
        if name in SMOOTHED_RESULTS and not smooths:
            raise ValueError(f"keep names {name!r}, which only smooth gives")
    if spec.flow:
        mixed = not all(group.continuous for group in spec.groups)
        meaningless = {"innovation_cov", "nis", "rejected", "step_loglik"}
        meaningless |= {"process_noise", "measurement_noise"}
        meaningless |= {"gain", "predictor_gain"} if mixed else set()
        for name in sorted(names & meaningless):
            raise ValueError(
                f"keep names {name!r}, which has no meaning with a continuous sensor"
            )
        names -= {"loglik"}
    return names | {"x"}


@functools.cache
def row_shapes(spec: Spec, kept: frozenset[str]) -> dict[str, tuple[int, ...] | None]:
    sizes = {"x": spec.space.size, "n": spec.space.errors, "s": len(spec.sensors)}
    sizes |= {"m": spec.reading_space.errors, "z": len(spec.measurements)}
    sizes["w"] = spec.noises or spec.space.errors
    if spec.modes:
        sizes["p"] = len(spec.modes.names)
    return {
        name: None if axes is None else tuple(sizes[axis] for axis in axes)
        for name, axes in AXES.items()
        if name in kept
    }


def new_results(
    spec: Spec, kept: Iterable[str], series: int, rows: int
) -> dict[str, np.ndarray]:
    results = {}
    for name, shape in row_shapes(spec, frozenset(kept)).items():
        if shape is None:
            results[name] = np.zeros((series, 1, 1))
        else:
            results[name] = allocated(name, (series, rows, *shape), spec.dtype)
        if AXES[name] == "s":
            results[name].fill(np.nan)  # a kernel skips a sensor that has no reading
    return results


def blank_failed(
    results: dict[str, np.ndarray], failed_at: np.ndarray, whole: bool
) -> np.ndarray:
    """NaN from the row of failure on, or in the `whole` series."""
    failed = failed_at >= 0
    for series in np.flatnonzero(failed):
        first = 0 if whole else int(failed_at[series])
        for array in results.values():
            array[(series, slice(first, None))[: array.ndim]] = np.nan
    return failed


def failure_summary(failed_at: np.ndarray, first: int | None = None) -> str:
    """`first` is the number of the first series, if these are a part of more."""
    failed, count = np.flatnonzero(failed_at >= 0), len(failed_at)
    among = (
        f"{count} series" if first is None else f"series {first} to {first + count - 1}"
    )
    return (
        f"{len(failed)} of {among} failed, first series {(first or 0) + failed[0]} in "
        f"row {int(failed_at[failed[0]])}; they are NaN and marked in `failed`. "
        "Filter one alone to see why."
    )


def warn_failed(failed_at: np.ndarray) -> None:
    warn(failure_summary(failed_at), RuntimeWarning)
