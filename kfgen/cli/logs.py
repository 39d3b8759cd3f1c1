"""The options of the subcommands that read data, and the reading itself."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kfgen.cli.common import assignments, named_numbers, number, panel_option
from kfgen.cli.terminal import progress_bar, tell
from kfgen.model import AnyModel
from kfgen.model.feedthrough import with_reading_inputs
from kfgen.tools.params_file import read_params

if TYPE_CHECKING:
    from kfgen.tools.log_arguments import Settings
    from kfgen.tools.tables import Log, Reading

_table_option = functools.partial(panel_option, "Reading files")


def _positive(text: str) -> float:
    if not 0 < number(text) < math.inf:
        raise typer.BadParameter(
            f"{text!r} is not a positive number such as 0.001 or 1/60."
        )
    return number(text)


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
Inputs = Annotated[
    str | None,
    _table_option(
        "--inputs",
        "HOW",
        "until-next (a command) or since-last (an IMU's sample): the time that an "
        "input's value covers. By default until-next only in a file with no readings.",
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


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How the files are read. Each field is named after its flag."""

    time: Time = None
    time_scale: TimeScale = None
    column: Columns = None
    by: By = None
    encoding: Encoding = None
    decimal: Decimal = None
    date_order: DateOrder = None
    empty_rows: EmptyRows = None
    inputs: Inputs = None

    def model_for(self, model: AnyModel, files: Sequence[Path]) -> AnyModel:
        """The model to compile, which differs if an input may act until the next."""
        several = len(files) > 1 or any(path.is_dir() for path in files)
        if self.inputs == "until-next" or (self.inputs is None and several):
            return model._with_each(with_reading_inputs)
        return model

    def reading(self, model: AnyModel) -> "Reading":
        from kfgen.tools.tables import Conventions, Reading

        return Reading(
            measurements=[name for sensor in model.sensors for name in sensor.measures],
            inputs=[symbol.name for symbol in model.inputs],
            time=self.time or (),
            by=self.by or None,
            columns=assignments(self.column, "--column", "HEADER"),
            conventions=Conventions(
                encoding=self.encoding,
                decimal=self.decimal,
                date_order=self.date_order,
                empty_rows=self.empty_rows,
                inputs=self.inputs,
            ),
        )

    def read(self, model: AnyModel, files: Sequence[Path]) -> "Log":
        """Read the model's measurements and inputs, and print the notes on them."""
        from kfgen.tools.tables import read_log

        with progress_bar("reading") as progress:
            log = read_log(files, **vars(self.reading(model)), progress=progress)
        tell(log.notes)
        return log


@dataclass(frozen=True, kw_only=True)
class FilterOptions:
    """How the model is filtered."""

    param: Param = None
    params_file: ParamsFile = None
    dt: Step = None
    start: Start = None

    def settings(self, model: AnyModel, table: TableOptions) -> "Settings":
        from kfgen.tools.log_arguments import Settings

        params = read_params(self.params_file, model) if self.params_file else {}
        params |= named_numbers(self.param, "--param", "params", model.params)
        return Settings(
            params=params, dt=self.dt, start=self.start, time_scale=table.time_scale
        )
