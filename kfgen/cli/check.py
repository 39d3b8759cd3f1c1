"""`kfgen check`."""

import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from kfgen.building import load
from kfgen.cli import logs
from kfgen.cli.common import AsJson, Form, ModelFile, ModelName, spinner
from kfgen.model.files import read_model


def _simulation_option(flag: str, metavar: str, text: str, **options: Any) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="Without data", **options
    )


Data = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[DATA]...", help="Files of readings; with none, simulate."),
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
Inputs = Annotated[
    list[str] | None,
    _simulation_option("--input", "NAME=VALUE", "Hold an input. Repeatable."),
]


def check(
    model_file: ModelFile,
    data: Data = None,
    name: ModelName = None,
    param: logs.Param = None,
    params_file: logs.ParamsFile = None,
    dt: logs.Step = None,
    start: logs.Start = None,
    form: Form = None,
    as_json: AsJson = False,
    runs: Runs = None,
    rows: Rows = None,
    seed: Seed = None,
    truth: Truth = None,
    inputs: Inputs = None,
    time: logs.Time = None,
    time_scale: logs.TimeScale = None,
    column: logs.Columns = None,
    by: logs.By = None,
    encoding: logs.Encoding = None,
    decimal: logs.Decimal = None,
    date_order: logs.DateOrder = None,
    empty_rows: logs.EmptyRows = None,
) -> None:
    """Test whether a filter's errors match its covariances; exit 1 if they do not."""
    from kfgen.tools.check import Experiment, check_readings, check_simulated
    from kfgen.tools.check.readings import require_sampled

    sizes = _given(runs=runs, rows=rows, seed=seed)
    reading = _given(
        time=time,
        column=column,
        by=by,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        empty_rows=empty_rows,
    )
    if data:
        _refuse(sizes | _given(true=truth, input=inputs), "is for a check without data")
    else:
        _refuse(reading | _given(time_scale=time_scale), "needs a file of readings")
    model = read_model(model_file, name)
    params = logs.chosen_params(model, param, params_file)

    if data:
        from kfgen.tools import log_arguments as bridge

        require_sampled(model)
        settings = bridge.Settings(
            params=params, dt=dt, start=start, time_scale=time_scale
        )
        with spinner(f"building {model.name}"):
            module = load(model, form=form)
        log = logs.read_model_log(model, data, **reading)
        logs.tell(bridge.clock_notes(log, module, settings))
        places = log.series_rows()
        series = [bridge.series_arguments(log, module, settings, at) for at in places]
        with spinner(f"checking {model.name}"):
            report = check_readings(
                model, series, form, lambda index: bridge.located(log, places[index])
            )
    else:
        plan = Experiment(
            params=params,
            truth=_values(truth, "--true", "params", list(model.params)),
            inputs=_values(inputs, "--input", "inputs", model.inputs),
            dt=dt,
            start=start,
            **sizes,
        )
        with spinner(f"simulating {model.name}"):
            report = check_simulated(model, plan, form)
    print(
        report.as_json() if as_json else report.as_text(sys.stdout.encoding or "utf-8")
    )
    if report.flagged:
        raise typer.Exit(1)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, [])}


def _refuse(options: Mapping[str, Any], reason: str) -> None:
    for name in options:
        raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _values(
    texts: Sequence[str] | None, flag: str, kind: str, symbols: Sequence[Any]
) -> dict[str, float]:
    known, values = [symbol.name for symbol in symbols], {}
    for name, text in logs.assignments(texts, flag, "VALUE").items():
        if name not in known:
            raise ValueError(
                f"{flag} names {name!r}, but the model's {kind} are "
                f"{', '.join(known) or 'none'}"
            )
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise ValueError(f"{flag} {name} must be a finite number, not {text!r}")
    return values
