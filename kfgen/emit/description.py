"""The `Spec` that tells the common runtime about one model."""

from typing import NamedTuple

from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Transform
from kfgen.emit.layout import Call, Code
from kfgen.lower.known import WRITTEN_OUT
from kfgen.lower.program import Program
from kfgen.lower.schemes import Unrolled
from kfgen.machines.graph import reachable
from kfgen.model import Model
from kfgen.runtime.spec import Spec
from kfgen.symbolic.groups import SensorGroup
from kfgen.symbolic.structure import Structure

MOST_FOLLOWED_IN_LANES = 40  # states and components; the code grows as their square
IN_LANES = ("sin", "cos", "exp", "log", "atan", "atan2")


class Description(NamedTuple):
    call: Call
    lacks: frozenset[str]
    """The fields of the `Spec` that are false for this model."""


def _gates(group: SensorGroup) -> tuple[float, ...]:
    probability = group.sensors[0].gate
    if probability is None:
        return ()
    from scipy.special import chdtri  # slow to import, and seldom needed

    # Rounded, so that every release of scipy gives the same file.
    counts = range(1, group.R.rows + 1)
    return tuple(float(f"{chdtri(count, 1 - probability):.12g}") for count in counts)


def space_call(space: Space) -> Call:
    if space.rotations:
        return Call("WithRotations", space.size, space.rotations, space.angles)
    if space.angles:
        return Call("WithAngles", space.size, space.angles)
    return Call("Space", space.size)


def _groups(structure: Structure, program: Program) -> tuple[Call, ...]:
    calls, first, index, skipped = [], 0, 0, 0
    for group, routine in zip(structure.groups, program.sensors, strict=True):
        sensor, stop = group.sensors[0], first + group.h.rows
        sensors = tuple(range(index, index + len(group.sensors)))
        place = {"first": first, "stop": stop, "sensors": sensors}
        options: dict[str, object] = {
            "space": space_call(group.space),
            "gates": _gates(group),
            "iterations": sensor.iterations > 1 and sensor.iterations,
            "continuous": sensor.continuous,
            "patience": sensor.patience,
            "skipped": skipped,
        }
        given = {key: value for key, value in options.items() if value}
        calls.append(Call("Group", Code(routine.name), **place, **given))
        skipped += len(sensor._rotations)
        first, index = stop, index + len(sensors)
    return tuple(calls)


def _may_share(structure: Structure, components: int = 8) -> bool:
    """Whether the covariance depends on nothing of the readings but their gaps.

    Following it costs the square of a group's components, so they must not be many.
    """
    widest = max(group.h.rows for group in structure.groups)
    sensors = [group.sensors[0] for group in structure.groups]
    return not (
        "x" in structure.uses["matrices"]
        or structure.correlated
        or widest > components + 2 * sum(map(len, structure.blocks))
        or any(s.continuous or s.gate is not None or s.iterations > 1 for s in sensors)
    )


def _elementary(program: Program) -> dict[str, Code]:
    """The functions of the model that SIMD lanes have their own versions of."""
    roots = [n for r in program.functions for n in r.roots()]
    used = {node.kind for node in reachable(roots)}
    return {name: Code(f"lane_{name}") for name in IN_LANES if name in used}


def _scheme(form: str, unrolled: Unrolled) -> Call:
    if not unrolled.routines:
        return Call("looped", Code(form))
    stages = {stage: Code(routine.name) for stage, routine in unrolled.routines.items()}
    twins = {"twins": unrolled.twins} if unrolled.twins else {}
    return Call("Scheme", Code(form), Code("BLOCKS"), unrolled=stages, **twins)


def _schemes(form: str, unrolled: Unrolled, diffuse: str, program: Program) -> Call:
    if program.flows or program.transform:
        return Call("Schemes", _scheme(form, unrolled))
    return Call("Schemes", _scheme(form, unrolled), Call("looped", Code(diffuse)))


def _mean_scheme(listed: bool) -> Call | Code:
    if listed:
        return Call("Scheme", Code("Form"), Code("BLOCKS"))
    return Code("MEAN_ALONE")


def _transform(transform: Transform) -> Call:
    fields = transform._asdict()
    fields["motion"] = transform.motion and Call("Curved", *transform.motion)
    fields["sensors"] = tuple(c and Call("Curved", *c) for c in transform.sensors)
    return Call("Transform", **fields)


def _uses(structure: Structure) -> Call:
    parts = ("model", "sensors", "dynamics", "matrices")
    noises = {name: structure.uses[name] for name in structure.noises}
    return Call("Uses", **{part: structure.uses[part] for part in parts}, noises=noises)


def describe(
    model: Model, structure: Structure, program: Program, form: str, dtype: str
) -> Description:
    ranges, components = {}, 0
    for sensor in model.sensors:
        ranges[sensor.name] = components, components + len(sensor.measures)
        components += len(sensor.measures)
    is_unrolled, size = bool(program.filter.routines), len(model.states)
    is_small = size + components <= MOST_FOLLOWED_IN_LANES
    # A series must reach every entry, and then converge at each.
    terms = 2 * structure.depth * (2 if program.flows else 1) + 16
    has_angles = any(part.angles for part in model.sensors) or bool(model.angles)
    is_anchored = program.is_anchored
    is_patient = any(sensor.patience for sensor in model.sensors)
    transform = program.transform
    optional = {
        "modes": None,
        "unscented": transform and _transform(transform),
        "smoother": program.motion != "ChangingFlow"
        and _schemes(
            "AnchoredPass" if is_anchored else "ForwardPass",
            program.smoother,
            "DiffuseForwardPass",
            program,
        ),
        "mean_pass": _may_share(structure)
        and not is_anchored
        and _mean_scheme(is_unrolled or is_small),
        "flow": program.flows and Code(program.motion),
        "dt": model.dt,
        "may_rest": model._start.rests or structure.may_decay,
        "noise_loads": program.noise_loads and Code(program.noise_loads.name),
        "noises": program.noise_loads and len(program.noise_loads.results["GQ"].T),
        "rest": model._start.rests and Call("Rest", *model._start[2:]),
        "positive": tuple(s.name for s in model.params if s.is_nonnegative),
        "motion_inputs": structure.motion_inputs,
        "component_inputs": structure.component_inputs,
        "lanes": program.motion in WRITTEN_OUT
        and not (structure.correlated or model._bounds or transform),
        "anchored": is_anchored,
        "rotations": bool(model._rotations),
        "turned_readings": bool(model._reading_space.rotations),
        "input_space": bool(model._input_rotations) and space_call(model._input_space),
        "bounds": tuple(Call("Bound", *bound) for bound in model._bounds),
        "patient": is_patient,
        "held": program.input_noise and len(program.input_noise.results["V"]),
        "input_noise": program.input_noise and Code(program.input_noise.name),
        "twins": bool(program.filter.twins or program.smoother.twins),
        "gated": any(sensor.gate is not None for sensor in model.sensors),
        "iterated": any(sensor.iterations > 1 for sensor in model.sensors),
        "correlated": structure.correlated and len(program.dynamics.results["G"].T),
        "varying_Q": bool(set(structure.uses.get("Q", ())) - {"dt"}),
        "time_invariant": not {"x", "t"} & set(structure.uses["matrices"]),
        "converges": _may_share(structure, 64)
        and not is_anchored
        and set(structure.uses["matrices"]) <= {"dt"}
        and program.motion in ("Stepped", "Exponential"),
        "by_adjoint": not (program.smoother.routines or program.form.factored)
        and not (is_anchored or is_patient or transform)
        and not (program.flows or structure.correlated or structure.exact_readings),
        "elementary": (is_unrolled or transform) and _elementary(program),
        "nonlinear": "x" in structure.uses["matrices"]
        or structure.jumps
        or has_angles
        or is_anchored,
        "exact_readings": structure.exact_readings,
        "substeps": structure.motion in ("Integrated", "ChangingFlow")
        and model._given_substeps,
        "noise_params": structure.noise_params,
        "noise_inputs": structure.noise_inputs,
        "may_be_exact": structure.exact_readings
        or bool(structure.noise_params or structure.noise_inputs),
        "reads_angles": any(sensor.angles for sensor in model.sensors),
        "terms": program.motion not in WRITTEN_OUT and terms,
    }
    call = Call(
        "Spec",
        name=model.name,
        fingerprint=Code("fingerprint"),
        dtype=dtype,
        form=form,
        states=Code("STATES"),
        measurements=Code("MEASUREMENTS"),
        inputs=Code("INPUTS"),
        sensors=ranges,
        params=Code("dict(PARAMS)"),
        space=space_call(model._space),
        reading_space=space_call(model._reading_space),
        start=Code(program.start.name),
        dynamics=Code(program.dynamics.name),
        changing_noises=Code(program.noises.name),
        motion=Code("Unobserved" if program.flows else program.motion),
        groups=_groups(structure, program),
        filter=_schemes(program.form.__name__, program.filter, "Diffuse", program),
        mean=Code("ANY_GAIN") if transform else _mean_scheme(is_unrolled),
        uses=_uses(structure),
        operations=program.operations,
        **{key: value for key, value in optional.items() if value},
    )
    lacks = optional.keys() - call.options.keys()
    return Description(call, frozenset(k for k in lacks if not getattr(Spec, k, None)))


def names_used(value: object) -> set[str]:
    """The global names in a description."""
    if isinstance(value, Call):
        return {value.name} | names_used((*value.arguments, *value.options.values()))
    if isinstance(value, dict):
        return names_used(tuple(value.values()))
    if isinstance(value, tuple):
        return set().union(*map(names_used, value))
    return {value} if isinstance(value, Code) else set()
