"""The model's part of an IMM's module: each mode's functions, and their switching."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol, cast

from kfgen.emit.description import describe, space_call
from kfgen.emit.identifiers import distinct
from kfgen.emit.layout import Call, Code
from kfgen.emit.render import (
    ModelPart,
    aligned,
    built_rows,
    constants_of_model,
    declared_rows,
    model_text,
)
from kfgen.lower.functions import Names
from kfgen.lower.program import Program
from kfgen.lower.routine import Routine
from kfgen.model import IMM, dt
from kfgen.symbolic.structure import Structure
from kfgen.symbolic.system import System


class Mode(Protocol):
    """What the compiler's stages gave for one."""

    @property
    def system(self) -> System: ...
    @property
    def structure(self) -> Structure: ...
    @property
    def names(self) -> Names: ...
    @property
    def program(self) -> Program: ...
    @property
    def form(self) -> str: ...


def _renamed(value: object, swaps: Mapping[str, object]) -> object:
    if isinstance(value, Call):
        arguments = (_renamed(item, swaps) for item in value.arguments)
        options = {key: _renamed(item, swaps) for key, item in value.options.items()}
        return Call(value.name, *arguments, **options)
    if isinstance(value, dict):
        return {key: _renamed(item, swaps) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_renamed(item, swaps) for item in value)
    return swaps.get(value, value) if isinstance(value, Code) else value


def imm_part(
    model: IMM,
    modes: Sequence[Mode],
    chances: tuple[Routine, Routine | None],
    names: Names,
    dtype: str,
) -> ModelPart:
    routines = [routine for routine in chances if routine]
    labels, specs, lacks = distinct(model.modes, "mode", set()), [], []
    elementary = {name: Code(f"lane_{name}") for name in ("exp", "log")}
    rows, in_lanes = declared_rows(model, names), True
    for index, (label, mode) in enumerate(zip(labels, modes, strict=True)):
        own, program = mode.system.model, mode.program
        call, lacking = describe(own, mode.structure, program, mode.form, dtype)
        elementary |= cast("dict", call.options.pop("elementary", {}))
        is_scalar = program.filter.routines and not own._start.rests
        in_lanes &= bool(is_scalar) and "lanes" not in lacking
        for unused in ("smoother", "mean_pass", "converges", "by_adjoint"):
            call.options.pop(unused, None)
        swaps: dict[str, object] = {"BLOCKS": mode.structure.blocks}
        swaps["STATES"] = constants_of_model(own)["STATES"]
        for routine in program.routines:
            swaps[routine.name] = name = Code(f"mode_{label}_{routine.name}")
            routines.append(dataclasses.replace(routine, name=name))
        specs.append(_renamed(call, swaps))
        lacks.append(lacking | {"mean_pass", "converges", "by_adjoint"})
        built = built_rows(own, mode.structure, program, mode.names)
        facts = [f"{label} has {', '.join(mode.names.states)}", *built.values()]
        rows[f"mode {index}"] = "; ".join(filter(None, facts))
    switching, first = (routine and Code(routine.name) for routine in chances)
    is_timed = dt in model.switching.free_symbols
    call = Call(
        "interacting",
        Call("Modes", Code("MODES"), tuple(specs), first),
        switching,
        name=model.name,
        fingerprint=Code("fingerprint"),
        states=Code("STATES"),
        space=space_call(model._space),
        timed=is_timed,
        lanes=in_lanes,
        elementary=elementary,
    )
    constants = constants_of_model(model) | {"MODES": tuple(model.modes)}
    text, needs = model_text(constants, routines, call)
    is_stepped = is_timed or any("dt" in m.structure.uses["model"] for m in modes)
    absent = frozenset.intersection(*lacks) - {"modes", "smoother", "elementary"}
    return ModelPart(aligned(rows), text, needs, absent, is_stepped and not model.dt)
