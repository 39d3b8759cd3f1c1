"""The plain values among a model's arguments: its name, method, step and params."""

import keyword
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from kfgen.algorithms.forms import table
from kfgen.errors import ModelError
from kfgen.model.symbols import as_symbols, require_unique
from kfgen.model.time_functions import is_time_function

FORMS = tuple(table.FORMS)


def as_form(form: object) -> str:
    if not isinstance(form, str) or form not in FORMS:
        raise ModelError(f"form must be one of {', '.join(FORMS)}, not {form!r}")
    return form


def as_number(value: Any, where: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{where} must be a finite number, not {value!r}")
    return number


@dataclass(frozen=True)
class Unscented:
    """The unscented filter and smoother, as a model's `method`.

    With n rows in P, the sigma points lie alpha sqrt(n + kappa) standard deviations
    from the mean. beta adds to the centre's weight in covariances; 2 suits a Gaussian.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = as_number(value, name)
        if not 1e-6 <= self.alpha <= 1e6:
            raise ModelError(f"alpha must be from 1e-6 to 1e6, not {self.alpha!r}")


def as_method(method: object, errors: int) -> Unscented | None:
    if method is not None and not isinstance(method, Unscented):
        raise ModelError(
            "method must be kfgen.Unscented(), or None for the extended filter, "
            f"not {method!r}"
        )
    if method and errors + method.kappa <= 0:
        raise ModelError(
            f"kappa must be above -{errors}, as P has {errors} rows, "
            f"but is {method.kappa:g}"
        )
    return method


def as_module_name(name: object) -> str:
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z_]\w{0,63}", name, re.ASCII)
        or keyword.iskeyword(name)
        or name.startswith("__")
    ):
        raise ModelError(
            f"the model's name {name!r} must serve as a module name: up to 64 ASCII "
            "letters, digits and underscores, no keyword, and no digit first"
        )
    return name


def as_params(params: object) -> dict[sp.Symbol, float]:
    if not isinstance(params, Mapping):
        raise ModelError(
            f"params must map symbols to default values, as in {{q: 0.01}}, "
            f"but is {params!r}"
        )
    keys = [sp.Symbol(key) if isinstance(key, str) else key for key in params]
    for key in filter(is_time_function, keys):
        raise ModelError(
            f"params are constant, but {key} is a function of time; "
            "move it to inputs, or make it with sympy.symbols"
        )
    require_unique(map(str, keys), "the params")
    defaults = {}
    for symbol, value in zip(as_symbols(keys, "params"), params.values(), strict=True):
        defaults[symbol] = as_number(value, f"the default of param {symbol.name!r}")
        if symbol.is_positive and defaults[symbol] <= 0:
            raise ModelError(
                f"param {symbol.name!r} is declared positive, but its default is "
                f"{value}; change one of the two"
            )
    return defaults
