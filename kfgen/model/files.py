"""Reading the models that a Python file declares."""

import sys
import traceback
import types
from pathlib import Path

from kfgen.errors import ModelError
from kfgen.model.imm import IMM, AnyModel

_SYMPY_FUNCTIONS = "use sympy's functions, such as sympy.sin, and not math's or numpy's"
_HINTS = {
    "Cannot convert expression to float": _SYMPY_FUNCTIONS,
    "loop of ufunc does not support": _SYMPY_FUNCTIONS,
    "cannot determine truth value": "use sympy.Piecewise, Max or Min for a choice",
    "for ^": "write ** for a power",
    "Matrix size mismatch": "write a constant vector as sympy.Matrix([...]), a column",
    "Boolean": "if ^ stands for a power, write **",
}


def read_models(path: Path) -> list[AnyModel]:
    """Execute the file and return each `Model` and `IMM` at its top, in order."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(
            f"cannot read {path}: {error.strerror}; `kfgen init` writes a starter model"
        ) from None
    module = types.ModuleType("__kfgen_model__")
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    sys.modules[module.__name__] = module
    try:
        # Not imported: cached bytecode misses an edit made within the same second.
        exec(compile(source, str(path), "exec"), vars(module))  # noqa: S102
    except (Exception, SystemExit) as error:
        raise ModelError(_located(error, path)) from error
    finally:
        sys.path.remove(folder)
    models = list(
        dict.fromkeys(v for v in vars(module).values() if isinstance(v, AnyModel))
    )
    if not models:
        raise ModelError(
            f"{path} declares no model; assign one at its top level, "
            "as in cart = Model(...)"
        )
    names, modes = [model.name.lower() for model in models], _modes_among(models)
    # Modes need no names of their own.
    models = [m for m in models if m not in modes or names.count(m.name.lower()) == 1]
    names = [model.name.lower() for model in models]
    for model in models:
        if names.count(model.name.lower()) > 1:
            raise ModelError(f"{path} has two models named {model.name!r}; rename one")
    return models


def _modes_among(models: list[AnyModel]) -> list[AnyModel]:
    return [mode for m in models if isinstance(m, IMM) for mode in m.modes.values()]


def read_model(path: Path, name: str | None) -> AnyModel:
    """The one of that name, or else the file's only model that is not a mode."""
    models = read_models(path)
    chosen = [model for model in models if model.name == name]
    if name is None:
        chosen = [model for model in models if model not in _modes_among(models)]
    if len(chosen) != 1:
        names = ", ".join(model.name for model in models)
        raise ModelError(f"{path} declares {names}; choose one with --model NAME")
    return chosen[0]


def _located(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"{path}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
    hints = (hint for text, hint in _HINTS.items() if kind and text in str(error))
    return "; ".join([f"{place}: {kind}{error}", *hints])
