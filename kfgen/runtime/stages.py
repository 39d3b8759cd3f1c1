"""Calling a method of an algorithm, or its unrolled version if there is one.

Blocks that are alike share one unrolled version, which runs on several at once in SIMD
lanes where the machine has them to spare.
"""

import types
from collections.abc import Sequence
from typing import Any

from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.symbolic.algorithms.ops import Array, Scalar, machine
from kfgen.symbolic.algorithms.storage import Cells, Entries, arrays_of, dense

Axis = Sequence[Sequence[int]]  # for each twin, where its own indexes lie


class Twins:
    """The same entries of several blocks, by the indexes of one block."""

    def __init__(self, array: Array, *axes: Axis) -> None:
        self.array, self.axes = array, axes[: len(array.shape)]

    def places(self, place: Any) -> list[Any]:
        if len(self.axes) == 1:
            return [own[place] for own in self.axes[0]]
        (i, j), pairs = place, zip(*self.axes, strict=True)
        return [(rows[i], columns[j]) for rows, columns in pairs]

    def shared(self, places: list[Any]) -> Any:
        """The variable that holds all these entries as its lanes, if there is one."""
        is_cells = isinstance(self.array, Cells)
        return (
            getattr(self.array.entries[places[0]], "whole", None) if is_cells else None
        )

    def __getitem__(self, place: Any) -> Scalar:
        places = self.places(place)
        if whole := self.shared(places):
            return whole.value
        return machine().joined([self.array[own] for own in places])

    def __setitem__(self, place: Any, value: Scalar) -> None:
        places = self.places(place)
        if whole := self.shared(places):
            whole.value = value
            return
        for own, part in zip(places, machine().split(value, len(places)), strict=True):
            self.array[own] = part


def twin_runs(scheme: Scheme) -> list[tuple[slice, Axis]]:
    """The blocks that run together, and their states, followed by those of a link."""
    n, most = len(MODEL.states), machine().spare_lanes
    states = [[*block, *(n + i for i in block)] for block in scheme.blocks or ()]
    runs = [slice(first, first + most) for first in range(0, len(states), most)]
    return [(run, states[run]) for run in runs]


def new_owner(scheme: Scheme, kind: Any) -> Any:
    """A belief or a hindsight, with twin entries in the lanes of one variable."""
    owner = kind(len(MODEL.states), scheme.blocks)
    for _, states in twin_runs(scheme) if scheme.twins else ():
        for array in arrays_of(owner).values() if len(states) > 1 else ():
            twins, local = Twins(array, states, states), range(len(states[0]))
            pairs = [(i, j) for i in local for j in local]
            for place in pairs if len(array.shape) > 1 else local:
                if (places := twins.places(place))[0] in array.cells:
                    array.share(places, machine().lane_variables(len(places)))
    return owner


def run_stage(scheme: Scheme, owner: Any, stage: str, *arguments: Any) -> Any:
    if stage in scheme.unrolled:
        if scheme.twins:
            return run_twins(scheme, stage, owner, *arguments)
        return scheme.unrolled[stage](owner, *arguments)
    if scheme.blocks is None:
        arguments = tuple(dense(a) if hasattr(a, "shape") else a for a in arguments)
    return getattr(owner, stage.partition(" ")[0])(*arguments)


def seen_as_twins(argument: Any, *axes: Axis) -> Any:
    if hasattr(argument, "shape"):
        return Twins(argument, *axes)
    arrays = arrays_of(argument).items()
    return types.SimpleNamespace(**{name: Twins(a, *axes) for name, a in arrays})


def run_twins(scheme: Scheme, stage: str, *arguments: Any) -> Any:
    group = stage.partition(" ")[2]
    results: list[Entries] = []
    for run, states in twin_runs(scheme):
        axes, size = [(states, states)] * len(arguments), len(MODEL.states)
        if group:  # the belief, e, H, R and z
            own, size = scheme.twins[int(group)][run], len(arguments[1])
            axes[1:] = (own, own), (own, states), (own, own), (own, own)
        views = [seen_as_twins(a, *b) for a, b in zip(arguments, axes, strict=True)]
        found = scheme.unrolled[stage](*views) or ()
        parts = found if isinstance(found, tuple) else (found,)
        results = results or [Entries((size,) * len(part.shape), {}) for part in parts]
        for result, part in zip(results, parts, strict=True):
            target = Twins(result, *axes[-1])
            for place, value in part.entries.items():
                target[place] = value
    return results[0] if len(results) == 1 else results
