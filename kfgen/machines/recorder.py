"""Machines: the one that unrolls an algorithm into a graph of scalar operations."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np

from kfgen.machines.contract import Labelled, stored
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.graph import Graph, Node
from kfgen.machines.protocols import Condition, Number, Scalar


class Nodes(np.ndarray):
    """An array of nodes, whose products skip the zeros."""

    def __matmul__(self, other: Any) -> Any:
        left = self.reshape(-1, self.shape[-1])
        product = _product(left, other.reshape(len(other), -1), upper=False)
        return product.reshape(self.shape[:-1] + other.shape[1:])[()]


def _product(left: np.ndarray, right: np.ndarray, upper: bool) -> Nodes:
    zero = left.flat[0].graph.zero
    rows = [
        [(j, v) for j, v in enumerate(row) if v is not zero] for row in right.tolist()
    ]
    result = [[zero] * right.shape[1] for _ in left]
    for i, factors in enumerate(left.tolist()):
        for factor, row in zip(factors, rows, strict=True):
            for j, value in () if factor is zero else row:
                if j >= i or not upper:
                    result[i][j] = result[i][j] + factor * value
    return np.array(result, dtype=object).view(Nodes)


class Recorder(NumpyMachine):
    """`names` label the states, so that an entry of P can be called P_pos_vel."""

    components_at_once = 1  # a graph has no branch to fall back by

    def __init__(
        self, graph: Graph, dtype: str, names: Sequence[str], states: Sequence[str] = ()
    ) -> None:
        """`states` label x, if the `names` are those of its errors."""
        super().__init__(dtype)
        self.graph, self.names, self.states = graph, names, states or names

    def zeros(self, *shape: int) -> Nodes:
        array = np.empty(shape, dtype=object).view(Nodes)
        array.fill(self.graph.zero)
        return array

    def table(self, values: np.ndarray) -> Nodes:
        array = self.zeros(*values.shape)
        for place in zip(*np.nonzero(values), strict=True):
            array[place] = self.graph.constant(values[place])
        return array

    def number(self, value: Scalar, wide: bool = False) -> Number:
        return cast("Number", self.graph.lifted(value))

    def where(self, condition: Condition, yes: object, no: object) -> Any:
        return self.entrywise(
            lambda a, b: self.graph.apply("where", condition, a, b), yes, no
        )

    def call(self, name: str, *arguments: Scalar) -> Number:
        return cast("Number", self.graph.apply(name, *arguments))

    def look_up(self, column: str, x: Scalar) -> Number:
        return self.call(column, x)

    def entrywise(self, function: Callable, *arrays: object) -> Any:
        shapes = [a.shape for a in arrays if isinstance(a, np.ndarray)]
        if not shapes:
            return function(*arrays)
        result = self.zeros(*shapes[0])
        for place in np.ndindex(shapes[0]):
            entries = (a[place] if isinstance(a, np.ndarray) else a for a in arrays)
            result[place] = function(*entries)
        return result

    def symmetric_product(
        self, left: Nodes, right: Nodes, plus: Nodes | None, into: Nodes | None = None
    ) -> Nodes:
        result = _product(left, right, upper=True)
        self.mirror(result)
        return stored(result if plus is None else (result + plus).view(Nodes), into)

    def is_zero(self, value: object) -> bool:
        return value is self.graph.zero

    def guard(self, condition: Condition, values: Nodes) -> Nodes:
        def guarded(value: Node) -> Node:
            return value if value.is_constant else self.where(condition, value, 0.0)

        return self.entrywise(guarded, values)

    def symmetrise(self, matrix: Nodes) -> None:
        matrix[:] = self.entrywise(
            lambda a, b: a if a is b else 0.5 * (a + b), matrix, matrix.T
        )

    def assume_symmetric(self, matrix: Nodes, h: Nodes | None = None) -> None:
        """One triangle will do, unless the product with h is a sum that may cancel."""
        is_sum = h is not None and sum(not self.is_zero(entry) for entry in h) > 1
        (self.symmetrise if is_sum else self.mirror)(matrix)

    def label_at(self, name: str, place: tuple[int, ...]) -> str:
        """Past the states, an index stands for the same state a row earlier."""
        count = len(names := self.states if name == "x" else self.names)
        parts = (names[i % count] + "_old" * (i >= count) for i in place)
        return "_".join([name, *parts]).removeprefix("x_")

    def named(self, name: str, value: Labelled) -> Labelled:
        entries: Iterable = (
            np.ndenumerate(value) if isinstance(value, np.ndarray) else [((), value)]
        )
        for place, node in entries:
            if node.arguments and node.label is None:
                node.label = self.label_at(name, place)
        return value
