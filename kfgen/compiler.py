"""The pipeline, one call a stage: Model -> System -> Structure -> Program -> text."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from kfgen.emit.bundle import imported
from kfgen.emit.identifiers import choose_names
from kfgen.emit.render import ModelPart, model_part, render
from kfgen.errors import ModelError
from kfgen.lower.functions import Names
from kfgen.lower.program import Program, lower
from kfgen.model.model import Model
from kfgen.model.settings import as_form
from kfgen.runtime.spec import Spec
from kfgen.symbolic.structure import Structure, analyse
from kfgen.symbolic.system import System, linearise

DTYPES = ("float64", "float32")


@dataclass(frozen=True)
class Compiled:
    """What each stage gave."""

    system: System
    structure: Structure
    names: Names
    program: Program
    part: ModelPart
    form: str
    dtype: str
    extras: tuple[str, ...]

    @functools.cached_property
    def text(self) -> str:
        """The generated module."""
        options = self.form, self.dtype, self.extras
        return render(self.system.model, self.structure, self.part, *options)

    @functools.cached_property
    def spec(self) -> Spec:
        """The model for `kfgen.runtime` itself, with no file in between."""
        namespace = imported(self.part.needs)
        exec(self.part.text, namespace)  # noqa: S102 (the text that a build writes)
        return namespace["specification"]("")


def _as_dtype(dtype: DTypeLike) -> str:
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
    dtype: DTypeLike = "float64",
    lowering: str | None = None,
    extras: tuple[str, ...] = (),
    apart: bool = False,
) -> Compiled:
    """`lowering` forces "unrolled" or "looped"; `extras` name more runtime to copy.

    With `apart`, each sensor has an update of its own.
    """
    if not isinstance(model, Model):
        raise ModelError(f"expected a kfgen.Model, not {model!r}")
    form, dtype = as_form(model.form if form is None else form), _as_dtype(dtype)
    system = linearise(model, mend=True)
    structure = analyse(system, form, apart)
    names = choose_names(model, structure)
    program = lower(system, structure, names, form, dtype, lowering)
    part = model_part(model, structure, program, names, form, dtype)
    return Compiled(system, structure, names, program, part, form, dtype, extras)
