"""`kfgen build`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kfgen.building import check_replaceable, is_current, write_module
from kfgen.cli.common import Dtype, Form, ModelFile
from kfgen.cli.terminal import spinner
from kfgen.compiler import compile_model
from kfgen.model.files import read_models


def build(
    model_file: ModelFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path("generated"),
    form: Form = None,
    dtype: Dtype = "float64",
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Write nothing; exit 1 if a module is out of date."
        ),
    ] = False,
) -> None:
    """Write a filter module for each model in the file."""
    texts = {}
    with spinner("building") as say:  # all of them first, so that a fault writes none
        for model in read_models(model_file):
            say(model.name)
            texts[out / f"{model.name}.py"] = compile_model(model, form, dtype).text
    stale = [path for path, text in texts.items() if not is_current(path, text)]
    if check and stale:
        for path in stale:
            print(f"{path} is out of date; build it without --check", file=sys.stderr)
        raise typer.Exit(1)
    for path in stale:
        check_replaceable(path)
    for path, text in texts.items():
        changed = not check and write_module(path, text)
        print(f"wrote {path}" if changed else f"{path} is up to date")
