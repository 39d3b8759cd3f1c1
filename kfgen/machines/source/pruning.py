"""Source machine: dropping what nothing reads, and counting what is left."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from kfgen.machines.graph import Node
from kfgen.machines.source.statements import (
    Break,
    Clear,
    Compound,
    Copy,
    Declare,
    Entry,
    For,
    If,
    Invoke,
    Leave,
    Offset,
    Remark,
    Repeat,
    Statement,
    Storage,
    Store,
    Subscript,
    entries_read,
    entry_written,
    operands_of,
    statements_in,
)

Live: TypeAlias = dict[Storage, int]  # a bit for each address that is yet to be read
FREE = ("load", "counter", "neg", "~")  # as arithmetic goes


def bits_of(entry: Entry) -> int:
    address = entry.address
    return (1 << entry.storage.size) - 1 if address is None else 1 << address


def either(first: Live, second: Live) -> Live:
    return first | {key: bits | first.get(key, 0) for key, bits in second.items()}


class Liveness:
    """A pass from the end to the start, and round each loop until nothing changes."""

    def __init__(self) -> None:
        self.needed: set[int] = set()  # by `id`

    def before(self, block: Sequence[Statement], live: Live, past_loop: Live) -> Live:
        live = dict(live)
        for statement in reversed(block):
            if isinstance(statement, Compound):
                live = self.before_compound(statement, live, past_loop)
            elif isinstance(statement, Leave | Break):
                live = {} if isinstance(statement, Leave) else dict(past_loop)
                self.needed.add(id(statement))
            elif isinstance(statement, Declare):
                live.pop(statement.storage, 0)
            elif entry := entry_written(statement):
                self.write(statement, entry, live)
            if id(statement) in self.needed:
                self.needed.update(map(id, operands_of(statement)))
                for entry in entries_read(statement):
                    if not (storage := entry.storage).outside:
                        live[storage] = live.get(storage, 0) | bits_of(entry)
        return live

    def write(self, statement: Statement, entry: Entry, live: Live) -> None:
        storage, bits = entry.storage, bits_of(entry)
        if wanted := bits if storage.outside else bits & live.get(storage, 0):
            self.needed.add(id(statement))
            if isinstance(statement, Clear):
                statement.needed |= wanted
            is_whole = isinstance(statement, Clear | Copy)
            if (is_whole or entry.address is not None) and not storage.outside:
                live[storage] &= ~bits

    def before_compound(self, compound: Compound, live: Live, past_loop: Live) -> Live:
        past_loop = live if isinstance(compound, Repeat) else past_loop
        while True:
            start = either(live, self.before(compound.body, live, past_loop))
            if isinstance(compound, If) or start == live:
                break
            live = start
        if any(id(statement) in self.needed for statement in compound.body):
            self.needed.add(id(compound))
        return start


def pruned(block: list[Statement]) -> list[Statement]:
    liveness = Liveness()
    liveness.before(block, {}, {})

    def kept(body: list[Statement]) -> list[Statement]:
        body[:] = [
            s
            for s in body
            if id(s) in liveness.needed or isinstance(s, Declare | Remark)
        ]
        for statement in body:
            if isinstance(statement, Compound):
                kept(statement.body)
        return body

    return kept(block)


def is_arithmetic(statement: Statement) -> bool:
    return isinstance(statement, Node) and statement.kind not in FREE


def instructions(statement: Statement) -> float:
    """Roughly. A sum that takes in a product is one."""
    match statement:
        case Node(kind="*" | "+" | "-"):
            return 0.6
        case Node(value=Entry(storage=Storage(symmetric=True), address=None)):
            return 6.0
        case Node() | Store() | If():
            return 1.0
        case For() | Invoke():
            return 5.0
        case Clear():
            return statement.needed.bit_count()
        case Copy():
            return statement.target.size
    return 0.0


def length_of(block: Sequence[Statement]) -> float:
    """Of its code in instructions, with each subroutine once."""
    statements = list(statements_in(block))
    called = {s.procedure for s in statements if isinstance(s, Invoke)}
    own = sum(min(instructions(statement), 16.0) for statement in statements)
    return own + sum(length_of(procedure.body) for procedure in called)


def work_of(
    block: Sequence[Statement], counters: Mapping[For, float] = {}
) -> tuple[float, float]:
    """The operations and the instructions of one pass that takes no rare path.

    A loop counts as so many passes with its counter at the middle.
    """

    def at(end: Subscript) -> float:
        return counters[end.loop] + end.shift if isinstance(end, Offset) else end

    operations, total = 0.0, 0.0
    for statement in block:
        passes, inner = 0.0, (0.0, -2.0)
        if isinstance(statement, For):
            start, stop = at(statement.start), at(statement.stop)
            passes = (stop - start) / statement.step
            middle = {statement: (start + stop - statement.step) / 2}
            inner = work_of(statement.body, {**counters, **middle})
        elif isinstance(statement, Invoke):
            passes, inner = 1.0, work_of(statement.procedure.body)
        elif isinstance(statement, Compound) and not getattr(statement, "rare", False):
            passes, inner = 1.0, work_of(statement.body, counters)
        operations += is_arithmetic(statement) + passes * inner[0]
        total += instructions(statement) + passes * (inner[1] + 2.0)
    return operations, total
