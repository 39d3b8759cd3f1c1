"""A whole model, lowered."""

from dataclasses import astuple, dataclass

import numpy as np

from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.table import FORMS
from kfgen.algorithms.smoothing import ForwardPass
from kfgen.algorithms.unscented import Transform
from kfgen.errors import ModelError
from kfgen.lower.functions import (
    Names,
    lower_dynamics,
    lower_input_noise,
    lower_noise_loads,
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
from kfgen.model.dag import nodes
from kfgen.model.special import Table
from kfgen.symbolic.structure import Structure
from kfgen.symbolic.system import System

MOST_ROUNDING = 1e-4  # of an unscented mean, whose weights magnify it by 1 / c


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
    noise_loads: Routine | None
    is_anchored: bool
    """Whether the mean moves by more than the sum of its corrections."""
    transform: Transform | None

    @property
    def own(self) -> list[Routine]:
        """The model's own functions."""
        step = self.dynamics, self.input_noise, *self.sensors
        routines = *step, self.start, self.noises, self.noise_loads
        return [routine for routine in routines if routine]

    @property
    def routines(self) -> list[Routine]:
        stages = *self.filter.routines.values(), *self.smoother.routines.values()
        return [*self.own, *stages]

    @property
    def functions(self) -> tuple[Routine, ...]:
        """f, and each h."""
        return self.dynamics, *self.sensors

    @property
    def flows(self) -> bool:
        """Whether continuous sensors act during the step."""
        return self.motion.endswith("Flow")

    @property
    def operations(self) -> int:
        """In one row with every component present."""
        own = sum(routine.operations for routine in self.functions)
        total = self.filter.operations("predict", "update") or self.dense_operations
        if self.transform:
            parts = self.transform.motion, *self.transform.sensors
            for routine, curved in zip(self.functions, parts, strict=True):
                if curved:
                    rows, reach = len(curved.rows), curved.reach
                    total += reach * (2 * routine.operations + (rows + reach) ** 2)
        return own + total


def transform_of(system: System, structure: Structure, dtype: str) -> Transform | None:
    method, n = system.model.method, system.F.rows
    if not (method and structure.is_sampled):
        return None
    alpha, beta, kappa = astuple(method)
    # The residual is a covariance at any points unless this is negative.
    may_break = alpha**2 * kappa + n * beta < 0
    values = system.f, *(group.h for group in structure.groups)
    has_tables = any(isinstance(node, Table) for v in values for node in nodes(*v))
    sensors = tuple(group.curved for group in structure.groups)
    c, least = alpha**2 * (n + kappa), float(np.finfo(dtype).eps) / MOST_ROUNDING
    if c < least:
        raise ModelError(
            f"alpha={alpha:g} draws the sigma points closer than {dtype} can tell; "
            f"raise it to {1.05 * (least / (n + kappa)) ** 0.5:.2g} or more"
        )
    return Transform(
        alpha, beta, c, structure.curved, sensors, may_break, not has_tables
    )


def lower(
    system: System,
    structure: Structure,
    names: Names,
    form: str,
    dtype: str,
    lowering: str | None = None,
    smooths: bool = True,
) -> Program:
    """`lowering` is "unrolled" or "looped", or None for the faster."""
    states, components = len(names.errors), len(names.components)
    space = system.model._space
    is_anchored = bool(space.rotations or system.model._bounds)

    transform = transform_of(system, structure, dtype)
    may_break = transform and transform.may_break

    def functions(looped: bool) -> tuple[Routine, str, tuple[Routine, ...]]:
        sensors = tuple(
            lower_sensor(system, group, name, names, dtype, looped)
            for group, name in zip(structure.groups, names.groups, strict=True)
        )
        return *lower_dynamics(system, structure, names, dtype, looped), sensors

    def unrolled(kind: type[Form]) -> Unrolled:
        if lowering == "looped" or motion.endswith("Flow") or may_break:
            return Unrolled()
        budget = np.inf if lowering else unrolling_budget(kind, states, components)
        return unroll(kind, known, names, dtype, budget)

    dynamics, motion, sensors = functions(looped=True)
    known = known_matrices(structure, dynamics, motion, sensors, space)
    filtering = unrolled(FORMS[form])
    if filtering.routines:
        dynamics, motion, sensors = functions(looped=False)
    unrolls_smoother = smooths and filtering.routines and not is_anchored
    holds_noise = system.input_noises and motion.startswith("Embedded")
    has_loads = smooths and system.G is not None and not system.continuous
    return Program(
        form=FORMS[form],
        motion=motion,
        start=lower_start(system, names, dtype),
        dynamics=dynamics,
        sensors=sensors,
        noises=lower_noises(system, structure.noises, names, dtype),
        filter=filtering,
        smoother=unrolled(ForwardPass) if unrolls_smoother else Unrolled(),
        input_noise=lower_input_noise(system, names, dtype) if holds_noise else None,
        noise_loads=lower_noise_loads(system, names, dtype) if has_loads else None,
        is_anchored=is_anchored,
        transform=transform,
        dense_operations=dense_operations(states, components),
    )
