"""Which results a call keeps, and the arrays that hold them."""

import functools
import inspect
import warnings
from typing import Any

import numpy as np

from kfgen.runtime.allocation import allocated
from kfgen.runtime.arguments import refuse_unknown
from kfgen.runtime.results import RESULTS
from kfgen.runtime.slots import MODEL

DEFAULT_KEEP = ("P", "loglik")
# Of one row, in states, components and sensors. The likelihood has no rows.
AXES = {"loglik": None, "step_loglik": "", "nis": "s", "rejected": "s"}
AXES |= {"x": "n", "x_prior": "n", "P": "nn", "P_prior": "nn"}
AXES |= {"gain": "nm", "predictor_gain": "nm", "innovation": "m", "expected": "m"}
AXES |= {"innovation_cov": "mm", "z_cov": "mm"}


def as_keep(keep: Any) -> frozenset[str]:
    if keep is None or isinstance(keep, str):
        keep = () if keep is None else (keep,)
    try:
        return checked_keep(frozenset(keep))
    except TypeError:
        raise ValueError(
            f"keep must name results, as in ('P', 'loglik'), not {keep!r}"
        ) from None


@functools.cache
def checked_keep(names: frozenset[str]) -> frozenset[str]:
    for name in sorted(names, key=str):
        refuse_unknown(name, RESULTS, "keep")
    kinds = {group.continuous for group in MODEL.groups}
    if True not in kinds:
        return names | {"x"}
    meaningless = {"innovation_cov", "nis", "rejected", "step_loglik"}
    meaningless |= {"gain", "predictor_gain"} if len(kinds) > 1 else set()
    for name in sorted(names & meaningless):
        raise ValueError(
            f"keep names {name!r}, which has no meaning with a continuous sensor"
        )
    return (names | {"x"}) - {"loglik"}


@functools.cache
def row_shapes(kept: frozenset[str]) -> dict[str, tuple[int, ...] | None]:
    counted = MODEL.states, MODEL.measurements, MODEL.sensors
    sizes = dict(zip("nms", map(len, counted), strict=True))
    return {
        name: None if axes is None else tuple(sizes[axis] for axis in axes)
        for name, axes in AXES.items()
        if name in kept
    }


def new_results(kept: Any, series: int, rows: int) -> dict[str, np.ndarray]:
    results = {}
    for name, shape in row_shapes(frozenset(kept)).items():
        if shape is None:
            results[name] = np.zeros((series, 1, 1))
        else:
            results[name] = allocated(name, (series, rows, *shape), MODEL.dtype)
        if AXES[name] == "s":
            results[name].fill(np.nan)  # a kernel skips a sensor that has no reading
    return results


def blank_failed(
    results: dict[str, Any], failed_at: np.ndarray, whole: bool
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
    frame: Any = inspect.currentframe()
    level = 1
    while frame and frame.f_globals is globals():  # up to the caller's own line
        frame, level = frame.f_back, level + 1
    warnings.warn(failure_summary(failed_at), RuntimeWarning, stacklevel=level)
