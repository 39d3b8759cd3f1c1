"""A whole model, lowered."""

from dataclasses import dataclass

import numpy as np

from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.table import FORMS
from kfgen.algorithms.smoothing import ForwardPass
from kfgen.lower.functions import (
    Names,
    lower_dynamics,
    lower_input_noise,
    lower_noises,
    lower_sensor,
    lower_start,
)
from kfgen.lower.known import known_matrices
from kfgen.lower.routine import Routine
from kfgen.lower.schemes import (
    Unrolled,
    dense_operations,
    unroll,
    unrolling_budget,
)
from kfgen.symbolic.structure import Structure
from kfgen.symbolic.system import System


@dataclass(frozen=True)
class Program:
    form: type[Form]
    motion: str
    start: Routine
    dynamics: Routine
    sensors: tuple[Routine, ...]
    noises: Routine
    filter: Unrolled
    smoother: Unrolled
    dense_operations: int
    input_noise: Routine | None
    """For a motion that is not written out with it."""
    is_anchored: bool
    """Whether the mean moves by more than the sum of its corrections."""

    @property
    def own(self) -> list[Routine]:
        """The model's own functions."""
        routines = (
            self.dynamics,
            self.input_noise,
            *self.sensors,
            self.start,
            self.noises,
        )
        return [routine for routine in routines if routine]

    @property
    def flows(self) -> bool:
        """Whether continuous sensors act during the step."""
        return self.motion.endswith("Flow")

    @property
    def operations(self) -> int:
        """In one row with every component present."""
        own = sum(routine.operations for routine in (self.dynamics, *self.sensors))
        return own + (
            self.filter.operations("predict", "update") or self.dense_operations
        )


def lower(
    system: System,
    structure: Structure,
    names: Names,
    form: str,
    dtype: str,
    lowering: str | None = None,
) -> Program:
    """`lowering` is "unrolled" or "looped", or None for the faster."""
    states, components = len(names.errors), len(names.components)
    space = system.model._space
    is_anchored = bool(space.rotations or system.model._bounds)

    def functions(looped: bool) -> tuple[Routine, str, tuple[Routine, ...]]:
        sensors = tuple(
            lower_sensor(system, group, name, names, dtype, looped)
            for group, name in zip(structure.groups, names.groups, strict=True)
        )
        return *lower_dynamics(system, structure, names, dtype, looped), sensors

    def unrolled(kind: type[Form]) -> Unrolled:
        if lowering == "looped" or motion.endswith("Flow"):
            return Unrolled()
        budget = np.inf if lowering else unrolling_budget(kind, states, components)
        return unroll(kind, known, names, dtype, budget)

    dynamics, motion, sensors = functions(looped=True)
    known = known_matrices(structure, dynamics, motion, sensors, space)
    filtering = unrolled(FORMS[form])
    if filtering.routines:
        dynamics, motion, sensors = functions(looped=False)
    return Program(
        form=FORMS[form],
        motion=motion,
        start=lower_start(system, names, dtype),
        dynamics=dynamics,
        sensors=sensors,
        noises=lower_noises(system, structure.noises, names, dtype),
        filter=filtering,
        smoother=unrolled(ForwardPass)
        if filtering.routines and not is_anchored
        else Unrolled(),
        input_noise=lower_input_noise(system, names, dtype)
        if system.input_noises and motion.startswith("Embedded")
        else None,
        is_anchored=is_anchored,
        dense_operations=dense_operations(states, components),
    )
