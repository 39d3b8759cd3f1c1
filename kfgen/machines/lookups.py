"""Machines: functions that are constant between knots, for curves given as tables."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np

from kfgen.machines.contract import machine
from kfgen.machines.eager import NumpyMachine


class Lookup(str):
    """values[the count of knots up to x]. It is its own name, and so a kind of node.

    The last knot counts only once x is past it.
    """

    xs: np.ndarray
    ys: np.ndarray
    values: np.ndarray

    def __new__(
        cls, name: str, xs: np.ndarray, ys: np.ndarray, values: np.ndarray
    ) -> Self:
        self = super().__new__(cls, name)
        self.xs, self.ys, self.values = xs, ys, values
        return self

    def knots(self, dtype: np.dtype) -> np.ndarray:
        knots = self.xs.astype(dtype)
        knots[-1] = np.nextafter(knots[-1], dtype.type(np.inf))
        return knots

    def at(self, x: Any, dtype: np.dtype) -> Any:
        return self.values.astype(dtype)[np.searchsorted(self.knots(dtype), x, "right")]

    def __call__(self, x: Any) -> Any:
        running: Any = machine().beneath
        if hasattr(running, "look_up"):  # a machine that writes its numbers down
            return running.look_up(self, x)
        if machine() is not running:  # its slope is zero
            x = cast("Any", machine().number(x)).value
        if isinstance(running, NumpyMachine):
            values = self.at(x, running.dtype)
            return values if np.ndim(x) else machine().number(values)
        lanes = running.split(running.number(x), running.lanes)
        found = [self.searched(running, lane) for lane in lanes]
        return machine().number(running.from_lanes(found))

    def searched(self, running: Any, x: Any) -> Any:
        """By halves, with no branch. Plain loads let LLVM share the search."""
        size = 1 << len(self.xs).bit_length()
        padded = np.full(size, np.nan)
        padded[: len(self.xs)] = self.knots(running.dtype)
        knots, values = (
            running.sized(running.table(a), len(a)) for a in (padded, self.values)
        )
        count = running.counter(0).value
        while size := size // 2:
            count = running.where(x >= knots[count + (size - 1)], count + size, count)
        return values[count]


def lookups(name: str, xs: Sequence[float], ys: Sequence[float]) -> list[Lookup]:
    """The x, the y and the slope of the piece that holds a number."""
    x, y = np.array(xs, float), np.array(ys, float)
    slopes = np.concatenate([[0.0], np.diff(y) / np.diff(x), [0.0]])
    columns = {"x": np.append(x[0], x), "y": np.append(y[0], y), "slope": slopes}
    return [Lookup(f"{name}_{part}", x, y, values) for part, values in columns.items()]
