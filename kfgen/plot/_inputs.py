"""What callers pass, as checked arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kfgen.model import Model

MOST_PANELS = 12


def state_names(model: Model) -> list[str]:
    if not isinstance(model, Model):
        raise ValueError(  # noqa: TRY004
            f"model must be the kfgen.Model itself, but is a {type(model).__name__}"
        )
    return [symbol.name for symbol in model.states]


def component_names(model: Model) -> list[str]:
    return [name for sensor in model.sensors for name in sensor.measures]


def direct_components(sensors: Any, state: str) -> list[str]:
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
    model: Model, kind: str, names: Sequence[Any] | None, option: str = "names"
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


def means(model: Model, estimate: Any) -> np.ndarray:
    x, n = np.asarray(getattr(estimate, "x", None)), len(state_names(model))
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(
            f"estimate must be the result of one series, with x of shape (T, {n}) for "
            f"{model.name}, but x has shape {x.shape}"
        )
    return x


def readings(model: Model, z: Any, rows: int) -> dict[str, np.ndarray]:
    """Each component's column, with NaN where it is missing; nothing without z."""
    if z is None:
        return {}
    names = component_names(model)
    headers = getattr(getattr(z, "dtype", None), "names", None)
    if isinstance(z, Mapping) or hasattr(z, "columns"):
        headers = list(z)
    if headers is not None:
        keys = {getattr(header, "name", header): header for header in headers}
        if absent := [name for name in names if name not in keys]:
            raise ValueError(f"z has no column named {absent[0]!r}")
        table = np.stack([_floats(z[keys[name]]) for name in names], axis=-1)
    else:
        table = _floats(z)
        table = table[:, None] if table.ndim == 1 and len(names) == 1 else table
    if table.shape != (rows, len(names)):
        raise ValueError(
            f"z must have shape {(rows, len(names))}, but has shape {table.shape}"
        )
    return dict(zip(names, table.T, strict=True))


def _floats(values: Any) -> np.ndarray:
    if hasattr(values, "isna"):
        return values.to_numpy(float, na_value=np.nan)
    return np.ma.asarray(values, float).filled(np.nan)


def rejections(model: Model, estimate: Any) -> dict[str, np.ndarray]:
    """For each component, the rows in which a gate rejected its sensor."""
    rejected = getattr(estimate, "rejected", None)
    if rejected is None:
        rejected = np.zeros((len(estimate.x), len(model.sensors)), bool)
    return {
        name: rejected[:, at]
        for at, sensor in enumerate(model.sensors)
        for name in sensor.measures
    }
