"""The options of a model that name its inputs or states: input noise, and bounds."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import sympy as sp

from kfgen.algorithms.bounds import Bound
from kfgen.algorithms.spaces import Space
from kfgen.errors import ModelError
from kfgen.model.geometry import parts_called, spread
from kfgen.model.matrices import as_covariance
from kfgen.model.symbols import as_tuple
from kfgen.model.time_functions import name_of


class InputNoise(NamedTuple):
    label: str
    rows: tuple[int, ...]
    """Among the inputs' errors, of which a rotation has three."""
    V: sp.ImmutableMatrix


def _chosen(
    given: object, symbols: Sequence[sp.Symbol], option: str, kind: str, example: str
) -> Iterator[tuple[str, list[int], object]]:
    """For each item its label, the places of what its key names, and its value."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{option} must be a dict, as in {example}, not {given!r}")
    names, taken = [symbol.name for symbol in symbols], set[str]()
    for key, value in given.items():
        own = [str(name_of(part)) for part in as_tuple(spread(key).entries, option)]
        own = parts_called(key, names) if isinstance(key, str) else own
        for name in own:
            if name not in names:
                raise ModelError(
                    f"{option} names {name!r}, which is not one of the {kind}: "
                    f"{', '.join(names) or 'there are none'}"
                )
            if name in taken:
                raise ModelError(f"{option} names {name!r} twice; keep one")
            taken.add(name)
        stems = {name.rpartition("_")[0] for name in own}
        label = (
            stems.pop()
            if len(own) > 1 == len(stems) and "" not in stems
            else ", ".join(own)
        )
        yield label, list(map(names.index, own)), value


def as_input_noise(
    given: object, inputs: Sequence[sp.Symbol], space: Space
) -> list[InputNoise]:
    noises = []
    for label, places, value in _chosen(
        given, inputs, "input_noise", "inputs", "{gyro: 1e-4}"
    ):
        for first in space.rotations:
            if len(set(places) & set(range(first, first + 4))) % 4:
                raise ModelError(f"input_noise names {label!r}, a part of a rotation")
        rows = tuple(space.row_of(i) for i in places if i not in space.rotations)
        V = as_covariance(value, len(rows), f"input_noise of {label}")
        noises.append(InputNoise(label, rows, V))
    return noises


def _as_limit(end: object, none: float) -> float:
    is_number = isinstance(end, sp.Expr) and end.is_number and end.is_extended_real
    if is_number or isinstance(end, numbers.Real):
        return float(cast("float", end))
    return none if end is None else math.nan


def as_bounds(
    given: object, states: Sequence[sp.Symbol], space: Space
) -> tuple[Bound, ...]:
    round_ones = {*space.angles, *(i + j for i in space.rotations for j in range(4))}
    bounds = []
    for label, places, pair in _chosen(
        given, states, "bounds", "states", "{charge: (0, 1)}"
    ):
        if round_ones.intersection(places):
            raise ModelError(
                f"bounds names {label!r}, but an angle or a rotation has no ends"
            )
        low = high = math.nan
        if hasattr(pair, "__len__") and len(ends := as_tuple(pair, "bounds")) == 2:
            low, high = map(_as_limit, ends, (-math.inf, math.inf))
        if not low < high:
            raise ModelError(
                f"the bounds of {label!r} must be two numbers (low, high), with low "
                f"below high and None for no limit, not {pair!r}"
            )
        if (low, high) != (-math.inf, math.inf):
            bounds += [Bound(i, space.row_of(i), low, high) for i in places]
    return tuple(sorted(bounds))
