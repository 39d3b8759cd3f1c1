"""Values at fixed, arbitrary points, to recognise a sum that is zero in disguise."""

import cmath
import math
import random
from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from kfgen.model.dag import Subexpression

_SMOOTH: dict[type, Callable[[complex], complex]] = {
    getattr(sp, name): getattr(cmath, name)
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}


class Sample:
    """One point. Whatever has a kink or a jump counts as a variable of its own.

    A selection has none: it counts as its formula in `originals`.
    """

    def __init__(self, size: float, originals: Mapping[sp.Expr, sp.Expr]) -> None:
        self._size, self._originals = size, originals
        self._random = random.Random(size)
        self._values: dict[sp.Expr, complex] = {}

    def value(self, node: sp.Expr) -> complex:
        if node not in self._values:
            self._values[node] = self._evaluated(node)
        return self._values[node]

    def _evaluated(self, node: sp.Expr) -> complex:
        if node.is_Number or node.is_NumberSymbol:
            return complex(float(node))
        if isinstance(node, Subexpression):
            return self.value(node.definition)
        if node in self._originals:
            return self.value(self._originals[node])
        if not (node.is_Add or node.is_Mul or node.is_Pow or node.func in _SMOOTH):
            return complex(self._size * self._random.uniform(0.5, 1.0))
        arguments = [self.value(argument) for argument in node.args]
        if node.is_Add:
            return sum(arguments)
        if node.is_Mul:
            return math.prod(arguments)
        if node.is_Pow:
            return arguments[0] ** arguments[1]
        return _SMOOTH[node.func](*arguments)


def samples(originals: Mapping[sp.Expr, sp.Expr]) -> Sequence[Sample]:
    """Both signs and two sizes, since tanh(100 x) - 1 looks like zero at x = 1."""
    return [Sample(size, originals) for size in (1.0, -0.9, 0.03)]
