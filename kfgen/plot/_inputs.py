"""What callers pass, as checked arrays."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike

from kfgen.model import Model, Sensor

MOST_PANELS = 12

Names = Sequence[str | sp.Symbol]
Readings: TypeAlias = ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]


class Estimate(Protocol):
    """What a generated module returns. Other results are drawn if it has them."""

    @property
    def x(self) -> np.ndarray: ...


def state_names(model: Model) -> list[str]:
    if not isinstance(model, Model):
        raise ValueError(  # noqa: TRY004
            f"model must be the kfgen.Model itself, but is a {type(model).__name__}"
        )
    return [symbol.name for symbol in model.states]


def component_names(model: Model) -> list[str]:
    return [name for sensor in model.sensors for name in sensor.measures]


def direct_components(sensors: Sequence[Sensor], state: str) -> list[str]:
    """The components that measure just this state."""
    return [
        name
        for sensor in sensors
        for name, expression in sensor.measures.items()
        if expression.is_Symbol and expression.name == state
    ]


def drawable_names(model: Model, kind: str) -> list[str]:
    states, components = state_names(model), component_names(model)
    if kind != "states":
        return states if kind == "track" else components
    direct = {name for s in states for name in direct_components(model.sensors, s)}
    return states + [n for n in components if n not in direct and n not in states]


def chosen_names(
    model: Model, kind: str, names: Names | None, option: str = "names"
) -> list[str]:
    known = drawable_names(model, kind)
    if kind == "track" and len(known) < 2:
        raise ValueError(f"a track needs two states, but {model.name} has one")
    if names is None:
        return known[: 2 if kind == "track" else MOST_PANELS]
    listed = [names] if isinstance(names, str) or hasattr(names, "is_Symbol") else names
    chosen = list(dict.fromkeys(str(getattr(name, "name", name)) for name in listed))
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"{option} takes some of {', '.join(known)}, not {chosen}")
    if kind == "track" and len(chosen) != 2:
        raise ValueError(f"{option} must give two states for a track, not {chosen}")
    return chosen


def means(model: Model, estimate: Estimate) -> np.ndarray:
    x, n = np.asarray(getattr(estimate, "x", None)), len(state_names(model))
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(
            f"estimate must be the result of one series, with x of shape (T, {n}) for "
            f"{model.name}, but x has shape {x.shape}"
        )
    return x


def readings(model: Model, z: Readings | None, rows: int) -> dict[str, np.ndarray]:
    """Each component's column, with NaN where it is missing; nothing without z."""
    if z is None:
        return {}
    names = component_names(model)
    if (columns := _columns(z)) is not None:
        if absent := [name for name in names if name not in columns]:
            raise ValueError(f"z has no column named {absent[0]!r}")
        table = np.stack([_floats(columns[name]) for name in names], axis=-1)
    else:
        table = _floats(z)
        table = table[:, None] if table.ndim == 1 and len(names) == 1 else table
    if table.shape != (rows, len(names)):
        raise ValueError(
            f"z must have shape {(rows, len(names))}, but has shape {table.shape}"
        )
    return dict(zip(names, table.T, strict=True))


def _columns(z: object) -> dict[object, object] | None:
    """Those of a structured array, a dict or any library's table, by name."""
    headers = z if isinstance(z, Mapping) else getattr(z, "columns", None)
    if isinstance(z, np.ndarray):
        headers = z.dtype.names
    if headers is None or not hasattr(z, "__getitem__"):
        return None
    return {getattr(header, "name", header): z[header] for header in headers}


def _floats(values: object) -> np.ndarray:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values.to_numpy(float, na_value=np.nan)
    return np.ma.asarray(values, float).filled(np.nan)


def rejections(model: Model, estimate: Estimate) -> dict[str, np.ndarray]:
    """For each component, the rows in which a gate rejected its sensor."""
    rejected = getattr(estimate, "rejected", None)
    if rejected is None:
        rejected = np.zeros((len(estimate.x), len(model.sensors)), bool)
    return {
        name: rejected[:, at]
        for at, sensor in enumerate(model.sensors)
        for name in sensor.measures
    }
