"""The file of fitted params that `kfgen fit` writes and `kfgen run` reads."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

from kfgen.atomic import replacing
from kfgen.model import AnyModel

KIND = "kfgen params"
FORMAT = 1


def _plain(value: object) -> object:
    """JSON has no NaN or inf."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def params_text(model: AnyModel, fields: Mapping[str, object]) -> str:
    content = {"kind": KIND, "format": FORMAT, "model": model.name, **fields}
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def write_params(path: Path, model: AnyModel, fields: Mapping[str, object]) -> None:
    with replacing(path) as draft:
        draft.write_text(params_text(model, fields), encoding="utf-8")


def read_params(path: Path, model: AnyModel) -> dict[str, float]:
    """The values in a file that `kfgen fit` wrote, or in a JSON object of numbers."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not JSON ({error}); `kfgen fit` writes one"
        ) from None
    if isinstance(content, dict) and content.get("kind") == KIND:
        if (version := content.get("format")) != FORMAT:
            is_later = isinstance(version, int) and version > FORMAT
            raise ValueError(
                f"{path} has format {version!r}, but this kfgen reads "
                f"format {FORMAT}; {'upgrade kfgen' if is_later else 'fit again'}"
            )
        content = content.get("params")
    if not isinstance(content, dict):
        raise ValueError(f"{path} holds no params; `kfgen fit` writes a file that does")  # noqa: TRY004
    known = [symbol.name for symbol in model.params]
    for name, value in content.items():
        if name not in known:
            raise ValueError(
                f"{path} has a value for {name!r}, but the params of {model.name} are "
                f"{', '.join(known) or 'none'}; fit this model, or edit the file"
            )
        if type(value) not in (int, float) or not abs(value) < 1e308:
            raise ValueError(f"{path}: {name!r} must be a finite number, not {value!r}")
    return {name: float(value) for name, value in content.items()}
