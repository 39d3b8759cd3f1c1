"""Machines: recording a computation as a graph, and replaying it on the running one.

That unrolls an algorithm for the zeros that its arguments have, and it gives reverse
differentiation: the chain rule, taken through the graph from its results backwards.
"""

import copy
import types
from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

import numpy as np

from kfgen.machines.contract import machine, running_on
from kfgen.machines.graph import OPERATORS, Graph, Node, reachable
from kfgen.machines.protocols import Scalar
from kfgen.machines.recorder import Recorder
from kfgen.machines.slopes import partial_derivatives
from kfgen.machines.storage import Cells, Entries, Place, arrays_of, entries_of

Seed = Callable[[Any], Scalar]  # a total's slope in the entry at this place
FLAT = frozenset(["<", "<=", ">", ">=", "==", "!=", "&", "|", "~", "floor"])


class Transcript:
    def __init__(self) -> None:
        self.graph = Graph()
        self.recorder = Recorder(self.graph, machine().dtype.name, ["entry"])
        self.values: dict[int, Any] = {}  # by node, on the running machine
        self.inputs: dict[int, Node] = {}  # by the identity of what each stands for

    def node(self, value: Any, cell: object = None) -> Node:
        if type(value if cell is None else cell) is float:
            return self.graph.constant(value)
        key = id(value if cell is None else cell)
        if key not in self.inputs:
            self.inputs[key] = node = self.graph.input(str(key), "")
            self.values[node.index] = value if cell is None else machine().number(value)
        return self.inputs[key]

    def lifted(self, value: Any) -> Any:
        """The numbers in an argument as nodes, and its arrays as the recorder's."""
        if isinstance(value, tuple):
            parts = map(self.lifted, value)
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
        if value is None or callable(value):
            return value
        if not getattr(value, "shape", ()):
            return self.node(value)
        array, cells = self.recorder.zeros(*value.shape), isinstance(value, Cells)
        for place, entry in entries_of(value).items():
            array[place] = self.node(entry, value.entries[place] if cells else None)
        return array

    def value(self, node: Node) -> Any:
        """Each node is worked out once, and only if it is asked for."""
        pending = [node]
        while pending:
            top = pending.pop()
            if top.index in self.values:
                continue
            if missing := [a for a in top.arguments if a.index not in self.values]:
                pending += [top, *missing]
            else:
                operands = (self.values[a.index] for a in top.arguments)
                self.values[top.index] = applied(top, *operands)
        return self.values[node.index]

    def lowered(self, array: np.ndarray) -> Entries:
        nodes = entries_of(array).items()
        kept = ((p, n) for p, n in nodes if array.ndim == 1 or n is not self.graph.zero)
        return Entries(array.shape, {place: self.value(node) for place, node in kept})


def applied(node: Node, *operands: Any) -> Any:
    if node.is_constant:
        return node.value
    if node.kind == "where":
        return machine().where(*operands)
    if callable(node.kind):
        return node.kind(*operands)
    if node.kind == "~":
        return ~operands[0]
    if node.kind in OPERATORS:
        return OPERATORS[node.kind](*operands)
    return machine().call(node.kind, *operands)


def written_out(method: Callable, *arguments: Any) -> tuple[Entries, ...]:
    """Call a method whose owner has `Cells`, as straight-line code."""
    owner, transcript = cast("types.MethodType", method).__self__, Transcript()
    twin, carried = copy.copy(owner), arrays_of(owner)
    before = {name: transcript.lifted(cells) for name, cells in carried.items()}
    vars(twin).update({name: array.copy() for name, array in before.items()})
    lifted = transcript.lifted(arguments)
    with running_on(transcript.recorder):
        results = getattr(twin, method.__name__)(*lifted) or ()
    writes = [
        (cells, place, getattr(twin, name)[place])
        for name, cells in carried.items()
        for place in cast("Cells", cells).cells
        if getattr(twin, name)[place] is not before[name][place]
    ]
    roots = [*(node for *_, node in writes), *(n for r in results for n in r.flat)]
    for node in reachable(roots):
        transcript.value(node)
    for cells, place, node in writes:
        cells[place] = transcript.value(node)
    return tuple(map(transcript.lowered, results))


class Pullback(Transcript):
    """A function of scalars and vectors whose results list their entries."""

    def __init__(self, function: Callable, *arguments: Any) -> None:
        super().__init__()
        self.arguments = list(map(self.own, arguments))
        with running_on(self.recorder):
            self.results = function(*self.arguments)

    def own(self, argument: Any) -> Any:
        """Equal values must not share a node here, for their slopes differ."""
        if getattr(argument, "shape", ()):
            entries = {i: self.own(argument[i]) for i in range(len(argument))}
            return Entries(argument.shape, entries)
        node = self.graph.input(str(len(self.values)), "")
        self.values[node.index] = machine().number(argument)
        return node

    def nodes(self, result: int) -> dict[Place, Node]:
        found = self.results[result]
        entries = {} if found is None else entries_of(found)
        return {p: n for p, n in entries.items() if isinstance(n, Node)}

    def depends(self, argument: int, *results: int) -> bool:
        own = {node.index for node in self.arguments[argument].entries.values()}
        roots = [node for result in results for node in self.nodes(result).values()]
        return any(node.index in own for node in reachable(roots))

    def slopes(self, seeds: Sequence[Seed], varied: Collection[int]) -> list[dict]:
        """Of the total, in the entries of each of the varied arguments."""
        outputs = [self.nodes(result) for result in range(len(seeds))]
        order = reachable(node for nodes in outputs for node in nodes.values())
        inputs = [self.arguments[argument].entries for argument in varied]
        active = {node.index for entries in inputs for node in entries.values()}
        for node in order:
            is_flat = node.kind in FLAT or callable(node.kind)
            if not is_flat and any(a.index in active for a in node.arguments):
                active.add(node.index)
        totals: dict[int, Scalar] = {}

        def add(node: Node, term: Scalar) -> None:
            earlier = totals.get(node.index)
            totals[node.index] = term if earlier is None else earlier + term

        for seed, nodes in zip(seeds, outputs, strict=True):
            for place, node in nodes.items():
                if node.index in active:
                    add(node, seed(place))
        for node in (n for n in reversed(order) if n.index in totals):
            for i, argument in enumerate(node.arguments):
                if argument.index in active:
                    add(argument, self.share(node, i, totals[node.index]))
        return [
            {i: totals[n.index] for i, n in entries.items() if n.index in totals}
            for entries in inputs
        ]

    def share(self, node: Node, i: int, total: Any) -> Scalar:
        """What argument i gets. What is not used adds nothing, even where it is NaN."""
        kind, value, where = node.kind, self.value, machine().where
        if kind in ("+", "-", "neg"):
            return total if kind == "+" or (kind, i) == ("-", 0) else -total
        first, last = node.arguments[0], node.arguments[-1]
        if kind == "where":
            return where(value(first), *((total, 0.0) if i == 1 else (0.0, total)))
        if kind == "abs":
            return where(value(first) < 0.0, -total, total)
        if kind == "*":
            factor = value(first if i else last)
        elif kind == "/":
            factor = (-value(node) if i else 1.0) / value(last)
        else:
            number, call = machine().number, machine().call
            operands = (number(value(a)) for a in node.arguments)
            factor = partial_derivatives(kind, call, value(node), *operands)[i]()
        product = total * factor
        return product if type(factor) is float else where(total == 0.0, 0.0, product)
