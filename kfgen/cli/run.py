"""`kfgen run`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from kfgen.building import load
from kfgen.cli import logs
from kfgen.cli.common import Dtype, Form, ModelFile, ModelName, spinner
from kfgen.cli.logs import progress_bar, tell
from kfgen.model.files import read_model


def _plot_option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Pictures")


Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        "-o",
        metavar="FILE",
        help="A .csv, .tsv or .parquet file; by default CSV on standard output. "
        "If DATA is a Parquet folder, a name with no extension is one too.",
    ),
]
Smooth = Annotated[
    bool, typer.Option("--smooth", help="Estimate each row from all the readings.")
]
Lag = Annotated[
    int | None,
    typer.Option(min=0, metavar="L", help="Smooth with the next L rows only."),
]
Keep = Annotated[
    list[str] | None,
    typer.Option(
        metavar="WHAT",
        help="More columns: x_prior, innovation, nis, rejected or step_loglik. "
        "Repeatable.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run the series of --by on a Dask cluster."),
]
Plot = Annotated[
    Path | None, _plot_option("--plot", "FILE", "Draw to a .png, .svg or .pdf file.")
]
PlotKind = Annotated[
    str | None,
    _plot_option("--plot-kind", "KIND", "states (the default), innovations or track."),
]
PlotNames = Annotated[
    list[str] | None,
    _plot_option("--plot-name", "NAME", "A state or measurement to draw. Repeatable."),
]
PlotSeries = Annotated[
    str | None, _plot_option("--plot-series", "LABEL", "Which series of --by to draw.")
]


def run(
    model_file: ModelFile,
    data: logs.DataFiles,
    out: Out = None,
    name: ModelName = None,
    smooth: Smooth = False,
    lag: Lag = None,
    keep: Keep = None,
    param: logs.Param = None,
    params_file: logs.ParamsFile = None,
    dt: logs.Step = None,
    start: logs.Start = None,
    form: Form = None,
    dtype: Dtype = "float64",
    time: logs.Time = None,
    time_scale: logs.TimeScale = None,
    column: logs.Columns = None,
    by: logs.By = None,
    scheduler: Scheduler = None,
    encoding: logs.Encoding = None,
    decimal: logs.Decimal = None,
    date_order: logs.DateOrder = None,
    empty_rows: logs.EmptyRows = None,
    plot: Plot = None,
    plot_kind: PlotKind = None,
    plot_names: PlotNames = None,
    plot_series: PlotSeries = None,
) -> None:
    """Filter or smooth files of readings, and write a table of the estimates."""
    from kfgen.tools.cluster import batch_runner, check_scheduler
    from kfgen.tools.cluster_output import table_writer
    from kfgen.tools.cluster_pieces import Reading
    from kfgen.tools.cluster_run import lone_folder, run_folder
    from kfgen.tools.estimation import Task, estimate_log
    from kfgen.tools.log_arguments import Settings, clock_notes
    from kfgen.tools.tables import Conventions, check_output, write_table

    out = None if out == Path("-") else out
    for target in filter(None, (out, plot)):
        _check_target(target, [model_file, *data, *filter(None, [params_file])])
    folder = lone_folder(data, is_plotted=plot is not None)
    if out is not None and folder is None:
        check_output(out)
    if plot is None and (plot_kind or plot_names or plot_series):
        raise ValueError("the options of a picture need --plot FILE")
    if plot_series is not None and not by:
        raise ValueError("--plot-series needs --by COL")
    task = Task(smooth=smooth, lag=lag, extras=keep or ())
    model = read_model(model_file, name)
    params = logs.chosen_params(model, param, params_file)
    settings = Settings(params=params, dt=dt, start=start, time_scale=time_scale)
    picture = None
    if plot is not None:
        from kfgen.tools.log_pictures import Picture

        picture = Picture(plot, plot_kind or "states", plot_names or None, plot_series)
        tell(picture.check(model))

    check_scheduler(scheduler, by)
    with spinner(f"building {model.name}"):
        module = load(model, form=form, dtype=dtype)
    if folder is not None:
        reading = Reading(
            measurements=module.MEASUREMENTS,
            inputs=module.INPUTS,
            time=time or (),
            by=by or None,
            columns=logs.assignments(column, "--column", "HEADER"),
            conventions=Conventions(decimal=decimal, date_order=date_order),
        )
        with table_writer(out, folder) as write, progress_bar("estimating") as progress:
            notes, warnings = run_folder(
                folder, reading, module, settings, task, scheduler, write, progress
            )
        tell(notes)
        tell(warnings, "warning")
        return
    log = logs.read_model_log(
        model,
        data,
        time=time,
        column=column,
        by=by,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        empty_rows=empty_rows,
    )
    tell(clock_notes(log, module, settings))
    if picture is not None:
        picture.series(log)  # a wrong label is refused before anything is written
    with progress_bar("estimating") as progress:
        outcome = estimate_log(
            log,
            module,
            settings,
            task,
            progress=progress,
            run_batches=batch_runner(scheduler),
        )
    tell(outcome.notes)
    tell(outcome.warnings, "warning")

    # The picture goes first, as a reader such as `head` may end the table early.
    if picture is not None:
        with spinner("drawing"):
            notes = picture.draw(model, module, log, settings, task, outcome.failed)
        tell(notes)
    if out is None:
        write_table(outcome.table, None)  # a bar would mix with the rows on a terminal
    else:
        with progress_bar("writing") as progress:
            write_table(outcome.table, out, progress=progress)


def _check_target(target: Path, inputs: Sequence[Path]) -> None:
    if target.is_file() and any(p.exists() and target.samefile(p) for p in inputs):
        raise ValueError(f"{target} is an input; name another file to write to")
    if target.exists() and not target.is_file():
        return
    folder = Path(os.path.realpath(target)).parent
    if folder.is_dir() and not os.access(folder, os.W_OK):
        raise ValueError(f"{target} cannot be written: its folder is read-only")
