"""The `kfgen` command. Each subcommand imports its tools only when it runs."""

import io
import os
import sys
from typing import Annotated

import typer

from kfgen.cli import bench, build, check, explain, fit, init, run
from kfgen.cli.interrupts import clean_interrupts
from kfgen.version import VERSION

app = typer.Typer(
    help="A compiler for Kalman filters.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(init.init)
app.command()(build.build)
app.command()(explain.explain)
app.command()(check.check)
app.command()(bench.bench)
app.command()(fit.fit)
app.command()(run.run)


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


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # for names that a code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with clean_interrupts():
            app(prog_name="kfgen")
    except BrokenPipeError:  # the reader has had enough; spare it the flush at exit too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, ArithmeticError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("KFGEN_TRACEBACK"):
            raise
        sys.exit(f"error: {_described(error)}")
