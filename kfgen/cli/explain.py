"""`kfgen explain`."""

import sys
from typing import Annotated

import typer

from kfgen.cli.common import Form, Method, ModelFile, ModelName, by_method
from kfgen.cli.terminal import spinner
from kfgen.model.files import read_model


def explain(
    model_file: ModelFile,
    style: Annotated[
        str, typer.Option("--format", metavar="FORMAT", help="text, markdown or latex.")
    ] = "text",
    name: ModelName = None,
    form: Form = None,
    method: Method = None,
) -> None:
    """Print a model's equations, steady state, observability, poles and cost."""
    from kfgen.tools.explain import explain as explanation

    model = by_method(read_model(model_file, name), method)
    with spinner(model.name):
        text = explanation(model, style, form, sys.stdout.encoding or "utf-8")
    sys.stdout.write(text)
