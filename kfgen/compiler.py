"""The pipeline, one call a stage: Model -> System -> Structure -> Program -> text."""

import functools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from kfgen.emit.bundle import imported
from kfgen.emit.identifiers import choose_names
from kfgen.emit.modes import imm_part
from kfgen.emit.render import ModelPart, model_part, render
from kfgen.errors import ModelError
from kfgen.lower.functions import Names, lower_chances
from kfgen.lower.program import Program, lower
from kfgen.model import IMM, AnyModel, Model
from kfgen.model.settings import as_form
from kfgen.runtime.spec import Spec
from kfgen.symbolic.structure import Structure, analyse
from kfgen.symbolic.system import System, linearise

DTYPES = ("float64", "float32")


@dataclass(frozen=True)
class Built:
    """What any model comes to."""

    model: AnyModel
    names: Names
    form: str
    dtype: str
    extras: tuple[str, ...]

    @property
    def part(self) -> ModelPart:
        raise NotImplementedError

    @functools.cached_property
    def text(self) -> str:
        """The generated module."""
        return render(self.model, self.part, self.form, self.dtype, self.extras)

    @functools.cached_property
    def spec(self) -> Spec:
        """The model for `kfgen.runtime` itself, with no file in between."""
        namespace = imported(self.part.needs)
        exec(self.part.text, namespace)  # noqa: S102 (the text that a build writes)
        return namespace["specification"]("")


@dataclass(frozen=True)
class Compiled(Built):
    """With what each stage gave."""

    system: System
    structure: Structure
    program: Program

    @functools.cached_property
    def part(self) -> ModelPart:
        """Printed only when asked for, as that of an IMM's mode never is."""
        stages = self.system.model, self.structure, self.program, self.names
        return model_part(*stages, self.form, self.dtype)

    @property
    def modes(self) -> tuple["Compiled", ...]:
        return (self,)


@dataclass(frozen=True)
class CompiledIMM(Built):
    model: IMM
    modes: tuple[Compiled, ...]

    @functools.cached_property
    def part(self) -> ModelPart:
        first = self.modes[0]
        chances = lower_chances(self.model, first.system, first.names, self.dtype)
        return imm_part(self.model, self.modes, chances, self.names, self.dtype)


AnyCompiled: TypeAlias = Compiled | CompiledIMM


def _as_dtype(dtype: DTypeLike) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in DTYPES:
        raise ModelError(f"dtype must be one of {', '.join(DTYPES)}, not {dtype!r}")
    return name


def compile_model(
    model: AnyModel,
    form: str | None = None,
    dtype: DTypeLike = "float64",
    lowering: str | None = None,
    extras: tuple[str, ...] = (),
    apart: bool = False,
) -> AnyCompiled:
    """`lowering` forces "unrolled" or "looped"; `extras` name more runtime to copy.

    With `apart`, each sensor has an update of its own.
    """
    if not isinstance(model, AnyModel):
        raise ModelError(f"expected a kfgen.Model or a kfgen.IMM, not {model!r}")
    form, dtype = None if form is None else as_form(form), _as_dtype(dtype)
    if isinstance(model, Model):
        return compile_one(model, form, dtype, lowering, extras, apart)
    modes = []
    for name, mode in zip(model.modes, model._models, strict=True):
        try:
            modes.append(compile_one(mode, form, dtype, lowering, mixed=True))
        except ModelError as error:
            raise ModelError(f"in mode {name!r}, {error}") from None
    names = choose_names(model, modes[0].structure)
    forms = " and ".join(dict.fromkeys(mode.form for mode in modes))
    return CompiledIMM(model, names, forms, dtype, extras, tuple(modes))


def compile_one(
    model: Model,
    form: str | None = None,
    dtype: str = "float64",
    lowering: str | None = None,
    extras: tuple[str, ...] = (),
    apart: bool = False,
    mixed: bool = False,
) -> Compiled:
    """A `mixed` model is a mode of an IMM."""
    form = form or model.form
    system = linearise(model, mend=True)
    structure = analyse(system, form, apart or mixed, mixed)
    names = choose_names(model, structure)
    program = lower(system, structure, names, form, dtype, lowering, not mixed)
    return Compiled(model, names, form, dtype, extras, system, structure, program)
