"""Machines: what each provides, and which one is running.

An algorithm is ordinary Python whose numbers belong to a machine. One machine computes
at once, and others record a graph or emit LLVM, so a loop or a branch that depends on
data is spelt `for i in span(n)`, `for _ in only_if(condition)` or `where(...)`.
"""

import contextlib
import contextvars
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from kfgen.machines.protocols import Array, Condition, Index, Number, Scalar, Variable

Own = TypeVar("Own", bound=Array)  # a machine's own kind of array
Labelled = TypeVar("Labelled")


class Scalars(Protocol):
    """Every machine defines the methods of this contract and of the next two."""

    @abstractmethod
    def number(self, value: Scalar, wide: bool = False) -> Number:
        """In the machine's precision, or in float64 if `wide`."""

    @abstractmethod
    def variable(self, value: Scalar, wide: bool = False) -> Variable: ...

    @abstractmethod
    def where(self, condition: Condition, yes: Any, no: Any) -> Any:
        """One of two scalars or arrays. The other may be NaN."""

    @abstractmethod
    def call(self, name: str, *arguments: Scalar) -> Number:
        """The function that C's math library has under this name."""


class Arrays(Protocol[Own]):
    @abstractmethod
    def zeros(self, *shape: int) -> Own: ...

    @abstractmethod
    def table(self, values: np.ndarray) -> Own:
        """Constants, never written to."""

    @abstractmethod
    def entrywise(self, function: Callable[..., Scalar], *arrays: Own) -> Own: ...


class ControlFlow(Protocol):
    @abstractmethod
    def counter(self, value: Index) -> Variable:
        """A variable that holds an index."""

    @abstractmethod
    def span(self, start: Index, stop: Index, step: int) -> Iterable[Index]: ...

    @abstractmethod
    def only_if(self, condition: Condition, rare: bool) -> Iterable[None]: ...

    @abstractmethod
    def repeat_while(self, condition: Callable[[], Condition]) -> Iterable[None]: ...


class Products(Scalars, Arrays[Own], ControlFlow):
    """Matrix operations in terms of the basic ones. A machine may have quicker ways."""

    components_at_once = 1  # in one update, by matrix products

    def symmetric_product(
        self, left: Own, right: Own, plus: Own | None, into: Own | None = None
    ) -> Own:
        """left @ right + plus, which is known to be symmetric."""
        result = left @ right if plus is None else left @ right + plus
        self.mirror(result)
        return stored(result, into)

    def symmetric_times(self, symmetric: Own, right: Own) -> Own:
        return symmetric @ right

    def add_product(
        self, matrix: Own, left: Own, right: Own, sign: int = 1, upper: bool = False
    ) -> None:
        """matrix += sign left @ right. With `upper`, only that triangle is needed."""
        matrix[:] = matrix + sign * (left @ right)

    def subtract_outer(
        self, matrix: Own, column: Own, row: Own, left: Own | None
    ) -> Own | None:
        """matrix -= column row'. Returns left @ matrix, if there is a `left`."""
        for i in self.span(0, len(matrix), 1):
            matrix[i] = matrix[i] - column[i] * row
        return None if left is None else left @ machine().named("A", matrix)

    def by_columns(
        self, function: Callable[[list[Number]], Sequence[Number]], matrix: Own
    ) -> Own:
        """Map each column, as a list of its entries, to another."""
        result = self.zeros(*matrix.shape)
        for i, row in enumerate(function([matrix[i] for i in range(len(matrix))])):
            result[i] = row
        return result

    def mirror(self, matrix: Own) -> None:
        """Copy the upper triangle over the lower."""
        for i in self.span(1, len(matrix), 1):
            for j in self.span(0, i, 1):
                matrix[i, j] = matrix[j, i]

    def symmetrise(self, matrix: Own) -> None:
        """Average the triangles, which keeps every h' matrix h as it is."""
        matrix[:] = 0.5 * (matrix + matrix.T)

    def unit_from(self, row: Own, column: Index) -> Own:
        """The row with zeros before the column and a one in it."""
        result = self.zeros(len(row))
        for j in self.span(column + 1, len(row), 1):
            result[j] = row[j]
        result[column] = self.number(1.0)
        return result


class Hints(Scalars, Arrays[Own]):
    """Of use only to a machine that knows the structure of its matrices."""

    is_compact = False  # whether short code matters more than speed, for now

    def is_zero(self, value: Scalar) -> bool:
        return False

    def is_constant(self, array: Own) -> bool:
        return False

    def folded(
        self, function: Callable[[Array], Sequence[Array]], array: Own
    ) -> Sequence[Array]:
        """The arrays that a function gives, worked out only once for a constant."""
        return function(array)

    def inverse(self, matrix: Own) -> Own | None:
        """If the machine can write one down. Otherwise the algorithm factorises."""

    def pattern_of(self, array: Own) -> np.ndarray | None:
        """Which entries may be other than zero, or None if that is not known."""

    def note_pattern(self, array: Own, pattern: np.ndarray) -> None:
        """The array is zero outside the pattern, and stays so."""

    def guard(self, condition: Condition, values: Own) -> Own:
        """Zero unless the condition holds, but a constant may stay as it is."""
        return self.where(condition, values, 0.0)

    def assume_symmetric(self, matrix: Own, h: Own | None = None) -> None:
        """The triangles differ by rounding alone, or by that of a product with h."""

    def named(self, name: str, value: Labelled) -> Labelled:
        return value


class Memory(Arrays[Own]):
    """For the kernels: arrays from outside, and numbers side by side in SIMD lanes."""

    lanes = 1  # series that run at once
    spare_lanes = 1  # blocks of one series that can

    def empty(self, *shape: int) -> Own:
        """An array that is about to be filled."""
        return self.zeros(*shape)

    def packed(self, array: Own) -> Own:
        """The array, or a copy that is fit for arithmetic."""
        return array

    def sized(self, array: Own, *shape: int) -> Own:
        """An array from outside, whose shape has been checked to be this."""
        return array

    def window(self, array: Own, start: Index, size: int) -> Own:
        return array[slice(start, start + size)]

    def series(self, array: Own, first: Index, stop: Index) -> Own:
        """Series `first` of an array that has one for each, or one for all."""
        return array[first if len(array) > 1 else 0]

    def scratch(self, array: Own) -> Own:
        """Rows of storage for values that hold one number for each lane."""
        return array[:, :, 0]

    def in_one_row(self, array: Own) -> Own:
        """Scratch memory, end to end."""
        return cast("Any", array).reshape(-1)

    def joined(self, scalars: list[Scalar]) -> Scalar:
        """As the lanes of one number."""
        return scalars[0]

    def split(self, lanes: Scalar, count: int) -> Sequence[Scalar]:
        return [lanes]

    def prefetch(self, array: Own, start: Index, count: int) -> None:
        """So many entries, counted from the array's first, will soon be used."""

    def watch(self, flag: Own) -> None:
        """From now on, stop at a checkpoint if the first entry is not zero."""

    def checkpoint(self) -> None:
        """A place where a cancelled run may stop."""


class Machine(Products[Own], Hints[Own], Memory[Own]):
    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        self.eps = float(np.finfo(self.dtype.name).eps)
        self.tiny = float(np.finfo(self.dtype.name).tiny)

    @property
    def beneath(self) -> "Machine":
        """The machine that does the work of this one."""
        return self


def stored(array: Own, into: Own | None) -> Own:
    """The array itself, or its copy in `into` if there is one."""
    if into is None:
        return array
    into[:] = array
    return into


_MACHINE: contextvars.ContextVar[Machine] = contextvars.ContextVar("machine")


def machine() -> Machine[Array]:
    return _MACHINE.get()


@contextlib.contextmanager
def running_on(chosen: Machine) -> Iterator[None]:
    token = _MACHINE.set(chosen)
    try:
        with np.errstate(all="ignore"):  # a branch that is not taken may hold NaN
            yield
    finally:
        _MACHINE.reset(token)
