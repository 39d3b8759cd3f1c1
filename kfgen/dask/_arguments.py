"""Telling the arguments that are given for each series from those that are shared."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from kfgen.algorithms.validity import is_stationary
from kfgen.dask._chunks import Arguments, Arrays, Key
from kfgen.runtime.host.arguments import (
    as_floats,
    as_rows,
    by_name,
    column_names,
    fits,
    refuse_unknown,
    shaped,
    spelt,
)
from kfgen.runtime.host.clock import as_seconds, as_times
from kfgen.tools.loaded import Loaded, says_stationary


def sorted_arguments(
    module: Loaded, z: Any, options: Mapping[str, Any]
) -> tuple[Arrays, Arguments]:
    """Those with a leading N, as numpy or Dask arrays of checked shape, and the rest.

    Shared arguments are small, so lazy ones are computed here.
    """
    z = _rows(module, z, module.MEASUREMENTS, "z", ("N", "T"))
    (series, rows), n = z.shape[:2], len(module.STATES)
    e = len(module.ERRORS)
    given: dict[Key, Any] = {
        name: value for name, value in options.items() if value is not None
    }
    params = given.pop("params", {})
    if not hasattr(params, "items"):
        raise ValueError(f"params must map names to values, but is {params!r}")

    # For each argument: how it becomes an array, its shape by series, its shared ones.
    forms: dict[Key, tuple[Any, ...]] = {
        "dt": (as_seconds, (series, rows), (), (rows,)),
        "t": (as_times, (series, rows), (rows,)),
        "x0": (as_floats, (series, n), (n,), ()),
        "P0": (as_floats, (series, e, e), (e, e), (e,), ()),
    }
    if np.ndim(given.get("t", 0)) == 2:
        forms["t0"] = (as_times, (series,), (), (1,))
    for symbol, value in params.items():
        name = getattr(symbol, "name", symbol)
        refuse_unknown(name, list(module.PARAMS), "params")
        given["params", name] = value
        forms["params", name] = (as_floats, (series,), ())
    for name in ("x0", "P0"):
        is_stationary(given.get(name), name)  # which refuses any other word
    if column_names(given.get("x0")):
        given["x0"] = _by_name(module, given["x0"], module.STATES, "x0")

    each: dict[Key, np.ndarray | da.Array] = {"z": z}
    if module.INPUTS and "u" in given:
        given["u"] = _rows(module, given["u"], module.INPUTS, "u", (rows,), z.shape[:2])
        if given["u"].ndim == 3:
            each["u"] = given.pop("u")
    for key, (convert, by_series, *shared) in forms.items():
        if key in given and not says_stationary(given[key]):
            label = key if isinstance(key, str) else f"param {key[1]!r}"
            array = _array(given[key], label, convert)
            shaped(np.broadcast_to(0, array.shape), label, *shared, by_series)
            if array.shape == by_series:
                each[key] = array
                del given[key]
    return each, {key: _computed(value) for key, value in given.items()}


def _computed(value: object) -> object:
    if dask.is_dask_collection(value):
        (value,) = dask.compute(value)
    # Later edits by the caller must not reach a result that is yet to be computed.
    return value.copy() if isinstance(value, np.ndarray | list) else value


def _array(
    value: object, name: str, convert: Callable[[object, str], np.ndarray]
) -> np.ndarray | da.Array:
    """A numpy array, or a Dask array of known shape whose chunks can be converted."""
    if not dask.is_dask_collection(value):
        return convert(value, name)
    array = da.asanyarray(value)
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has chunks of unknown size; call its compute_chunk_sizes() first"
        )
    convert(np.zeros(0, array.dtype), name)
    return array


def _by_name(
    module: Loaded, table: Any, names: Sequence[str], name: str
) -> np.ndarray | da.Array:
    keys = column_names(table) or []
    if not any(dask.is_dask_collection(table[key]) for key in keys):
        return by_name(table, names, name)
    by_name(dict.fromkeys(keys, 0.0), names, name)  # refuses a missing column
    found = {getattr(key, "name", key): table[key] for key in keys}
    columns = [_array(found[n], f"{name}[{n!r}]", as_floats) for n in names]
    shapes = {n: column.shape for n, column in zip(names, columns, strict=True)}
    if len(set(shapes.values())) > 1:
        raise ValueError(
            f"the columns of {name} must have one shape, but have {shapes}"
        )
    return da.stack(columns, axis=-1)


def _rows(
    module: Loaded,
    value: object,
    names: Sequence[str],
    name: str,
    *leading: tuple[int | str, ...],
) -> np.ndarray | da.Array:
    """The module's `as_rows`, for Dask arrays too."""
    if column_names(value) is not None:
        value = _by_name(module, value, names, name)
    if not dask.is_dask_collection(value):
        return as_rows(value, names, name, *leading)
    convert = functools.partial(as_floats, dtype=module.MODEL.dtype)
    array = _array(value, name, convert)
    shapes = [(*sizes, len(names)) for sizes in leading]
    for candidate in (array, array[..., None]):
        if any(fits(candidate.shape, shape) for shape in shapes):
            return candidate
    raise ValueError(
        f"{name} must have shape {spelt(shapes)}, for {', '.join(names)}, "
        f"but has shape {array.shape}"
    )
