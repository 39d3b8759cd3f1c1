"""The section that reads the compiled graph of a small filter back into sympy."""

import functools
import re
from collections.abc import Iterator

import numpy as np
import sympy as sp

from kfgen.compiler import Compiled
from kfgen.lower.routine import Routine
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.graph import OPERATORS, Node, reachable
from kfgen.tools.explain.document import Block, Definitions

MOST_OPERATIONS = 120

Assignment = tuple[sp.Symbol, sp.Expr]


def _ordinary(routine: Routine) -> dict[int, float]:
    """Each node's value in an ordinary row, which tells the branches that it takes."""
    values: dict = {}
    for node in reachable(routine.roots()):
        arguments = [values[argument.index] for argument in node.arguments]
        if node.kind == "input":
            is_variance = len(set(re.findall(r"\d+", node.value))) < 2
            values[node.index] = np.float64(1.0 if is_variance else 0.01)
        elif node.is_constant:
            values[node.index] = np.array(node.value)[()]
        elif node.kind == "where":
            values[node.index] = NumpyMachine().where(*arguments)
        else:
            call = functools.partial(NumpyMachine().call, node.kind)
            with np.errstate(all="ignore"):
                values[node.index] = OPERATORS.get(node.kind, call)(*arguments)
    return values


def assignments(routine: Routine) -> list[Assignment]:
    """What the routine writes, in steps with the names that its algorithm gives."""
    values, steps = _ordinary(routine), []
    nodes = next(routine.roots()).graph.nodes.values()
    taken = {node.label for node in nodes if node.kind == "input"}

    def assigned(name: str, value: sp.Expr) -> sp.Symbol:
        suffixes = ("", "_new", *(f"_new{i}" for i in range(2, len(taken) + 3)))
        taken.add(free := next(name + s for s in suffixes if name + s not in taken))
        steps.append((sp.Symbol(free), value))
        return sp.Symbol(free)

    known: dict[int, sp.Expr] = {}

    def read(node: Node) -> sp.Expr:
        if node.index not in known:
            value = unnamed(node)
            is_step = node.arguments and node.label and not value.is_Atom
            known[node.index] = assigned(node.label or "", value) if is_step else value
        return known[node.index]

    def unnamed(node: Node) -> sp.Expr:
        if not node.arguments:
            return sp.Float(node.value) if node.is_constant else sp.Symbol(node.label)
        if node.kind == "where":
            condition, yes, no = node.arguments
            return read(yes if values[condition.index] else no)
        function = OPERATORS.get(node.kind) or getattr(sp, node.kind)
        return function(*map(read, node.arguments))

    for place, node in routine.writes.items():
        name = str(node.graph.nodes["input", place].label)
        if node.label != name or not read(node).is_Symbol:
            assigned(name, read(node))
    return steps


def arithmetic_section(compiled: Compiled) -> Iterator[Block]:
    unrolled = compiled.program.filter
    stages = {
        name: routine
        for name, routine in unrolled.routines.items()
        if name.startswith(("predict", "update"))
    }
    if (
        compiled.system.model._rotations
        or not stages
        or sum(r.operations for r in stages.values()) > MOST_OPERATIONS
    ):
        return
    yield (
        "This is the compiled code, read back from its graph, for a row with every "
        "reading present and no variance at zero. The innovation is e."
        + (" One block stands for all that are alike." if unrolled.twins else "")
    )
    for routine in stages.values():
        if routine.writes:
            yield f"{routine.name}:"
            yield Definitions(assignments(routine))
