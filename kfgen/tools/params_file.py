"""The file of fitted params that `kfgen fit` writes and `kfgen run` reads."""

import json
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from kfgen.atomic import replacing
from kfgen.model import AnyModel

KIND = "kfgen params"
FORMAT, FORMAT_BY_SERIES = 1, 2


class Saved(NamedTuple):
    """The values for all series, or else for each that was fitted, by its label."""

    params: dict[str, float]
    by_series: dict[str, dict[str, float]] | None = None
    lacking: tuple[str, ...] = ()
    """A fit saves every param, so these tell that it was of another model."""


def _plain(value: object) -> object:
    """JSON has no NaN or inf."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def params_text(model: AnyModel, fields: Mapping[str, object]) -> str:
    """`fields` are those of one fit, or "series" with those of each by its label."""
    version = FORMAT_BY_SERIES if "series" in fields else FORMAT
    content = {"kind": KIND, "format": version, "model": model.name, **fields}
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def write_params(path: Path, model: AnyModel, fields: Mapping[str, object]) -> None:
    with replacing(path) as draft:
        draft.write_text(params_text(model, fields), encoding="utf-8")


def read_params(path: Path, model: AnyModel) -> Saved:
    """The values in a file that `kfgen fit` wrote, or in a JSON object of numbers."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not JSON ({error}); `kfgen fit` writes one"
        ) from None
    if not (isinstance(content, dict) and content.get("kind") == KIND):
        return Saved(_checked(content, path, model))
    if (version := content.get("format")) not in (FORMAT, FORMAT_BY_SERIES):
        is_later = isinstance(version, int) and version > FORMAT_BY_SERIES
        raise ValueError(
            f"{path} has format {version!r}, but this kfgen reads formats {FORMAT} and "
            f"{FORMAT_BY_SERIES}; {'upgrade kfgen' if is_later else 'fit again'}"
        )
    if version == FORMAT or not isinstance(series := content.get("series"), dict):
        params = _checked(content.get("params"), path, model)
        return Saved(params, None, _lacking(model, [params]))
    fits = {k: fit if isinstance(fit, dict) else {} for k, fit in series.items()}
    fitted = (item for item in fits.items() if not item[1].get("failed"))
    each = {label: _checked(fit.get("params"), path, model) for label, fit in fitted}
    return Saved({}, each, _lacking(model, each.values()))


def _lacking(model: AnyModel, fits: Collection[Mapping]) -> tuple[str, ...]:
    names = (symbol.name for symbol in model.params)
    return tuple(name for name in names if any(name not in own for own in fits))


def _checked(content: object, path: Path, model: AnyModel) -> dict[str, float]:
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
