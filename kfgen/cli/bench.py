"""`kfgen bench`."""

import dataclasses
import json
from typing import Annotated

import typer

from kfgen.cli.common import (
    AsJson,
    Dtype,
    Form,
    Method,
    ModelFile,
    ModelName,
    Target,
    by_method,
)
from kfgen.cli.terminal import console, spinner
from kfgen.model.files import read_model


def bench(
    model_file: ModelFile,
    name: ModelName = None,
    form: Form = None,
    method: Method = None,
    dtype: Dtype = "float64",
    rows: Annotated[
        int, typer.Option(min=1, metavar="T", help="How many rows to simulate.")
    ] = 10_000,
    as_json: AsJson = False,
    target: Target = None,
) -> None:
    """Check the generated filter against a numpy filter, then time both.

    The c target is compiled with CC and CFLAGS. It and the minimal target are checked
    against the numba target.
    """
    from rich.table import Table

    from kfgen.tools.bench import benchmark

    model = by_method(read_model(model_file, name), method)
    with spinner(model.name) as say:
        result = benchmark(model, form, dtype, rows, say, target or "numba")
    if as_json:
        print(json.dumps(dataclasses.asdict(result), indent=2))
        return
    least, most = result.speedup_range
    table = Table(
        title=f"{result.model}: {result.form} form, {result.dtype}", show_header=False
    )
    table.add_row("CPU", result.cpu)
    table.add_row("rows", f"{result.rows:,}, every twentieth missing")
    table.add_row(
        "agreement", f"within {result.largest_difference:.0e} standard deviations"
    )
    table.add_row("numpy", f"{result.numpy_ns_per_step:,.0f} ns a step")
    label = "kfgen"
    if result.python_ns_per_step is not None:
        label = f"kfgen, {result.target}"
        table.add_row("kfgen, numba", f"{result.python_ns_per_step:,.1f} ns a step")
    table.add_row(label, f"{result.kfgen_ns_per_step:,.1f} ns a step")
    table.add_row(
        "speed-up",
        f"{result.speedup:,.0f} times ({least:,.0f} to {most:,.0f})",
        style="bold",
    )
    table.add_row("build time", f"{result.build_seconds:.2f} s")
    table.add_row("compile time", f"{result.compile_seconds:.2f} s, once")
    console().print(table)
