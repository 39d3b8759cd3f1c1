"""From sympy expressions to scalar operations, all of them in floating point."""

import math
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import sympy as sp

from kfgen.algorithms import rotations
from kfgen.errors import ModelError
from kfgen.machines.contract import running_on
from kfgen.machines.graph import Graph, Node
from kfgen.machines.recorder import Recorder
from kfgen.model import special
from kfgen.model.dag import Subexpression

_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin"}
_RECIPROCALS |= {"coth": "tanh", "sech": "cosh", "csch": "sinh"}
_LARGEST_MULTIPLIED_POWER = 32


class Translator:
    """Translates expressions whose symbols stand for the given nodes."""

    def __init__(
        self, graph: Graph, symbols: Mapping[sp.Symbol, Node], dtype: str = "float64"
    ) -> None:
        self.graph, self.known, self.dtype = graph, dict(symbols), dtype

    def __call__(self, expression: sp.Basic) -> Node:
        if expression not in self.known:
            self.known[expression] = self._translate(expression)
        return self.known[expression]

    def _where(self, condition: Node, yes: Any, no: Any) -> Node:
        return self.graph.apply("where", condition, yes, no)

    def _translate(self, expression: Any) -> Node:
        if expression in (sp.true, sp.false):
            return self.graph.constant(bool(expression))
        if isinstance(expression, Subexpression):
            return self(expression.definition)
        if expression.is_Atom or (
            isinstance(expression, sp.Expr) and expression.is_number
        ):
            return self._number(expression)
        if expression.is_Add:
            return self._sum(expression)
        if expression.is_Mul or expression.is_Pow:
            return self._product(expression)
        if isinstance(expression, sp.Piecewise):
            *branches, last = expression.args
            result = self(last.expr)
            for branch in reversed(branches):
                result = self._where(self(branch.cond), self(branch.expr), result)
            return result
        if isinstance(expression, special.Special):
            return self._special(expression, self(expression.args[1]))
        arguments = [self(argument) for argument in expression.args]
        if expression.is_Relational:
            return self.graph.apply(expression.rel_op, *arguments)
        return self._function(type(expression).__name__, *arguments)

    def _special(self, call: special.Special, x: Node) -> Node:
        which = call.args[0]
        with running_on(Recorder(self.graph, self.dtype, ())):
            if not isinstance(which, special.Table):
                return getattr(rotations, type(call).__name__)(int(which), x)
            knot, value, slope = (column(x) for column in special.columns_of(which))
        if isinstance(call, special.piece_slope):
            return slope
        return value + slope * (x - knot)

    def _number(self, number: sp.Expr) -> Node:
        if number.is_Rational and abs(number) < 2**1023:
            return self.graph.constant(number.p / number.q)
        value = number if number.is_Float else number.evalf(30)
        if value in (sp.nan, sp.zoo):
            return self.graph.constant(math.nan)
        if not value.is_extended_real or math.isinf(value):
            raise ModelError(
                f"the model holds the constant {sp.N(number, 6)}, which is not a "
                "finite real float; check its signs and scale"
            )
        return self.graph.constant(float(value))

    def _sum(self, total: sp.Add) -> Node:
        # Small terms first is the more accurate; a bare symbol is seldom the small one.
        bare = [self(term) for term in total.args if term.is_Symbol]
        rest = [self(term) for term in total.args if not term.is_Symbol]
        return reduce(
            operator.add, [*bare, reduce(operator.add, rest)] if rest else bare
        )

    def _product(self, product: sp.Expr) -> Node:
        above, below = [self.graph.one], [self.graph.one]
        for factor in sp.Mul.make_args(product):
            base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
            if power.is_Number and power < 0:
                below.append(self._power(base, -power))
            else:
                above.append(self._power(base, power))
        return reduce(operator.mul, above) / reduce(operator.mul, below)

    def _power(self, base: sp.Expr, power: sp.Expr) -> Node:
        halves = 2 * float(power) if power.is_Number else math.inf
        if not (halves <= 2 * _LARGEST_MULTIPLIED_POWER and halves.is_integer()):
            return self.graph.apply("pow", self(base), self(power))
        count, odd = divmod(int(halves), 2)
        result = self.graph.apply("sqrt", self(base)) if odd else self.graph.one
        square = self(base)
        while count:
            result = result * square if count & 1 else result
            square, count = square * square, count // 2
        return result

    def _function(self, name: str, first: Node, *rest: Node) -> Node:
        apply, where = self.graph.apply, self._where
        match name:
            case "And":
                return reduce(operator.and_, rest, first)
            case "Or":
                return reduce(operator.or_, rest, first)
            case "Not":
                return ~first
            case "Xor":
                return reduce(lambda a, b: (a & ~b) | (~a & b), rest, first)
            case "ITE":
                return (first & rest[0]) | (~first & rest[1])
            case "Abs":
                return abs(first)
            case "sign":
                return where(first > 0, 1.0, where(first < 0, -1.0, first))
            case "Heaviside":
                at_zero = rest[0] if rest else 0.5
                return where(first > 0, 1.0, where(first < 0, 0.0, at_zero))
            case "Max":
                return reduce(lambda a, b: where(a > b, a, b), rest, first)
            case "Min":
                return reduce(lambda a, b: where(a < b, a, b), rest, first)
            case "ceiling":
                return -apply("floor", -first)
            case "Mod":  # fmod is exact, but takes the sign of the wrong argument
                left = apply("fmod", first, rest[0])
                return where(left * rest[0] < 0, left + rest[0], left)
            case "acot":
                return apply("atan", 1.0 / first)
        if name in _RECIPROCALS:
            return 1.0 / apply(_RECIPROCALS[name], first)
        return apply(name, first, *rest)
