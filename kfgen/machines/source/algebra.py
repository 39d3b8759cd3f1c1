"""Source machine: matrix products, for a processor that takes one number at a time.

Where they are not written out, they loop over one axis and name the entries of the
other, zeros left out. Operations on a packed covariance become subroutines.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence

from kfgen.machines.contract import running_on
from kfgen.machines.graph import Node
from kfgen.machines.source.pruning import pruned
from kfgen.machines.source.statements import (
    Entry,
    Invoke,
    Procedure,
    Storage,
    Subscript,
)
from kfgen.machines.source.views import View
from kfgen.machines.source.writer import WIDEST_UNROLLED, Library, Unrolling, Writer

FREE_REGISTERS = 28  # of a Cortex-M's 32, beside sums and the number just loaded


def is_packed(array: View) -> bool:
    return array.storage.symmetric and array.is_whole


class SourceMachine(Writer):
    def __init__(
        self, library: Library, unrolling: Unrolling, budget: float = math.inf
    ) -> None:
        super().__init__(library, unrolling, budget)
        self.outers: list[View] = []  # columns and rows that are yet to be subtracted

    def along(self, count: Subscript) -> Iterator[Subscript]:
        """A loop over one axis of a matrix."""
        return self.loop(0, count, unrolled=self.unrolling == Unrolling.EVERYTHING)

    def held(self, array: View) -> View:
        """A short or sparse array is loaded before the loop, which knows its zeros."""
        if self.unrolling == Unrolling.EVERYTHING or not (
            self.writes_out(*array.shape) or self.is_sparse(array)
        ):
            return array
        copy = self.entrywise(lambda value: value, array)
        copy.storage.read_only = True
        return copy

    def dot(self, left: View, right: View) -> Node:
        total = self.zeros()
        is_listed = self.is_sparse(left) or self.is_sparse(right)
        is_listed = is_listed or self.writes_out(len(left))
        for k in self.loop(0, len(left), unrolled=is_listed):
            known = (self.listing.known(a.part(k).entry) for a in (left, right))
            if not any(map(self.is_zero, known)):
                total.value = total.value + left[k] * right[k]
        total.storage.name = "sum"
        return total.value

    def product(self, left: View, right: View) -> View | Node:
        if len(right.shape) == 1:
            is_dot = len(left.shape) == 1
            return self.dot(left, right) if is_dot else self.times(left, right)
        if len(left.shape) == 1:
            return self.times(right.T, left)
        if self.is_sparse(left) and not self.is_sparse(right):
            return self.rows_times(right.T, left).T
        return self.rows_times(left, right.T)

    def rows_times(self, rows: View, matrix: View) -> View:
        """rows @ matrix', a row at a time."""
        result, matrix = self.empty(len(rows), len(matrix)), self.held(matrix)
        for i in self.along(len(rows)):
            self.times(matrix, rows[i], result[i])
        return result

    def times(self, matrix: View, vector: View, into: View | None = None) -> View:
        result = self.empty(len(matrix)) if into is None else into
        if is_packed(matrix) and not self.is_sparse(vector):
            self.subroutine(multiply_symmetric, result, matrix, vector)
            return result
        is_listed = self.is_sparse(matrix) or self.writes_out(*matrix.shape)
        if self.is_sparse(vector):
            is_listed = is_listed or self.writes_out(len(matrix))
        vector = self.held(vector)
        for i in self.loop(0, len(matrix), unrolled=is_listed):
            result[i] = self.dot(matrix[i], vector)
        return result

    def symmetric_times(self, symmetric: View, right: View) -> View:
        if is_packed(symmetric) and not self.is_sparse(right):
            return self.rows_times(right.T, symmetric).T
        return self.rows_times(symmetric, right.T)

    def symmetric_product(
        self, left: View, right: View, plus: View | None, into: View | None = None
    ) -> View:
        size, result = len(left), into or self.empty(len(left), len(left))
        if result.storage.outside:  # it was read where it lies, and must stay as it is
            fresh = self.empty(size, size, symmetric=True)
            result.storage = self.named("P", fresh).storage
        is_looped = self.unrolling < Unrolling.EVERYTHING
        is_sparse = is_looped and self.is_sparse(left)
        is_later = plus is not None and is_packed(result) and self.is_sparse(plus)
        table = plus.storage if plus and plus.is_whole and is_packed(result) else None
        if table and table.values is not None:
            plus = self.view(self.library.table(table.values, table.name, True))
        left, term = self.held(left), None if is_later else plus

        def put(i: Subscript, j: Subscript, column: View, row: View) -> None:
            value = column[i] if is_sparse else self.dot(row, column)
            result[i, j] = value = value if term is None else value + term[i, j]
            if not is_packed(result):
                result[j, i] = value

        # With two columns in the registers, each load of a row serves twice.
        fits = self.unrolling and 2 * len(right) <= FREE_REGISTERS and size % 2 == 0
        width = 2 if fits and is_looped and not is_sparse else 1
        for j in self.loop(0, size, width, unrolled=not is_looped):
            columns = [self.held(right[:, j + k]) for k in range(width)]
            columns = [self.times(left, c) if is_sparse else c for c in columns]
            for i in self.along(j + 1):
                row = self.held(left[i]) if width > 1 else left[i]
                for k, column in enumerate(columns):
                    put(i, j + k, column, row)
            if width > 1:
                put(j + 1, j + 1, columns[1], left[j + 1])
        if plus is not None and is_later:
            for place in result.storage.places():
                if not self.is_zero(plus[place]):
                    result[place] = result[place] + plus[place]
        return result

    def subtract_outer(
        self, matrix: View, column: View, row: View, left: View | None
    ) -> View | None:
        """On a packed matrix it waits for the next, so that one pass serves both."""
        if not is_packed(matrix):
            row = self.held(row)
            for i in self.along(len(matrix)):
                self.fill(matrix[i], minus_multiple(column[i]), matrix[i], row)
            return None if left is None else self.times(matrix.T, left)
        self.outers += [column, row]
        if left is None:
            return None
        if left.nonzeros() > 1:
            self.assume_symmetric(matrix)
            return self.times(self.named("A", matrix), left)
        # Its one row of the result, rounded just as that pass will round it.
        known = left.known().items()
        i = next((i for (i,), value in known if not self.is_zero(value)), 0)
        rounded = self.entrywise(minus_multiple(column[i]), matrix[i], row)
        return left[i] * self.named(self.library.label("A", [i]), rounded)

    def assume_symmetric(self, matrix: View, h: View | None = None) -> None:
        outers, self.outers = self.outers, []
        if h is not None and h.nonzeros() > 1:
            self.subroutine(subtract_mean_outer, matrix, *outers)
        elif outers:
            body = subtract_in_turn if outers[2:] else subtract_one_outer
            assert not outers[2:] or outers[1] is outers[2]  # the gain
            self.subroutine(body, matrix, *outers[:2], *outers[3:])

    def mirror(self, matrix: View) -> None:
        if not is_packed(matrix):
            super().mirror(matrix)

    def symmetrise(self, matrix: View) -> None:
        if not is_packed(matrix):
            super().symmetrise(matrix)

    def subroutine(self, body: Callable[..., None], *arrays: View) -> None:
        """The body writes to the first array."""
        if self.unrolling == Unrolling.EVERYTHING:
            body(self, *arrays)
            return
        is_small = self.unrolling and len(arrays[0]) <= WIDEST_UNROLLED
        key = (body.__name__, len(arrays[0]), bool(is_small))
        if key not in self.library.subroutines:
            level = Unrolling.EVERYTHING if is_small else Unrolling.NOTHING
            inner, names = SourceMachine(self.library, level), body.__code__.co_varnames
            parameters = [
                Storage(a.shape, name, is_packed(a), True, read_only=a is not arrays[0])
                for a, name in zip(arrays, names[1:], strict=False)
            ]
            with running_on(inner):
                body(inner, *map(inner.view, parameters))
            block = pruned(inner.listing.scopes[0].body)
            procedure = Procedure(body.__name__, parameters, block, body.__doc__ or "")
            self.library.subroutines[key] = procedure
        written = arrays[0] if passed(arrays[0]) else self.empty(len(arrays[0]))
        read = [a if passed(a) else 1.0 * a for a in arrays[1:]]
        arguments = [entry for a in (written, *read) if (entry := passed(a))]
        self.listing.add(Invoke(self.library.subroutines[key], arguments))
        for entry in arguments[1:]:  # to load it again is cheaper than to save it
            if not (entry.storage.outside or entry.storage.symmetric):
                self.listing.forget(entry)
        if written is not arrays[0]:
            arrays[0][:] = written


def passed(array: View) -> Entry | None:
    """How to give it to a subroutine, if it lies in one piece."""
    storage = array.storage
    if array.is_whole:
        return Entry(storage)
    is_row = array.axes == (1,) and array.shape == storage.shape[1:]
    return (
        Entry(storage, array.origin[:1]) if is_row and not storage.symmetric else None
    )


def minus_multiple(factor: Node) -> Callable[[Node, Node], Node]:
    return lambda value, other: value - factor * other


def multiply_symmetric(writer: SourceMachine, result: View, P: View, v: View) -> None:
    """result = P v."""
    sums = writer.zeros(len(v))

    def add(i: Subscript, term: Node) -> None:
        label = writer.library.label("sum", [i] if isinstance(i, int) else [])
        total = sums[i] + term
        sums[i] = writer.named(label, total) if result.storage.outside else total

    for j in writer.along(len(v)):
        for i in writer.along(j):
            entry = P[i, j]
            add(i, entry * v[j])
            add(j, entry * v[i])
        add(j, P[j, j] * v[j])
    result[:] = sums


def subtract_outers(
    writer: SourceMachine, P: View, pairs: Sequence[Sequence[View]]
) -> None:
    for j in writer.along(len(P)):
        factors = [row[j] for _, row in pairs]
        for i in writer.along(j + 1):
            terms = (c[i] * r for (c, _), r in zip(pairs, factors, strict=True))
            P[i, j] = functools.reduce(operator.sub, terms, P[i, j])


def subtract_one_outer(writer: SourceMachine, P: View, a: View, b: View) -> None:
    """P -= a b'."""
    subtract_outers(writer, P, [(a, b)])


def subtract_mean_outer(writer: SourceMachine, P: View, a: View, b: View) -> None:
    """P -= (a b' + b a') / 2."""
    half = writer.named("half", 0.5 * a)
    subtract_outers(writer, P, [(half, b), (b, half)])


def subtract_in_turn(writer: SourceMachine, P: View, a: View, b: View, c: View) -> None:
    """P = (P - a b') - b c'."""
    subtract_outers(writer, P, [(a, b), (b, c)])
