"""What callers pass, as checked arrays."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike

from kfgen.algorithms.attitudes import EULER, WithRotations
from kfgen.algorithms.spaces import Space
from kfgen.model import IMM, AnyModel, Sensor
from kfgen.model.geometry import parts_called
from kfgen.runtime.host.arguments import as_rows

MOST_PANELS = 12

Names = Sequence[str | sp.Symbol]
Readings: TypeAlias = ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]


class Estimate(Protocol):
    """What a generated module returns. Other results are drawn if it has them."""

    @property
    def x(self) -> np.ndarray: ...


def state_names(model: AnyModel) -> list[str]:
    if not isinstance(model, AnyModel):
        raise ValueError(  # noqa: TRY004
            f"model must be the kfgen.Model itself, but is a {type(model).__name__}"
        )
    return [symbol.name for symbol in model.states]


def component_names(model: AnyModel) -> list[str]:
    return [name for sensor in model.sensors for name in sensor.measures]


def innovation_names(model: AnyModel) -> list[str]:
    return list(model._reading_space.error_names(component_names(model)))


def _as_angles(space: Space, names: list[str]) -> list[str]:
    """With roll, pitch and yaw in the place of each rotation."""
    for first in reversed(space.rotations):
        names[first : first + 4] = [names[first][:-1] + angle for angle in EULER]
    return names


def shown_states(model: AnyModel) -> list[str]:
    return _as_angles(model._space, state_names(model))


def _shown_components(model: AnyModel) -> list[str]:
    return _as_angles(model._reading_space, component_names(model))


def angle_names(model: AnyModel) -> set[str]:
    """Of the states and the readings that are shown, those that wrap."""
    angles = {symbol.name for symbol in model.angles}
    angles |= {name for sensor in model.sensors for name in sensor.angles}
    shown = {*shown_states(model), *_shown_components(model)}
    return angles | (shown - {*state_names(model), *component_names(model)})


def curves(
    model: AnyModel, estimate: Estimate
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Each shown state's mean, and its standard deviation if P was kept."""
    x, P = means(model, estimate), getattr(estimate, "P", None)
    space, names, found = model._space, state_names(model), {}
    places = (i for i in range(space.size) if i not in space.rotations)
    for row, i in enumerate(places):
        sd = None if P is None else np.sqrt(P[:, row, row].clip(0))
        found[names[i]] = x[:, i], sd
    if isinstance(space, WithRotations):
        angles = space.as_angles(names, x, P)
        found |= {name: (a, angles.get(f"{name}_sd")) for name, a in angles.items()}
    return found


def probabilities(model: AnyModel, estimate: Estimate) -> dict[str, np.ndarray]:
    """By mode; nothing unless the model is an IMM."""
    found = getattr(estimate, "probabilities", None)
    if found is None or not len(found) or not isinstance(model, IMM):
        return {}
    return dict(zip(model.modes, np.transpose(found), strict=True))


def direct_components(sensors: Sequence[Sensor], state: str) -> list[str]:
    """The components that measure just this state."""
    found = []
    for sensor in sensors:
        own = [h.name if h.is_Symbol else "" for h in sensor.measures.values()]
        pairs = (
            _as_angles(sensor._space, names) for names in ([*sensor.measures], own)
        )
        found += [name for name, seen in zip(*pairs, strict=True) if seen == state]
    return found


def drawable_names(model: AnyModel, kind: str) -> list[str]:
    states, components = shown_states(model), _shown_components(model)
    if kind == "track":
        return [name for name in states if name in state_names(model)]
    if kind != "states":
        return innovation_names(model)
    direct = {name for s in states for name in direct_components(model.sensors, s)}
    return states + [n for n in components if n not in direct and n not in states]


def chosen_names(
    model: AnyModel, kind: str, names: Names | None, option: str = "names"
) -> list[str]:
    known = drawable_names(model, kind)
    if kind == "track" and len(known) < 2:
        raise ValueError(f"a track needs two states, but {model.name} has one")
    if names is None:
        return known[: 2 if kind == "track" else MOST_PANELS]
    listed = [names] if isinstance(names, str) or hasattr(names, "is_Symbol") else names
    stems = (str(getattr(name, "name", name)) for name in listed)
    chosen = list(dict.fromkeys(n for stem in stems for n in parts_called(stem, known)))
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"{option} takes some of {', '.join(known)}, not {chosen}")
    if kind == "track" and len(chosen) != 2:
        raise ValueError(f"{option} must give two states for a track, not {chosen}")
    return chosen


def means(model: AnyModel, estimate: Estimate) -> np.ndarray:
    x, n = np.asarray(getattr(estimate, "x", None)), len(state_names(model))
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(
            f"estimate must be the result of one series, with x of shape (T, {n}) for "
            f"{model.name}, but x has shape {x.shape}"
        )
    return x


def readings(model: AnyModel, z: Readings | None, rows: int) -> dict[str, np.ndarray]:
    """Each component's column, with NaN where it is missing; nothing without z."""
    if z is None:
        return {}
    names = component_names(model)
    table = as_rows(z, names, "z", (rows,))
    space = model._reading_space
    angles = (
        space.as_angles(names, table, None) if isinstance(space, WithRotations) else {}
    )
    return dict(zip(names, table.T, strict=True)) | angles


def rejections(model: AnyModel, estimate: Estimate) -> dict[str, np.ndarray]:
    """For each component, the rows in which a gate rejected its sensor."""
    rejected = getattr(estimate, "rejected", None)
    if rejected is None:
        rejected = np.zeros((len(estimate.x), len(model.sensors)), bool)
    return {
        name: rejected[:, at]
        for at, sensor in enumerate(model.sensors)
        for name in (
            *sensor._error_names,
            *_as_angles(sensor._space, [*sensor.measures]),
        )
    }
