"""Options that the subcommands share, and the checks of their values."""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import sympy as sp
import typer
from typer.models import OptionInfo

from kfgen.model import AnyModel, Unscented
from kfgen.model.geometry import parts_called

METHODS = {"extended": None, "unscented": Unscented()}
_DATA_SUFFIXES = ".csv", ".tsv", ".parquet", ".xlsx", ".gz", ".gpx", ".nmea", ".jsonl"


def _not_a_table(path: Path) -> Path:
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise ValueError(f"{path} is a table, but the model's .py file comes first")
    return path


ModelFile = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL.py",
        callback=_not_a_table,
        help="A Python file that declares models. It is executed.",
    ),
]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="NAME", help="Which model, if the file has several."
    ),
]
Form = Annotated[
    str | None,
    typer.Option(
        metavar="F",
        help="joseph, standard, information, sqrt or ud; by default the model's.",
    ),
]
Method = Annotated[
    str | None,
    typer.Option(metavar="M", help="extended or unscented; by default the model's."),
]
Dtype = Annotated[str, typer.Option(metavar="TYPE", help="float64 or float32.")]
Target = Annotated[
    str | None,
    typer.Option(metavar="T", help="numba, the default; minimal; or c."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run the series of --by on a Dask cluster."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]


def by_method(model: AnyModel, method: str | None) -> AnyModel:
    """The model, or all its modes, with that method's defaults."""
    if method is None:
        return model
    if method not in METHODS:
        raise ValueError(f"--method takes {' or '.join(METHODS)}, not {method!r}")
    return model._with_each(lambda own: own._replace(method=METHODS[method]))


def panel_option(
    panel: str,
    flag: str,
    metavar: str,
    text: str,
    *,
    min: int | None = None,
    parser: Callable[[str], object] | None = None,
) -> OptionInfo:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel=panel, min=min, parser=parser
    )


def number(text: str) -> float:
    """A decimal or a fraction; NaN if it is neither."""
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return math.nan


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


def by_parts(
    texts: Sequence[str] | None, flag: str, right: str, names: Sequence[str]
) -> dict[str, str]:
    """The pairs, where a vector's name takes a list with one for each of its parts."""
    pairs: list[str] = []
    for name, text in assignments(texts, flag, right).items():
        if len(parts := parts_called(name, names)) == 1:  # level is not level_variance
            parts = [name]
        values = [text] if parts == [name] else text.split(",")
        if len(values) != len(parts):
            raise ValueError(
                f"{flag} {name}= takes a {right.lower()} for each of "
                f"{', '.join(parts)}, with commas between them, not {text!r}"
            )
        is_scalar_last = re.search(r"(?i)(?:^|[\W_q])w\W*$", values[-1])
        if len(parts) == 4 and parts[0].endswith("_w") and is_scalar_last:
            raise ValueError(
                f"a rotation's scalar part comes first, so write {flag} "
                f"{name}={','.join([values[-1], *values[:-1]])}"
            )
        pairs += map("=".join, zip(parts, values, strict=True))
    return assignments(pairs, flag, right)


def named_numbers(
    texts: Sequence[str] | None, flag: str, kind: str, symbols: Iterable[sp.Symbol]
) -> dict[str, float]:
    """The NAME=VALUE pairs of an option whose names are those of `symbols`."""
    known, values = [symbol.name for symbol in symbols], {}
    for name, text in by_parts(texts, flag, "VALUE", known).items():
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(
                f"{flag} names {name!r}{hint}, but the model's {kind} are "
                f"{', '.join(known) or 'none'}"
            )
        values[name] = number(text)
        if not math.isfinite(values[name]):
            raise ValueError(
                f"{flag} {name} must be a finite number such as 0.25, not {text!r}"
            )
    return values


def check_target(target: Path, inputs: Sequence[Path]) -> None:
    """Refuse to write over an input, or where nothing can be, before any long work."""
    if target.is_file() and any(p.exists() and target.samefile(p) for p in inputs):
        raise ValueError(f"{target} is an input; name another file to write to")
    if target.exists() and not target.is_file():
        return
    folder = Path(os.path.realpath(target)).parent
    if folder.is_dir() and not os.access(folder, os.W_OK):
        raise ValueError(f"{target} cannot be written: its folder is read-only")
