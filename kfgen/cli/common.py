"""Options and output that the subcommands share."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.markup import escape

ModelFile = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL.py", help="A Python file that declares models. It is executed."
    ),
]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="NAME", help="Which model, if the file has several."
    ),
]
Form = Annotated[
    str | None,
    typer.Option(
        metavar="F",
        help="joseph, standard, information or sqrt; by default the model's.",
    ),
]
Dtype = Annotated[str, typer.Option(metavar="TYPE", help="float64 or float32.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, highlight=False, markup=False)


@contextlib.contextmanager
def spinner(subject: str) -> Iterator[Callable[[str], None]]:
    """On a terminal, show that work goes on. Yields a function to say which."""
    with console(stderr=True).status(escape(subject)) as status:
        yield lambda doing: status.update(escape(f"{subject}: {doing}"))
