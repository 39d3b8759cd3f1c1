"""Machines: arrays held entry by entry for unrolled code, beside whole ones."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np

from kfgen.machines.contract import machine
from kfgen.machines.functions import summed
from kfgen.machines.ops import copied, only_if, span, variable, where, zeros
from kfgen.machines.protocols import (
    Array,
    Condition,
    Index,
    Number,
    Scalar,
    Stored,
    Variable,
)

Blocks = Sequence[Sequence[int]]
Place = int | tuple[int, ...]


class Entries:
    """A vector or matrix that lists its entries. The rest are zero."""

    def __init__(self, shape: tuple[int, ...], entries: Mapping) -> None:
        self.shape, self.entries = shape, dict(entries)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, place: Place) -> Scalar:
        return self.entries.get(place, 0.0)

    def __setitem__(self, place: Place, value: Scalar) -> None:
        self.entries[place] = value

    def listed(self) -> dict[Place, Scalar]:
        return {place: self[place] for place in self.entries}


class Cells(Entries):
    """Entries that are variables. Mirror images in a symmetric matrix share one."""

    def __init__(
        self, shape: tuple[int, ...], places: Iterable, symmetric: bool = False
    ) -> None:
        self.cells = {place: variable(0.0) for place in places}
        mirrored = {p[::-1]: c for p, c in self.cells.items()} if symmetric else {}
        super().__init__(shape, self.cells | mirrored)

    def __getitem__(self, place: Place) -> Scalar:
        cell = self.entries.get(place, 0.0)
        return cell if isinstance(cell, float) else cell.value

    def __setitem__(self, place: Place, value: Scalar) -> None:
        self.entries[place].value = value

    def share(self, places: Sequence[Place], variables: Sequence[Variable]) -> None:
        """Keep these entries in other variables from now on."""
        for place, new in zip(places, variables, strict=True):
            mirror = place[::-1] if isinstance(place, tuple) else place
            if self.entries.get(mirror) is self.cells[place]:
                self.entries[mirror] = new
            self.cells[place] = self.entries[place] = new


def vector(values: Iterable[Scalar]) -> Entries:
    entries = dict(enumerate(values))
    return Entries((len(entries),), entries)


def matrix(rows: Sequence[Sequence[Scalar]]) -> Entries:
    entries = {(i, j): v for i, row in enumerate(rows) for j, v in enumerate(row)}
    listed = {p: v for p, v in entries.items() if type(v) is not float or v != 0.0}
    return Entries((len(rows), len(rows[0])), listed)


def within_blocks(size: int, blocks: Blocks | None) -> np.ndarray:
    """Which pairs of states are in the same block."""
    within = np.zeros((size, size), bool)
    for block in blocks or [range(size)]:
        within[np.ix_(block, block)] = True
    return within


def new_vector(size: int, blocks: Blocks | None) -> Array:
    """A form's storage: whole arrays, or cells if the blocks are known.

    A form with cells runs only its unrolled methods, which need no arithmetic on them.
    """
    return zeros(size) if blocks is None else cast("Array", Cells((size,), range(size)))


def new_symmetric(size: int, blocks: Blocks | None) -> Array:
    if blocks is None:
        return zeros(size, size)
    places = [(i, j) for block in blocks for i in block for j in block if i <= j]
    return cast("Array", Cells((size, size), places, symmetric=True))


def new_factor(size: int, width: int, blocks: Blocks | None) -> Array:
    """Unit upper triangular, with any further columns to its right."""
    if blocks is None:
        return zeros(size, width)
    pairs = [(i, j) for block in blocks for i in block for j in block]
    places = [(i, j + s) for s in range(0, width, size) for i, j in pairs if i < j + s]
    cells = Cells((size, width), places)
    cells.entries |= {(i, i): 1.0 for i in range(size)}
    return cast("Array", cells)


def dense(array: Stored) -> Array:
    """As an array for whole-matrix arithmetic. It may be shared: do not write to it."""
    if not isinstance(array, Entries):
        return machine().packed(cast("Array", array))
    constants, changing = np.zeros(array.shape), {}
    for place, value in array.listed().items():
        if type(value) is float:
            constants[place] = value
        else:
            changing[place] = value
    if not changing:
        return machine().table(constants)
    if constants.any():
        result = copied(machine().table(constants.copy()))
    else:
        result = zeros(*array.shape)
    for place, value in changing.items():
        result[place], constants[place] = value, 1.0
    machine().note_pattern(result, constants != 0)
    return result


def entries_of(array: Stored) -> dict:
    """By place; of an array that lists its entries, just those."""
    if isinstance(array, Entries):
        return array.listed()
    places = range(len(array)) if len(array.shape) == 1 else np.ndindex(array.shape)
    return {place: array[place] for place in places}


def indexes(array: Stored, count: int = 0) -> Iterable[Index]:
    """A loop over the first axis, unrolled if the array lists its entries."""
    return (range if isinstance(array, Entries) else span)(count or len(array))


def each(function: Callable[..., Scalar], *vectors: Stored) -> Stored:
    """A function of the entries of vectors, of the same kind as the first."""
    if isinstance(first := vectors[0], Entries):
        return vector(function(*(v[i] for v in vectors)) for i in range(len(first)))
    return machine().entrywise(function, *map(dense, vectors))


def combined(operation: Callable, left: Stored, right: Stored) -> Stored:
    """`each` for + or -, which whole arrays can do at once."""
    if isinstance(left, Entries):
        return each(operation, left, right)
    return operation(dense(left), dense(right))


def total_of(values: Stored, first: int = 0, stop: int | None = None) -> Number:
    stop = len(values) if stop is None else stop
    total = variable(values[first])
    for j in (range if isinstance(values, Entries) else span)(first + 1, stop):
        total.value = total.value + values[j]
    return total.value


def times(left: Stored, right: Stored) -> Stored:
    """Matrix times vector, of the same kind as the vector."""
    if not isinstance(right, Entries):
        whole = dense(left) if isinstance(left, Entries) else cast("Array", left)
        return dense(right) @ whole.T
    rows, columns = map(range, left.shape)
    used = left.entries if isinstance(left, Entries) else None
    return vector(
        summed(left[i, j] * right[j] for j in columns if used is None or (i, j) in used)
        for i in rows
    )


def affine(A: Stored, x: Stored, offset: Entries) -> Stored:
    """A x + offset."""
    return each(operator.add, times(A, x), offset) if offset.entries else times(A, x)


def snapshot(array: Stored) -> Stored:
    """A copy that later assignments leave alone."""
    if isinstance(array, Entries):
        return Entries(array.shape, array.listed())
    return copied(array)


def assign(target: Stored, source: Stored, when: "Condition | None" = None) -> None:
    if isinstance(target, Cells):
        for place in target.cells:
            value = source[place]
            target[place] = value if when is None else where(when, value, target[place])
    else:
        for _ in [None] if when is None else only_if(when):
            target[:] = dense(source)


def arrays_of(owner: object) -> dict[str, Stored]:
    """What an object carries from row to row."""
    return {name: v for name, v in vars(owner).items() if hasattr(v, "shape")}
