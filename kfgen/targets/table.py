"""The targets that a user can choose, by name. Each is imported only when used."""

from collections.abc import Callable, Mapping

from numpy.typing import DTypeLike

from kfgen.compiler import Compiled, compile_model
from kfgen.errors import ModelError
from kfgen.model import Model

Files = Mapping[str, str]
"""Text by relative path. The main file is the last."""
Target = Callable[[Model, str | None, DTypeLike], Files]


def for_source_machine(model: Model, form: str | None, dtype: DTypeLike) -> Compiled:
    """It unrolls for itself, and gives each sensor a function."""
    return compile_model(model, form, dtype, "looped", apart=True)


def numba(model: Model, form: str | None, dtype: DTypeLike) -> Files:
    text = compile_model(model, form, dtype).text
    return {f"{model.name}.py": text}


def minimal(model: Model, form: str | None, dtype: DTypeLike) -> Files:
    from kfgen.targets.minimal.files import minimal_files

    return minimal_files(for_source_machine(model, form, dtype))


def c(model: Model, form: str | None, dtype: DTypeLike, arduino: bool = False) -> Files:
    from kfgen.targets.c.files import arduino_files, c_files

    return (arduino_files if arduino else c_files)(
        for_source_machine(model, form, dtype)
    )


TARGETS: dict[str, Target] = {"numba": numba, "minimal": minimal, "c": c}


def as_target(name: object) -> Target:
    if not isinstance(name, str) or name not in TARGETS:
        raise ModelError(f"target must be one of {', '.join(TARGETS)}, not {name!r}")
    return TARGETS[name]
