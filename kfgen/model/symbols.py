"""The declared symbols of a model, and matching used symbols to them by name."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping

import sympy as sp

from kfgen.errors import ModelError
from kfgen.model.expressions import substituted

dt = sp.Symbol("dt", nonnegative=True)
t = sp.Symbol("t", real=True)


def as_tuple(values: object, where: str) -> tuple[object, ...]:
    """The items of an ordered collection. A lone item stands for a list of one."""
    if isinstance(values, set | frozenset):
        raise ModelError(f"{where} is a set, which has no order; use a list")
    if isinstance(values, sp.MatrixBase):
        return tuple(values.flat())
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (values,)
    return tuple(values)


def as_symbols(values: object, where: str) -> tuple[sp.Symbol, ...]:
    symbols = as_tuple(values, where)
    for symbol in symbols:
        if not isinstance(symbol, sp.Symbol):
            raise ModelError(
                f"{where} must hold sympy symbols, but holds {symbol!r}; "
                "make them with sympy.symbols"
            )
    return symbols


def require_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"{name!r} is used {count} times among {what}; rename one")


class Scope:
    """The symbols that expressions may use.

    sympy tells `Symbol("x")` from `Symbol("x", real=True)`, which would silently zero
    a Jacobian, so symbols are matched by name.
    """

    def __init__(self, declared: Iterable[sp.Symbol]) -> None:
        declared = tuple(declared)
        require_unique((s.name for s in declared), "the states, inputs and params")
        self._by_name: Mapping[str, sp.Symbol] = {s.name: s for s in (dt, t, *declared)}

    def resolve(self, matrix: sp.ImmutableMatrix, where: str) -> sp.ImmutableMatrix:
        """The matrix with every symbol replaced by the declared one of its name."""
        swaps = {}
        for used in sorted(matrix.free_symbols, key=str):
            declared = self._by_name.get(used.name)
            if declared is None:
                raise ModelError(self._undeclared(used.name, where))
            if declared == used:
                continue
            if used == dt:
                raise ModelError(
                    f"{where} uses kfgen.dt, but the model also declares a symbol "
                    "named 'dt'; rename that one, or drop it and pass dt= instead"
                )
            swaps[used] = declared
        return substituted(matrix, swaps) if swaps else matrix

    def _undeclared(self, name: str, where: str) -> str:
        close = difflib.get_close_matches(name, self._by_name, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        return (
            f"{where} uses the undeclared symbol {name!r}{hint}; "
            "add it to states, inputs or params"
        )
