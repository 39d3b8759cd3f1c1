"""Putting a module together."""

import functools
import hashlib
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from kfgen.emit.bundle import bundle, names_in
from kfgen.emit.description import describe, names_used
from kfgen.emit.layout import INDENT, WIDTH, Call, Code, block
from kfgen.emit.printer import print_routine, print_tables
from kfgen.lower.functions import Names
from kfgen.lower.program import Program
from kfgen.lower.routine import Routine
from kfgen.model import IMM, AnyModel, Model
from kfgen.symbolic.structure import Structure
from kfgen.version import SIGNATURE, VERSION

PUBLIC: tuple[str, ...] = (
    *("CARRY_SIZE", "ERRORS", "INPUTS", "MEASUREMENTS", "PARAMS", "SENSORS", "STATES"),
    *("Bank", "Filter", "FilterError"),
    *("filter", "filter_many", "forecast", "gains", "predict_kernel", "riccati"),
    *("sample", "simulate", "smooth", "smooth_many", "smooth_point", "steady_state"),
    *("update_kernel", "warmup"),
)
# Those of the public names that are attributes of the model's `Api`.
BOUND = (PUBLIC[0], "Bank", "Estimate", "Filter", *PUBLIC[PUBLIC.index("filter") :])


@functools.cache
def templates() -> jinja2.Environment:
    """From inside the package once installed, or from beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = next(
        f for f in (package / "templates", package.parent / "templates") if f.is_dir()
    )
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
    )


def rendered(template: str, /, **context: object) -> str:
    return templates().get_template(f"{template}.jinja").render(context)


def declared_rows(model: AnyModel, names: Names) -> dict[str, str]:
    defaults = zip(names.params, model.params.values(), strict=True)
    return {
        "states": ", ".join(names.states),
        "measures": ", ".join(names.components),
        "inputs": ", ".join(names.inputs),
        "params": ", ".join(f"{name}={value!r}" for name, value in defaults),
        "dt": repr(model.dt) if model.dt else "",
    }


def built_rows(
    model: Model, structure: Structure, program: Program, names: Names
) -> dict[str, str]:
    lowering = f"row loops, about {program.operations:,} operations a row"
    if program.filter.routines:
        lowering = (
            f"unrolled, {program.operations:,} operations a row "
            f"(a dense filter: {program.dense_operations:,})"
        )
    blocks = [
        "[" + ", ".join(names.errors[i] for i in b) + "]" for b in structure.blocks
    ]
    alike = "; the equations of the first serve them all" * bool(program.filter.twins)
    return {
        "blocks": (", ".join(blocks) + alike) if len(blocks) > 1 else "",
        "method": repr(model.method) if program.transform else "",
        "lowering": lowering,
    }


def aligned(rows: Mapping[str, str]) -> str:
    return "\n".join(
        textwrap.fill(
            text, WIDTH, initial_indent=f"    {key:10}", subsequent_indent=" " * 14
        )
        for key, text in rows.items()
        if text
    )


@dataclass(frozen=True)
class ModelPart:
    """All the text that is about one model. It ends by defining `specification`."""

    overview: str
    text: str
    needs: frozenset[str]
    """The names that it takes from the runtime."""
    lacks: frozenset[str]
    """The fields of its `Spec` that are false."""
    needs_step: bool


def constants_of_model(model: AnyModel) -> dict[str, object]:
    return {
        "STATES": tuple(symbol.name for symbol in model.states),
        "ERRORS": model._error_names if model._rotations else Code("STATES"),
        "MEASUREMENTS": tuple(name for s in model.sensors for name in s.measures),
        "INPUTS": tuple(symbol.name for symbol in model.inputs),
        "SENSORS": tuple(sensor.name for sensor in model.sensors),
        "PARAMS": {symbol.name: value for symbol, value in model.params.items()},
    }


def model_part(
    model: Model,
    structure: Structure,
    program: Program,
    names: Names,
    form: str,
    dtype: str,
) -> ModelPart:
    call, lacks = describe(model, structure, program, form, dtype)
    constants = constants_of_model(model) | {"BLOCKS": structure.blocks}
    text, needs = model_text(constants, program.routines, call)
    overview = aligned(
        declared_rows(model, names) | built_rows(model, structure, program, names)
    )
    needs_step = "dt" in structure.uses["model"] and model.dt is None
    return ModelPart(overview, text, needs, lacks, needs_step)


def model_text(
    constants: Mapping[str, object], routines: Sequence[Routine], call: Call
) -> tuple[str, frozenset[str]]:
    """And the names that it takes from the runtime."""
    equations = "\n\n\n".join(map(print_routine, routines))
    tables = "\n".join(print_tables(routines))
    text = rendered(
        "model.py",
        constants=[block(f"{key} = ", value) for key, value in constants.items()],
        equations=equations,
        tables=tables,
        description=block("return ", call, WIDTH - len(INDENT)),
    )
    return text.rstrip(), frozenset(names_in(equations + tables) | names_used(call))


def render(
    model: AnyModel, part: ModelPart, form: str, dtype: str, extras: tuple[str, ...]
) -> str:
    """The model's part, and after it the runtime that it can use."""
    roots = {"Api", *(f".{name}" for name in BOUND), *extras, *part.needs}
    runtime = bundle(roots, part.lacks)
    needs_step, public = part.needs_step, PUBLIC
    if isinstance(model, IMM):
        public = (*PUBLIC[:4], "MODES", *PUBLIC[4:])
    text = rendered(
        "module.py",
        name=model.name,
        signature=f"{SIGNATURE} {VERSION}",
        form=form,
        dtype=dtype,
        overview=part.overview,
        arguments=", u=u" * bool(model.inputs) + ", dt=dt" * needs_step,
        live_arguments=", u=u[0]" * bool(model.inputs) + ", dt=dt" * needs_step,
        imports=runtime.imports,
        public=block("__all__ = ", public),
        model=part.text,
        runtime=runtime.text,
        bound=BOUND,
    )
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    head, _, tail = text.rpartition('specification("")')
    return f'{head}specification("{digest}"){tail}'
