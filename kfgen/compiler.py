"""The pipeline, one call a stage: Model -> System -> Structure -> Program -> text."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kfgen.emit.identifiers import choose_names
from kfgen.emit.render import render
from kfgen.errors import ModelError
from kfgen.lower.program import Program, lower
from kfgen.model.model import Model, as_form
from kfgen.symbolic.structure import Structure, analyse
from kfgen.symbolic.system import System, linearise

DTYPES = ("float64", "float32")


@dataclass(frozen=True)
class Compiled:
    """What each stage gave."""

    system: System
    structure: Structure
    program: Program
    text: str


def _as_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in DTYPES:
        raise ModelError(f"dtype must be one of {', '.join(DTYPES)}, not {dtype!r}")
    return name


def compile_model(
    model: Model,
    form: str | None = None,
    dtype: Any = "float64",
    lowering: str | None = None,
    extras: tuple[str, ...] = (),
) -> Compiled:
    """`lowering` forces "unrolled" or "looped"; `extras` name more runtime to copy."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a kfgen.Model, not {model!r}")
    form, dtype = as_form(model.form if form is None else form), _as_dtype(dtype)
    system = linearise(model, mend=True)
    structure = analyse(system, form)
    names = choose_names(model, structure)
    program = lower(system, structure, names, form, dtype, lowering)
    text = render(model, structure, program, names, form, dtype, extras)
    return Compiled(system, structure, program, text)
