"""The `Spec` that tells the common runtime about one model."""

from typing import Any

from kfgen.emit.layout import Call, Code
from kfgen.lower.program import Program
from kfgen.lower.schemes import Unrolled
from kfgen.model import Model
from kfgen.symbolic.groups import SensorGroup
from kfgen.symbolic.structure import Structure

FINGERPRINT = "0" * 16
MOST_FOLLOWED_IN_LANES = 40  # states and components; the code grows as their square


def _gates(group: SensorGroup) -> tuple[float, ...]:
    probability = group.sensors[0].gate
    if probability is None:
        return ()
    from scipy.special import chdtri  # slow to import, and seldom needed

    # Rounded, so that every release of scipy gives the same file.
    counts = range(1, group.h.rows + 1)
    return tuple(float(f"{chdtri(count, 1 - probability):.12g}") for count in counts)


def _groups(structure: Structure, program: Program) -> tuple[Call, ...]:
    calls, first, index = [], 0, 0
    for group, routine in zip(structure.groups, program.sensors, strict=True):
        sensor, stop = group.sensors[0], first + group.h.rows
        options: dict[str, Any] = {
            "angles": tuple(
                i for i, name in enumerate(sensor.measures) if name in sensor.angles
            ),
            "gates": _gates(group),
            "iterations": sensor.iterations > 1 and sensor.iterations,
            "continuous": sensor.continuous,
        }
        sensors = tuple(range(index, index + len(group.sensors)))
        given = {key: value for key, value in options.items() if value}
        calls.append(
            Call(
                "Group",
                Code(routine.name),
                first=first,
                stop=stop,
                sensors=sensors,
                **given,
            )
        )
        first, index = stop, index + len(sensors)
    return tuple(calls)


def _may_share(structure: Structure) -> bool:
    """Whether the covariance depends on nothing of the readings but their gaps.

    Following it costs the square of a group's components, so they must not be many.
    """
    widest = max(group.h.rows for group in structure.groups)
    sensors = [group.sensors[0] for group in structure.groups]
    return not (
        "x" in structure.uses["matrices"]
        or structure.correlated
        or widest > 8 + 2 * sum(map(len, structure.blocks))
        or any(s.continuous or s.gate is not None or s.iterations > 1 for s in sensors)
    )


def _schemes(structure: Structure, program: Program) -> dict[str, Call]:
    def scheme(
        belief: str, unrolled: Unrolled | None = None, /, **options: Any
    ) -> Call:
        if unrolled and unrolled.routines:
            stages = {
                stage: Code(routine.name)
                for stage, routine in unrolled.routines.items()
            }
            options |= {"blocks": Code("BLOCKS"), "unrolled": stages}
            options |= {"twins": unrolled.twins} if unrolled.twins else {}
        return Call("Scheme", Code(belief), **options)

    belief, is_unrolled = program.belief.__name__, bool(program.filter.routines)
    schemes = {"filter": scheme(belief, program.filter)}
    if is_unrolled:
        schemes["general filter"] = scheme(belief)
    if program.motion != "ChangingFlow":
        parts = {"hindsight": Code("Hindsight"), "fixed_point": Code("FixedPoint")}
        schemes["smoother"] = scheme("Linked", program.smoother, **parts)
        if program.smoother.routines:
            schemes["general smoother"] = scheme("Linked", **parts)
    if not program.motion.endswith("Flow"):
        parts = {
            "hindsight": Code("DiffuseHindsight"),
            "fixed_point": Code("DiffuseFixedPoint"),
        }
        schemes["diffuse"] = scheme("Diffuse")
        schemes["diffuse smoother"] = scheme("DiffuseLinked", **parts)
    if _may_share(structure):
        size = sum(map(len, structure.blocks)) + sum(g.h.rows for g in structure.groups)
        listed = is_unrolled or size <= MOST_FOLLOWED_IN_LANES
        blocks = Code("BLOCKS") if is_unrolled else structure.blocks
        schemes["follower"] = scheme("Belief", **({"blocks": blocks} if listed else {}))
    return schemes | {
        "any gain": scheme("Joseph"),
        "mean": scheme("Belief", **({"blocks": Code("BLOCKS")} if is_unrolled else {})),
        "truth": scheme("Belief"),
    }


def describe(
    model: Model, structure: Structure, program: Program, form: str, dtype: str
) -> Call:
    ranges, first = {}, 0
    for sensor in model.sensors:
        ranges[sensor.name] = first, first + len(sensor.measures)
        first += len(sensor.measures)
    constant = not {"x", "t"} & set(structure.uses["matrices"])
    # A series must reach every entry, and then converge at each.
    terms = 2 * structure.depth * (2 if program.motion.endswith("Flow") else 1) + 16
    optional = {
        "lanes": program.motion == "Stepped" and not structure.correlated,
        "exact_readings": structure.exact_readings,
        "substeps": model.substeps > 1 and model.substeps,
        "terms": program.motion != "Stepped" and terms,
        "coupling": structure.correlated and Code("Coupling"),
        "noises": structure.correlated and model.Q.rows,
        "sharing": _may_share(structure) and Code("run_sharing"),
        "solver": constant and Code("solve_steady_state"),
    }
    return Call(
        "Spec",
        name=model.name,
        fingerprint=FINGERPRINT,
        dtype=dtype,
        form=form,
        states=Code("STATES"),
        measurements=Code("MEASUREMENTS"),
        inputs=Code("INPUTS"),
        sensors=ranges,
        params=Code("dict(PARAMS)"),
        positive=tuple(symbol.name for symbol in model.params if symbol.is_nonnegative),
        angles=tuple(model.states.index(angle) for angle in model.angles),
        operations=program.operations,
        dt=model.dt,
        start=Code(program.start.name),
        dynamics=Code(program.dynamics.name),
        covariances=Code(program.noises.name),
        groups=_groups(structure, program),
        motion=Code(program.motion),
        schemes=_schemes(structure, program),
        uses=structure.uses,
        motion_inputs=structure.motion_inputs,
        component_inputs=structure.component_inputs,
        **{key: value for key, value in optional.items() if value},
    )


def names_used(value: Any) -> set[str]:
    """The global names in a description."""
    if isinstance(value, Call):
        return {value.name} | names_used((*value.arguments, *value.options.values()))
    if isinstance(value, dict):
        return names_used(tuple(value.values()))
    if isinstance(value, tuple):
        return set().union(*map(names_used, value))
    return {value} if isinstance(value, Code) else set()
