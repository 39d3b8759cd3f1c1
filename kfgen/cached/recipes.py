"""Which cached module a model compiled to, so that no later process derives it."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sympy as sp

from kfgen.atomic import replacing

_LIBRARIES = ("builtins", "copyreg", "kfgen", "mpmath", "numpy", "sympy")


def stem_of(text: str, name: str) -> str:
    return f"{name}_{hashlib.sha256(text.encode()).hexdigest()[:16]}"


class _WholePickler(pickle.Pickler):
    """Refuses code of the user's, of which a pickle would hold the name alone."""

    def reducer_override(self, item: object) -> types.NotImplementedType:
        is_code = isinstance(item, type | types.FunctionType)
        if is_code and str(item.__module__).partition(".")[0] not in _LIBRARIES:
            raise pickle.PicklingError
        return NotImplemented


@functools.cache
def _compiler() -> list[object]:
    """What the text depends on. A checkout changes while its version stays."""
    package = Path(__file__).parent.parent
    marks: list[object] = [sys.version, np.__version__, sp.__version__]
    for folder in (package, package.parent / "templates"):
        for parent, folders, names in os.walk(folder):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            stats = ((name, os.stat(f"{parent}/{name}")) for name in sorted(names))
            marks += [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
    return marks


def remembered(folder: Path, name: str, recipe: object, make: Callable[[], str]) -> str:
    """The text of the module in `folder` that the recipe gave, or else a new one."""
    try:
        _WholePickler(pickled := io.BytesIO()).dump((recipe, _compiler()))
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError, OSError):
        return make()
    note = folder / "recipes" / hashlib.sha256(pickled.getvalue()).hexdigest()[:32]
    with contextlib.suppress(OSError, ValueError):
        stem = note.read_text("utf-8")
        text = (folder / f"{stem}.py").read_text("utf-8")
        if stem_of(text, name) == stem:
            return text
    text = make()
    with contextlib.suppress(OSError):
        note.parent.mkdir(parents=True, exist_ok=True)
        with replacing(note) as draft:
            draft.write_text(stem_of(text, name), "utf-8")
    return text
