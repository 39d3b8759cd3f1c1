"""Step: moving what a filter carries to and from flat memory."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from kfgen.machines.contract import machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.ops import span
from kfgen.machines.protocols import Array, Lanes, Stored
from kfgen.machines.storage import Cells, Entries, Place, arrays_of, indexes
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.modes import Interacting


def size_of(array: Stored) -> int:
    return len(array.cells) if isinstance(array, Cells) else math.prod(array.shape)


def carried_by(owners: Iterable) -> list[Stored]:
    """The arrays of each. An array may stand for itself, and None has none."""
    arrays: list[Stored] = []
    for owner in (owner for owner in owners if owner is not None):
        arrays += [owner] if hasattr(owner, "shape") else arrays_of(owner).values()
    return arrays


def packed_size(owners: Iterable[object]) -> int:
    return sum(map(size_of, carried_by(owners)))


@functools.cache
def state_size(spec: Spec, scheme: Scheme) -> int:
    with running_on(NumpyMachine()):
        return packed_size([scheme.form(spec.space, scheme.blocks)])


@functools.cache
def size_of_modes(spec: Spec) -> int:
    with running_on(NumpyMachine()):
        return packed_size(Interacting(spec, spec.filter.usual).carried)


def carry_size(spec: Spec) -> int:
    """How many numbers `Track.carried` holds."""
    if spec.modes:
        return size_of_modes(spec)
    coupling = spec.correlated * (1 + spec.space.errors + spec.correlated)
    return coupling + spec.patient * len(spec.groups)


def pieces(
    owners: Iterable[object], flat: Stored
) -> Iterator[tuple[Stored, object, Stored, object]]:
    """Pairs of places, each an array and a key: one in an owner, one in `flat`."""
    offset, whole = 0, slice(None)
    window = functools.partial(machine().window, cast("Array", flat))
    for array in carried_by(owners):
        columns = array.shape[-1]
        if isinstance(array, Cells):
            for i, place in enumerate(array.cells):
                yield array, place, flat, offset + i
        elif len(array.shape) == 1:
            yield array, whole, window(offset, columns), whole
        else:
            for row in span(len(array)):
                yield array, row, window(offset + row * columns, columns), whole
        offset += size_of(array)


def pack(owners: Iterable[object], flat: Stored) -> None:
    for array, place, memory, address in pieces(owners, flat):
        memory[address] = array[place]


def unpack(owners: Iterable[object], flat: Stored) -> None:
    for array, place, memory, address in pieces(owners, flat):
        array[place] = memory[address]


def places_in(array: Stored) -> Iterable[Place]:
    return range(len(array)) if len(array.shape) == 1 else np.ndindex(array.shape)


def put_variances(spec: Spec, target: Array, P: Stored) -> None:
    for i in indexes(P):
        target[i] = P[i, i]
    if spec.rotations:  # the rest of their blocks, for the spread of their angles
        rows = map(spec.space.row_of, spec.space.rotations)
        pairs = ((r + i, r + j) for r in rows for i, j in ((0, 1), (0, 2), (1, 2)))
        for at, pair in enumerate(pairs, len(P)):
            target[at] = P[pair]


def put(target: Stored, source: Stored) -> None:
    """Write a vector or matrix to a result, zeros included."""
    if not isinstance(source, Entries):
        target[:] = source
    elif machine().lanes > 1:
        cast("Lanes", target).scatter([source[place] for place in places_in(source)])
    elif len(source.shape) > 1 and len(source) > 16:
        target[:] = 0.0
        for place in source.entries:
            target[place] = source[place]
    else:
        for place in places_in(source):
            target[place] = source[place]
