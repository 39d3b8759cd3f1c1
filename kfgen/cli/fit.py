"""`kfgen fit`."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from kfgen.cli.common import (
    AsJson,
    Form,
    Method,
    ModelFile,
    ModelName,
    Scheduler,
    assignments,
    by_method,
    check_target,
)
from kfgen.cli.groups import with_groups
from kfgen.cli.logs import DataFiles, FilterOptions, TableOptions
from kfgen.cli.terminal import progress_bar, spinner, tell
from kfgen.model.files import read_model
from kfgen.tools.params_file import params_text, write_params


def _bounds(texts: list[str] | None) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, text in assignments(texts, "--bound", "LOW:HIGH").items():
        try:
            low, high = text.split(":")
            bounds[name] = float(low or -math.inf), float(high or math.inf)
        except ValueError:
            raise ValueError(
                f"--bound takes NAME=LOW:HIGH, such as {name}=0:1, not {text!r}"
            ) from None
    return bounds


@with_groups
def fit(
    model_file: ModelFile,
    data: DataFiles,
    *,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="By default <model>.params.json."
        ),
    ] = None,
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Fit only this param. Repeatable."),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="Limits; either may be empty. Repeatable."
        ),
    ] = None,
    burn: Annotated[
        int,
        typer.Option(
            min=0, metavar="ROWS", help="Leave the first rows out of the likelihood."
        ),
    ] = 0,
    each: Annotated[
        bool,
        typer.Option("--each", help="Give each series of --by its own params."),
    ] = False,
    scheduler: Scheduler = None,
    name: ModelName = None,
    form: Form = None,
    method: Method = None,
    filtering: FilterOptions,
    as_json: AsJson = False,
    table: TableOptions,
) -> None:
    """Fit the params by maximum likelihood, and save them for `kfgen run --params`.

    --param gives first guesses, and the values of params that are not free.
    """
    from kfgen.tools import log_arguments as bridge
    from kfgen.tools.fitting.fit import fit_pooled
    from kfgen.tools.loaded import differentiable
    from kfgen.tools.run.cluster import check_scheduler
    from kfgen.tools.run.each import fitted_each, saved_fields, trouble_with

    if each and not table.by:
        raise ValueError("--each needs the column of the series' names, as --by COL")
    if scheduler and not each:
        raise ValueError("--scheduler shares out the fits of --each; add that")
    check_scheduler(scheduler, table.by)
    model, bounds = by_method(read_model(model_file, name), method), _bounds(bound)
    out = out or Path(f"{model.name}.params.json")
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"cannot write {out}; -o takes a file in a folder that exists")
    check_target(out, [model_file, *data])
    settings = filtering.settings(model, table)
    log = table.read(model, data)
    model = table.model_for(model, data)
    module = differentiable(model, form)
    tell(bridge.log_notes(log, module, settings))
    tell(bridge.unfitted_doubts(log, settings, "the model's defaults stand in"))
    chosen = [part.strip() for names in free or () for part in names.split(",")]
    options = chosen or None, bounds, burn, form

    def report(result: object, fields: Mapping[str, object]) -> None:
        write_params(out, model, fields)
        print(params_text(model, fields).rstrip() if as_json else result)
        by = f" --by {table.by}" if each else ""
        tell([f"saved in {out}, for `kfgen run --params {out}{by}`"])

    if each:
        with progress_bar(f"fitting {model.name}") as progress:
            fits = fitted_each(model, log, settings, options, scheduler, progress)
        tell(trouble_with(fits, log), "warning")
        report(fits, saved_fields(fits, log))
        return
    if log.labels is None:
        calls = [bridge.series_arguments(log, module, settings)]
    else:
        calls = [b.arguments for b in bridge.series_batches(log, module, settings)]
        tell(["The series share one set of params; --each gives each its own."])
    in_files = bridge.located(log) if log.labels is None else contextlib.nullcontext()
    with spinner(f"fitting {model.name}") as say, in_files:
        say("compiling")
        found = fit_pooled(
            model, calls, *options, progress=lambda at: say(f"log-likelihood {at:.4f}")
        )
    report(found, dataclasses.asdict(found))
    if not found.converged:
        raise typer.Exit(1)
