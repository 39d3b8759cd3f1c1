"""Which params are free, and between which limits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from kfgen.model import Model


@dataclass(frozen=True)
class Limits:
    names: tuple[str, ...]
    indexes: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    positive: np.ndarray
    """Declared so: these may near zero but not reach it."""


def _known(name: Any, model: Model, where: str) -> str:
    name, names = getattr(name, "name", name), [symbol.name for symbol in model.params]
    if name not in names:
        raise ValueError(
            f"{where} names {name!r}, but the params are {', '.join(names)}"
        )
    return name


def _is_variance(param: sp.Symbol, model: Model) -> bool:
    """Whether a negative value would make some variance negative."""
    matrices = [model.Q, model.P0, *(sensor.R for sensor in model.sensors)]
    for matrix in (m for m in matrices if not isinstance(m, str)):
        for entry in (matrix[i, i] for i in range(matrix.rows)):
            rest, own = entry.as_independent(param, as_Add=False)
            reals = {
                s: sp.Dummy(real=True) for s in rest.free_symbols if s.is_real is None
            }
            if own == param and rest.xreplace(reals).is_nonnegative:
                return True
    return False


def _pair(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = given
        pair = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        pair = math.nan, math.nan
    if not pair[0] < pair[1]:
        raise ValueError(
            f"the bounds of {name!r} must be (low, high), with low below high and "
            f"None for no limit, not {given!r}"
        )
    return pair


def limits_of(model: Model, free: Any, bounds: Any) -> Limits:
    symbols = {symbol.name: symbol for symbol in model.params}
    if not symbols:
        raise ValueError(
            f"{model.name} has no params to fit; declare them with params="
        )
    free = (
        symbols
        if free is None
        else [free]
        if isinstance(free, str | sp.Symbol)
        else free
    )
    chosen = {_known(name, model, "free") for name in free}
    if not chosen:
        raise ValueError("free names no param; leave it out to fit them all")
    if bounds is not None and not hasattr(bounds, "items"):
        raise ValueError(f"bounds must map names to (low, high), but is {bounds!r}")
    given = {
        _known(name, model, "bounds"): pair for name, pair in (bounds or {}).items()
    }
    names = tuple(name for name in symbols if name in chosen)
    pairs = []
    for name in names:
        low, high = _pair(name, given.get(name, (None, None)))
        if symbols[name].is_nonnegative or _is_variance(symbols[name], model):
            low = max(low, 0.0)
        if low >= high:
            raise ValueError(
                f"{name!r} cannot be negative, but its bounds are {given[name]}"
            )
        pairs.append((low, high))
    lows, highs = np.array(pairs).T
    positive = np.array([bool(symbols[name].is_positive) for name in names])
    return Limits(names, tuple(map(list(symbols).index, names)), lows, highs, positive)
