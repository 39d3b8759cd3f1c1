"""Machines: the operations that algorithms are written in, on the running machine."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import overload

import numpy as np

from kfgen.machines.contract import Labelled, machine
from kfgen.machines.protocols import (
    Array,
    Condition,
    Index,
    Number,
    Operand,
    Scalar,
    Stored,
    Variable,
)


def zeros(*shape: int) -> Array:
    return machine().zeros(*shape)


def identity(size: int) -> Array:
    return machine().table(np.eye(size))


def copied(array: Stored) -> Array:
    result = zeros(*array.shape)
    result[:] = array
    return result


def variable(value: Scalar, *, wide: bool = False) -> Variable:
    return machine().variable(value, wide)


def span(start: Index, stop: "Index | None" = None, step: int = 1) -> Iterable[Index]:
    """`range`, as a loop of the machine."""
    start, stop = (0, start) if stop is None else (start, stop)
    return machine().span(start, stop, step)


def in_groups(
    count: int, size: int, *, unrolled: bool = False
) -> Iterator[tuple[Index, int]]:
    """A loop that gives the start and size of each full group, and then of the rest."""
    full = count - count % size
    for start in (range if unrolled else span)(0, full, size):
        yield start, size
    if count > full:
        yield full, count - full


def only_if(condition: Condition, *, rare: bool = False) -> Iterable[None]:
    """One pass if the condition holds, in any lane; else none."""
    return machine().only_if(condition, rare)


def repeat_while(condition: Callable[[], Condition]) -> Iterable[None]:
    return machine().repeat_while(condition)


@overload
def where(condition: Condition, yes: Scalar, no: Scalar) -> Number: ...
@overload
def where(condition: Condition, yes: Array, no: Operand) -> Array: ...
@overload
def where(condition: Condition, yes: Scalar, no: Array) -> Array: ...
def where(condition: Condition, yes: Operand, no: Operand) -> Operand:
    return machine().where(condition, yes, no)


def entrywise(function: Callable[..., Scalar], *arrays: Array) -> Array:
    return machine().entrywise(function, *arrays)


@contextlib.contextmanager
def compactly() -> Iterator[None]:
    """For code that runs in few rows, and should be quick to compile."""
    chosen = machine().beneath
    before, chosen.is_compact = chosen.is_compact, True
    try:
        yield
    finally:
        chosen.is_compact = before


def named(name: str, value: Labelled) -> Labelled:
    """The value, which unrolled code will call by this name and those of its states."""
    return machine().named(name, value)


def symmetric_product(left: Array, right: Array, plus: Array | None = None) -> Array:
    """left @ right + plus, which is known to be symmetric."""
    return machine().symmetric_product(left, right, plus)


def sandwich(outer: Array, inner: Array, plus: Array | None = None) -> Array:
    """outer @ inner @ outer' + plus, for a symmetric inner."""
    return symmetric_product(outer, machine().symmetric_times(inner, outer.T), plus)


@overload
def subtract_outer(matrix: Array, column: Array, row: Array) -> None: ...
@overload
def subtract_outer(matrix: Array, column: Array, row: Array, left: Array) -> Array: ...
def subtract_outer(
    matrix: Array, column: Array, row: Array, left: Array | None = None
) -> Array | None:
    """The rank-one update matrix -= column row'. Returns left @ matrix, if asked."""
    return machine().subtract_outer(matrix, column, row, left)


def scaled_rows(weights: Array, matrix: Array) -> Array:
    """diag(weights) @ matrix."""
    result = zeros(*matrix.shape)
    for i in span(len(matrix)):
        result[i] = weights[i] * matrix[i]
    return result


def diagonal_matrix(values: Array) -> Array:
    return scaled_rows(values, identity(len(values)))


def diagonal_of(matrix: Array) -> Array:
    result = zeros(len(matrix))
    for i in span(len(matrix)):
        result[i] = matrix[i, i]
    return result
