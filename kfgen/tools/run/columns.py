"""The columns of the table that `kfgen run` writes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from kfgen.algorithms.attitudes import EULER, WithRotations
from kfgen.runtime.spec import Spec
from kfgen.tools.loaded import Loaded
from kfgen.tools.tables import Log
from kfgen.tools.tables.errors import shown

EXTRAS = ("x_prior", "innovation", "nis", "rejected", "step_loglik", "expected")
_WITH_UNITS = ("x", "sd", "angles", "x_prior", "innovation")
_PAIRS = np.array([[0, 0, 1], [1, 2, 2]])  # within a rotation's block
_VALUES_AT_ONCE = 1 << 22

Results = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What the options say of them.

    extras: further ones, named as in `keep`.
    degrees: the names that are written in degrees.
    as_text: whether times are spelt as they came, and not typed.
    """

    extras: Sequence[str] = ()
    degrees: Collection[str] = ()
    as_text: bool = False

    def __post_init__(self) -> None:
        for name in self.extras:
            if name not in EXTRAS:
                raise ValueError(f"--keep takes {', '.join(EXTRAS)}, not {name!r}")


def _blank(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    return np.full((rows, columns), False if np.dtype(dtype) == bool else np.nan, dtype)


def store(results: Results, part: Results, rows: np.ndarray | int, length: int) -> None:
    """Put in some rows of a table of that length. The others stay empty."""
    for name, values in part.items():
        if name not in results:
            results[name] = _blank(length, values.shape[-1], values.dtype)
        results[name][rows] = values


def variance_places(spec: Spec) -> tuple[np.ndarray, ...]:
    """The rows and columns of P that `put_variances` keeps."""
    turned = (spec.space.row_of(first) + _PAIRS for first in spec.space.rotations)
    return tuple(np.hstack([np.tile(np.arange(spec.space.errors), (2, 1)), *turned]))


def columns_of(spec: Spec, x: np.ndarray, variances: np.ndarray) -> Results:
    """The deviations take the place of the variances."""
    results, errors = {"x": x}, spec.space.errors
    if spec.rotations:
        flat = x.reshape(-1, x.shape[-1]), variances.reshape(-1, variances.shape[-1])
        size = max(_VALUES_AT_ONCE // errors**2, 1)
        starts = range(0, len(flat[0]), size)
        angles = [_angles(spec, *(a[at : at + size] for a in flat)) for at in starts]
        results["angles"] = np.concatenate(angles).reshape(*x.shape[:-1], -1)
    own = variances[..., :errors]
    results["sd"] = np.sqrt(own.clip(0, out=own), out=own)
    own[np.isnan(x[..., 0])] = np.nan
    return results


def _angles(spec: Spec, x: np.ndarray, variances: np.ndarray) -> np.ndarray:
    P = np.zeros((len(x), spec.space.errors, spec.space.errors), variances.dtype)
    rows, columns = variance_places(spec)
    P[:, rows, columns] = P[:, columns, rows] = variances
    angles = cast("WithRotations", spec.space).as_angles(spec.states, x, P)
    return np.stack(list(angles.values()), axis=-1)


def _expected_columns(
    log: Log, module: Loaded, results: Results, wanted: Columns
) -> list[tuple[str, pd.Series]]:
    from kfgen.tools.expectations import interval_columns

    m = len(module.MEASUREMENTS)
    both = results.get("expected", _blank(len(log), 2 * m, module.MODEL.dtype))
    columns = interval_columns(module, both[:, :m], both[:, m:], "_expected")
    for name, values in columns.items():
        if name.rpartition("_expected")[0] in wanted.degrees:
            columns[name] = np.degrees(values)
    return list(columns.items())


def results_table(
    log: Log, module: Loaded, results: Results, wanted: Columns
) -> tuple[pd.DataFrame, list[str]]:
    """With notes on how it was made."""
    spec, notes = module.MODEL, []
    angles = [
        spec.states[at][:-1] + name for at in spec.space.rotations for name in EULER
    ]
    innovations = spec.reading_space.error_names(module.MEASUREMENTS)
    kinds = {
        "x": (module.STATES, ""),
        "sd": (module.ERRORS, "_sd"),
        "angles": ([*angles, *(f"{name}_sd" for name in angles)], ""),
        "probabilities": (spec.modes.names if spec.modes else (), "_probability"),
        "x_prior": (module.STATES, "_prior"),
        "innovation": (innovations, "_innovation"),
        "nis": (module.SENSORS, "_nis"),
        "rejected": (module.SENSORS, "_rejected"),
        "step_loglik": (["step_loglik"], ""),
    }
    estimates: list[tuple[str, np.ndarray | pd.Series]] = []
    for kind, (names, suffix) in kinds.items():
        if kind in EXTRAS and kind not in wanted.extras:
            continue
        values = results.get(kind)
        if values is None:  # every series failed, or the model has none of the kind
            values = _blank(
                len(log), len(names), bool if kind == "rejected" else spec.dtype
            )
        for name, column in zip(names, values.T, strict=True):
            angle = name.removesuffix("_sd") if kind == "angles" else name
            in_degrees = angle in wanted.degrees and kind in _WITH_UNITS
            estimates.append(
                (name + suffix, np.degrees(column) if in_degrees else column)
            )
    if log.frames is not None:
        states = dict(estimates[: len(module.STATES)])
        if "east" in states and "north" in states:
            place = states["east"], states["north"], states.get("up")
            estimates += log.frames.geodetic(log.series, *place)
        else:
            notes.append(
                "The table has no latitude and longitude, as the model has no states "
                "called east and north."
            )
    keys = log.key_columns(as_text=wanted.as_text)
    if "expected" in wanted.extras:
        keys += _expected_columns(log, module, results, wanted)
    # The states come first here, so that in a clash they keep their names.
    columns = {}
    for header, own in estimates + keys:
        name = header
        while name in columns:
            name += "_"
        if name != header:
            notes.append(f"Two columns would be {shown(header)}; one is {shown(name)}.")
        columns[name] = own
    order = [*columns][len(estimates) :] + [*columns][: len(estimates)]
    return pd.DataFrame({name: columns[name] for name in order}, copy=False), notes
