"""Choosing how a filter is stored, and how far each of its functions is unrolled."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from kfgen.compiler import AnyCompiled
from kfgen.machines.contract import running_on
from kfgen.machines.graph import TooLargeError
from kfgen.machines.source.algebra import SourceMachine
from kfgen.machines.source.pruning import length_of, pruned, work_of
from kfgen.machines.source.statements import Statement
from kfgen.machines.source.writer import Library, Unrolling
from kfgen.machines.storage import Blocks, within_blocks
from kfgen.runtime.spec import Spec
from kfgen.targets.layout import Layout, layout_of
from kfgen.targets.mode_steps import InteractingStep
from kfgen.targets.steps import Step

MOST_STATEMENTS = 60_000  # that a try at unrolling may take, beside the model's own
MOST_UNROLLED_ENTRIES = 24**2  # of P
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
        self, compiled: AnyCompiled, spec: Spec, packs: bool, prefix: str
    ) -> None:
        self.compiled, self.spec = compiled, spec
        self.packs, self.prefix = packs, prefix
        names = compiled.names
        self.library = Library(compiled.dtype, names.errors, names.states)
        self.own = 4 * sum(
            r.operations for mode in compiled.modes for r in mode.program.own
        )

    def layout(self, blocks: Blocks | None) -> Layout:
        return layout_of(self.compiled, self.spec, blocks, self.packs, self.prefix)

    def written(self, body: Body, layout: Layout, unrolling: Unrolling) -> Written:
        is_last_resort = unrolling <= Unrolling.VECTORS
        budget = math.inf if is_last_resort else MOST_STATEMENTS + self.own
        writer = SourceMachine(self.library, unrolling, budget)
        with running_on(writer):
            kind = InteractingStep if self.spec.modes else Step
            body(kind(self.compiled, self.spec, layout, writer))
        block = pruned(writer.listing.scopes[0].body)
        return Written(block, writer.hints, length_of(block), work_of(block)[1])

    def tries(self, body: Body, layout: Layout, *levels: Unrolling) -> list[Written]:
        size = self.spec.space.errors
        entries = within_blocks(size, layout.blocks).sum()
        found = []
        for level in levels:
            if level < Unrolling.EVERYTHING or entries <= MOST_UNROLLED_ENTRIES:
                with contextlib.suppress(TooLargeError):
                    found.append(self.written(body, layout, level))
        return found

    def steps(
        self, bodies: Sequence[Body], blocks: Blocks
    ) -> tuple[Layout, list[Written]]:
        """Entry by entry within the blocks, unless loops over the whole are better."""
        listed, whole = self.layout(blocks), self.layout(None)
        unrolled = [
            w for b in bodies for w in self.tries(b, listed, Unrolling.EVERYTHING)
        ]
        is_possible = len(unrolled) == len(bodies)
        if is_possible and max(w.length for w in unrolled) <= ALWAYS_UNROLLED:
            return listed, unrolled
        levels = Unrolling.VECTORS, Unrolling.SPANS, Unrolling.EVERYTHING
        mixed = [
            min(self.tries(b, whole, *levels), key=lambda w: w.cost) for b in bodies
        ]
        if is_possible and sum(w.cost for w in unrolled) <= sum(w.cost for w in mixed):
            return listed, unrolled
        return whole, mixed

    def shortest(self, body: Body, layout: Layout) -> Written:
        """For a function that is seldom called."""
        levels = [Unrolling.EVERYTHING] * bool(layout.blocks) + [Unrolling.NOTHING]
        return min(self.tries(body, layout, *levels), key=lambda w: w.length)
