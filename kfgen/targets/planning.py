"""Choosing how a filter is stored, and how far each of its functions is unrolled."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from kfgen.compiler import Compiled
from kfgen.machines.contract import running_on
from kfgen.machines.graph import TooLargeError
from kfgen.machines.source.algebra import SourceMachine
from kfgen.machines.source.pruning import length_of, pruned, work_of
from kfgen.machines.source.statements import Statement
from kfgen.machines.source.writer import Library, Unrolling
from kfgen.machines.storage import Blocks
from kfgen.runtime.spec import Spec
from kfgen.targets.steps import Layout, Step, layout_of

MOST_STATEMENTS = 60_000  # that a try at unrolling may take, beside the model's own
ALWAYS_UNROLLED = 800  # instructions; it reads best, and is short enough

Body = Callable[[Step], None]


class Written(NamedTuple):
    body: list[Statement]
    hints: Mapping[int, str]
    length: float
    work: float

    @property
    def cost(self) -> float:
        """Flash is scarce, and long straight code spills its registers too."""
        return self.work + self.length * (2 + self.length / 1000)


class Planner:
    def __init__(
        self, compiled: Compiled, spec: Spec, packs: bool, prefix: str
    ) -> None:
        self.compiled, self.spec, self.packs, self.prefix = (
            compiled,
            spec,
            packs,
            prefix,
        )
        names = compiled.names
        self.library = Library(compiled.dtype, names.errors, names.states)
        self.own = 4 * sum(routine.operations for routine in compiled.program.own)

    def layout(self, blocks: Blocks | None) -> Layout:
        return layout_of(self.compiled, self.spec, blocks, self.packs, self.prefix)

    def written(self, body: Body, layout: Layout, unrolling: Unrolling) -> Written:
        is_last_resort = unrolling <= Unrolling.VECTORS
        budget = math.inf if is_last_resort else MOST_STATEMENTS + self.own
        writer = SourceMachine(self.library, unrolling, budget)
        with running_on(writer):
            body(Step(self.compiled, self.spec, layout, writer))
        block = pruned(writer.listing.scopes[0].body)
        return Written(block, writer.hints, length_of(block), work_of(block)[1])

    def tries(self, body: Body, layout: Layout, least: Unrolling) -> list[Written]:
        found = []
        for unrolling in (level for level in Unrolling if level >= least):
            with contextlib.suppress(TooLargeError):
                found.append(self.written(body, layout, unrolling))
        return found

    def steps(
        self, bodies: Sequence[Body], blocks: Blocks
    ) -> tuple[Layout, list[Written]]:
        """Entry by entry within the blocks, unless loops over the whole are better."""
        listed, whole, unrolled = self.layout(blocks), self.layout(None), []
        with contextlib.suppress(TooLargeError):
            unrolled = [self.written(b, listed, Unrolling.EVERYTHING) for b in bodies]
            if max(function.length for function in unrolled) <= ALWAYS_UNROLLED:
                return listed, unrolled
        mixed = [
            min(self.tries(body, whole, Unrolling.VECTORS), key=lambda w: w.cost)
            for body in bodies
        ]
        if unrolled and sum(w.cost for w in unrolled) <= sum(w.cost for w in mixed):
            return listed, unrolled
        return whole, mixed

    def shortest(self, body: Body, layout: Layout) -> Written:
        """For a function that is seldom called."""
        tries = self.tries(body, layout, Unrolling.NOTHING)
        return min(reversed(tries), key=lambda function: function.length)
