"""The options of the subcommands that read data, and the reading itself."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kfgen.cli.common import by_parts, named_numbers, number, panel_option
from kfgen.cli.degrees import angle_names
from kfgen.cli.terminal import progress_bar, tell
from kfgen.model import AnyModel
from kfgen.tools.feedthrough import with_reading_inputs
from kfgen.tools.params_file import Saved, read_params

if TYPE_CHECKING:
    from kfgen.tools.log_arguments import Settings
    from kfgen.tools.tables import Log, Reading

_table_option = functools.partial(panel_option, "Reading files")
_column_option = functools.partial(panel_option, "Columns")
_time_option = functools.partial(panel_option, "Time")
_filter_option = functools.partial(panel_option, "Filter")
_PER_FILE = ("time_unit", "time_format", "timezone", "names", "sheet")


def _positive(text: str) -> float:
    if not 0 < number(text) < math.inf:
        raise typer.BadParameter(
            f"{text!r} is not a positive number such as 0.001 or 1/60."
        )
    return number(text)


DataFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA...",
        help="Tables as text, JSON, Excel or Parquet, or GPX or NMEA tracks; - is "
        "standard input. Several are merged by time.",
    ),
]
Time = Annotated[
    list[str] | None,
    _time_option(
        "--time",
        "COL",
        "The time column, or its parts: date,clock or year,month,day. If files vary, "
        "repeat it, or write FILE:COL; so too for the next three.",
    ),
]
TimeUnit = Annotated[
    list[str] | None,
    _time_option(
        "--time-unit", "UNIT", "What a numeric time counts: ns, us, ms, s, min, h or d."
    ),
]
TimeFormat = Annotated[
    list[str] | None,
    _time_option(
        "--time-format", "PATTERN", "A strptime pattern, such as %Y%m%d or %H%M%S.%f."
    ),
]
Timezone = Annotated[
    list[str] | None,
    _time_option(
        "--timezone", "ZONE", "That of local times, such as Europe/Berlin or +02:00."
    ),
]
Names = Annotated[
    list[str] | None,
    _column_option("--names", "A,B,...", "The columns of a file with no header."),
]
Missing = Annotated[
    list[str] | None,
    _column_option(
        "--missing",
        "VALUE",
        "A code for no reading, such as -9999; NAME=VALUE for one column. Repeatable.",
    ),
]
Degrees = Annotated[
    list[str] | None,
    _column_option(
        "--degrees",
        "NAME",
        "An angle in degrees, in the file and the output. Repeatable.",
    ),
]
Geodetic = Annotated[
    str | None,
    _column_option(
        "--geodetic",
        "LAT,LON[,ALT]",
        "Gives east, north and up in metres from the first fix, and turns states of "
        "those names back. Automatic for GPX and NMEA.",
    ),
]
Sheet = Annotated[
    list[str] | None, _table_option("--sheet", "NAME", "Which sheet of a workbook.")
]
Columns = Annotated[
    list[str] | None,
    _column_option(
        "--column",
        "NAME=HEADER",
        "Read a measurement or input from HEADER, or FILE:HEADER; a vector from A,B,C. "
        "Repeatable.",
    ),
]
By = Annotated[
    str | None,
    _column_option("--by", "COL", "The column that says which series a row is of."),
]
Encoding = Annotated[
    str | None, _table_option("--encoding", "NAME", "The code page, such as cp1251.")
]
Decimal = Annotated[
    str | None, _table_option("--decimal", "MARK", "The decimal mark: . or ,")
]
DateOrder = Annotated[
    str | None, _time_option("--date-order", "ORDER", "dmy, mdy or ymd.")
]
EmptyRows = Annotated[
    str | None,
    _table_option(
        "--empty-rows", "WHAT", "missing (a step with no reading) or skip (no step)."
    ),
]
Inputs = Annotated[
    str | None,
    _column_option(
        "--inputs",
        "HOW",
        "until-next (a command) or since-last (an IMU's sample): the time that an "
        "input's value covers. By default until-next only in a file with no readings.",
    ),
]
TimeScale = Annotated[
    float | None,
    _time_option(
        "--time-scale",
        "FACTOR",
        "Multiplies the times: 1/86400 makes dates count in days.",
        parser=_positive,
    ),
]
Step = Annotated[
    float | None,
    _filter_option(
        "--dt",
        "STEP",
        "A fixed step, in place of the model's default and of the times.",
        parser=_positive,
    ),
]
Start = Annotated[
    str | None,
    _filter_option(
        "--start",
        "HOW",
        "predict (x0 holds before the first row) or update (x0 is its prior).",
    ),
]
Param = Annotated[
    list[str] | None,
    _filter_option("--param", "NAME=VALUE", "Set a param. Repeatable."),
]
ParamsFile = Annotated[
    Path | None,
    _filter_option("--params", "FILE", "Params from `kfgen fit`; --param overrides."),
]


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How the files are read. Each field is named after its flag."""

    time: Time = None
    time_unit: TimeUnit = None
    time_format: TimeFormat = None
    timezone: Timezone = None
    time_scale: TimeScale = None
    date_order: DateOrder = None
    column: Columns = None
    by: By = None
    names: Names = None
    missing: Missing = None
    degrees: Degrees = None
    geodetic: Geodetic = None
    inputs: Inputs = None
    encoding: Encoding = None
    decimal: Decimal = None
    empty_rows: EmptyRows = None
    sheet: Sheet = None

    def model_for(self, model: AnyModel, files: Sequence[Path]) -> AnyModel:
        """The model to compile, which differs if an input may act until the next."""
        several = len(files) > 1 or any(path.is_dir() for path in files)
        if self.inputs == "until-next" or (self.inputs is None and several):
            return model._with_each(with_reading_inputs)
        return model

    def in_degrees(self, model: AnyModel) -> list[str]:
        return angle_names(model, self.degrees or (), self.headers(model))

    def headers(self, model: AnyModel) -> dict[str, str]:
        names = [name for sensor in model.sensors for name in sensor.measures]
        names += [symbol.name for symbol in model.inputs]
        return by_parts(self.column, "--column", "HEADER", names)

    def reading(self, model: AnyModel) -> "Reading":
        from kfgen.tools.tables import Conventions, Reading

        return Reading(
            measurements=[name for sensor in model.sensors for name in sensor.measures],
            inputs=[symbol.name for symbol in model.inputs],
            time=self.time or (),
            by=self.by or None,
            columns=self.headers(model),
            conventions=Conventions(
                encoding=self.encoding,
                decimal=self.decimal,
                date_order=self.date_order,
                empty_rows=self.empty_rows,
                inputs=self.inputs,
                missing=self.missing or (),
                geodetic=self.geodetic,
                degrees=self.in_degrees(model),
            ),
            per_file={name: getattr(self, name) or () for name in _PER_FILE},
        )

    def read(self, model: AnyModel, files: Sequence[Path]) -> "Log":
        """Read the model's measurements and inputs, and print the notes on them."""
        from kfgen.tools.log_arguments import split_sample_doubts
        from kfgen.tools.tables import read_log

        with progress_bar("reading") as progress:
            log = read_log(files, **vars(self.reading(model)), progress=progress)
        tell([*log.notes, *split_sample_doubts(log, model)])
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

        saved = read_params(self.params_file, model) if self.params_file else Saved({})
        if saved.by_series is not None and not table.by:
            raise ValueError(
                f"{self.params_file} has params for each series; name their column "
                "with --by COL"
            )
        given = named_numbers(self.param, "--param", "params", model.params)
        if lacking := [name for name in saved.lacking if name not in given]:
            doubt = (
                f"{self.params_file} has no {', '.join(lacking)}, so defaults stand "
                f"in. It was fitted to another model; fit {model.name} again."
            )
            tell([doubt], "warning")
        return Settings(
            params=saved.params | given,
            by_series=saved.by_series,
            dt=self.dt,
            start=self.start,
            time_scale=table.time_scale,
        )
