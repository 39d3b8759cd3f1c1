"""Which params are free, and between which limits."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import sympy as sp

from kfgen.model import Model
from kfgen.tools.fitting.roles import Roles, roles_of

Name: TypeAlias = str | sp.Symbol
Bounds = Mapping[Name, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Limits:
    names: tuple[str, ...]
    indexes: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    positive: np.ndarray
    """Declared so: these may near zero but not reach it."""
    roles: Roles


def _known(name: Name, model: Model, where: str) -> str:
    name, names = getattr(name, "name", name), [symbol.name for symbol in model.params]
    if name not in names:
        raise ValueError(
            f"{where} names {name!r}, but the params are {', '.join(names)}"
        )
    return name


def _pair(name: str, given: tuple[float | None, float | None]) -> tuple[float, float]:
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


def limits_of(
    model: Model, free: Name | Iterable[Name] | None, bounds: Bounds | None
) -> Limits:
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
    roles, pairs = roles_of(model, names), []
    for name, is_variance in zip(names, roles.variance, strict=True):
        low, high = _pair(name, given.get(name, (None, None)))
        if symbols[name].is_nonnegative or is_variance:
            low = max(low, 0.0)
        if low >= high:
            raise ValueError(
                f"{name!r} cannot be negative, but its bounds are {given[name]}"
            )
        pairs.append((low, high))
    lows, highs = np.array(pairs).T
    positive = np.array([bool(symbols[name].is_positive) for name in names])
    indexes = tuple(map(list(symbols).index, names))
    return Limits(names, indexes, lows, highs, positive, roles)
