"""Which params are free, and between which limits."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import sympy as sp

from kfgen.model import AnyModel, dt
from kfgen.tools.fitting.roles import Roles, chances_of, roles_of

CHANCE_ENDS = 1e-12, 1 - 1e-12  # at zero itself, a chance's logarithm has no slope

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

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))


def _known(name: Name, model: AnyModel, where: str) -> str:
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


def _as_chance(param: sp.Symbol, model: AnyModel) -> tuple[float, float]:
    """Where each chance that is linear in this param alone lies between 0 and 1."""
    low, high = -math.inf, math.inf
    for chance in chances_of(model):
        own = chance.subs(dt, model.dt or 1.0)
        if own.free_symbols != {param}:
            continue
        if (slope := own.diff(param)).is_number and slope:
            ends = [float((end - own.subs(param, 0)) / slope) for end in CHANCE_ENDS]
            if dt in chance.free_symbols:  # the far end depends on the steps
                ends = [min(ends, key=abs), math.copysign(math.inf, max(ends, key=abs))]
            low, high = max(low, min(ends)), min(high, max(ends))
    return low, high


def limits_of(
    model: AnyModel, free: Name | Iterable[Name] | None, bounds: Bounds | None
) -> Limits:
    symbols = {symbol.name: symbol for symbol in model.params}
    if not symbols and free is None:
        raise ValueError(
            f"{model.name} has no params to fit; declare them with params="
        )
    if isinstance(free, str | sp.Symbol):
        free = [free]
    chosen = set(symbols) if free is None else {_known(n, model, "free") for n in free}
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
        least, most = _as_chance(symbols[name], model)
        low, high = max(low, least), min(high, most)
        if low >= high:
            raise ValueError(
                f"the chances of {model.name} keep {name!r} from {least:.3g} to "
                f"{most:.3g}, but its bounds are {given.get(name, (0, None))}"
            )
        pairs.append((low, high))
    lows, highs = np.reshape(pairs, (-1, 2)).T
    positive = np.array([bool(symbols[name].is_positive) for name in names])
    indexes = tuple(map(list(symbols).index, names))
    return Limits(names, indexes, lows, highs, positive, roles)
