"""The unrolled filter and smoother of a model, where unrolling pays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfgen.lower.functions import Names
from kfgen.lower.graph import TooLargeError
from kfgen.lower.known import Known
from kfgen.lower.routine import Routine
from kfgen.lower.stages import Stage
from kfgen.lower.twins import Components, find_twins
from kfgen.symbolic.algorithms.forms import Information
from kfgen.symbolic.algorithms.ops import running_on
from kfgen.symbolic.algorithms.smoothing import Hindsight
from kfgen.symbolic.algorithms.square_root import SquareRoot
from kfgen.symbolic.algorithms.storage import within_blocks


@dataclass(frozen=True)
class Unrolled:
    """Routines by the stage that each replaces. With none, the row loops serve."""

    routines: Mapping[str, Routine] = field(default_factory=dict)
    twins: Components = ()
    """If the routines are those of one block, which stands for all."""

    def operations(self, *stages: str) -> int:
        return (len(self.twins[0]) if self.twins else 1) * sum(
            routine.operations
            for stage, routine in self.routines.items()
            if stage.partition(" ")[0] in stages
        )


class _Unroller:
    def __init__(
        self, belief: Any, known: Known, names: Names, dtype: str, budget: float
    ) -> None:
        self.belief, self.known, self.names = belief, known, names
        self.dtype, self.budget = dtype, budget
        self.prefix = "smoother_" if belief.linked else ""
        self.routines: dict[str, Routine] = {}

    def begin(self) -> Stage:
        # Half of what is recorded is the other triangle, or otherwise never used.
        return Stage(self.known.blocks, self.names.states, self.dtype, 3 * self.budget)

    def end(
        self, stage: Stage, key: str, name: str, summary: str, **results: Any
    ) -> None:
        self.routines[key] = routine = stage.finish(
            self.prefix + name, summary, results
        )
        self.budget -= routine.operations if key not in ("load", "begin") else 0
        if self.budget < 0:
            raise TooLargeError

    def predict(self) -> None:
        stage, states = self.begin(), self.names.states
        belief = stage.owner("belief", self.belief)
        F = stage.argument("F", self.known.F, states, states)
        Q = stage.argument("Q", self.known.Q, states, states)
        with running_on(stage.machine):
            if belief.linked:
                belief.begin_row()  # as it always has been just before
            belief.predict(F, Q)
        self.end(stage, "predict", "predict_covariance", "P = F P F' + Q.")

    def update(self, index: int, first: int) -> None:
        stage, (slopes, noise) = self.begin(), self.known.sensors[index]
        components = self.names.components[first : first + len(noise)]
        unknown = np.full(len(noise), np.nan)
        belief = stage.owner("belief", self.belief)
        e = stage.argument("e", unknown, components)
        H = stage.argument("H", slopes, components, self.names.states)
        R = stage.argument("R", noise, components, components)
        z = stage.argument("z", unknown, components)
        with running_on(stage.machine):
            surprises, spreads = belief.update(e, H, R, z)
        name = f"apply_{self.names.groups[index]}"
        summary = "Condition on the innovation e of the components present in z."
        self.end(
            stage,
            f"update {index}",
            name,
            summary,
            surprises=surprises,
            spreads=spreads,
        )

    def conversions(self) -> None:
        stage, states = self.begin(), self.names.states
        pattern = np.where(within_blocks(len(states), self.known.blocks), np.nan, 0.0)
        belief = stage.owner("belief", self.belief)
        with running_on(stage.machine):
            belief.load(stage.argument("P", pattern, states, states))
        self.end(stage, "load", "factor_covariance", "P = U' diag(d) U.")
        stage = self.begin()
        belief = stage.owner("belief", self.belief)
        with running_on(stage.machine):
            P = stage.machine.named("P", belief.covariance())
        self.end(stage, "covariance", "expand_covariance", "U' diag(d) U.", P=P)

    def hindsight(self) -> None:
        stage = self.begin()
        belief = stage.owner("belief", self.belief)
        with running_on(stage.machine):
            belief.begin_row()
        self.end(stage, "begin_row", "begin_row", "Link the sources to themselves.")
        for method, summary in (
            ("begin", "At the last row, hindsight adds nothing."),
            ("step_back", "From this row's sources to those of the row before."),
            ("estimate", "The smoothed mean and covariance."),
        ):
            stage = self.begin()
            later, row = (
                stage.owner("later", Hindsight),
                stage.owner("belief", self.belief),
            )
            with running_on(stage.machine):
                results = getattr(later, method)(row) or ()
            self.end(
                stage, method, method, summary, **dict(zip("xP", results, strict=False))
            )


def unroll(
    belief: Any, known: Known, names: Names, dtype: str, budget: float
) -> Unrolled:
    """Every stage of this form, unless they take more operations than the budget."""
    # The information form joins all components in its likelihood.
    if twins := belief is not Information and find_twins(known, names):
        known, names, budget = twins.known, twins.names, budget / len(known.blocks)
    unroller, first = _Unroller(belief, known, names, dtype, budget), 0
    if sum(len(block) ** 2 for block in known.blocks) > budget:
        return Unrolled()
    try:
        unroller.predict()
        for index, (slopes, _) in enumerate(known.sensors):
            unroller.update(index, first)
            first += len(slopes)
        if issubclass(belief, SquareRoot):
            unroller.conversions()
        if belief.linked:
            unroller.hindsight()
    except TooLargeError:
        return Unrolled()
    return Unrolled(unroller.routines, twins.components if twins else ())


def dense_operations(states: int, components: int) -> int:
    """Those of a step in the row loops, which know no zeros."""
    return 3 * states**3 + components * (8 * states**2 + 8 * states)


def unrolling_budget(belief: Any, states: int, components: int) -> float:
    """The operations up to which scalar code beats the row loops, as measured.

    The loops do several at once but wait on each product, so their cost has a floor.
    The cap bounds the time to compile.
    """
    loops = 400 + 200 * components + dense_operations(states, components) / 14
    factor = 6 if belief.linked else 2.5 if issubclass(belief, SquareRoot) else 1
    return min(factor * loops, 5000)
