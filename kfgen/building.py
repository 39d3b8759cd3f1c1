"""Writing a generated module, and importing one from the user's cache.

The compiler is imported only when needed, as a cached module can do without it.
"""

import contextlib
import functools
import importlib
import os
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kfgen import cached
from kfgen.atomic import replacing
from kfgen.cached.recipes import remembered, stem_of
from kfgen.model import AnyModel
from kfgen.version import SIGNATURE

_IMPORTING = threading.Lock()  # threads may ask for the same module at once


def is_current(path: Path, text: str) -> bool:
    try:
        return path.read_text(encoding="utf-8") == text
    except (FileNotFoundError, NotADirectoryError, UnicodeDecodeError):
        return False


def check_replaceable(path: Path) -> None:
    mark = {".py": "", ".properties": "#"}.get(path.suffix, "//")
    signed = f"\n{mark}\n{mark and mark + ' '}{SIGNATURE} ".encode()
    if path.exists() and signed not in path.read_bytes()[:300].replace(b"\r", b""):
        raise FileExistsError(
            f"{path} exists and was not written by kfgen; "
            "choose another folder, or rename the model"
        )


def write_module(path: Path, text: str) -> bool:
    """Returns whether the file changed. An unchanged one keeps its compiled cache."""
    if is_current(path, text):
        return False
    check_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    is_imported = path.exists() and path.suffix == ".py"
    earlier = int(path.stat().st_mtime) if is_imported else None
    with replacing(path) as draft:
        draft.write_bytes(text.encode())
        # Python tells whether bytecode is stale by the size and whole seconds alone.
        if earlier is not None and int(draft.stat().st_mtime) <= earlier:
            os.utime(draft, (earlier + 1, earlier + 1))
    for stale in path.parent.glob(f"__pycache__/{path.stem}.*") if earlier else ():
        with contextlib.suppress(OSError):
            stale.unlink()
    importlib.invalidate_caches()
    return True


def write_files(texts: Mapping[Path, str]) -> list[Path]:
    """All of them, or none if one is not ours. Returns those that changed."""
    for path, text in texts.items():
        if not is_current(path, text):
            check_replaceable(path)
    return [path for path, text in texts.items() if write_module(path, text)]


def build(
    model: AnyModel,
    out_dir: str | os.PathLike[str],
    *,
    form: str | None = None,
    dtype: DTypeLike = "float64",
    target: str = "numba",
) -> Path:
    """Write the model's filter to `out_dir/<name>.py`, and return that path.

    `form` overrides the model's own. `target` is "numba", "minimal" or "c"; the last
    writes `<name>.h` and `<name>.c`, and gives the path of the second. A failed build
    leaves earlier files as they were.
    """
    from kfgen.targets.table import as_target

    files = as_target(target)(model, form, dtype)
    texts = {Path(out_dir) / name: text for name, text in files.items()}
    write_files(texts)
    return list(texts)[-1]


def load(
    model: AnyModel, *, form: str | None = None, dtype: DTypeLike = "float64"
) -> ModuleType:
    """Build the model's filter in the user's cache folder, and import it."""
    return import_text(module_text(model, form, dtype), model.name)


def module_text(
    model: AnyModel, form: str | None, dtype: DTypeLike, extras: tuple[str, ...] = ()
) -> str:
    try:
        return _remembered_text(model, form, np.dtype(dtype).name, extras)
    except (TypeError, AttributeError):  # the compiler will name the fault
        return _compiled_text(model, form, dtype, extras)


def _compiled_text(
    model: AnyModel, form: str | None, dtype: DTypeLike, extras: tuple[str, ...]
) -> str:
    from kfgen.compiler import compile_model

    return compile_model(model, form, dtype, extras=extras).text


@functools.lru_cache(maxsize=16)
def _remembered_text(
    model: AnyModel, form: str | None, dtype: str, extras: tuple[str, ...]
) -> str:
    recipe = model, form, dtype, extras
    return remembered(
        cached.folder(), model.name, recipe, lambda: _compiled_text(*recipe)
    )


def import_text(text: str, name: str) -> Any:
    stem = stem_of(text, name)
    with _IMPORTING:
        try:
            _store(cached.folder() / f"{stem}.py", text)
        except OSError:
            _store(Path(_private_folder().name) / f"{stem}.py", text)
        return importlib.import_module(f"{cached.__name__}.{stem}")


def _store(path: Path, text: str) -> None:
    if path.exists() and not is_current(path, text):
        path.unlink(missing_ok=True)  # damaged, since its name says what it holds
    write_module(path, text)
    if str(path.parent) not in cached.__path__:
        cached.__path__.insert(0, str(path.parent))


@functools.cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="kfgen-")
