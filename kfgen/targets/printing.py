"""Statements as text: all that C and Python have in common."""

import math
import re
import textwrap
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

from kfgen.emit.identifiers import first_free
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
    Procedure,
    Remark,
    Repeat,
    Statement,
    Store,
)
from kfgen.machines.source.writer import Library
from kfgen.targets.naming import Names, Schedule, kind_of
from kfgen.targets.spelling import NEGATION, Speller

BREAKS = re.compile(r" ([-+*/?:]|&&|\|\||and|or|if|else) (?![^[]*])")


class Printer(Speller):
    """One for a file. A subclass gives the syntax."""

    end, comment = "", ""

    def __init__(
        self, library: Library, prefix: str, remarks: Mapping[str, str]
    ) -> None:
        super().__init__(prefix)
        self.library, self.remarks = library, remarks
        self.subroutines: dict[Procedure, str] = {}

    @abstractmethod
    def harmless(self, name: str) -> str: ...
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

    def body(
        self, block: Sequence[Statement], hints: Mapping[int, str], taken: Sequence[str]
    ) -> str:
        """Of a function whose parameters have the names that are `taken`."""
        self.schedule, self.names = Schedule(block, hints), Names(self.harmless)
        self.spelt = {}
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
                before = line[: (at := found.start())]
                depth = sum(map(before.count, "([")) - sum(map(before.count, ")]"))
                is_misplaced = not width // 3 <= at <= width
                rank = depth + 0.5 * (found[1] in "*/") - 0.3 * found[1].isalpha()
                breaks[at] = is_misplaced, not is_misplaced and rank, abs(width - at)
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
                value = self.spelling(statement)[0]
                base = schedule.suggestion(statement, self.library)
                key, until = id(statement), schedule.last_use[id(statement)]
                target = self.claimed(key, base, kind_of(statement), now, until)
                yield from self.assigned(target, value)
            case Store(entry=entry, value=node) if not self.adopts(entry, node, now):
                yield from self.stored(entry, self.expression(node), now)
            case Clear(storage=storage) if storage not in schedule.arrays or (
                4 * statement.needed.bit_count() < storage.size
            ):
                zero = self.number(0.0)[0]
                for address, place in enumerate(storage.places()):
                    if statement.needed >> address & 1:
                        yield from self.stored(Entry(storage, place), zero, now)
            case Declare(storage=storage) if storage in schedule.arrays:
                base, until = storage.name or "work", schedule.last_use[storage] + 1
                kind = storage.shape, storage.symmetric
                self.spelt[storage], is_new = self.names.claim(base, kind, now, until)
                yield from self.simple(statement) if is_new else ()
            case Clear() | Copy() | Leave():
                yield from self.simple(statement)
            case Invoke(procedure=procedure):
                name = first_free(
                    self.prefix + procedure.name, self.subroutines.values()
                )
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
            letter, _ = self.names.claim(next(letters, "i"), "counter", now, math.inf)
            self.spelt[statement] = condition = letter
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

    def subroutine_bodies(self) -> Iterator[tuple[str, Procedure, str]]:
        """Of those that the functions printed so far call."""
        for procedure, name in list(self.subroutines.items()):
            taken = [parameter.name for parameter in procedure.parameters]
            yield name, procedure, self.body(procedure.body, {}, taken)
