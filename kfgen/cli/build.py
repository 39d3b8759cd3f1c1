"""`kfgen build`."""

import functools
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from kfgen.building import is_current, write_files
from kfgen.cli.common import Dtype, Form, Method, ModelFile, Target, by_method
from kfgen.cli.terminal import spinner
from kfgen.model.files import read_models


def _why(path: Path, text: str) -> str:
    if not path.exists():
        return ", as it is missing; build it without --check"
    old, new = (
        re.findall(r"\((\w[\w ]* form, float\d\d)\)", own[:400])
        for own in (path.read_text("utf-8", "replace"), text)
    )
    if old and old != new:
        return f", as it was built in the {old[0]}; check --form and --dtype"
    return ", as the model or the options differ; build it without --check"


def build(
    model_file: ModelFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path("generated"),
    form: Form = None,
    method: Method = None,
    dtype: Dtype = "float64",
    target: Target = None,
    arduino: Annotated[
        bool,
        typer.Option("--arduino", help="Write the C code as an Arduino library."),
    ] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Write nothing; exit 1 if a file is out of date."),
    ] = False,
) -> None:
    """Write a filter for each model in the file."""
    from kfgen.targets import table

    if arduino and target not in (None, "c"):
        raise ValueError(
            f"--arduino is a layout of the c target; drop --target {target}"
        )
    if out.suffix in (".c", ".h") and not out.is_dir():
        raise ValueError(
            f"-o takes a folder, not {out}; the files are named after the model"
        )
    files_of = table.as_target(target or "numba")
    if arduino:
        files_of = functools.partial(table.c, arduino=True)
    texts: dict[Path, str] = {}
    with spinner("building") as say:  # all of them first, so that a fault writes none
        for model in read_models(model_file):
            say(model.name)
            files = files_of(by_method(model, method), form, dtype)
            texts |= {out / name: text for name, text in files.items()}
    stale = [path for path, text in texts.items() if not is_current(path, text)]
    if check and stale:
        for path in stale:
            print(f"{path} is out of date{_why(path, texts[path])}", file=sys.stderr)
        raise typer.Exit(1)
    changed = write_files(texts)
    for path in texts:
        print(f"wrote {path}" if path in changed else f"{path} is up to date")
