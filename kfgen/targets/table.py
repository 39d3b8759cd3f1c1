"""The targets that a user can choose, by name. Each is imported only when used."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import DTypeLike

from kfgen.compiler import AnyCompiled, Compiled, compile_model
from kfgen.errors import ModelError
from kfgen.model import AnyModel, Model
from kfgen.model.matrices import values_at

Files = Mapping[str, str]
"""Text by relative path. The main file is the last."""
Target = Callable[[AnyModel, str | None, DTypeLike], Files]


def for_source_machine(
    model: AnyModel, form: str | None, dtype: DTypeLike
) -> AnyCompiled:
    """It unrolls for itself, and gives each sensor a function."""
    compiled = compile_model(model, form, dtype, "looped", apart=True)
    for mode in model._models:
        _check_range(mode, np.finfo(compiled.dtype))
    return compiled


def _check_range(model: Model, limits: np.finfo) -> None:
    """These targets check no start, and take a tiny variance for zero."""
    numbers = {f"R of sensor {s.name!r}": s.R.diagonal() for s in model.sensors}
    numbers |= {"P0": model._start.P0.diagonal(), "Q": model.Q.diagonal()}
    numbers |= {f"param {p.name!r}": [p] for p in model.params}
    for where, entries in (numbers | {"x0": model._start.x0}).items():
        sizes = np.abs(values_at(np.array([*entries], object), model.params, where))
        least = float(limits.tiny) * (where in numbers)
        is_lost = (sizes > float(limits.max)) | ((sizes > 0) & (sizes < least))
        for size in sizes[is_lost & (sizes < np.inf)]:
            raise ModelError(
                f"{where} holds {size:g}, which is beyond {limits.dtype}; change its "
                "units, or build in float64"
            )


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

    if isinstance(dtype, str) and dtype == "float":
        raise ModelError("dtype 'float' is C's double to numpy; say float32 or float64")
    compiled = for_source_machine(model, form, dtype)
    return arduino_files(compiled) if arduino else c_files(compiled)


TARGETS: dict[str, Target] = {"numba": numba, "minimal": minimal, "c": c}


def as_target(name: object) -> Target:
    if not isinstance(name, str) or name not in TARGETS:
        raise ModelError(f"target must be one of {', '.join(TARGETS)}, not {name!r}")
    return TARGETS[name]
