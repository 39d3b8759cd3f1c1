"""Algorithms: telling when a covariance has stopped changing, for all rows to come.

A small change in one row shows nothing, since a slow filter creeps. But under constant
matrices the changes die away, so with a change D over the last w rows,

    what remains <= D (rows left) / w

The window grows with the run, so that rounding does not hide a fixed point. One more
row must then pass the same test, in case the window was the period of a cycle.
"""

from collections.abc import Iterator

from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, sqrt
from kfgen.machines.ops import (
    compactly,
    diagonal_of,
    entrywise,
    only_if,
    span,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Index, Truth

SHORTEST_WINDOW = 16


class Convergence:
    """Watches a run of rows that all do the same to a matrix."""

    def __init__(self, size: int) -> None:
        self.earlier, counter = zeros(size, size), machine().counter
        self.age, self.passes, self.window = counter(0), counter(0), counter(0)
        self.due = counter(SHORTEST_WINDOW)

    def is_reached(self) -> Truth:
        return self.passes.value >= 2

    def count(self, differs: Condition) -> Iterator[None]:
        """Count a row, or start again. One pass if it is time to `compare`."""
        self.age.value = self.age.value + 1
        for _ in only_if(differs):
            self.restart()
        yield from only_if(self.age.value >= self.due.value, rare=True)

    def restart(self) -> None:
        self.age.value = self.passes.value = self.window.value = 0
        self.due.value = SHORTEST_WINDOW

    @compactly()
    def compare(self, matrix: Array, rows_left: Index) -> None:
        """Each entry is judged in its own two standard deviations."""
        number, size, age = machine().number, len(matrix), self.age.value
        share = number(self.window.value) / number(larger(rows_left, 1))
        roots = entrywise(lambda v: sqrt(abs(v)), diagonal_of(matrix))
        room = roots * (machine().eps ** 0.75 * where(share < 1.0, share, 1.0))
        excess = zeros(size)
        for i in span(size):
            change = entrywise(abs, matrix[i] - self.earlier[i]) - roots[i] * room
            excess += entrywise(lambda v: where(v <= 0.0, 0.0, 1.0), change)
        is_close = (excess @ excess == 0.0) & (self.window.value > 0)
        self.passes.value = where(is_close, self.passes.value + 1, 0)
        longer = larger(age // 4, SHORTEST_WINDOW)
        self.window.value = where(is_close, self.window.value, longer)
        self.due.value = age + where(is_close, 1, longer)
        self.earlier[:] = matrix
