"""Moving what a filter carries to and from flat memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from kfgen.symbolic.algorithms.ops import Array, machine, span
from kfgen.symbolic.algorithms.storage import Cells, Entries, arrays_of


def size_of(array: Array) -> int:
    return len(array.cells) if isinstance(array, Cells) else math.prod(array.shape)


def carried_by(owners: Iterable[Any]) -> list[Array]:
    return [array for owner in owners if owner for array in arrays_of(owner).values()]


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


def put(target: Array, source: Array) -> None:
    """Write a vector or matrix to a result, zeros included."""
    if not isinstance(source, Entries):
        target[:] = source
    elif len(source.shape) == 1:
        for i in range(len(source)):
            target[i] = source[i]
    elif len(source) > 16 and machine().lanes == 1:
        target[:] = 0.0
        for place in source.entries:
            target[place] = source[place]
    else:
        for i in range(source.shape[0]):
            for j in range(source.shape[1]):
                target[i, j] = source[i, j]
