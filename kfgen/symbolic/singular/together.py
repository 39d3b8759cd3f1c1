"""Singularities where several symbols vanish at once, as in a damped turn.

Its denominator is k**2 + w**2, but its numerator is no function of that sum. So k and w
are both scaled by e, and each coefficient of the series in e must then be a polynomial
in them: the denominator must divide it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import sympy as sp

from kfgen.symbolic.singular.coefficients import (
    Monomial,
    Polynomial,
    scaled,
    times,
    total,
)
from kfgen.symbolic.singular.expansion import UNSETTLED, WIDTHS, Expansion
from kfgen.symbolic.singular.horner import approximation
from kfgen.symbolic.singular.laurent import Series
from kfgen.symbolic.singular.points import (
    Point,
    branches,
    is_reciprocal,
    nodes,
    origin,
    rebuilt,
)

if TYPE_CHECKING:
    from kfgen.symbolic.singular.mending import Mender

_SCALE = sp.Symbol("scale", positive=True)


def is_joint(point: Point) -> bool:
    """Whether it is where a sum of squares of symbols vanishes."""
    zeros = origin(point)
    return bool(zeros) and all(s.is_Symbol and at == 0 for s, at in zeros.items())


class Together:
    def __init__(self, mender: "Mender", point: Point) -> None:
        self._mender, self._symbols = mender, set(origin(point))
        self._scaled = {symbol: _SCALE * symbol for symbol in self._symbols}
        # e only counts orders, so its value is 1.
        self._expansion = Expansion(Point(_SCALE, sp.S.One), mender.budget, {})
        self._ring = self._expansion.ring
        self._done: dict[sp.Expr, sp.Expr | None] = {}

    def mended(self, node: sp.Expr) -> sp.Expr | None:
        """None if a pole is left."""
        if node.is_Atom or node in self._mender.originals:
            return node
        if node not in self._done:
            parts = [self.mended(part) for part in branches(node)]
            if self._is_pole(node):
                self._done[node] = None
            elif all(part is not None for part in parts):
                self._done[node] = rebuilt(node, parts)
            else:
                self._done[node] = self._replaced(node)
        return self._done[node]

    def order(self, node: sp.Expr) -> float | None:
        """That of its first term, or None if it has no Taylor series."""
        series = self._taylor(self._expansion.leading(self._in_scale(node)))
        return None if series is None else series.order

    def _is_pole(self, node: sp.Expr) -> bool:
        return (
            is_reciprocal(node)
            and set(origin(Point(node.base, node.base))) == self._symbols
        )

    def _in_scale(self, node: sp.Expr) -> sp.Expr:
        # `expand` multiplies exp(k dt) into each term of the denominator.
        bases = {part.base for part in nodes(node) if self._is_pole(part)}
        whole = {base: sp.factor_terms(base) for base in bases}
        return node.xreplace(whole).xreplace(self._scaled)

    def _replaced(self, node: sp.Expr) -> sp.Expr | None:
        if not (node.is_Add or node.is_Mul) or not any(
            part.is_Function and part.has(*self._symbols) for part in nodes(node)
        ):
            return None
        try:
            if self.order(node) is None:
                return None
            for width in WIDTHS:
                series = self._expansion.series(self._in_scale(node), width)
                if (taylor := self._taylor(series)) is None:
                    break
                if found := approximation(taylor, self._expansion):
                    near = self._mender.mended(found[0], 1)
                    return self._mender.selection(near, found[1], node)
        except UNSETTLED:
            pass
        return None

    def _taylor(self, series: Series) -> Series | None:
        terms = {}
        for order, coefficient in series.terms.items():
            if (polynomial := self._polynomial(coefficient)) is None:
                return None
            if polynomial:
                terms[order] = polynomial
        return replace(series, terms=terms)

    def _polynomial(self, value: Polynomial) -> Polynomial | None:
        """The same value with no sum of the symbols, nor any of them below a line."""
        for index in sorted({i for monomial in value for i, _ in monomial}):
            factor = self._ring.monomial(((index, 1),))
            if factor.has(_SCALE) or not factor.is_polynomial(*self._symbols):
                return None
            if not (factor.is_Add and factor.has(*self._symbols)):
                continue
            spelt = total(map(self._ring.constant, factor.args))
            below = -min([0, *(dict(monomial).get(index, 0) for monomial in value)])
            value = total(
                self._spelt_out({monomial: c}, index, spelt, below)
                for monomial, c in value.items()
            )
            for _ in range(below):
                if (quotient := self._quotient(value, spelt)) is None:
                    return None
                value = quotient
        powers = {pair for monomial in value for pair in monomial if pair[1] < 0}
        inverted = (self._ring.monomial((pair,)) for pair in powers)
        return None if any(part.has(*self._symbols) for part in inverted) else value

    def _spelt_out(
        self, term: Polynomial, index: int, spelt: Polynomial, extra: int
    ) -> Polynomial:
        """The term times a generator to the power `extra`, which is multiplied out."""
        ((monomial, coefficient),) = term.items()
        power = dict(monomial).get(index, 0)
        result = {times(monomial, ((index, power),), -1): coefficient}
        for _ in range(power + extra):
            result = self._ring.product(result, spelt)
        return result

    def _quotient(self, above: Polynomial, below: Polynomial) -> Polynomial | None:
        """Long division in the first of the symbols. None if something is left over."""
        (first,) = self._ring.generator(min(self._symbols, key=str))

        def degree(monomial: Monomial) -> int:
            return dict(monomial).get(first[0][0], 0)

        lead = max(below, key=degree)
        quotient: Polynomial = {}
        if sum(degree(monomial) == degree(lead) for monomial in below) > 1:
            return None
        while above:
            top = max(map(degree, above))
            if top < degree(lead):
                return None
            part = {
                times(monomial, lead, -1): c / below[lead]
                for monomial, c in above.items()
                if degree(monomial) == top
            }
            quotient |= part
            taken = self._ring.product(part, below)
            above = total([above, scaled(taken, -1)])
        return quotient
