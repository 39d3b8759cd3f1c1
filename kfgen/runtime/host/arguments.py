"""Host: what callers pass, as arrays that are safe to hand to a kernel.

A kernel checks no bounds, so every size is checked here.
"""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kfgen.runtime.spec import Spec

Shape = tuple[int | str, ...]  # a letter stands for any size


def as_floats(value: Any, name: str, dtype: DTypeLike = np.float64) -> np.ndarray:
    """C-contiguous floats, with NaN for whatever is masked or missing."""
    if type(value) is np.ndarray and value.dtype == dtype and value.flags.carray:
        return value
    try:
        if hasattr(value, "isna") and hasattr(value, "astype"):  # pandas
            value = (
                value.to_numpy()
                if value.to_numpy().dtype != object
                else (value.astype(object).where(~value.isna(), None).to_numpy())
            )
        elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        array = np.asanyarray(value)
        if np.ma.isMaskedArray(array):
            hidden = np.ma.getmaskarray(array)
            return np.where(
                hidden, np.nan, as_floats(np.ma.filled(array, 0), name, dtype)
            )
        cells = array.flat if array.dtype.kind in "OSU" else ()
        for text in (cell for cell in cells if isinstance(cell, str | bytes)):
            raise TypeError(f"it holds text, such as {str(text)!r}")
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        with np.errstate(over="ignore"):
            return np.require(np.asarray(array), dtype, ["C", "A"])
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def column_names(value: Any) -> list | None:
    """The names in a DataFrame, dict or structured array; None for anything else."""
    if isinstance(value, np.ndarray):
        return value.dtype.names and list(value.dtype.names)
    if isinstance(value, Mapping):
        return list(value)
    return list(value.columns) if hasattr(value, "columns") else None


def in_order(value: Any, names: Sequence[str]) -> Any:
    """A pandas Series that is labelled with these names, in their order."""
    labelled = hasattr(value, "isna") and value.ndim == 1 and hasattr(value, "index")
    return value[list(names)] if labelled and set(names) <= set(value.index) else value


def spread_out(table: Mapping, names: Sequence[str], name: str) -> dict:
    """By text. A vector or a rotation, or its name, stands for its parts."""
    columns: dict = {}
    for key, value in table.items():
        parts = getattr(
            key,
            "_parts",
            key.flat() if hasattr(key, "is_Matrix") and key.is_Matrix else (),
        )
        key = getattr(key, "name", key)
        own = [part.name for part in parts] or [
            n for n in names if n.rpartition("_")[0] == key not in names
        ]
        if (
            own
            and np.shape(value)[-1:] == (len(own),)
            and (parts or table.keys().isdisjoint(own))
        ):
            columns |= zip(own, np.moveaxis(as_floats(value, name), -1, 0), strict=True)
        else:
            columns[key] = value
    return columns


def by_name(table: Any, names: Sequence[str], name: str) -> np.ndarray:
    if isinstance(table, Mapping) and not {getattr(k, "name", k) for k in table} >= {
        *names
    }:
        table = spread_out(table, names, name)
    have = [getattr(key, "name", key) for key in column_names(table) or ()]
    keys = dict(zip(have, column_names(table) or (), strict=True))
    for wanted in names:
        if have.count(wanted) != 1:
            raise ValueError(
                f"{name} must have one column named {wanted!r}, but has {have}"
            )
    columns = [as_floats(table[keys[n]], f"{name}[{n!r}]") for n in names]
    if len({column.shape for column in columns}) > 1:
        shapes = {n: column.shape for n, column in zip(names, columns, strict=True)}
        raise ValueError(
            f"the columns of {name} must have one shape, but have {shapes}"
        )
    return np.stack(columns, axis=-1)


def as_rows(
    value: object,
    names: Sequence[str],
    name: str,
    *leading: Shape,
    dtype: DTypeLike = np.float64,
) -> np.ndarray:
    """An array whose last axis has these names. Each of `leading` is a shape allowed
    before that axis, with a letter for a size that is free."""
    if column_names(value) is not None:
        value = by_name(value, names, name)
    array = as_floats(value, name, dtype)
    options = [(array.shape, sizes) for sizes in leading]
    if len(names) == 1 or array.shape == (0,):
        options += [((*array.shape, len(names)), sizes) for sizes in leading]
    for shape, sizes in options:
        if fits(shape, (*sizes, len(names))):
            return array.reshape(shape)
    raise ValueError(
        f"{name} must have shape {spelt([(*sizes, len(names)) for sizes in leading])}, "
        f"for {', '.join(names)}, but has shape {array.shape}"
    )


def fits(shape: tuple[int, ...], wanted: Shape) -> bool:
    return len(shape) == len(wanted) and all(
        size == goal or isinstance(goal, str)
        for size, goal in zip(shape, wanted, strict=True)
    )


def spelt(shapes: Sequence[Shape]) -> str:
    return " or ".join(dict.fromkeys(str(shape).replace("'", "") for shape in shapes))


def shaped(array: np.ndarray, name: str, *shapes: Shape) -> np.ndarray:
    if not any(fits(array.shape, shape) for shape in shapes):
        raise ValueError(
            f"{name} must have shape {spelt(shapes)}, but has shape {array.shape}"
        )
    return array


def alike(array: np.ndarray, aspect: Callable = np.asarray) -> bool:
    """Whether this aspect of every series is as in the first, found piece by piece."""
    first, start, count = aspect(array[:1]), 1, 1
    while start < len(array):
        if np.count_nonzero(aspect(array[start : start + count]) != first):
            return False
        start, count = start + count, max(1, 2**16 // max(1, first.size))
    return True


def refuse_rows(bad: np.ndarray, fault: str) -> None:
    """Name the first row that is marked in an (N, T) array."""
    if bad.any():
        series, row = np.argwhere(bad)[0]
        place = f"row {row}" + (f" of series {series}" if len(bad) > 1 else "")
        raise ValueError(fault.replace("{row}", place))


def as_count(value: object, name: str, least: int = 0) -> int:
    if not (type(value) is int or isinstance(value, np.integer)) or value < least:
        raise ValueError(
            f"{name} must be a whole number, {least} or more, not {value!r}"
        )
    return int(value)


def refuse_unknown(name: object, known: Sequence[str], where: str) -> None:
    if name not in known:
        close = difflib.get_close_matches(str(name), known, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(
            f"{where} names {name!r}{hint}, which is not one of: "
            f"{', '.join(known) or 'there are none'}"
        )


def require_inputs(spec: Spec, u: object, needed: object) -> None:
    if u is not None and not spec.inputs:
        raise ValueError(f"u was given, but {spec.name} has no inputs")
    if u is None and needed:
        raise ValueError(
            f"u is missing; {spec.name} has the inputs {', '.join(spec.inputs)}"
        )


def as_params(spec: Spec, params: object, series: int | None = None) -> np.ndarray:
    """One row of values, or one for each series."""
    if params is not None and not hasattr(params, "items"):
        raise ValueError(f"params must map names to values, but is {params!r}")
    values: dict[str, float | np.ndarray] = dict(spec.params)
    for key, value in () if params is None else params.items():
        key = getattr(key, "name", key)
        refuse_unknown(key, list(spec.params), "params")
        name = f"param {key!r}"
        shapes = [()] if series is None else [(), (series,)]
        values[key] = array = shaped(as_floats(value, name), name, *shapes)
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but is {array}")
        if key in spec.positive and (array < 0).any():
            raise ValueError(f"{name} is declared positive, but is {array.min()}")
    if params is None or not values:
        return np.array([list(values.values())], np.float64)
    return np.column_stack(np.broadcast_arrays(*values.values())).astype(np.float64)
