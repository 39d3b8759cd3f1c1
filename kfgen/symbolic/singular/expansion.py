"""The Laurent series of an expression about a point.

A part that has no series there, such as Max(w, 0), is carried along as a coefficient.
That is exact, and at worst hides a cancellation.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import reduce

import sympy as sp

from kfgen.model.dag import Subexpression
from kfgen.symbolic.singular.coefficients import (
    MAX_EXPONENT,
    ONE,
    SIGN,
    Budget,
    Polynomial,
    Ring,
    TooLarge,
    fraction,
)
from kfgen.symbolic.singular.laurent import (
    Domain,
    Laurent,
    PrecisionExhausted,
    Series,
    constant,
    small,
)
from kfgen.symbolic.singular.points import Point, branches

PROBE_WIDTHS = (3, 14, 22)
WIDTHS = (14, 22, 40)

EXPANSION_ERRORS = (TooLarge, PrecisionExhausted, OverflowError, ZeroDivisionError)
"""A part that is too big, or whose numbers are out of range, stays as it is."""

_EXPONENTIALS: dict[type, tuple[Callable[[sp.Expr], sp.Expr], int]] = {
    sp.exp: (sp.exp, 1),
    sp.sin: (sp.cos, -1),
    sp.cos: (lambda x: -sp.sin(x), -1),
    sp.sinh: (sp.cosh, 1),
    sp.cosh: (sp.sinh, 1),
}
"""The derivative of each function f, and f''/f."""
_QUOTIENTS = {
    sp.tan: (sp.sin, sp.cos),
    sp.cot: (sp.cos, sp.sin),
    sp.sec: (None, sp.cos),
    sp.csc: (None, sp.sin),
    sp.tanh: (sp.sinh, sp.cosh),
    sp.coth: (sp.cosh, sp.sinh),
    sp.sech: (None, sp.cosh),
    sp.csch: (None, sp.sinh),
}
_ARCS = {
    sp.atan: (1, 1, 1, Fraction(-1)),
    sp.atanh: (1, 1, -1, Fraction(-1)),
    sp.asin: (1, 1, -1, Fraction(-1, 2)),
    sp.acos: (-1, 1, -1, Fraction(-1, 2)),
    sp.asinh: (1, 1, 1, Fraction(-1, 2)),
    sp.acosh: (1, -1, 1, Fraction(-1, 2)),
}
"""The s, a, b and p of a derivative s (a + b x**2)**p."""
_AT_THEIR_ENDS: dict[type, tuple[int, Callable[[sp.Expr, sp.Expr], sp.Expr]]] = {
    sp.acos: (1, sp.atan2),
    sp.asin: (1, lambda root, x: sp.pi / 2 - sp.atan2(root, x)),
    sp.acosh: (-1, lambda root, x: sp.atanh(root / x)),
}
"""The s of root = sqrt(s (1 - x**2)), and the function as one that is smooth in it."""
_ERROR_FUNCTIONS = {sp.erf: 2 / sp.sqrt(sp.pi), sp.erfc: -2 / sp.sqrt(sp.pi)}
_UNREAL = (sp.I, sp.nan, sp.zoo, sp.oo, -sp.oo)


class _NoSeries(Exception):
    pass


class Expansion:
    """`originals` is that of `Selections`: a selection expands as its formula."""

    def __init__(
        self, point: Point, budget: Budget, originals: dict[sp.Expr, sp.Expr]
    ) -> None:
        self.point = point
        self.ring = Ring(sp.sign(point.value, evaluate=False), budget, originals)
        self._originals = originals
        self._varies = {point.target: True}
        self._series: dict[tuple[sp.Expr, int], Series] = {}

    def varies(self, node: sp.Expr) -> bool:
        if node not in self._varies:
            self._varies[node] = any(map(self.varies, branches(node))) or bool(
                self.point.share_in(node) or self._by_root(node) is not None
            )
        return self._varies[node]

    def _by_root(self, node: sp.Expr) -> sp.Expr | None:
        """acos(x) and its kin, about the point where 1 - x**2 vanishes."""
        if node.func not in _AT_THEIR_ENDS or self.point.degree == 1:
            return None
        (sign, smooth), (x,) = _AT_THEIR_ENDS[node.func], node.args
        square = sign * (1 - x**2)
        if square != self.point.value and not (square - self.point.value).is_zero:
            return None
        return smooth(sp.sqrt(self.point.value), x)

    def vanishes(self, node: sp.Expr) -> bool:
        try:
            # One order is enough to dismiss most, and far cheaper than a probe.
            with suppress(PrecisionExhausted):
                if (first := self.series(node, 1)).terms:
                    return first.order > 0
            return self.leading(node).order > 0
        except EXPANSION_ERRORS:
            return False

    def leading(self, node: sp.Expr) -> Series:
        """A series just wide enough to show its first term."""
        for width in PROBE_WIDTHS[:-1]:
            try:
                series = self.series(node, width)
            except PrecisionExhausted:
                continue
            if series.terms or series.is_exact:
                return series
        return self.series(node, PROBE_WIDTHS[-1])

    def series(self, node: sp.Expr, width: int) -> Series:
        if not self.varies(node):
            return constant(self.ring.constant(node))
        if (node, width) not in self._series:
            self.ring.budget.spend(len(node.args))
            try:
                series = self._expanded(node, Laurent(self.ring, width))
            except _NoSeries:
                series = constant(self.ring.generator(node))
            self._series[node, width] = series
        return self._series[node, width]

    def _expanded(self, node: sp.Expr, laurent: Laurent) -> Series:
        width = laurent.width
        if node == self.point.target:
            return laurent.power(self._substitute(laurent), Fraction(self.point.side))
        if node in self._originals:
            return self.series(self._originals[node], width)
        if isinstance(node, Subexpression):
            return self.series(node.definition, width)
        if share := self.point.share_in(node):
            factor, others = share
            target = self.series(self.point.target, width)
            part = laurent.product(self.series(factor, width), target)
            return laurent.sum([part, *(self.series(term, width) for term in others)])
        if (spelling := self._by_root(node)) is not None:
            return self.series(spelling, width)
        if node.is_Add:
            return laurent.sum([self.series(term, width) for term in node.args])
        if node.is_Mul:
            return reduce(laurent.product, (self.series(f, width) for f in node.args))
        if node.is_Pow:
            return self._power(node.base, node.exp, laurent)
        if node.func in _QUOTIENTS:
            above, below = _QUOTIENTS[node.func]
            self._centre(self.series(node.args[0], width))
            result = self._power(below(*node.args), sp.S.NegativeOne, laurent)
            if above is None:
                return result
            return laurent.product(result, self.series(above(*node.args), width))
        if node.func in _EXPONENTIALS:
            return self._exponential(
                node.func, self.series(node.args[0], width), laurent
            )
        if node.func in (sp.log, *_ARCS, *_ERROR_FUNCTIONS):
            return self._integral(node, laurent)
        if node.func is sp.atan2:
            return self._angle(node, width)
        if node.func in (sp.Abs, sp.sign):
            return self._signed(node, width)
        raise _NoSeries

    def _substitute(self, laurent: Laurent) -> Series:
        point, ring = self.point, self.ring
        offset = [constant(ring.constant(t)) for t in sp.Add.make_args(point.offset)]
        return laurent.sum([*offset, small(point.degree, ring.constant(point.gain))])

    def _power(self, base: sp.Expr, power: sp.Expr, laurent: Laurent) -> Series:
        if not power.is_Number:
            if base.is_nonpositive:
                raise _NoSeries
            logarithm = self.series(power * sp.log(base), laurent.width)
            return self._exponential(sp.exp, logarithm, laurent)
        exponent = fraction(power)
        if abs(exponent) > MAX_EXPONENT:
            raise _NoSeries
        if base == self.point.target:
            series, exponent = self._substitute(laurent), exponent * self.point.side
        else:
            series = self.series(base, laurent.width)
        if exponent.denominator > 1 and series.terms:
            first = int(series.order)
            # The root of e**2 is e only where e is itself a root.
            if first and (self.point.degree == 1 or (first * exponent).denominator > 1):
                raise _NoSeries
            self._real(self.ring.expression(series.terms[first]) ** power)
        return laurent.power(series, exponent)

    def _exponential(
        self, function: type, argument: Series, laurent: Laurent
    ) -> Series:
        derivative, curvature = _EXPONENTIALS[function]
        centre = self._centre(argument)
        value, slope = self._real(function(centre)), self._real(derivative(centre))
        return laurent.exponential(argument, value, slope, curvature)

    def _integral(self, node: sp.Expr, laurent: Laurent) -> Series:
        argument = self.series(node.args[0], laurent.width)
        value = self._real(node.func(self._centre(argument)))
        return laurent.integral(
            argument, value, self._slope(node.func, argument, laurent)
        )

    def _slope(self, function: type, x: Series, laurent: Laurent) -> Series:
        """From the argument's series, so both hold the same things constant."""

        def times(factor: sp.Expr, series: Series) -> Series:
            return laurent.product(constant(self.ring.constant(sp.S(factor))), series)

        if function is sp.log:
            return laurent.power(x, Fraction(-1))
        square = laurent.product(x, x)
        if function in _ERROR_FUNCTIONS:
            bell = self._exponential(sp.exp, times(-1, square), laurent)
            return times(_ERROR_FUNCTIONS[function], bell)
        sign, a, b, power = _ARCS[function]
        base = laurent.sum([times(a, constant(ONE)), times(b, square)])
        if base.order > 0:
            raise _NoSeries
        return times(sign, laurent.power(base, power))

    def _angle(self, node: sp.Expr, width: int) -> Series:
        y, x = node.args
        centre = self._centre(self.series(x, width))
        if centre.is_nonpositive:
            raise _NoSeries
        series = self.series(sp.atan(y / x), width)
        return replace(series, domain=series.domain & Domain(positive=(centre,)))

    def _signed(self, node: sp.Expr, width: int) -> Series:
        argument = self.series(node.args[0], width)
        if not argument.is_exact or len(argument.terms) != 1:
            raise _NoSeries
        ((order, coefficient),) = argument.terms.items()
        size = self._real(node.func(self.ring.expression(coefficient)))
        if order % 2 and self.point.degree == 1:
            size = self.ring.product(size, {((SIGN, 1),): Fraction(1)})
        return small(order if node.func is sp.Abs else 0, size)

    def _centre(self, argument: Series) -> sp.Expr:
        if argument.terms and argument.order < 0:
            raise _NoSeries
        if argument.truncation <= 0:
            raise PrecisionExhausted
        return self.ring.expression(argument.terms.get(0, {}))

    def _real(self, value: sp.Expr) -> Polynomial:
        if value.has(*_UNREAL, sp.re, sp.im) or (value.is_number and not value.is_real):
            raise _NoSeries
        return self.ring.constant(value)
