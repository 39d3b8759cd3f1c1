"""Step: blocks that are alike, such as a tracker's axes.

They share one unrolled version of each method, which runs on several at once in SIMD
lanes where the machine has them to spare.
"""

import types
from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast

from kfgen.machines.contract import machine
from kfgen.machines.protocols import Scalar, Stored, Variable
from kfgen.machines.storage import Cells, Entries, Place, arrays_of
from kfgen.runtime.spec import Scheme

Axis = Sequence[Sequence[int]]  # for each twin, where its own indexes lie


class SpareLanes(Protocol):
    """A machine that has more than one."""

    def lane_variables(self, count: int) -> Sequence[Variable]: ...


class Twins:
    """The same entries of several blocks, by the indexes of one block."""

    def __init__(self, array: Stored, *axes: Axis) -> None:
        self.array, self.axes = array, axes[: len(array.shape)]

    def places(self, place: Place) -> list[Place]:
        if isinstance(place, int):
            return [own[place] for own in self.axes[0]]
        (i, j), pairs = place, zip(*self.axes, strict=True)
        return [(rows[i], columns[j]) for rows, columns in pairs]

    def shared(self, places: list[Place]) -> Variable | None:
        """The variable that holds all these entries as its lanes, if there is one."""
        if not isinstance(self.array, Cells):
            return None
        return getattr(self.array.entries[places[0]], "whole", None)

    def __getitem__(self, place: Place) -> Scalar:
        places = self.places(place)
        if whole := self.shared(places):
            return whole.value
        return machine().joined([self.array[own] for own in places])

    def __setitem__(self, place: Place, value: Scalar) -> None:
        places = self.places(place)
        if whole := self.shared(places):
            whole.value = value
            return
        for own, part in zip(places, machine().split(value, len(places)), strict=True):
            self.array[own] = part


def blocks_size(scheme: Scheme) -> int:
    return sum(map(len, scheme.blocks or ()))


def twin_runs(scheme: Scheme) -> list[tuple[slice, Axis]]:
    """The blocks that run together, and their states, followed by those of a link."""
    n, most = blocks_size(scheme), machine().spare_lanes
    states = [[*block, *(n + i for i in block)] for block in scheme.blocks or ()]
    runs = [slice(first, first + most) for first in range(0, len(states), most)]
    return [(run, states[run]) for run in runs]


def share_lanes(scheme: Scheme, owner: object) -> None:
    """Keep the same entries of the blocks in the lanes of one variable."""
    for _, states in twin_runs(scheme):
        for array in arrays_of(owner).values() if len(states) > 1 else ():
            cells, lanes = cast("Cells", array), cast("SpareLanes", machine())
            twins, local = Twins(cells, states, states), range(len(states[0]))
            pairs = [(i, j) for i in local for j in local]
            for place in pairs if len(cells.shape) > 1 else local:
                if (places := twins.places(place))[0] in cells.cells:
                    cells.share(places, lanes.lane_variables(len(places)))


def seen_as_twins(argument: object, *axes: Axis) -> object:
    if hasattr(argument, "shape"):
        return Twins(cast("Stored", argument), *axes)
    arrays = arrays_of(argument).items()
    return types.SimpleNamespace(**{name: Twins(a, *axes) for name, a in arrays})


def run_twins(
    scheme: Scheme, function: Callable, group: int | None, *arguments: Any
) -> Any:
    results: list[Entries] = []
    for run, states in twin_runs(scheme):
        axes, size = [(states, states)] * len(arguments), blocks_size(scheme)
        if group is not None:  # the form, e, H, R and z
            own, size = scheme.twins[group][run], len(arguments[1])
            axes[1:] = (own, own), (own, states), (own, own), (own, own)
        views = [seen_as_twins(a, *b) for a, b in zip(arguments, axes, strict=True)]
        found = function(*views) or ()
        parts = found if isinstance(found, tuple) else (found,)
        results = results or [Entries((size,) * len(part.shape), {}) for part in parts]
        for result, part in zip(results, parts, strict=True):
            target = Twins(result, *axes[-1])
            for place, value in part.entries.items():
                target[place] = value
    return results[0] if len(results) == 1 else results
