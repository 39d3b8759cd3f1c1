"""`kfgen check`."""

import functools
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from kfgen.cli.common import (
    METHODS,
    AsJson,
    Form,
    ModelFile,
    ModelName,
    by_method,
    named_numbers,
    panel_option,
)
from kfgen.cli.groups import with_groups
from kfgen.cli.logs import FilterOptions, TableOptions
from kfgen.cli.terminal import spinner, tell
from kfgen.model import AnyModel, Model
from kfgen.model.files import read_model
from kfgen.tools.loaded import loaded

_simulation_option = functools.partial(panel_option, "Without data")
_Value = TypeVar("_Value")

Data = Annotated[
    list[Path] | None,
    typer.Argument(metavar="DATA...", help="Files of readings; with none, simulate."),
]
Methods = Annotated[
    str | None,
    typer.Option(
        metavar="M",
        help="extended, unscented, or both side by side; by default the model's.",
    ),
]
Runs = Annotated[
    int | None, _simulation_option("--runs", "N", "Runs; 500 by default.", min=100)
]
Rows = Annotated[
    int | None, _simulation_option("--rows", "T", "Rows a run; 100 by default.", min=1)
]
Seed = Annotated[
    int | None, _simulation_option("--seed", "SEED", "0 by default.", min=0)
]
Truth = Annotated[
    list[str] | None,
    _simulation_option(
        "--true", "NAME=VALUE", "A param of the simulation alone. Repeatable."
    ),
]
Held = Annotated[
    list[str] | None,
    _simulation_option("--input", "NAME=VALUE", "Hold an input. Repeatable."),
]


@with_groups
def check(
    model_file: ModelFile,
    data: Data = None,
    *,
    name: ModelName = None,
    filtering: FilterOptions,
    form: Form = None,
    method: Methods = None,
    as_json: AsJson = False,
    runs: Runs = None,
    rows: Rows = None,
    seed: Seed = None,
    truth: Truth = None,
    held: Held = None,
    table: TableOptions,
) -> None:
    """Test whether a filter's errors match its covariances; exit 1 if they do not."""
    from kfgen.tools.check import (
        Comparison,
        Experiment,
        Report,
        check_readings,
        check_simulated,
    )
    from kfgen.tools.check.readings import require_sampled

    sizes = _given(runs=runs, rows=rows, seed=seed)
    if data:
        _refuse(sizes | _given(true=truth, input=held), "is for a check without data")
    else:
        _refuse(_given(**vars(table)), "needs a file of readings")
    model = read_model(model_file, name)
    if method not in (None, "both", *METHODS):
        raise ValueError(f"--method takes extended, unscented or both, not {method!r}")
    model = by_method(model, None if method == "both" else method)
    settings = filtering.settings(model, table)

    if data:
        from kfgen.tools import log_arguments as bridge

        require_sampled(model)
        log = table.read(model, data)
        model = table.model_for(model, data)
        with spinner(f"building {model.name}"):
            module = loaded(model, form=form)
        tell(bridge.log_notes(log, module, settings))
        lacking = set(bridge.unfitted(log, settings))
        places = [at for i, at in enumerate(log.series_rows()) if i not in lacking]
        if not places:
            raise ValueError("the file of --params has none for any of these series")
        tell(bridge.unfitted_doubts(log, settings, "the check leaves such series out"))
        series = [bridge.series_arguments(log, module, settings, at) for at in places]

        def checked(model: AnyModel) -> Report:
            with spinner(f"checking {model.name}"):
                return check_readings(
                    model, series, form, lambda i: bridge.located(log, places[i])
                )
    else:
        plan = Experiment(
            params=settings.params,
            truth=named_numbers(truth, "--true", "params", model.params),
            inputs=named_numbers(held, "--input", "inputs", model.inputs),
            dt=settings.dt,
            start=settings.start,
            **sizes,
        )

        def checked(model: AnyModel) -> Report:
            with spinner(f"simulating {model.name}"):
                return check_simulated(model, plan, form)

    report: Report | Comparison
    if method == "both":
        unscented = checked(model._with_each(_unscented))
        extended = checked(by_method(model, "extended"))
        report = Comparison({"extended": extended, "unscented": unscented})
    else:
        report = checked(model)
    print(
        report.as_json() if as_json else report.as_text(sys.stdout.encoding or "utf-8")
    )
    if report.flagged:
        raise typer.Exit(1)


def _unscented(model: Model) -> Model:
    """With its own scaling if it has one, and without the extended filter's passes."""
    sensors = tuple(sensor._replace(iterations=1) for sensor in model.sensors)
    return model._replace(method=model.method or METHODS["unscented"], sensors=sensors)


def _given(**options: _Value | None) -> dict[str, _Value]:
    return {name: v for name, v in options.items() if v is not None and v != []}


def _refuse(options: Mapping[str, object], reason: str) -> None:
    for name in options:
        raise ValueError(f"--{name.replace('_', '-')} {reason}")
