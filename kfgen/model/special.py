"""kfgen's own sympy functions: those that rotations are written in, and tables."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import sympy as sp

from kfgen.algorithms import rotations
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.lookups import Lookup, lookups


def _numerically(series: Callable) -> Any:
    def value(k: int, x: Any) -> Any:
        with running_on(NumpyMachine()):
            return series(int(k), np.asarray(x, float))

    return staticmethod(value)


class Special(sp.Function):
    """Its last argument is a real number, and the first says which function it is."""

    is_real = True
    _imp_: Any  # for `lambdify`

    @classmethod
    def eval(cls, which: sp.Basic, x: sp.Expr) -> sp.Expr | None:
        if x.is_number and x.is_extended_real:
            value = float(cls._imp_(which, float(x)))
            return (
                sp.Integer(value)
                if x.is_zero and value.is_integer()
                else sp.Float(value)
            )
        return None


class stumpff(Special):
    _imp_ = _numerically(rotations.stumpff)

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        k, s = self.args
        return (k * stumpff(k + 2, s) - stumpff(k + 1, s)) / 2


class gregory(Special):
    _imp_ = _numerically(rotations.gregory)

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        k, t = self.args
        return ((2 * k + 1) * gregory(k + 1, t) - 1 / (1 + t)) / 2


_TABLES: dict[str, list[Lookup]] = {}  # by name, for code that `lambdify` has printed


class Table(sp.AtomicExpr):
    """The points of a curve as one atom, which is named by their digest."""

    __slots__ = ("name", "xs", "ys")
    is_commutative, is_number = True, False

    def __new__(cls, xs: np.ndarray, ys: np.ndarray) -> Self:
        self = super().__new__(cls)
        self.xs, self.ys = xs, ys
        digest = hashlib.sha256(np.append(xs, ys).astype("<f8").tobytes())
        self.name = f"table_{digest.hexdigest()[:12]}"
        _TABLES[self.name] = lookups(self.name, xs.tolist(), ys.tolist())
        return self

    def __getnewargs__(self) -> tuple[np.ndarray, np.ndarray]:
        return self.xs, self.ys

    def _hashable_content(self) -> tuple[str]:
        return (self.name,)

    def _sympystr(self, printer: object) -> str:
        return self.name

    def _latex(self, printer: object) -> str:
        return rf"\mathrm{{table}}_{{{self.name[6:]}}}"

    def _pythoncode(self, printer: object) -> str:
        return repr(self.name)

    _sympyrepr = _sympystr
    _numpycode = _mpmathcode = _pythoncode


def columns_of(table: Table | str) -> list[Lookup]:
    return _TABLES[str(table)]


class interpolated(Special):
    @staticmethod
    def _imp_(table: Table | str, x: Any) -> Any:
        first = columns_of(table)[0]
        return np.interp(x, first.xs, first.ys)

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return piece_slope(*self.args)


class piece_slope(Special):
    @staticmethod
    def _imp_(table: Table | str, x: Any) -> Any:
        return columns_of(table)[2].at(x, np.dtype(float))

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return sp.S.Zero
