"""The operations that the algorithms are written in.

An algorithm runs on a machine. This one computes with numpy. Others record the
arithmetic as a graph, or emit it as SIMD loops, so a loop or a branch that depends on
data is spelt `for i in span(n)`, `for _ in only_if(condition)` or `where(...)`.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

Array = Any
Scalar = Any


class Variable:
    """A scalar that can change inside a loop or a branch."""

    def __init__(self, value: Scalar) -> None:
        self.value = value


class Machine:
    """Computes at once, with numpy."""

    lanes = 1  # series that run at once
    spare_lanes = 1  # blocks of one series that can
    directions = 0  # in which its numbers carry slopes
    components_at_once = 12  # in one update, by matrix products
    cancelled: Array = None

    def __init__(self, dtype: Any = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        self.eps = float(np.finfo(dtype).eps)
        self.tiny = float(np.finfo(dtype).tiny)

    @property
    def beneath(self) -> "Machine":
        """The machine that does the work of this one."""
        return self

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.dtype)

    def table(self, values: np.ndarray) -> Array:
        """Constants, never written to."""
        return values.astype(self.dtype)

    def packed(self, array: Array) -> Array:
        """An array that is fit for arithmetic."""
        return array

    def number(self, value: Scalar, wide: bool = False) -> Scalar:
        """In the machine's precision, or in float64 if `wide`."""
        return np.float64(value) if wide else self.dtype.type(value)

    def variable(self, value: Scalar, wide: bool = False) -> Any:
        return Variable(self.number(value, wide))

    def counter(self, value: Any) -> Any:
        """A variable that holds an index."""
        return Variable(value)

    def span(self, start: Any, stop: Any, step: int) -> Iterable[Any]:
        return range(start, stop, step)

    def only_if(self, condition: Scalar, rare: bool) -> Iterable[None]:
        return [None] if condition else []

    def repeat_while(self, condition: Callable[[], Scalar]) -> Iterator[None]:
        while condition():
            yield

    def where(self, condition: Scalar, yes: Any, no: Any) -> Any:
        return np.where(condition, yes, no)[()]

    def call(self, name: str, *arguments: Any) -> Any:
        """The function that C's math library has under this name."""
        if name in ("erf", "erfc"):
            return np.vectorize(getattr(math, name), otypes=[float])(*arguments)[()]
        name = {"pow": "power"}.get(name, "arc" + name[1:] if name[0] == "a" else name)
        return getattr(np, name)(*arguments)

    def entrywise(self, function: Callable[..., Any], *arrays: Array) -> Array:
        return function(*arrays)

    def symmetric_product(
        self, left: Array, right: Array, plus: Array, into: Array = None
    ) -> Array:
        result = left @ right if plus is None else left @ right + plus
        self.mirror(result)
        return stored(result, into)

    def symmetric_times(self, symmetric: Array, right: Array) -> Array:
        return symmetric @ right

    def add_product(
        self,
        matrix: Array,
        left: Array,
        right: Array,
        sign: int = 1,
        upper: bool = False,
    ) -> None:
        """matrix += sign left @ right. With `upper`, only that triangle is needed."""
        matrix += sign * (left @ right)

    def by_columns(self, function: Callable[[list[Any]], Any], matrix: Array) -> Array:
        """Map each column, as a list of its entries, to another."""
        return np.array(function(list(matrix)))

    def subtract_outer(
        self, matrix: Array, column: Array, row: Array, left: Array
    ) -> Array:
        for i in span(len(matrix)):
            matrix[i] = matrix[i] - column[i] * row
        return None if left is None else left @ self.named("A", matrix)

    def mirror(self, matrix: Array) -> None:
        """Copy the upper triangle over the lower."""
        lower = np.tril_indices(len(matrix), -1)
        matrix[lower] = matrix.T[lower]

    def symmetrise(self, matrix: Array) -> None:
        """Average the triangles, which keeps every h' matrix h as it is."""
        matrix[:] = 0.5 * (matrix + matrix.T)

    def unit_from(self, row: Array, column: Any) -> Array:
        """The row with zeros before the column and a one in it."""
        result = self.zeros(len(row))
        result[column + 1 :] = row[column + 1 :]
        result[column] = self.number(1.0)
        return result

    def series(self, array: Array, first: Any, stop: Any) -> Array:
        """Series `first` of an array that has one for each, or one for all."""
        return array[first if len(array) > 1 else 0]

    def scratch(self, array: Array) -> Array:
        """Rows of storage for values that hold one number for each lane."""
        return array[:, :, 0]

    def window(self, array: Array, start: Any, size: int) -> Array:
        return array[start : start + size]

    def sized(self, array: Array, *shape: int) -> Array:
        """An array from outside, whose shape has been checked to be this."""
        return array

    def joined(self, scalars: list[Scalar]) -> Scalar:
        """As the lanes of one number."""
        return scalars[0]

    def split(self, lanes: Scalar, count: int) -> list[Scalar]:
        return [lanes]

    def lane_variables(self, count: int) -> list[Any]:
        """Variables that are the lanes of one, their `whole`."""
        raise NotImplementedError

    def checkpoint(self) -> None:
        """A place where a cancelled run may stop."""

    # Hints, of use only to a machine that knows the structure of its matrices.

    def is_zero(self, value: Scalar) -> bool:
        return False

    def is_constant(self, array: Array) -> bool:
        return False

    def folded(self, function: Callable[[Array], Any], array: Array) -> Any:
        """The arrays that a function gives, worked out only once for a constant."""
        return function(array)

    def pattern_of(self, array: Array) -> Any:
        """Which entries may be other than zero, or None if that is not known."""

    def guard(self, condition: Scalar, values: Any) -> Any:
        """Zero unless the condition holds, but a constant may stay as it is."""
        return self.where(condition, values, 0.0)

    def note_pattern(self, array: Array, pattern: np.ndarray) -> None:
        """The array is zero outside the pattern, and stays so."""

    def assume_symmetric(self, matrix: Array, h: Array = None) -> None:
        """The triangles differ by rounding alone, or by that of a product with h."""

    def named(self, name: str, value: Any) -> Any:
        return value


_MACHINE: contextvars.ContextVar[Machine] = contextvars.ContextVar("machine")


def machine() -> Machine:
    return _MACHINE.get()


@contextlib.contextmanager
def running_on(chosen: Machine) -> Iterator[None]:
    token = _MACHINE.set(chosen)
    try:
        with np.errstate(all="ignore"):  # a branch that is not taken may hold NaN
            yield
    finally:
        _MACHINE.reset(token)


def zeros(*shape: int) -> Array:
    return machine().zeros(*shape)


def identity(size: int) -> Array:
    return machine().table(np.eye(size))


def copied(array: Array) -> Array:
    result = zeros(*array.shape)
    result[:] = array
    return result


def stored(array: Array, into: Array) -> Array:
    """The array itself, or its copy in `into` if there is one."""
    if into is None:
        return array
    into[:] = array
    return into


def variable(value: Scalar, *, wide: bool = False) -> Any:
    return machine().variable(value, wide)


def span(start: Any, stop: Any = None, step: int = 1) -> Iterable[Any]:
    """`range`, as a loop of the machine."""
    start, stop = (0, start) if stop is None else (start, stop)
    return machine().span(start, stop, step)


def in_groups(
    count: int, size: int, *, unrolled: bool = False
) -> Iterator[tuple[Any, int]]:
    """A loop that gives the start and size of each full group, and then of the rest."""
    full = count - count % size
    for start in (range if unrolled else span)(0, full, size):
        yield start, size
    if count > full:
        yield full, count - full


def only_if(condition: Scalar, *, rare: bool = False) -> Iterable[None]:
    """One pass if the condition holds, in any lane; else none."""
    return machine().only_if(condition, rare)


def repeat_while(condition: Callable[[], Scalar]) -> Iterator[None]:
    return machine().repeat_while(condition)


def where(condition: Scalar, yes: Any, no: Any) -> Any:
    return machine().where(condition, yes, no)


def entrywise(function: Callable[..., Any], *arrays: Array) -> Array:
    return machine().entrywise(function, *arrays)


def named(name: str, value: Any) -> Any:
    """The value, which unrolled code will call by this name and those of its states."""
    return machine().named(name, value)


def symmetric_product(left: Array, right: Array, plus: Array = None) -> Array:
    """left @ right + plus, which is known to be symmetric."""
    return machine().symmetric_product(left, right, plus)


def sandwich(outer: Array, inner: Array, plus: Array = None) -> Array:
    """outer @ inner @ outer' + plus, for a symmetric inner."""
    return symmetric_product(outer, machine().symmetric_times(inner, outer.T), plus)


def subtract_outer(
    matrix: Array, column: Array, row: Array, left: Array = None
) -> Array:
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
