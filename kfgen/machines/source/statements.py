"""Source machine: the statements of a function, in no language yet.

A block is a list of them. A `Node` among them stands where its value is worked out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from kfgen.machines.graph import Node


@dataclass(frozen=True)
class Offset:
    """An index that is a loop's counter plus a constant."""

    loop: "For"
    shift: int = 0

    def __add__(self, shift: int) -> "Offset":
        return Offset(self.loop, self.shift + shift)

    __radd__ = __add__


Subscript: TypeAlias = int | Offset


@dataclass(eq=False)
class Storage:
    """A variable or an array. A symmetric one holds its upper triangle, by columns."""

    shape: tuple[int, ...]
    name: str = ""
    symmetric: bool = False
    outside: bool = False  # whether it is the caller's
    read_only: bool = False
    values: np.ndarray | None = None  # of a table
    spellings: Sequence[str] = ()  # of its entries, if they are not name[i]

    @property
    def size(self) -> int:
        if self.symmetric:
            return self.shape[0] * (self.shape[0] + 1) // 2
        return math.prod(self.shape)

    def places(self) -> list[tuple[int, ...]]:
        """In the order of memory."""
        if self.symmetric:
            return [(i, j) for j in range(self.shape[0]) for i in range(j + 1)]
        return list(np.ndindex(self.shape))


@dataclass(frozen=True)
class Entry:
    """A place in a storage. With too few subscripts it is a row, or the whole."""

    storage: Storage
    place: tuple[Subscript, ...] = ()

    @property
    def address(self) -> int | None:
        """Counted from the first entry, if it is one entry and always the same."""
        fixed = [i for i in self.place if isinstance(i, int)]
        if len(fixed) < len(self.storage.shape):
            return None
        if self.storage.symmetric:
            return max(fixed) * (max(fixed) + 1) // 2 + min(fixed)
        return sum(
            i * math.prod(self.storage.shape[k:]) for k, i in enumerate(fixed, 1)
        )


@dataclass(eq=False)
class Declare:
    """The storage begins here, with no value."""

    storage: Storage


@dataclass(eq=False)
class Store:
    entry: Entry
    value: Node


@dataclass(eq=False)
class Clear:
    """Set a storage to zero. Only the `needed` addresses, one bit each, are read."""

    storage: Storage
    needed: int = 0


@dataclass(eq=False)
class Copy:
    """Between storages that are laid out alike."""

    target: Storage
    source: Storage


@dataclass(eq=False)
class Invoke:
    """Call a subroutine. It writes to its first argument and reads the others."""

    procedure: "Procedure"
    arguments: Sequence[Entry]


@dataclass(eq=False)
class If:
    condition: Node
    rare: bool
    body: list["Statement"] = field(default_factory=list)


@dataclass(eq=False)
class For:
    start: Subscript
    stop: Subscript
    step: int
    body: list["Statement"] = field(default_factory=list)


@dataclass(eq=False)
class Repeat:
    """Until a `Break`."""

    body: list["Statement"] = field(default_factory=list)


class Break:
    pass


@dataclass(eq=False)
class Leave:
    """End the function. A target says how its `status` is told."""

    status: str
    values: Sequence[Node] = ()


@dataclass(eq=False)
class Remark:
    """A comment on what follows. `about` says which, for a target to put in words."""

    about: str


Compound: TypeAlias = If | For | Repeat
Statement: TypeAlias = (
    Node | Declare | Store | Clear | Copy | Invoke | Compound | Break | Leave | Remark
)


@dataclass(eq=False)
class Procedure:
    name: str
    parameters: Sequence[Storage]
    body: list[Statement]
    summary: str = ""


def statements_in(block: Sequence[Statement]) -> Iterator[Statement]:
    """At any depth, in the order of the text."""
    for statement in block:
        yield statement
        if isinstance(statement, Compound):
            yield from statements_in(statement.body)


def operands_of(statement: Statement) -> Sequence[Node]:
    match statement:
        case Node():
            return statement.arguments
        case Store(value=node) | If(condition=node):
            return [node]
        case Leave():
            return statement.values
    return []


def entries_read(statement: Statement) -> Sequence[Entry]:
    match statement:
        case Node(value=Entry() as entry):
            return [entry]
        case Copy():
            return [Entry(statement.source)]
        case Invoke():
            return statement.arguments
    return []


def entry_written(statement: Statement) -> Entry | None:
    match statement:
        case Store():
            return statement.entry
        case Clear(storage=storage) | Copy(target=storage):
            return Entry(storage)
        case Invoke():
            return statement.arguments[0]
    return None


def storages_in(block: Sequence[Statement]) -> list[Storage]:
    """Those that it reads or writes, each once."""
    entries = (
        entry
        for statement in statements_in(block)
        for entry in (*entries_read(statement), entry_written(statement))
    )
    return list(dict.fromkeys(entry.storage for entry in entries if entry))
