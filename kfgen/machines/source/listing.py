"""Source machine: a graph that keeps its nodes in blocks, and remembers what it stored.

A load of what is known to be in memory is that value itself. So zeros fold through
arrays as they do in the recorder, and most arrays are never read and never printed.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from kfgen.machines.graph import Graph, Node, TooLargeError
from kfgen.machines.source.statements import (
    Break,
    Clear,
    Compound,
    Entry,
    If,
    Leave,
    Statement,
    Storage,
    Store,
    entry_written,
)


@dataclass
class Scope:
    """A block that is being written, and what it has learnt."""

    body: list[Statement]
    repeats: bool = False
    cells: dict[Storage, dict[int, Node | None]] = field(default_factory=dict)
    wholes: dict[Storage, Node | None] = field(default_factory=dict)  # for other cells
    truths: dict[int, bool] = field(default_factory=dict)  # by the condition's index
    keys: list[object] = field(default_factory=list)  # of its nodes
    written: set[Entry] = field(default_factory=set)


def implies(condition: Node, other: Node) -> bool:
    while condition is not other and condition.kind == "&":
        if condition.arguments[1] is other:
            return True
        condition = condition.arguments[0]
    return condition is other


class Listing(Graph):
    def __init__(self, budget: float = math.inf) -> None:
        """The budget is of statements, needed or not."""
        self.scopes, self.room = [Scope([])], budget
        super().__init__()

    def add(self, statement: Statement) -> None:
        self.room -= 1
        if self.room < 0:
            raise TooLargeError
        scope = self.scopes[-1]
        scope.body.append(statement)
        if entry := entry_written(statement):
            self.forget(entry)
        if isinstance(statement, Clear):
            scope.cells[statement.storage] = {}
            scope.wholes[statement.storage] = self.zero

    def _node(
        self, key: object, kind: str, arguments: tuple[Node, ...], value: object
    ) -> Node:
        is_new = key not in self.nodes
        node = super()._node(key, kind, arguments, value)
        if is_new and not node.is_constant:
            self.scopes[-1].keys.append(key)
            self.add(node)
        return node

    def leaf(self, kind: str, value: object, *arguments: Node) -> Node:
        """A node that reads a table, or a loop's counter."""
        key = (kind, value, *(argument.index for argument in arguments))
        return self._node(key, kind, arguments, value)

    def apply(self, kind: str, *operands: object) -> Node:
        for operand in operands:
            if entrywise := getattr(operand, "entrywise", None):  # an array
                return entrywise(lambda *scalars: self.apply(kind, *scalars), *operands)
        return self.decided(super().apply(kind, *map(self.decided, operands)))

    def decided(self, value: object) -> Node:
        """A constant, if it is a condition that has been seen to hold or to fail."""
        node = self.lifted(value)
        for scope in self.scopes:
            if node.index in scope.truths:
                return self.constant(scope.truths[node.index])
        return node

    def assume(self, condition: Node, holds: bool) -> None:
        self.scopes[-1].truths[condition.index] = holds
        if condition.kind in ("~", "&" if holds else "|"):
            for part in condition.arguments:
                self.assume(part, holds != (condition.kind == "~"))

    def _folded(self, kind: str, arguments: tuple[Node, ...]) -> Node | None:
        first, last = arguments[0], arguments[-1]
        if kind == "~" and first.kind == "~":
            return first.arguments[0]
        if kind == "where" and (inner := arguments[1]).kind == "where":
            condition, yes, no = inner.arguments
            if no is last and implies(condition, first):
                return inner
            if no is last and yes.is_constant:
                return self.apply(kind, condition & first, yes, no)
        if kind in ("<", ">") and last.is_constant:
            if last.value == (math.inf if kind == ">" else -math.inf):
                return self.constant(False)
            if first.kind == "where":  # as when a condition has been counted
                condition, *arms = first.arguments
                if all(arm.is_constant for arm in arms):
                    yes, no = (self.apply(kind, arm, last) for arm in arms)
                    return (condition & yes) | (~condition & no)
        return super()._folded(kind, arguments)

    def known(self, entry: Entry) -> Node | None:
        storage, address = entry.storage, entry.address
        if address is None:
            return None
        if storage.values is not None:
            return self.constant(storage.values.flat[address])
        for scope in reversed(self.scopes):
            if address in scope.cells.get(storage, ()):
                return scope.cells[storage][address]
            if storage in scope.wholes:
                return scope.wholes[storage]
            if scope.repeats and not storage.read_only:  # a later line may change it
                break
        return None

    def load(self, entry: Entry) -> Node:
        if (node := self.known(entry)) is None:
            self.remember(entry, node := self._node(object(), "load", (), entry))
        return node

    def store(self, entry: Entry, value: object) -> None:
        if (node := self.lifted(value)) is not self.known(entry):
            self.add(Store(entry, node))
            self.remember(entry, node)

    def remember(self, entry: Entry, value: Node | None) -> None:
        if (address := entry.address) is not None:
            self.scopes[-1].cells.setdefault(entry.storage, {})[address] = value

    def forget(self, entry: Entry) -> None:
        scope = self.scopes[-1]
        scope.written.add(entry)
        self.remember(entry, None)
        if entry.address is None:
            scope.cells[entry.storage], scope.wholes[entry.storage] = {}, None

    @contextlib.contextmanager
    def within(self, compound: Compound) -> Iterator[None]:
        self.add(compound)
        self.scopes.append(scope := Scope(compound.body, not isinstance(compound, If)))
        yield
        self.scopes.pop()
        for key in scope.keys:  # out of scope, but it keeps its index
            self.nodes[object()] = self.nodes.pop(key)
        last = scope.body[-1] if scope.body else None
        if isinstance(compound, If) and isinstance(last, Leave | Break):
            self.assume(compound.condition, False)
        for entry in () if isinstance(last, Leave) else scope.written:
            self.forget(entry)
