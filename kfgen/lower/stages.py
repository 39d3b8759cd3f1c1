"""Unrolling an algorithm's methods for one model's zeros, constants and blocks."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from kfgen.lower.functions import Names
from kfgen.lower.known import Known
from kfgen.lower.routine import Routine
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.graph import Graph, Node
from kfgen.machines.protocols import Array
from kfgen.machines.recorder import Nodes, Recorder
from kfgen.machines.storage import Cells, Place, arrays_of, entries_of

Owner = TypeVar("Owner")


class Stage:
    """One method being unrolled: make its arguments, call it, then `finish`."""

    def __init__(self, known: Known, names: Names, dtype: str, budget: float) -> None:
        self.blocks, self.space, self.graph = known.blocks, known.space, Graph(budget)
        self.machine = Recorder(self.graph, dtype, names.errors, names.states)
        self.parameters: list[str] = []
        self.carried: list[tuple[str, str, Nodes, Cells, Nodes]] = []

    def owner(self, parameter: str, kind: Callable[..., Owner]) -> Owner:
        """An object of the algorithm, whose arrays read what its cells hold."""
        space = self.space
        with running_on(NumpyMachine()):
            layouts = arrays_of(kind(space, self.blocks))
        with running_on(self.machine):
            owner = kind(space)
        for name, nodes in arrays_of(owner).items():
            array, cells = cast("Nodes", nodes), cast("Cells", layouts[name])
            for place, cell in cells.entries.items():
                if isinstance(cell, float):
                    array[place] = self.graph.constant(cell)
                else:
                    stored = place if place in cells.cells else place[::-1]
                    label = self.machine.label_at(name, _as_tuple(stored))
                    source = _source(f"{parameter}.{name}", stored)
                    array[place] = self.graph.input(source, label)
            self.carried.append((parameter, name, array, cells, array.copy()))
        self.parameters.append(parameter)
        return owner

    def argument(
        self, parameter: str, known: np.ndarray, *axes: Sequence[str]
    ) -> Array:
        """An array that has the known values, and is read where those are NaN."""
        array = self.machine.table(np.nan_to_num(known, nan=0.0))
        symmetric = parameter in ("Q", "R", "P") and known.ndim == 2
        for found in np.argwhere(np.isnan(known)).tolist():
            place = tuple(sorted(found) if symmetric else found)
            parts = (axis[i] for axis, i in zip(axes, place, strict=False))
            label = "_".join([parameter, *parts])
            array[tuple(found)] = self.graph.input(_source(parameter, place), label)
        self.parameters.append(parameter)
        return cast("Array", array)

    def finish(self, name: str, summary: str, results: dict[str, object]) -> Routine:
        writes: dict[str, Node] = {}
        for parameter, field, array, cells, before in self.carried:
            self.machine.named(field, array)
            for place in cells.cells:
                if array[place] is not before[place]:
                    writes[_source(f"{parameter}.{field}", place)] = array[place]
            for place, node in entries_of(array).items():
                if node is not before[place] and place not in cells.entries:
                    filled = _source(field, place)
                    raise AssertionError(f"{name} fills {filled}, outside the blocks")
        return Routine(name, summary, tuple(self.parameters), results, writes)


def _as_tuple(place: Place) -> tuple[int, ...]:
    return place if isinstance(place, tuple) else (place,)


def _source(array: str, place: Place) -> str:
    return f"{array}[{', '.join(map(str, _as_tuple(place)))}]"
