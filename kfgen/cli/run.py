"""`kfgen run`."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from kfgen.cli.common import (
    Dtype,
    Form,
    Method,
    ModelFile,
    ModelName,
    Scheduler,
    by_method,
    check_target,
    panel_option,
)
from kfgen.cli.groups import with_groups
from kfgen.cli.logs import DataFiles, FilterOptions, TableOptions
from kfgen.cli.terminal import progress_bar, spinner, tell
from kfgen.model.files import read_model
from kfgen.tools.loaded import loaded
from kfgen.tools.warm_start import quick_loading

_plot_option = functools.partial(panel_option, "Pictures")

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
Forecast = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=1_000_000,
        metavar="STEPS",
        help="Go on for so many rows past the end.",
    ),
]
Follow = Annotated[
    bool,
    typer.Option("--follow", help="Filter and write each row of a pipe as it comes."),
]
Keep = Annotated[
    list[str] | None,
    typer.Option(
        metavar="WHAT",
        help="More columns: expected, x_prior, innovation, nis, rejected or "
        "step_loglik. Repeatable.",
    ),
]
Plot = Annotated[
    Path | None, _plot_option("--plot", "FILE", "Draw to a .png, .svg or .pdf file.")
]
PlotKind = Annotated[
    str | None,
    _plot_option(
        "--plot-kind", "KIND", "states, innovations, track, forecast or parts."
    ),
]
PlotNames = Annotated[
    list[str] | None,
    _plot_option("--plot-name", "NAME", "A state or measurement to draw. Repeatable."),
]
PlotSeries = Annotated[
    str | None, _plot_option("--plot-series", "LABEL", "Which series of --by to draw.")
]


def _refuse_with_follow(options: Mapping[str, object]) -> None:
    for name in (name for name, is_given in options.items() if is_given):
        raise ValueError(
            f"--follow writes each row as it comes, so it cannot take {name}; "
            "leave out one of them"
        )


@with_groups
@quick_loading()
def run(
    model_file: ModelFile,
    data: DataFiles,
    *,
    out: Out = None,
    name: ModelName = None,
    smooth: Smooth = False,
    lag: Lag = None,
    forecast: Forecast = None,
    follow: Follow = False,
    keep: Keep = None,
    filtering: FilterOptions,
    form: Form = None,
    method: Method = None,
    dtype: Dtype = "float64",
    table: TableOptions,
    scheduler: Scheduler = None,
    plot: Plot = None,
    plot_kind: PlotKind = None,
    plot_names: PlotNames = None,
    plot_series: PlotSeries = None,
) -> None:
    """Filter or smooth files of readings, and write a table of the estimates."""
    from kfgen.tools.log_arguments import log_notes
    from kfgen.tools.run.cluster import check_scheduler
    from kfgen.tools.run.columns import Columns
    from kfgen.tools.run.estimation import Task, estimate_log, failure_report
    from kfgen.tools.run.folders import lone_folder, run_folder
    from kfgen.tools.tables import check_output, write_table
    from kfgen.tools.tables.output.piecewise_writing import table_writer
    from kfgen.tools.tables.output.writing import holds_text

    out = None if out == Path("-") else out
    inputs = [model_file, *data, *filter(None, [filtering.params_file])]
    for target in filter(None, (out, plot)):
        check_target(target, inputs)
    folder = lone_folder(data, is_plotted=plot is not None)
    if out is not None and folder is None:
        check_output(out)
    if plot is None and (plot_kind or plot_names or plot_series):
        raise ValueError("the options of a picture need --plot FILE")
    if plot_series is not None and not table.by:
        raise ValueError("--plot-series needs --by COL")
    as_text = holds_text(out, has_pieces=folder is not None)
    if follow:
        _refuse_with_follow(
            {
                "--smooth": smooth,
                "--lag": lag is not None,
                "--forecast": forecast,
                "--keep expected": "expected" in (keep or ()),
                "--plot": plot,
                "--scheduler": scheduler,
                "several files, or a folder": len(data) > 1 or folder,
                "Parquet for -o": not as_text,
            }
        )
    model = by_method(read_model(model_file, name), method)
    degrees = table.in_degrees(model)
    extras = [*(keep or ()), *["expected"] * bool(forecast and model._blocks)]
    columns = Columns(extras=extras, degrees=degrees, as_text=as_text)
    task = Task(smooth=smooth, lag=lag, forecast=forecast or 0, columns=columns)
    settings = filtering.settings(model, table)
    if follow:
        _refuse_with_follow({"params for each series": settings.by_series is not None})
    if model._blocks and not (settings.params or filtering.params_file):
        tell(
            [f"{model.name} has no fitted params; run kfgen fit, and pass --params."],
            "warning",
        )
    picture = None
    if plot is not None:
        from kfgen.tools.run.pictures import Picture

        kind = "states"
        if model._blocks and not plot_names:
            kind = "forecast" if forecast else "parts"
        picture = Picture(plot, plot_kind or kind, plot_names or None, plot_series)
        tell(picture.check(model))

    check_scheduler(scheduler, table.by)
    with spinner(f"building {model.name}"):
        module = loaded(table.model_for(model, data), form=form, dtype=dtype)
    if follow:
        from kfgen.tools.run.following import Follower
        from kfgen.tools.tables.output.piecewise_writing import row_writer
        from kfgen.tools.tables.streaming import Stream

        stream = Stream(data[0], table.reading(model))
        with row_writer(out) as write:
            Follower(module, settings, columns, tell).follow(stream, write)
        return
    if forecast and model.inputs:
        note = (
            "In the forecast, the inputs hold their last values. For planned ones, add "
            "rows with no readings, and use --keep expected in place of --forecast."
        )
        tell([note])
    if folder is not None:
        reading = table.reading(model)
        with table_writer(out, folder) as write, progress_bar("estimating") as progress:
            notes, warnings = run_folder(
                folder, reading, module, settings, task, scheduler, write, progress
            )
        tell(notes)
        tell(warnings, "warning")
        return
    log = table.read(model, data)
    tell(log_notes(log, module, settings))
    log = task.with_future(log)
    if picture is not None:
        picture.series(log, settings)  # a wrong label is refused before any long work
    with progress_bar("estimating") as progress:
        outcome = estimate_log(log, module, settings, task, scheduler, progress)
    reasons = list(outcome.failures.values())
    failures = failure_report(reasons, len(reasons), len(log.labels or ()))
    tell(outcome.notes)
    tell([*outcome.warnings, *failures], "warning")

    # The picture goes first, as a reader such as `head` may end the table early.
    if picture is not None:
        with spinner("drawing"):
            notes = picture.draw(model, module, log, settings, task, outcome.failures)
        tell(notes)
    if out is None:
        write_table(outcome.table, None)  # a bar would mix with the rows on a terminal
    else:
        with progress_bar("writing") as progress:
            write_table(outcome.table, out, progress=progress)
