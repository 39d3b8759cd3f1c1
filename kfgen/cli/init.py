"""`kfgen init`."""

from pathlib import Path
from typing import Annotated

import typer

from kfgen.atomic import replacing
from kfgen.emit.render import templates


def init(
    path: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("model.py"),
) -> None:
    """Write a commented starter model."""
    if path.is_dir():
        path = path / "model.py"
    if path.exists():
        raise FileExistsError(f"{path} already exists; name another file")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(templates().get_template("starter.py.jinja").render(), "utf-8")
    print(f"wrote {path}; edit it, then run: kfgen build {path}")
