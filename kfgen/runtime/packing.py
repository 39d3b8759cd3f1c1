"""Moving what a filter carries to and from flat memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kfgen.symbolic.algorithms.ops import Array, machine, span
from kfgen.symbolic.algorithms.storage import Cells, Entries, arrays_of


def size_of(array: Array) -> int:
    return len(array.cells) if isinstance(array, Cells) else math.prod(array.shape)


def carried_by(owners: Iterable[Any]) -> list[Array]:
    """The arrays of each. An array may stand for itself, and None has none."""
    arrays: list[Array] = []
    for owner in (owner for owner in owners if owner is not None):
        arrays += [owner] if hasattr(owner, "shape") else arrays_of(owner).values()
    return arrays


def pieces(owners: Iterable[Any], flat: Array) -> Iterator[tuple[Any, Any, Any, Any]]:
    """Pairs of places, each an array and a key: one in an owner, one in `flat`."""
    offset, whole = 0, slice(None)
    for array in carried_by(owners):
        columns = array.shape[-1]
        if isinstance(array, Cells):
            for i, place in enumerate(array.cells):
                yield array, place, flat, offset + i
        elif len(array.shape) == 1:
            yield array, whole, machine().window(flat, offset, columns), whole
        else:
            for i in span(len(array)):
                yield (
                    array,
                    i,
                    machine().window(flat, offset + i * columns, columns),
                    whole,
                )
        offset += size_of(array)


def pack(owners: Iterable[Any], flat: Array) -> None:
    for array, place, memory, address in pieces(owners, flat):
        memory[address] = array[place]


def unpack(owners: Iterable[Any], flat: Array) -> None:
    for array, place, memory, address in pieces(owners, flat):
        array[place] = memory[address]


def places_in(array: Array) -> Iterable[Any]:
    return range(len(array)) if len(array.shape) == 1 else np.ndindex(array.shape)


def put(target: Array, source: Array) -> None:
    """Write a vector or matrix to a result, zeros included."""
    if not isinstance(source, Entries):
        target[:] = source
    elif machine().lanes > 1:
        target.scatter([source[place] for place in places_in(source)])
    elif len(source.shape) > 1 and len(source) > 16:
        target[:] = 0.0
        for place in source.entries:
            target[place] = source[place]
    else:
        for place in places_in(source):
            target[place] = source[place]
