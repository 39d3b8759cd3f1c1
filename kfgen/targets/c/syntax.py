"""Statements as C99."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kfgen.emit.layout import INDENT, WIDTH, bracketed
from kfgen.machines.graph import Node
from kfgen.machines.source.statements import (
    Clear,
    Compound,
    Copy,
    Declare,
    For,
    If,
    Leave,
    Storage,
)
from kfgen.machines.source.writer import Library
from kfgen.targets.c.words import free_in_c
from kfgen.targets.printing import Printer
from kfgen.targets.spelling import ATOM, CHOICE, EITHER, NEGATION, SIGN, Text

_CALLED = re.compile(
    r"(a?(sin|cos|tan)h?|atan2|sqrt|exp|log|pow|floor|fabs|fmod|erfc?)f?|memset"
)


class CPrinter(Printer):
    end, comment, divided, both, either, negation = ";", "//", "/", "&&", "||", "!"

    def __init__(self, library: Library, name: str, remarks: Mapping[str, str]) -> None:
        super().__init__(library, f"{name}_", remarks)
        self.real, self.suffix = f"{name}_real", "f" * (library.dtype == "float32")
        self.by_rows: set[Storage] = set()  # matrices that come as plain pointers

    def harmless(self, name: str) -> str:
        hides = _CALLED.fullmatch(name) or name.startswith(self.prefix)
        return f"{name}_" if hides else free_in_c(self.prefix[:-1], name)

    def number(self, value: float) -> Text:
        if isinstance(value, bool):
            return str(int(value)), ATOM
        with np.errstate(over="ignore"):
            rounded = np.dtype(self.library.dtype).type(value)
        if math.isnan(rounded):
            return self.helper("not_a_number")
        if math.isinf(rounded):
            return f"{'-' * (value < 0)}({self.real})INFINITY", SIGN
        return f"{rounded!s}{self.suffix}", SIGN

    def call(self, node: Node) -> Text:
        if node.kind == "counter":
            index = self.index(node.value)
            index = f"({index})" if node.value.shift else index
            return f"({self.real}){index}", SIGN
        if node.kind == "where":
            condition, yes, no = node.arguments
            choices = f"{self.expression(yes, EITHER)} : {self.expression(no)}"
            return f"{self.expression(condition, EITHER)} ? {choices}", CHOICE
        arguments = [self.expression(argument) for argument in node.arguments]
        if node.kind == "search":
            knots, count = self.name_of(node.value.storage), node.value.storage.size
            return self.helper("piece", knots, str(count), *arguments)
        name = "fabs" if node.kind == "abs" else node.kind
        return f"{name}{self.suffix}({', '.join(arguments)})", ATOM

    def test(self, what: str, node: Node, holds: bool) -> Text:
        text, _ = self.helper(f"is_{what}", self.expression(node))
        return (text, ATOM) if holds else (f"!{text}", NEGATION)

    def subscripted(self, storage: Storage, indexes: Sequence[str]) -> str:
        if storage in self.by_rows:
            (row, column), size = indexes, storage.shape[1]
            if row.isdigit() and column.isdigit():
                indexes = [str(int(row) * size + int(column))]
            else:
                indexes = [f"{f'({row})' if ' ' in row else row} * {size} + {column}"]
        return self.name_of(storage) + "".join(f"[{index}]" for index in indexes)

    def declared(self, kind: str, name: str) -> str:
        return f"{self.real if kind == 'real' else 'int'} {name}"

    def array(self, storage: Storage, name: str) -> str:
        sizes = [storage.size] if storage.symmetric else storage.shape
        return f"{self.real} {name}" + "".join(f"[{size}]" for size in sizes)

    def simple(self, statement: Declare | Clear | Copy | Leave) -> Iterator[str]:
        match statement:
            case Declare(storage=storage):
                yield f"{self.array(storage, self.name_of(storage))};"
            case Clear(storage=storage):
                size = f"{storage.size} * sizeof({self.real})"
                yield f"memset({self.name_of(storage)}, 0, {size});"
            case Copy(target=target, source=source):
                names = ", ".join(self.first_of(s) for s in (target, source))
                yield self.helper("copy", names, str(target.size))[0] + ";"
            case Leave(status=status):
                yield f"return {self.prefix.upper()}{status};"

    def first_of(self, storage: Storage) -> str:
        """A pointer to its first number."""
        if len(storage.shape) < 2 or storage.symmetric or storage in self.by_rows:
            return self.name_of(storage)
        const = "const " if storage.read_only and storage.outside else ""
        return f"({const}{self.real} *){self.name_of(storage)}"

    def compound(
        self, statement: Compound, condition: str, body: list[str]
    ) -> list[str]:
        head = f"while ({condition})" if condition else "for (;;)"
        if isinstance(statement, If):
            head = f"if ({condition})"
        elif isinstance(statement, For):
            i, start, stop = condition, self.index(statement.start), statement.stop
            test, step = (
                (f"< {self.index(stop)}", "++")
                if statement.step > 0
                else (f">= {self.index(stop, 1)}", "--")
            )
            if not isinstance(stop, int) and stop.shift == statement.step == 1:
                test = f"<= {self.index(stop, -1)}"
            step = f" += {statement.step}" if statement.step > 1 else step
            head = f"for (int {i} = {start}; {i} {test}; {i}{step})"
        return [*self.filled(f"{head} {{"), *body, "}"]

    def table(self, storage: Storage) -> str:
        def listed(opening: str, values: np.ndarray, closing: str, width: int) -> str:
            if values.ndim == 1:
                items = [self.number(value)[0] for value in values.tolist()]
            else:
                items = [
                    listed("{", row, "}", width - len(INDENT) - 1) for row in values
                ]
            return bracketed(opening, items, closing, width, fill=values.ndim == 1)

        opening = f"static const {self.array(storage, self.tables[storage])} = {{"
        return listed(opening, np.asarray(storage.values), "};", WIDTH)
