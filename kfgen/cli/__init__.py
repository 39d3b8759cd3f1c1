"""The `kfgen` command. Each subcommand imports its tools only when it runs."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated

import typer

from kfgen.cli import bench, build, check, explain, fit, init, run
from kfgen.cli.interrupts import clean_interrupts
from kfgen.cli.manual import PlainCommand
from kfgen.version import VERSION

app = typer.Typer(
    help="A compiler for Kalman filters.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    *(init.init, build.build, explain.explain),
    *(check.check, bench.bench, fit.fit, run.run),
):
    app.command(cls=PlainCommand, context_settings={"max_content_width": 100})(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"kfgen {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    """Options of no subcommand."""


def _described(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        )
    return str(error)


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, and at the exit none needs freeing."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # for names that a code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with clean_interrupts(), _seldom_collecting():
            app(prog_name="kfgen")
    except BrokenPipeError:  # the reader has had enough; spare it the flush at exit too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, ArithmeticError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("KFGEN_TRACEBACK"):
            raise
        sys.exit(f"error: {_described(error)}")
