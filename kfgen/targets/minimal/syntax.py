"""Statements as Python, for numba."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kfgen.emit.identifiers import RESERVED
from kfgen.emit.layout import INDENT, WIDTH, Call, Code, block, literal
from kfgen.emit.printer import side_by_side
from kfgen.machines.graph import Node
from kfgen.machines.source.statements import (
    Clear,
    Compound,
    Copy,
    Declare,
    For,
    If,
    Leave,
    Statement,
    Storage,
)
from kfgen.machines.source.writer import Library
from kfgen.targets.printing import Printer
from kfgen.targets.spelling import ATOM, CHOICE, EITHER, NEGATION, SIGN, Text

_GLOBALS = ("np", "numba", "DTYPE", "FAILURE", "JOINED")
_TAKEN = {*RESERVED, *_GLOBALS, "ArithmeticError", "ValueError"}
_INVERSES = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
# Unlike those of `math`, numpy's give NaN outside their domain, with or without numba.
_SPELT = {name: f"np.arc{name[1:]}" for name in _INVERSES}
_SPELT |= {"abs": "abs", "pow": "np.power", "erf": "math.erf", "erfc": "math.erfc"}
_ENTRY = r"\w+\[[\d, ]+\]"
_MOVE = re.compile(rf"(?P<load>\w+ = {_ENTRY})|(?P<store>{_ENTRY} = [\w.]+)")


def _move_in(line: str) -> str | None:
    found = _MOVE.fullmatch(line)
    return found.lastgroup if found else None


class PythonPrinter(Printer):
    comment, divided, both, either, negation = "#", "//", "and", "or", "not "

    def __init__(self, library: Library, remarks: Mapping[str, str]) -> None:
        super().__init__(library, "_", remarks)

    def harmless(self, name: str) -> str:
        return name + "_" * (name in _TAKEN)

    def number(self, value: float) -> Text:
        return literal(value), SIGN

    def call(self, node: Node) -> Text:
        if node.kind == "counter":
            return f"float({self.index(node.value)})", ATOM
        if node.kind == "where":
            condition, yes, no = node.arguments
            if condition.kind in ("<", ">") and id(condition) not in self.spelt:
                first, second = condition.arguments
                if {id(first), id(second)} == {id(yes), id(no)}:
                    name = "min" if (condition.kind == "<") == (first is yes) else "max"
                    both = ", ".join(map(self.expression, (no, yes)))
                    return f"{name}({both})", ATOM
            tail = f"if {self.expression(condition, EITHER)} else {self.expression(no)}"
            return f"{self.expression(yes, EITHER)} {tail}", CHOICE
        listed = ", ".join(self.expression(argument) for argument in node.arguments)
        if node.kind == "search":
            knots = self.name_of(node.value.storage)
            return f'np.searchsorted({knots}, {listed}, side="right")', ATOM
        return f"{_SPELT.get(node.kind, f'np.{node.kind}')}({listed})", ATOM

    def test(self, what: str, node: Node, holds: bool) -> Text:
        text = f"math.is{what}({self.expression(node)})"
        return (text, ATOM) if holds else (f"not {text}", NEGATION)

    def subscripted(self, storage: Storage, indexes: Sequence[str]) -> str:
        return f"{self.name_of(storage)}[{', '.join(indexes)}]"

    def declared(self, kind: str, name: str) -> str:
        return name

    def continued(self, opening: str, value: str, closing: str = "") -> list[str]:
        if len(self.filled(line := opening + value + closing)) == 1:
            return [line]
        self.names.scopes.append({})
        lines = [INDENT + part.lstrip() for part in self.filled(value)]
        self.names.scopes.pop()
        return [f"{opening}(", *lines, f"){closing}"]

    def assigned(self, target: str, value: str) -> list[str]:
        return self.continued(f"{target} = ", value)

    def lines(self, block: Sequence[Statement]) -> list[str]:
        """Plain loads and stores of one array share a line."""
        lines: list[str] = []
        for kind, run in itertools.groupby(super().lines(block), _move_in):
            pairs = ((a, b) for a, _, b in (line.partition(" = ") for line in run))
            lines += side_by_side(list(pairs)) if kind else run
        return lines

    def simple(self, statement: Declare | Clear | Copy | Leave) -> Iterator[str]:
        match statement:
            case Declare(storage=storage):
                shape = storage.size if storage.symmetric else storage.shape
                yield f"{self.name_of(storage)} = np.empty({shape}, DTYPE)"
            case Clear(storage=storage):
                yield f"{self.name_of(storage)}.fill(0.0)"
            case Copy(target=target, source=source):
                names = f"{self.name_of(target)}, {self.name_of(source)}"
                yield self.helper("copy", names)[0]
            case Leave(status="FAILED"):
                yield "raise ArithmeticError(FAILURE)"
            case Leave(status="JOINED"):
                yield "raise ValueError(JOINED)"
            case Leave(values=values):
                listed = ", ".join(map(self.expression, values))
                yield from self.continued("return ", listed or "0.0, 1.0")

    def compound(
        self, statement: Compound, condition: str, body: list[str]
    ) -> list[str]:
        if isinstance(statement, For):
            ends = [self.index(statement.start), self.index(statement.stop)]
            if statement.step != 1:
                ends.append(str(statement.step))
            elif ends[0] == "0":
                del ends[0]
            return [f"for {condition} in range({', '.join(ends)}):", *body]
        word = "if " if isinstance(statement, If) else "while "
        return [*self.continued(word, condition or "True", ":"), *body]

    def table(self, storage: Storage) -> str:
        values = np.asarray(storage.values).tolist()
        rows = tuple(tuple(row) if isinstance(row, list) else row for row in values)
        array = Call("np.array", rows, Code("DTYPE"))
        return block(f"{self.tables[storage]} = ", array, WIDTH)
