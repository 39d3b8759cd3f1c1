"""The targets that a user can choose, by name."""

from collections.abc import Callable, Mapping

from numpy.typing import DTypeLike

from kfgen.compiler import Compiled, compile_model
from kfgen.errors import ModelError
from kfgen.model import Model
from kfgen.targets.c.files import c_files
from kfgen.targets.minimal.files import minimal_files

Files = Mapping[str, str]
"""Text by relative path. The main file is the last."""
Target = Callable[[Model, str | None, DTypeLike], Files]


def numba_files(model: Model, form: str | None, dtype: DTypeLike) -> Files:
    text = compile_model(model, form, dtype).text
    return {f"{model.name}.py": text}


def written_by(files: Callable[[Compiled], Files]) -> Target:
    """The source machine unrolls for itself, and gives each sensor a function."""
    return lambda model, form, dtype: files(
        compile_model(model, form, dtype, "looped", apart=True)
    )


TARGETS: dict[str, Target] = {
    "numba": numba_files,
    "minimal": written_by(minimal_files),
    "c": written_by(c_files),
}


def as_target(name: object) -> Target:
    if not isinstance(name, str) or name not in TARGETS:
        raise ModelError(f"target must be one of {', '.join(TARGETS)}, not {name!r}")
    return TARGETS[name]
