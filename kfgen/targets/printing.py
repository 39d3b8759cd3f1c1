"""Statements as text: all that C and Python have in common."""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

from kfgen.emit.layout import INDENT, WIDTH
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
    Procedure,
    Remark,
    Repeat,
    Statement,
    Storage,
    Store,
    Subscript,
)
from kfgen.machines.source.writer import Library
from kfgen.targets.naming import Names, Schedule, kind_of

CHOICE, EITHER, BOTH, NEGATION, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(9)
BINDINGS = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
BREAKS = re.compile(r" ([-+*/?:]|&&|\|\||and|or|if|else) (?![^[]*])")
Text = tuple[str, int]  # and how tightly it binds


def bracketed_below(binding: int, text: str, own: int) -> str:
    return text if own >= binding else f"({text})"


def is_ordered(row: Subscript, column: Subscript) -> bool:
    """Whether row <= column is sure, as in a loop over a triangle."""
    if row in (column, 0):
        return True
    if isinstance(row, Offset) and not row.shift and row.loop.step > 0:
        return any(row.loop.stop + k == column + 1 for k in range(3))
    return isinstance(row, int) and isinstance(column, int) and row <= column


class Printer(ABC):
    """One for a file. A subclass gives the syntax."""

    end, comment, divided, both, either, negation = "", "", "", "", "", ""

    def __init__(
        self, library: Library, prefix: str, remarks: Mapping[str, str]
    ) -> None:
        self.library, self.prefix, self.remarks = library, prefix, remarks
        self.tables: dict[Storage, str] = {}
        self.subroutines: dict[Procedure, str] = {}
        self.helpers: set[str] = set()  # of the template, that have been called

    @abstractmethod
    def harmless(self, name: str) -> str: ...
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
    @abstractmethod
    def declared(self, kind: str, name: str) -> str: ...
    @abstractmethod
    def simple(self, statement: Declare | Clear | Copy | Leave) -> Iterator[str]:
        """Those that concern whole arrays, and the end of a function."""

    @abstractmethod
    def compound(
        self, statement: Compound, condition: str, body: list[str]
    ) -> list[str]:
        """`condition` is that of an `if` or a `while`, or the name of a counter."""

    def helper(self, name: str, *arguments: str) -> Text:
        self.helpers.add(name)
        return f"{self.prefix}{name}({', '.join(arguments)})", ATOM

    def body(
        self, block: Sequence[Statement], hints: Mapping[int, str], taken: Sequence[str]
    ) -> str:
        """Of a function whose parameters have the names that are `taken`."""
        self.schedule, self.names = Schedule(block, hints), Names(self.harmless)
        self.spelt: dict[object, str] = {}
        self.names.scopes[0] |= dict.fromkeys(taken, (None, math.inf))
        return textwrap.indent("\n".join(self.lines(block)).strip("\n"), INDENT)

    def lines(self, block: Sequence[Statement]) -> list[str]:
        lines: list[str] = []
        remark = None
        for statement in block:
            if isinstance(statement, Remark):
                remark = self.remarks[statement.about]
            elif own := list(self.statement(statement)):
                lines += ["", *self.commented(remark), *own] if remark else own
                remark = None
        return lines

    def commented(self, text: str) -> list[str]:
        return [f"{self.comment} {line}".rstrip() for line in text.splitlines()]

    def filled(self, line: str) -> list[str]:
        """Broken, if it is too long, before an operator in the fewest brackets."""
        width, lines = WIDTH - len(INDENT) * len(self.names.scopes), []
        while len(line) > width:
            breaks = {}
            for found in BREAKS.finditer(line, len(INDENT) + 1):
                before = line[: found.start()]
                depth = sum(map(before.count, "([")) - sum(map(before.count, ")]"))
                is_misplaced = not width // 3 <= found.start() <= width
                rank = depth + 0.5 * (found[1] in "*/") - 0.3 * found[1].isalpha()
                nearness = abs(width - found.start())
                breaks[found.start()] = (
                    is_misplaced,
                    not is_misplaced and rank,
                    nearness,
                )
            if not breaks:
                break
            at = min(breaks, key=breaks.__getitem__)
            lines.append(line[:at])
            line = INDENT + line[at + 1 :]
        return [*lines, line]

    def assigned(self, target: str, value: str) -> list[str]:
        return self.filled(f"{target} = {value}{self.end}")

    def claimed(self, key: object, base: str, kind: str, now: int, until: float) -> str:
        """The left side of the first assignment to a new variable."""
        name, is_new = self.names.claim(base, kind, now, until)
        self.spelt[key] = name
        return self.declared(kind, name) if is_new else name

    def statement(self, statement: Statement) -> Iterator[str]:
        schedule = self.schedule
        now = schedule.at[id(statement)]
        match statement:
            case Node() if id(statement) in schedule.alone:
                value, base = (
                    self.spelling(statement)[0],
                    schedule.suggestion(statement, self.library),
                )
                until = schedule.last_use[id(statement)]
                yield from self.assigned(
                    self.claimed(id(statement), base, kind_of(statement), now, until),
                    value,
                )
            case Store(entry=entry, value=node) if not self.adopts(entry, node, now):
                yield from self.stored(entry, self.expression(node), now)
            case Clear(storage=storage) if storage not in schedule.arrays or (
                4 * statement.needed.bit_count() < storage.size
            ):
                for address, place in enumerate(storage.places()):
                    if statement.needed >> address & 1:
                        yield from self.stored(
                            Entry(storage, place), self.number(0.0)[0], now
                        )
            case Declare(storage=storage):
                if storage in schedule.arrays:
                    until, kind = (
                        schedule.last_use[storage] + 1,
                        (storage.shape, storage.symmetric),
                    )
                    name, is_new = self.names.claim(
                        storage.name or "work", kind, now, until
                    )
                    self.spelt[storage] = name
                    yield from self.simple(statement) if is_new else ()
            case Clear() | Copy() | Leave():
                yield from self.simple(statement)
            case Invoke(procedure=procedure):
                name = f"{self.prefix}{procedure.name}"
                name += "_2" * (name in self.subroutines.values())
                name = self.subroutines.setdefault(procedure, name)
                arguments = ", ".join(map(self.entry, statement.arguments))
                yield f"{name}({arguments}){self.end}"
            case Break():
                yield f"break{self.end}"
            case If() | For() | Repeat():
                yield from self.nested(statement, now)

    def adopts(self, entry: Entry, node: Node, now: int) -> bool:
        """Let a new variable go on under the name of its first value, if it can."""
        schedule, name = self.schedule, self.spelt.get(id(node), "")
        key, scope = (entry.storage, entry.address), self.names.scopes[-1]
        if entry.storage in schedule.arrays or key in self.spelt or name not in scope:
            return False
        last = schedule.last_use[id(node)]
        if scope[name][1] != last or schedule.is_changed(entry, now, last):
            return False
        self.spelt[key] = name
        scope[name] = "real", max(last, schedule.last_use[entry.storage]) + 1
        return True

    def stored(self, entry: Entry, value: str, now: int) -> list[str]:
        storage, key = entry.storage, (entry.storage, entry.address)
        if storage in self.schedule.arrays or key in self.spelt:
            return self.assigned(self.entry(entry), value)
        place = storage.places()[entry.address or 0]
        base = self.library.label(storage.name or "value", place)
        until = self.schedule.last_use[storage] + 1
        return self.assigned(self.claimed(key, base, "real", now, until), value)

    def nested(self, statement: Compound, now: int) -> list[str]:
        block, condition, outer = statement.body, "", set(self.spelt)
        self.names.scopes.append({})
        if isinstance(statement, For):
            letters = (c for c in "ijkmn" if all(c not in s for s in self.names.scopes))
            condition, _ = self.names.claim(
                next(letters, "i"), "counter", now, math.inf
            )
            self.spelt[statement] = condition
        elif isinstance(statement, If):
            condition = self.expression(statement.condition)
            inner, *others = filter(self.schedule.has_a_line, block)
            if isinstance(inner, If) and not others:
                both = (
                    self.expression(s.condition, NEGATION) for s in (statement, inner)
                )
                condition, block = f" {self.both} ".join(both), inner.body
        else:
            test = next(k for k, s in enumerate(block) if isinstance(s, If))
            if not any(id(s) in self.schedule.alone for s in block[:test]):
                ending, block = block[test], block[test + 1 :]
                assert isinstance(ending, If)
                condition = self.negated(ending.condition)[0]
        lines = [(INDENT + line).rstrip() for line in self.lines(block)]
        self.names.scopes.pop()
        lines = self.compound(statement, condition, lines[not lines[0] :])
        self.spelt = {key: name for key, name in self.spelt.items() if key in outer}
        return lines

    def index(self, index: Subscript, shift: int = 0) -> str:
        if isinstance(index, int):
            return str(index + shift)
        shift += index.shift
        return self.spelt[index.loop] + (
            f" {'+-'[shift < 0]} {abs(shift)}" if shift else ""
        )

    def name_of(self, storage: Storage) -> str:
        if storage.values is not None and storage not in self.tables:
            name = f"{self.prefix}{storage.name or 'constants'}"
            count = sum(other.name == storage.name for other in self.tables)
            self.tables[storage] = name + f"_{count + 1}" * bool(count)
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
        return self.spelt.get(id(node)) or bracketed_below(
            binding, *self.spelling(node)
        )

    def spelling(self, node: Node) -> Text:
        kind, arguments = node.kind, node.arguments
        if node.is_constant:
            return self.number(node.value)
        if kind == "load":
            return self.entry(node.value), ATOM
        if kind == "pick":
            return self.subscripted(
                node.value.storage, [self.expression(arguments[0])]
            ), ATOM
        if kind == "neg":
            return "-" + self.expression(arguments[0], ATOM), SIGN
        if kind == "~":
            return self.negated(arguments[0])
        if kind in MIRRORED:
            return self.tested(node, True) or self.compared(kind, *arguments)
        if kind in BINDINGS:  # floats do not associate, so brackets on the right stay
            left = self.expression(arguments[0], binding := BINDINGS[kind])
            return (
                f"{left} {kind} {self.expression(arguments[1], binding + 1)}",
                binding,
            )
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
        return (
            f"{self.expression(left, SUM)} {kind} {self.expression(right, SUM)}",
            COMPARISON,
        )

    def tested(self, node: Node, holds: bool) -> Text | None:
        """The comparisons that a compiler with fast arithmetic would fold away."""
        if node.kind in ("==", "!=") and node.arguments[0] is node.arguments[1]:
            return self.test("nan", node.arguments[0], holds == (node.kind == "!="))
        if node.kind == "<" and node.arguments[0].kind == "abs":
            size, limit = node.arguments
            if limit.is_constant and limit.value == math.inf:
                is_named = id(size) in self.spelt
                return self.test(
                    "finite", size if is_named else size.arguments[0], holds
                )
        return None

    def negated(self, node: Node) -> Text:
        if id(node) not in self.spelt:
            if node.kind == "~":
                return self.expression(node.arguments[0], EITHER), EITHER
            if text := self.tested(node, False):
                return text
        return self.negation + self.expression(node, ATOM), NEGATION

    def subroutine_bodies(self) -> Iterator[tuple[str, Procedure, str]]:
        """Of those that the functions printed so far call."""
        for procedure, name in list(self.subroutines.items()):
            taken = [parameter.name for parameter in procedure.parameters]
            yield name, procedure, self.body(procedure.body, {}, taken)
