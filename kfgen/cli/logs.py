"""The options of the subcommands that read data, and the reading itself."""

import contextlib
import difflib
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import rich.progress
import typer

from kfgen.cli.common import console
from kfgen.model import Model
from kfgen.tools.params_file import read_params

if TYPE_CHECKING:
    from kfgen.tools.tables import Log


def _table_option(flag: str, metavar: str, text: str, **options: Any) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="Reading files", **options
    )


def _number(text: str) -> float:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return math.nan


def _positive(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise typer.BadParameter(
            f"{text!r} is not a positive number such as 0.001 or 1/60."
        )
    return _number(text)


DataFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA...", help="CSV, TSV or Parquet files; several are merged by time."
    ),
]
Time = Annotated[
    list[str] | None,
    _table_option(
        "--time", "COL", "The time column. Repeat it, or write FILE:COL, if files vary."
    ),
]
Columns = Annotated[
    list[str] | None,
    _table_option(
        "--column",
        "NAME=HEADER",
        "Read a measurement or input from HEADER, or FILE:HEADER. Repeatable.",
    ),
]
By = Annotated[
    str | None,
    _table_option("--by", "COL", "The column that says which series a row is of."),
]
Encoding = Annotated[
    str | None, _table_option("--encoding", "NAME", "The code page, such as cp1251.")
]
Decimal = Annotated[
    str | None, _table_option("--decimal", "MARK", "The decimal mark: . or ,")
]
DateOrder = Annotated[
    str | None, _table_option("--date-order", "ORDER", "dmy, mdy or ymd.")
]
EmptyRows = Annotated[
    str | None,
    _table_option(
        "--empty-rows", "WHAT", "missing (a step with no reading) or skip (no step)."
    ),
]
TimeScale = Annotated[
    float | None,
    _table_option(
        "--time-scale",
        "FACTOR",
        "Multiplies the times: 0.001 for milliseconds, 1/86400 for dates as days.",
        parser=_positive,
    ),
]
Step = Annotated[
    float | None,
    typer.Option(
        "--dt",
        metavar="STEP",
        parser=_positive,
        help="A fixed step, in place of the model's default and of the times.",
    ),
]
Start = Annotated[
    str | None,
    typer.Option(
        "--start",
        metavar="HOW",
        help="predict (x0 holds before the first row) or update (x0 is its prior).",
    ),
]
Param = Annotated[
    list[str] | None,
    typer.Option("--param", metavar="NAME=VALUE", help="Set a param. Repeatable."),
]
ParamsFile = Annotated[
    Path | None,
    typer.Option(
        "--params", metavar="FILE", help="Params from `kfgen fit`; --param overrides."
    ),
]


def tell(notes: Iterable[str], kind: str = "note") -> None:
    for note in notes:
        print(f"{kind}: {note}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar(doing: str) -> Iterator[Callable[[float], None]]:
    """On a terminal, show a bar. Yields a function that takes the share done."""
    screen = console(stderr=True)
    with rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=screen,
        transient=True,
        redirect_stdout=False,
        disable=not screen.is_interactive,
    ) as bar:
        task = bar.add_task(doing, total=None)
        yield lambda done: bar.update(task, total=1.0, completed=done)


def assignments(texts: Sequence[str] | None, flag: str, right: str) -> dict[str, str]:
    """The NAME=... pairs of a repeated option."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} takes NAME={right}, not {text!r}")
        if pairs.setdefault(name, value) != value:
            raise ValueError(f"{flag} gives {name!r} twice; keep one")
    return pairs


def chosen_params(
    model: Model, param: Sequence[str] | None, params_file: Path | None
) -> dict[str, float]:
    """The values of --params FILE, overridden by each --param NAME=VALUE."""
    values = {} if params_file is None else read_params(params_file, model)
    known = [symbol.name for symbol in model.params]
    for name, text in assignments(param, "--param", "VALUE").items():
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(
                f"--param names {name!r}{hint}, but the params of {model.name} are "
                f"{', '.join(known) or 'none'}"
            )
        values[name] = _number(text)
        if not math.isfinite(values[name]):
            raise ValueError(
                f"--param {name} must be a finite number such as 0.25, not {text!r}"
            )
    return values


def read_model_log(
    model: Model,
    files: Sequence[Path],
    *,
    time: Sequence[str] | None = None,
    column: Sequence[str] | None = None,
    by: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    empty_rows: str | None = None,
) -> "Log":
    """Read the model's measurements and inputs, and print the notes on the files."""
    from kfgen.tools.tables import Conventions, read_log

    conventions = Conventions(
        encoding=encoding, decimal=decimal, date_order=date_order, empty_rows=empty_rows
    )
    with progress_bar("reading") as progress:
        log = read_log(
            files,
            measurements=[name for sensor in model.sensors for name in sensor.measures],
            inputs=[symbol.name for symbol in model.inputs],
            time=time,
            by=by,
            columns=assignments(column, "--column", "HEADER"),
            conventions=conventions,
            progress=progress,
        )
    tell(log.notes)
    return log
