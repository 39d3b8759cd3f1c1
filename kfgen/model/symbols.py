"""The declared symbols of a model, and matching used symbols to them by name."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import sympy as sp

from kfgen.errors import ModelError
from kfgen.model.dag import Rewriter, joined, nodes, substituted
from kfgen.model.expressions import operands
from kfgen.model.time_functions import as_symbol, is_time_function

dt = sp.Symbol("dt", nonnegative=True)
t = sp.Symbol("t", real=True)

Symbols: TypeAlias = sp.Symbol | Iterable[sp.Symbol] | sp.MatrixBase
Names: TypeAlias = str | sp.Symbol | Iterable[str | sp.Symbol]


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
    given = as_tuple(values, where)
    symbols = tuple(as_symbol(v) if is_time_function(v) else v for v in given)
    for symbol in symbols:
        if not isinstance(symbol, sp.Symbol):
            raise ModelError(
                f"{where} must hold sympy symbols, but holds {symbol!r}; "
                "make them with sympy.symbols or dynamicsymbols"
            )
    return symbols


def variables_in(matrix: sp.MatrixBase) -> list[sp.Expr]:
    """The symbols and functions of time, by name."""
    found = nodes(*matrix.todok().values(), below=operands)
    return sorted((n for n in found if n.is_Symbol or is_time_function(n)), key=str)


def require_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"{name!r} is used {count} times among {what}; rename one")


class Scope:
    """The symbols that expressions may use.

    sympy tells `Symbol("x")` from `Symbol("x", real=True)`, which would silently zero
    a Jacobian, so symbols are matched by name. So are functions of time.
    """

    def __init__(
        self,
        states: Sequence[sp.Symbol],
        inputs: Sequence[sp.Symbol],
        params: Iterable[sp.Symbol],
    ) -> None:
        declared = (*states, *inputs, *params)
        require_unique((s.name for s in declared), "the states, inputs and params")
        self._by_name: Mapping[str, sp.Symbol] = {s.name: s for s in (dt, t, *declared)}
        self._changing = {s.name: s for s in (*states, *inputs)}
        self._states = states
        self._rates: dict[sp.Symbol, sp.Expr] = {}
        self._pending: set[sp.Symbol] = set()

    def set_derivative(self, derivative: sp.ImmutableMatrix) -> None:
        """From now on, the derivative of a state by time stands for its entry."""
        self._rates = dict(zip(self._states, derivative, strict=True))

    def resolve(self, matrix: sp.ImmutableMatrix, where: str) -> sp.ImmutableMatrix:
        """The matrix with every variable replaced by the declared one of its name."""
        swaps = self._swaps(matrix, where)
        return joined(matrix.applyfunc(Rewriter(swaps))) if swaps else matrix

    def _swaps(self, matrix: sp.MatrixBase, where: str) -> dict[sp.Expr, sp.Expr]:
        meanings = {
            used: (self._symbol if used.is_Symbol else self._function)(used, where)
            for used in variables_in(matrix)
        }
        return {used: meant for used, meant in meanings.items() if used != meant}

    def _symbol(self, used: sp.Symbol, where: str) -> sp.Symbol:
        declared = self._by_name.get(used.name)
        if declared is None:
            raise ModelError(self._undeclared(used.name, where))
        if used == dt != declared:
            raise ModelError(
                f"{where} uses kfgen.dt, but the model also declares a symbol "
                "named 'dt'; rename that one, or drop it and pass dt= instead"
            )
        return declared

    def _function(self, used: sp.Expr, where: str) -> sp.Expr:
        name = as_symbol(used).name
        if name in self._changing:
            return self._changing[name]
        if not isinstance(used, sp.Derivative):
            raise ModelError(
                f"{where} uses the function of time {used}, which is not declared; "
                "add it to states or inputs"
            )
        order = used.derivative_count - 1
        state = self._function(used.expr.diff(used.variables[0], order), where)
        if state not in self._rates:
            raise ModelError(
                f"{where} uses {used}, but the model does not say how that function of "
                "time changes; add the derivative itself to states or inputs"
            )
        if state in self._pending:
            raise ModelError(
                f"derivative gives {used} in terms of itself; solve for the "
                "derivatives of the functions of time first, as with LUsolve"
            )
        self._pending.add(state)
        rate = self._rates[state]
        rate = substituted(rate, self._swaps(sp.Matrix([rate]), "derivative"))
        self._pending.remove(state)
        return rate

    def _undeclared(self, name: str, where: str) -> str:
        close = difflib.get_close_matches(name, self._by_name, n=1, cutoff=0.7)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        return (
            f"{where} uses the undeclared symbol {name!r}{hint}; "
            "add it to states, inputs or params"
        )
