"""The targets that a user can choose, by name. Each is imported only when used."""

from collections.abc import Callable, Mapping

from numpy.typing import DTypeLike

from kfgen.compiler import AnyCompiled, Compiled, compile_model
from kfgen.errors import ModelError
from kfgen.model import AnyModel

Files = Mapping[str, str]
"""Text by relative path. The main file is the last."""
Target = Callable[[AnyModel, str | None, DTypeLike], Files]


def for_source_machine(
    model: AnyModel, form: str | None, dtype: DTypeLike
) -> AnyCompiled:
    """It unrolls for itself, and gives each sensor a function."""
    return compile_model(model, form, dtype, "looped", apart=True)


def numba(model: AnyModel, form: str | None, dtype: DTypeLike) -> Files:
    return {f"{model.name}.py": compile_model(model, form, dtype).text}


def minimal(model: AnyModel, form: str | None, dtype: DTypeLike) -> Files:
    from kfgen.targets.minimal.files import minimal_files

    compiled = for_source_machine(model, form, dtype)
    if not isinstance(compiled, Compiled):
        raise ModelError(
            f"the minimal target has no IMM; build {model.name} for the numba or the c "
            "target"
        )
    return minimal_files(compiled)


def c(
    model: AnyModel, form: str | None, dtype: DTypeLike, arduino: bool = False
) -> Files:
    from kfgen.targets.c.files import arduino_files, c_files

    compiled = for_source_machine(model, form, dtype)
    return arduino_files(compiled) if arduino else c_files(compiled)


TARGETS: dict[str, Target] = {"numba": numba, "minimal": minimal, "c": c}


def as_target(name: object) -> Target:
    if not isinstance(name, str) or name not in TARGETS:
        raise ModelError(f"target must be one of {', '.join(TARGETS)}, not {name!r}")
    return TARGETS[name]
