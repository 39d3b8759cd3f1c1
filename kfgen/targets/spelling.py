"""Expressions as text: all that C and Python have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from kfgen.emit.identifiers import first_free
from kfgen.emit.printer import MIRRORED
from kfgen.machines.graph import Node
from kfgen.machines.source.statements import Entry, Offset, Storage, Subscript
from kfgen.targets.naming import Schedule

CHOICE, EITHER, BOTH, NEGATION, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(9)
BINDINGS = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
Text = tuple[str, int]  # and how tightly it binds


def is_ordered(row: Subscript, column: Subscript) -> bool:
    """Whether row <= column is sure, as in a loop over a triangle."""
    if row in (column, 0):
        return True
    if isinstance(row, Offset) and not row.shift and row.loop.step > 0:
        return any(row.loop.stop + k == column + 1 for k in range(3))
    return isinstance(row, int) and isinstance(column, int) and row <= column


class Speller(ABC):
    divided, both, either, negation = "", "", "", ""
    schedule: Schedule  # of the function in hand

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.spelt: dict[object, str] = {}  # the names that are in scope
        self.tables: dict[Storage, str] = {}
        self.helpers: set[str] = set()  # of the template, that have been called

    @abstractmethod
    def number(self, value: float) -> Text: ...
    @abstractmethod
    def call(self, node: Node) -> Text:
        """A function, a choice, or a table's `search`."""

    @abstractmethod
    def test(self, what: str, node: Node, holds: bool) -> Text:
        """`what` is "nan" or "finite"."""

    @abstractmethod
    def subscripted(self, storage: Storage, indexes: Sequence[str]) -> str: ...

    def helper(self, name: str, *arguments: str) -> Text:
        self.helpers.add(name)
        return f"{self.prefix}{name}({', '.join(arguments)})", ATOM

    def index(self, index: Subscript, shift: int = 0) -> str:
        if isinstance(index, int):
            return str(index + shift)
        shift += index.shift
        counter = self.spelt[index.loop]
        return f"{counter} {'+-'[shift < 0]} {abs(shift)}" if shift else counter

    def name_of(self, storage: Storage) -> str:
        if storage.values is not None and storage not in self.tables:
            name = f"{self.prefix}{storage.name or 'constants'}"
            self.tables[storage] = first_free(name, self.tables.values())
        return self.tables.get(storage) or self.spelt.get(storage) or storage.name

    def entry(self, entry: Entry) -> str:
        storage, place, address = entry.storage, entry.place, entry.address
        if storage not in self.schedule.arrays:
            return self.spelt[storage, address]
        if address is not None and storage.spellings:
            return storage.spellings[address]
        if not place:
            return self.name_of(storage)
        indexes = [self.index(index) for index in place]
        if storage.symmetric:
            indexes = [str(address) if address is not None else self.packed(*place)]
        return self.subscripted(storage, indexes)

    def packed(self, row: Subscript, column: Subscript) -> str:
        for i, j in ((row, column), (column, row)):
            if is_ordered(i, j) and isinstance(j, Offset):
                factor = f"({self.index(j)})" if j.shift else self.index(j)
                first = f"{factor} * ({self.index(j, 1)}) {self.divided} 2"
                return f"{first} + {self.index(i)}" if i else first
        return self.helper("packed", self.index(row), self.index(column))[0]

    def expression(self, node: Node, binding: int = CHOICE) -> str:
        """The node, in brackets if it binds less tightly than asked."""
        if id(node) in self.spelt:
            return self.spelt[id(node)]
        text, own = self.spelling(node)
        return text if own >= binding else f"({text})"

    def spelling(self, node: Node) -> Text:
        kind, arguments = node.kind, node.arguments
        if node.is_constant:
            return self.number(node.value)
        if kind == "load":
            return self.entry(node.value), ATOM
        if kind == "pick":
            piece = self.expression(arguments[0])
            return self.subscripted(node.value.storage, [piece]), ATOM
        if kind == "neg":
            return "-" + self.expression(arguments[0], ATOM), SIGN
        if kind == "~":
            return self.negated(arguments[0])
        if kind in MIRRORED:
            return self.tested(node, True) or self.compared(kind, *arguments)
        if kind in BINDINGS:  # floats do not associate, so brackets on the right stay
            left = self.expression(arguments[0], binding := BINDINGS[kind])
            right = self.expression(arguments[1], binding + 1)
            return f"{left} {kind} {right}", binding
        if kind in ("&", "|"):
            word, binding = (self.both, BOTH) if kind == "&" else (self.either, EITHER)
            parts = (
                self.expression(a, binding if a.kind == kind else NEGATION)
                for a in arguments
            )
            return f" {word} ".join(parts), binding
        return self.call(node)

    def compared(self, kind: str, left: Node, right: Node) -> Text:
        if left.is_constant:
            left, kind, right = right, MIRRORED[kind], left
        sides = (self.expression(side, SUM) for side in (left, right))
        return f" {kind} ".join(sides), COMPARISON

    def tested(self, node: Node, holds: bool) -> Text | None:
        """The comparisons that a compiler with fast arithmetic would fold away."""
        if node.kind in ("==", "!=") and node.arguments[0] is node.arguments[1]:
            return self.test("nan", node.arguments[0], holds == (node.kind == "!="))
        if node.kind == "<" and node.arguments[0].kind == "abs":
            size, limit = node.arguments
            if limit.is_constant and limit.value == math.inf:
                value = size if id(size) in self.spelt else size.arguments[0]
                return self.test("finite", value, holds)
        return None

    def negated(self, node: Node) -> Text:
        if id(node) not in self.spelt:
            if node.kind == "~":
                return self.expression(node.arguments[0], EITHER), EITHER
            if text := self.tested(node, False):
                return text
        return self.negation + self.expression(node, ATOM), NEGATION
