"""What a model expects of its readings: forecasts, and what each part adds."""

import functools
import statistics
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from kfgen.model import AnyModel
from kfgen.runtime.host.readings import as_readings
from kfgen.tools.loaded import Loaded, checked_batch, filtered


class Expected(NamedTuple):
    """Each row's readings, from the rows before it. Many series have one more axis."""

    mean: np.ndarray
    sd: np.ndarray
    """This and the innovation have three columns for a rotation."""
    innovation: np.ndarray
    """NaN where a gate rejected the reading."""


def expected_readings(module: Loaded, arguments: Mapping) -> Expected:
    many = np.ndim(arguments["z"]) == 3
    z = as_readings(module.MODEL, arguments["z"], many)
    batch = checked_batch(module, z, many, arguments)
    batch.on_failure = lambda failed_at: None  # which leaves NaN
    spec, kept = module.MODEL, {"x", "expected", "z_cov", "innovation"}
    found = filtered(module, batch, kept | {"rejected"} if spec.gated else kept)
    variances, e = found["z_cov"].diagonal(0, -2, -1), found["innovation"]
    for i, ends in enumerate(spec.sensors.values() if spec.gated else ()):
        first, stop = (
            at - sum(q < at for q in spec.reading_space.rotations) for at in ends
        )
        e[..., first:stop][found["rejected"][..., i]] = np.nan
    return Expected(found["expected"], np.sqrt(variances.clip(0)), e)


def interval_columns(
    module: Loaded,
    mean: np.ndarray,
    sd: np.ndarray,
    suffix: str = "",
    coverage: float = 0.95,
) -> dict[str, np.ndarray]:
    """Each component's mean, with `_sd`, `_lower` and `_upper` but for a rotation."""
    if not (isinstance(coverage, float) and 0 < coverage < 1):
        raise ValueError(f"coverage must be a chance such as 0.95, not {coverage!r}")
    reach, columns = statistics.NormalDist().inv_cdf((1 + coverage) / 2), {}
    space = module.MODEL.reading_space
    for i, name in enumerate(own + suffix for own in module.MEASUREMENTS):
        columns[name] = mean[..., i]
        if not any(0 <= i - first < 4 for first in space.rotations):
            spread = sd[..., i - sum(first < i for first in space.rotations)]
            own = np.where(spread < np.inf, mean[..., i], np.nan)  # a diffuse start
            columns |= {name: own, f"{name}_sd": spread}
            columns[f"{name}_lower"] = own - reach * spread
            columns[f"{name}_upper"] = own + reach * spread
    return columns


def require_parts(model: AnyModel) -> None:
    if not model._blocks:
        raise ValueError(
            f"{model.name} was not made by kfgen.series, so it has no parts; "
            "look at its states instead"
        )


@functools.lru_cache(maxsize=8)
def _loads(model: AnyModel) -> dict[str, tuple[list[int], Callable]]:
    """The states that each part reads, and a function for its offset and loads."""
    found = {}
    for block in (b for b in model._blocks if b.contribution != 0):
        states = [x for x in block.transition if block.contribution.has(x)]
        terms = [block.contribution.subs(dict.fromkeys(states, 0))]
        terms += map(block.contribution.diff, states)
        function = sp.lambdify([*model.inputs, *model.params], terms, dummify=True)
        found[block.name] = list(map(model.states.index, states)), function
    return found


def contributions(
    model: AnyModel, module: Loaded, arguments: Mapping
) -> dict[str, np.ndarray]:
    """Of one series, smoothed: each part's and its `_sd`."""
    require_parts(model)
    estimate, columns = module.smooth(**arguments, keep="P"), {}
    z = as_readings(module.MODEL, arguments["z"], False)
    batch, total = checked_batch(module, z, False, arguments), 0 * estimate.x

    def sd(H: np.ndarray) -> np.ndarray:
        own = np.flatnonzero(H.any(axis=0))
        P, H = estimate.P[:, own[:, None], own], H[:, own]
        with np.errstate(invalid="ignore"):  # what no reading determines is infinite
            variance = np.einsum("ti,tij,tj->t", H, P, H)
        return np.sqrt(np.nan_to_num(variance, nan=np.inf, posinf=np.inf).clip(0))

    rest = z[0, :, 0]
    for name, (states, function) in _loads(model).items():
        (offset, *loads), H = function(*batch.u[0].T, *batch.params[0]), 0 * total
        for state, load in zip(states, loads, strict=True):
            H[:, state] = load
        columns[name] = offset + (H * estimate.x).sum(axis=1)
        columns[f"{name}_sd"], total, rest = sd(H), total + H, rest - columns[name]
    for block in (b for b in model._blocks if b.noises and not b.transition):
        variance = batch.params[0, list(model.params).index(block.noises[0][0])]
        is_known = ~np.isnan(rest) & (variance > 0)
        columns[block.name] = np.where(is_known, rest, 0.0)
        columns[f"{block.name}_sd"] = np.where(is_known, sd(total), variance**0.5)
    return columns
