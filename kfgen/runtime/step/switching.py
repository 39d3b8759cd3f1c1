"""Step: an IMM's own `Spec`, its chances, and its start."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.modes.mixing import (
    Frame,
    Gaussian,
    Weights,
    log_chance,
    merged,
    stationary_chances,
)
from kfgen.algorithms.spaces import Space
from kfgen.algorithms.validity import CHANCE_SLACK
from kfgen.machines.contract import machine
from kfgen.machines.functions import summed
from kfgen.machines.protocols import Condition, Number, Scalar, Stored, Truth
from kfgen.runtime.spec import Modes, Scheme, Schemes, Spec, Uses, looped
from kfgen.runtime.step.motions import Stepped, at_rest

OF_ANY_MODE = (
    *("gated", "patient", "rotations", "turned_readings", "reads_angles"),
    *("exact_readings", "may_be_exact", "substeps"),
)


def modes_of(spec: Spec) -> Modes:
    return cast("Modes", spec.modes)


def frame_of(spec: Spec) -> Frame:
    return Frame(spec.space, spec.states)


def interacting(
    modes: Modes,
    switching: Callable[..., Stored],
    *,
    name: str,
    fingerprint: str,
    states: tuple[str, ...],
    space: Space,
    timed: bool,
    lanes: bool,
    elementary: Mapping[str, Callable],
) -> Spec:
    """The modes share sensors, inputs, params and dt. `timed` chances use dt."""
    specs, first, n = modes.specs, modes.specs[0], space.errors

    def united(parts: Iterable[Iterable]) -> tuple:
        return tuple(dict.fromkeys(item for part in parts for item in part))

    def used(part: str, *more: str) -> tuple:
        return united([more, *(getattr(mode.uses, part) for mode in specs)])

    def of_all(field: str) -> tuple:
        return united(getattr(mode, field) for mode in specs)

    own, whole = ("x", *["dt"] * timed), Scheme(Standard, [range(n)])
    spec: Spec = Spec(
        name=name,
        fingerprint=fingerprint,
        dtype=first.dtype,
        form=" and ".join(united([mode.form] for mode in specs)),
        states=states,
        measurements=first.measurements,
        inputs=first.inputs,
        sensors=first.sensors,
        params=first.params,
        space=space,
        reading_space=first.reading_space,
        start=lambda params: mixed_start(spec, own_starts(spec, params), params),
        dynamics=cast("Callable", switching),
        changing_noises=lambda *point: {},
        motion=Stepped,
        groups=first.groups,
        filter=Schemes(whole),
        smoother=Schemes(looped(Standard)),
        mean=whole,
        uses=Uses(
            used("model", *own),
            used("sensors"),
            used("dynamics", *own),
            used("matrices", *own),
            {},
        ),
        operations=sum(
            mode.operations + 2 * (len(specs) + 1) * n * n for mode in specs
        ),
        modes=modes,
        dt=first.dt,
        component_inputs={
            j: united(mode.component_inputs.get(j, ()) for mode in specs)
            for j in of_all("component_inputs")
        },
        lanes=lanes,
        input_space=first.input_space,
        elementary=elementary,
        positive=of_all("positive"),
        motion_inputs=of_all("motion_inputs"),
        noise_params=of_all("noise_params"),
        noise_inputs=of_all("noise_inputs"),
        **{field: max(getattr(mode, field) for mode in specs) for field in OF_ANY_MODE},
    )
    return spec


def switching_at(spec: Spec, dt: Scalar, params: Stored) -> Stored:
    return cast("Stored", spec.dynamics(None, None, dt, 0.0, params))


def all_of(conditions: Iterable[Condition]) -> Truth:
    return cast("Truth", functools.reduce(operator.and_, conditions))


def are_chances(values: Sequence[Scalar]) -> Truth:
    """Whether none is negative, and they add up to one."""
    slack = max(CHANCE_SLACK, 64 * machine().eps)
    is_whole = abs(cast("Number", summed(values)) - 1.0) <= slack
    return all_of([is_whole, *(value >= -slack for value in values)])


def default_step_of(spec: Spec) -> Scalar:
    return machine().number(spec.dt or 1.0)


def first_chances(spec: Spec, dt: Scalar, params: Stored) -> list[Scalar]:
    if given := modes_of(spec).first_chances:
        chances = given(params)
        return [chances[i] for i in range(len(chances))]
    return stationary_chances(switching_at(spec, dt, params))


def own_starts(spec: Spec, params: Stored) -> list[Gaussian]:
    starts = []
    for mode in modes_of(spec).specs:
        x, P = at_rest(mode, default_step_of(spec), params, *mode.start(params))
        starts.append(Gaussian(frame_of(mode), x, P))
    return starts


def mixed_start(
    spec: Spec, starts: Sequence[Gaussian], params: Stored
) -> tuple[Stored, Stored]:
    chances = first_chances(spec, default_step_of(spec), params)
    return merged(frame_of(spec), starts, Weights(map(log_chance, chances)))
