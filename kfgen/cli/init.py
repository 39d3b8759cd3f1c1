"""`kfgen init`."""

from pathlib import Path
from typing import Annotated

import typer

from kfgen.atomic import replacing

TEMPLATES = ("tracker", "attitude", "ins", "battery", "forecast")


def init(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="Where to write it.")
    ] = Path("model.py"),
    template: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"One of {', '.join(TEMPLATES)}."),
    ] = None,
) -> None:
    """Write a commented starter model."""
    from kfgen.emit.render import templates

    if template not in (None, *TEMPLATES):
        raise ValueError(f"--template takes {', '.join(TEMPLATES)}, not {template!r}")
    name = f"{template or 'starter'}.py.jinja"
    if path.is_dir():
        path = path / "model.py"
    if path.exists():
        raise FileExistsError(f"{path} already exists; name another file")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(templates().get_template(name).render(), "utf-8")
    then = f"fit {path} DATA" if template == "forecast" else f"build {path}"
    print(f"wrote {path}; edit it, then run: kfgen {then}")
