"""Machines: a graph of scalar operations that folds constants and shares nodes."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from kfgen.machines.eager import NumpyMachine
from kfgen.machines.lookups import Lookup

OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": operator.and_,
    "|": operator.or_,
    "~": operator.not_,
}


class TooLargeError(Exception):
    """The graph has outgrown its budget."""


def _binary(symbol: str, reflected: bool = False) -> Callable[..., "Node"]:
    def apply(self: "Node", other: object) -> "Node":
        if isinstance(other, np.ndarray):
            operands = (other, _boxed(self)) if reflected else (_boxed(self), other)
            return OPERATORS[symbol](*operands)
        ordered = (other, self) if reflected else (self, other)
        return self.graph.apply(symbol, *ordered)

    return apply


def _boxed(node: "Node") -> np.ndarray:
    box = np.empty((), dtype=object)
    box[()] = node
    return box


class Node:
    """A constant, an input, or an operation on earlier nodes."""

    __slots__ = ("arguments", "graph", "index", "kind", "label", "value")
    __array_ufunc__ = None

    def __init__(
        self, graph: "Graph", kind: str, arguments: tuple["Node", ...], value: Any
    ) -> None:
        self.graph, self.index = graph, len(graph.nodes)
        self.kind, self.arguments, self.value = kind, arguments, value
        self.label: str | None = None

    __add__, __radd__ = _binary("+"), _binary("+", True)
    __sub__, __rsub__ = _binary("-"), _binary("-", True)
    __mul__, __rmul__ = _binary("*"), _binary("*", True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", True)
    __and__ = __rand__ = _binary("&")
    __or__ = __ror__ = _binary("|")
    __lt__, __le__ = _binary("<"), _binary("<=")
    __gt__, __ge__ = _binary(">"), _binary(">=")
    __eq__, __ne__ = _binary("=="), _binary("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __invert__(self) -> "Node":
        return self.graph.apply("~", self)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value; use where()")

    @property
    def is_constant(self) -> bool:
        return self.kind == "constant"


class Graph:
    def __init__(self, budget: float = math.inf) -> None:
        self.nodes: dict[object, Node] = {}
        self.budget = budget
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _node(
        self, key: object, kind: str, arguments: tuple[Node, ...], value: object
    ) -> Node:
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) > self.budget:
                raise TooLargeError
            node = self.nodes[key] = Node(self, kind, arguments, value)
        return node

    def constant(self, value: Any) -> Node:
        is_truth = isinstance(value, bool | np.bool_)
        value = bool(value) if is_truth else float(value) + 0.0
        return self._node(repr(value), "constant", (), value)

    def lifted(self, value: object) -> Node:
        return value if isinstance(value, Node) else self.constant(value)

    def input(self, source: str, label: str) -> Node:
        """A value that the expression `source` reads when the function begins."""
        node = self._node(("input", source), "input", (), source)
        node.label = label
        return node

    def apply(self, kind: str, *operands: object) -> Node:
        """An operator, "where", or a function of the math library."""
        arguments = tuple(map(self.lifted, operands))
        folded = self._folded(kind, arguments)
        if folded is not None:
            return folded
        indexes = [argument.index for argument in arguments]
        key = (kind, *(sorted(indexes) if kind in "+*&|" else indexes))
        return self._node(key, kind, arguments, None)

    def _folded(self, kind: str, arguments: tuple[Node, ...]) -> Node | None:
        if kind == "where":
            condition, yes, no = arguments
            if condition.is_constant:
                return yes if condition.value else no
            return yes if yes is no else None
        if all(argument.is_constant for argument in arguments):
            values: list = [np.array(argument.value)[()] for argument in arguments]
            with np.errstate(all="ignore"):
                if isinstance(kind, Lookup):
                    return self.constant(kind.at(values[0], np.dtype(float)))
                if kind in OPERATORS:
                    return self.constant(OPERATORS[kind](*values))
                return self.constant(NumpyMachine().call(kind, *values))
        if kind == "neg" and arguments[0].kind == "neg":
            return arguments[0].arguments[0]
        return self._identity(kind, *arguments) if len(arguments) == 2 else None

    def _identity(self, kind: str, a: Node, b: Node) -> Node | None:
        if kind in "+&|" and a.is_constant:
            a, b = b, a
        if kind in "+-":
            if b is self.zero:
                return a
            if a is self.zero:
                return -b
            if b.kind == "neg" or (b.is_constant and b.value < 0):
                return self.apply("-" if kind == "+" else "+", a, -b)
            if kind == "+" and a.kind == "neg":
                return b - a.arguments[0]
        elif kind in "*/":
            if a is self.zero or (kind == "*" and b is self.zero):
                return self.zero
            if b is self.one or (kind == "*" and a is self.one):
                return a if b is self.one else b
            # A sign moves outwards, where a sum can absorb it.
            if a.kind == "neg" or (a.is_constant and a.value < 0):
                return -self.apply(kind, -a, b)
            if b.kind == "neg" or (b.is_constant and b.value < 0):
                return -self.apply(kind, a, -b)
        elif kind in "&|" and b.is_constant:
            return a if b.value == (kind == "&") else b
        return None


def reachable(roots: Iterable[Node]) -> list[Node]:
    """The nodes that the roots need, each after its arguments."""
    found, pending = {}, list(roots)
    while pending:
        node = pending.pop()
        if node.index not in found:
            found[node.index] = node
            pending.extend(node.arguments)
    return [found[index] for index in sorted(found)]


def operation_count(roots: Iterable[Node]) -> int:
    return sum(bool(node.arguments) for node in reachable(roots))
