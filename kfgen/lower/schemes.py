"""The unrolled filter and smoother of a model, where unrolling pays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.smoothing import BackwardPass, ForwardPass
from kfgen.lower.functions import Names
from kfgen.lower.known import Known
from kfgen.lower.routine import Routine
from kfgen.lower.stages import Stage
from kfgen.lower.twins import Components, find_twins
from kfgen.machines.contract import running_on
from kfgen.machines.graph import TooLargeError
from kfgen.machines.storage import within_blocks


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
        self, form: type[Form], known: Known, names: Names, dtype: str, budget: float
    ) -> None:
        self.form, self.known, self.names = form, known, names
        self.dtype, self.budget = dtype, budget
        self.prefix = "smoother_" if form.linked else ""
        self.routines: dict[str, Routine] = {}

    def begin(self) -> Stage:
        # Half of what is recorded is the other triangle, or otherwise never used.
        return Stage(self.known, self.names, self.dtype, 3 * self.budget)

    def end(
        self, stage: Stage, key: str, name: str, summary: str, **results: object
    ) -> None:
        routine = stage.finish(self.prefix + name, summary, results)
        self.routines[key] = routine
        self.budget -= routine.operations if key not in ("load", "begin") else 0
        if self.budget < 0:
            raise TooLargeError

    def predict(self) -> None:
        stage, states = self.begin(), self.names.errors
        state = stage.owner("state", self.form)
        F = stage.argument("F", self.known.F, states, states)
        Q = stage.argument("Q", self.known.Q, states, states)
        with running_on(stage.machine):
            if isinstance(state, ForwardPass):
                state.begin_row()  # as it always has been just before
            state.predict(F, Q)
        self.end(stage, "predict", "predict_covariance", "P = F P F' + Q.")

    def reset_errors(self, space: WithRotations) -> None:
        stage, errors, known = self.begin(), self.names.errors, np.eye(space.errors)
        for _, row in space.pairs:
            known[row : row + 3, row : row + 3] = np.nan
        state = stage.owner("state", self.form)
        J = stage.argument("J", known, errors, errors)
        with running_on(stage.machine):
            state.reset_errors(J)
        self.end(stage, "reset_errors", "reset_covariance", "P = J P J'.")

    def update(self, index: int, first: int) -> None:
        stage, (slopes, noise) = self.begin(), self.known.sensors[index]
        components = self.names.components[first : first + len(noise)]
        unknown = np.full(len(noise), np.nan)
        state = stage.owner("state", self.form)
        e = stage.argument("e", unknown, components)
        H = stage.argument("H", slopes, components, self.names.errors)
        R = stage.argument("R", noise, components, components)
        z = stage.argument("z", unknown, components)
        with running_on(stage.machine):
            nis, normalisers = state.update(e, H, R, z)
        name = f"apply_{self.names.groups[index]}"
        summary = "Condition on the innovation e of the components present in z."
        self.end(
            stage, f"update {index}", name, summary, nis=nis, normalisers=normalisers
        )

    def conversions(self) -> None:
        stage, states = self.begin(), self.names.errors
        pattern = np.where(within_blocks(len(states), self.known.blocks), np.nan, 0.0)
        state = stage.owner("state", self.form)
        with running_on(stage.machine):
            state.load(stage.argument("P", pattern, states, states))
        self.end(stage, "load", "factor_covariance", "Factorise P.")
        stage = self.begin()
        state = stage.owner("state", self.form)
        with running_on(stage.machine):
            P = stage.machine.named("P", state.covariance())
        self.end(stage, "covariance", "expand_covariance", "P, from its factors.", P=P)

    def backward_pass(self) -> None:
        stage = self.begin()
        state = stage.owner("state", ForwardPass)
        with running_on(stage.machine):
            state.begin_row()
        self.end(stage, "begin_row", "begin_row", "Start this row's link to the last.")
        for method, summary in (
            ("begin", "At the last row, the smoother's estimate is the filter's."),
            ("step_back", "mean = drift + M' mean, C = M' C M + N."),
            ("estimate", "The smoothed mean and covariance."),
        ):
            stage = self.begin()
            later = stage.owner("later", BackwardPass)
            state = stage.owner("state", ForwardPass)
            with running_on(stage.machine):
                results = getattr(later, method)(state) or ()
            named = dict(zip("xP", results, strict=False))
            self.end(stage, method, method, summary, **named)


def unroll(
    form: type[Form], known: Known, names: Names, dtype: str, budget: float
) -> Unrolled:
    """Every stage of this form, unless they take more operations than the budget."""
    # Any other form joins all components in its likelihood.
    if twins := form.sequential and find_twins(known, names):
        known, names, budget = twins.known, twins.names, budget / len(known.blocks)
    unroller, first = _Unroller(form, known, names, dtype, budget), 0
    if sum(len(block) ** 2 for block in known.blocks) > budget:
        return Unrolled()
    try:
        unroller.predict()
        for index, (slopes, _) in enumerate(known.sensors):
            unroller.update(index, first)
            first += len(slopes)
        if isinstance(known.space, WithRotations):
            unroller.reset_errors(known.space)
        if form.factored:
            unroller.conversions()
        if form.linked:
            unroller.backward_pass()
    except TooLargeError:
        return Unrolled()
    return Unrolled(unroller.routines, twins.components if twins else ())


def dense_operations(states: int, components: int) -> int:
    """Those of a step in the row loops, which know no zeros."""
    return 3 * states**3 + components * (8 * states**2 + 8 * states)


def unrolling_budget(form: type[Form], states: int, components: int) -> float:
    """The operations up to which scalar code beats the row loops, as measured.

    The loops do several at once but wait on each product, so their cost has a floor.
    The cap bounds the time to compile.
    """
    loops = 400 + 200 * components + dense_operations(states, components) / 14
    return min(form.unrolling_factor * loops, 5000)
