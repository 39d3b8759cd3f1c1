"""A routine as the text of a Python function."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from kfgen.emit.identifiers import RESERVED, numbered
from kfgen.emit.layout import (
    INDENT,
    WIDTH,
    Call,
    block,
    bracketed,
    literal,
    number,
    string,
    wrapped,
)
from kfgen.lower.routine import Affine, Routine
from kfgen.machines.graph import OPERATORS, Node, reachable
from kfgen.machines.lookups import Lookup

ROOM = WIDTH - len(INDENT)
LONGEST_INLINED = 160
COMPARISON, EITHER, BOTH, SUM, PRODUCT, SIGN, ATOM = range(7)
_BINDING = {"|": EITHER, "&": BOTH, "+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_CALLED = {"pow": "power"}
_HELPERS = ("vector", "matrix", "Entries", "affine", "present")


def print_routine(routine: Routine) -> str:
    return _Printer(routine).text()


def print_tables(routines: Iterable[Routine]) -> Iterator[str]:
    """Statements for a function that runs once the runtime has been defined."""
    kinds = (node.kind for r in routines for node in reachable(r.roots()))
    tables = {k.rpartition("_")[0]: k for k in kinds if isinstance(k, Lookup)}
    for name, table in tables.items():
        points = (tuple(column.tolist()) for column in (table.xs, table.ys))
        columns = f"{name}_x, {name}_y, {name}_slope"
        yield f"global {columns}"
        yield block(f"{columns} = ", Call("lookups", name, *points), ROOM)


class _Printer:
    """A node gets a line of its own if it has a label, is shared, or would run long."""

    def __init__(self, routine: Routine) -> None:
        self.routine, roots = routine, list(routine.roots())
        self.nodes = reachable(roots)
        uses = Counter(node.index for node in roots)
        uses.update(a.index for node in self.nodes for a in _printed_arguments(node))
        self.stands_alone = self._choose_lines(uses, roots)
        self.last_use = self._last_uses(roots)
        self.names: dict[int, str] = {}
        # For each name, the last line that needs its value.
        self.holders: dict[str, float] = {}
        called = {_CALLED.get(n.kind, n.kind) for n in self.nodes if n.arguments}
        self.reserved = RESERVED.union(
            routine.parameters, routine.results, called, _HELPERS
        )
        self.unnamed = itertools.count(1)

    def _choose_lines(self, uses: Counter[int], roots: list[Node]) -> set[int]:
        alone: set[int] = set()
        lengths: dict[int, int] = {}
        for node in self.nodes:
            own = 5 if node.arguments else len(node.label or number(node.value or 0.0))
            length = own + sum(lengths[argument.index] for argument in node.arguments)
            shared = uses[node.index] > 1 and node.kind != "neg"
            if node.kind == "input" or (
                node.arguments and (node.label or shared or length > LONGEST_INLINED)
            ):
                alone.add(node.index)
                length = len(node.label or "s100")
            lengths[node.index] = length
        return alone | {
            root.index for root in roots if root.arguments and lengths[root.index] > 45
        }

    def _last_uses(self, roots: list[Node]) -> dict[int, float]:
        last: dict[int, float] = {root.index: np.inf for root in roots}
        for node in reversed(self.nodes):
            line = node.index if node.index in self.stands_alone else last[node.index]
            for argument in node.arguments:
                last[argument.index] = max(last.get(argument.index, 0), line)
        return last

    def _name(self, node: Node, line: float) -> str:
        base = node.label or f"s{next(self.unnamed)}"
        base += "_" * (base in self.reserved)
        name = next(n for n in numbered(base) if self.holders.get(n, -np.inf) <= line)
        self.names[node.index], self.holders[name] = name, self.last_use[node.index]
        return name

    def expression(self, node: Node, binding: int = COMPARISON) -> str:
        """The node, in brackets if it binds less tightly than asked."""
        if node.index in self.names:
            return self.names[node.index]
        text, own = self._spelt(node)
        return text if own >= binding else f"({text})"

    def _spelt(self, node: Node) -> tuple[str, int]:
        kind, arguments = node.kind, node.arguments
        if node.is_constant:
            return literal(node.value), SIGN
        if kind in ("neg", "~"):
            return kind.replace("neg", "-") + self.expression(arguments[0], ATOM), SIGN
        if kind in MIRRORED:
            left, right = arguments
            if left is right and kind == "==":
                return f"present({self.expression(left)})", ATOM
            if left.is_constant:
                left, kind, right = right, MIRRORED[kind], left
            sides = (self.expression(side, SUM) for side in (left, right))
            return f" {kind} ".join(sides), COMPARISON
        if kind in OPERATORS and len(arguments) == 2:
            # Floats do not associate, so brackets on the right always stay.
            binding = _BINDING[kind]
            first = self.expression(arguments[0], binding)
            second = self.expression(arguments[1], binding + 1)
            return f"{first} {kind} {second}", binding
        listed = ", ".join(self.expression(argument) for argument in arguments)
        return f"{_CALLED.get(kind, kind)}({listed})", ATOM

    def text(self) -> str:
        routine, reads = self.routine, []
        for node in (n for n in self.nodes if n.kind == "input"):
            if node.value in routine.parameters:
                self.names[node.index] = node.value
            else:
                reads.append((self._name(node, -1), node.value))
        lines = side_by_side(reads)
        for node in self.nodes:
            if node.arguments and node.index in self.stands_alone:
                value = self.expression(node)
                lines.append(_assignment(self._name(node, node.index), value))
        writes = [(to, self.expression(node)) for to, node in routine.writes.items()]
        lines += side_by_side(writes)
        count = f" {routine.operations:,} operations." * (routine.operations > 1)
        docstring = f'"""{routine.summary}{count}"""'
        body = textwrap.indent("\n".join([docstring, *lines, *self._results()]), INDENT)
        return f"def {routine.name}({', '.join(routine.parameters)}):\n{body}"

    def _results(self) -> list[str]:
        results = self.routine.results
        if self.routine.by_name:
            items = [
                self._array(f"{string(name)}: ", array, ROOM - 5)
                for name, array in results.items()
            ]
            return [bracketed("return {", items, "}", ROOM, fill=False)]
        if len(results) == 1:
            return [self._array("return ", next(iter(results.values())), ROOM)]
        plain = {name: a for name, a in results.items() if isinstance(a, np.ndarray)}
        lines = [self._array(f"{name} = ", a, ROOM) for name, a in plain.items()]
        for name, result in results.items():
            if isinstance(result, Affine):
                slopes = next(key for key, a in plain.items() if a is result.matrix)
                arguments = slopes, "x", self._listed("", result.offset, ROOM - 5)
                lines.append(bracketed(f"{name} = affine(", arguments, ")", ROOM))
        returned = ("None" if a is None else name for name, a in results.items())
        return [*lines, f"return {', '.join(returned)}"] if results else []

    def _array(self, prefix: str, array: np.ndarray, width: int) -> str:
        if array.ndim == 1:
            items = [self.expression(node) for node in array]
            return bracketed(f"{prefix}vector([", items, "])", width)
        nonzero = sum(not _is_zero(node) for node in array.flat)
        if array.shape[1] > 6 and nonzero < array.size / 2:
            return self._listed(prefix, array, width)
        rows = [
            bracketed("[", [self.expression(n) for n in row], "]", width - 5)
            for row in array
        ]
        return bracketed(f"{prefix}matrix([", rows, "])", width, fill=False)

    def _listed(self, prefix: str, array: np.ndarray, width: int) -> str:
        items = [
            f"{place if len(place) > 1 else place[0]}: {self.expression(node)}"
            for place, node in np.ndenumerate(array)
            if not _is_zero(node)
        ]
        return bracketed(f"{prefix}Entries({array.shape}, {{", items, "})", width)


def _printed_arguments(node: Node) -> tuple[Node, ...]:
    """As they are printed: `present` names its one only once."""
    is_present = node.kind == "==" and node.arguments[0] is node.arguments[1]
    return node.arguments[:1] if is_present else node.arguments


def _is_zero(node: Node) -> bool:
    return node is node.graph.zero


def _assignment(target: str, value: str) -> str:
    line = f"{target} = {value}"
    if len(line) <= ROOM:
        return line
    # Lines break before an operator, so the space after one must not break.
    for symbol in (*_BINDING, *MIRRORED):
        value = value.replace(f" {symbol} ", f" {symbol}\0")
    whole_products = value.replace(" *\0", "\0*\0")
    if max(map(len, whole_products.split(" "))) < 60:
        value = whole_products
    lines = wrapped(value, ROOM - len(INDENT)).replace("\0", " ")
    return f"{target} = (\n{textwrap.indent(lines, INDENT)}\n)"


def side_by_side(pairs: list[tuple[str, str]]) -> list[str]:
    """Assignments, joined on one line where they concern the same array."""

    def array_of(pair: tuple[str, str]) -> str:
        return next(side for side in pair if "[" in side).partition("[")[0]

    def joined(row: list[tuple[str, str]]) -> tuple[str, str]:
        targets, values = zip(*row, strict=True)
        return ", ".join(targets), ", ".join(values)

    rows: list[list[tuple[str, str]]] = []
    for pair in pairs:
        fits = rows and len(" = ".join(joined([*rows[-1], pair]))) <= ROOM
        if fits and array_of(rows[-1][0]) == array_of(pair):
            rows[-1].append(pair)
        else:
            rows.append([pair])
    return [_assignment(*joined(row)) for row in rows]
