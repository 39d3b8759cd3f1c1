"""Machines: the one that computes at once, with numpy."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import numpy as np

from kfgen.machines.contract import Machine
from kfgen.machines.protocols import Condition, Index, Number, Scalar, Variable

below_diagonal = functools.cache(functools.partial(np.tri, k=-1, dtype=bool))


class Box:
    """A variable, where loops and branches are Python's own."""

    def __init__(self, value: Scalar) -> None:
        self.value: Any = value


class NumpyMachine(Machine):
    components_at_once = 12

    def number(self, value: Scalar, wide: bool = False) -> Number:
        kind: Callable = np.float64 if wide else self.dtype.type
        return kind(value)

    def variable(self, value: Scalar, wide: bool = False) -> Variable:
        return Box(self.number(value, wide))

    def where(self, condition: Condition, yes: Any, no: Any) -> Any:
        return np.where(cast("bool", condition), yes, no)[()]

    def call(self, name: str, *arguments: Scalar) -> Number:
        if name in ("erf", "erfc"):
            return np.vectorize(getattr(math, name), otypes=[float])(*arguments)[()]
        name = {"pow": "power"}.get(name, "arc" + name[1:] if name[0] == "a" else name)
        return getattr(np, name)(*arguments)

    def zeros(self, *shape: int) -> np.ndarray:
        return np.zeros(shape, self.dtype)

    def table(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self.dtype)

    def entrywise(self, function: Callable, *arrays: np.ndarray) -> np.ndarray:
        return function(*arrays)

    def counter(self, value: Index) -> Variable:
        return Box(value)

    def span(self, start: Index, stop: Index, step: int) -> Iterable[Index]:
        return range(cast("int", start), cast("int", stop), step)

    def only_if(self, condition: Condition, rare: bool) -> Iterable[None]:
        return [None] if condition else []

    def repeat_while(self, condition: Callable[[], Condition]) -> Iterator[None]:
        while condition():
            yield

    def mirror(self, matrix: np.ndarray) -> None:
        np.copyto(matrix, matrix.T, where=below_diagonal(len(matrix)))
