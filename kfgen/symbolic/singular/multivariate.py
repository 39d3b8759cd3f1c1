"""Singularities where several symbols vanish at once, as in a damped turn.

Its denominator is k**2 + w**2, but its numerator is no function of that sum. Nor does a
series in one symbol help where the zeros of k, w and k + w cross. So each symbol is
scaled by e, and each coefficient of the series in e must be a polynomial in them.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from kfgen.symbolic.singular.coefficients import (
    Budget,
    Monomial,
    Polynomial,
    scaled,
    times,
    total,
)
from kfgen.symbolic.singular.expansion import EXPANSION_ERRORS, WIDTHS, Expansion
from kfgen.symbolic.singular.horner import approximation
from kfgen.symbolic.singular.laurent import Domain, Series
from kfgen.symbolic.singular.points import (
    Point,
    branches,
    is_reciprocal,
    nodes,
    origin,
    rebuilt,
)
from kfgen.symbolic.singular.selections import Selections

Symbols = frozenset[sp.Symbol]

_SCALE = sp.Symbol("scale", positive=True)


def squared_in(point: Point) -> Symbols:
    """The symbols of a sum of their squares; none if the point is anything else."""
    zeros = origin(point)
    is_plain = all(target.is_Symbol and at == 0 for target, at in zeros.items())
    return frozenset(zeros if is_plain else ())


def crossings(expression: sp.Expr) -> list[Symbols]:
    """Symbols in which two linear denominators, such as k and w - k, vanish at once."""
    bases = [node.base for node in nodes(expression) if is_reciprocal(node)]
    lines = [base for base in dict.fromkeys(bases) if _degree(base) == 1]
    groups = dict.fromkeys(
        frozenset(line.free_symbols) for line in lines if line.is_Add
    )
    return [g for g in groups if sum(line.free_symbols <= g for line in lines) > 1]


def split(expression: sp.Expr) -> sp.Expr:
    """With each denominator such as w**2 - k**2 as a product of linear ones."""
    products = {}
    for node in nodes(expression):
        if is_reciprocal(node) and node.exp.is_Integer and _degree(node.base) == 2:
            terms = sp.Add.make_args(node.base)
            if len(terms) == 2 and not all(term.is_nonnegative for term in terms):
                products[node] = sp.factor(node.base) ** node.exp
    return expression.xreplace(products)


def _degree(polynomial: sp.Expr) -> int | None:
    """Of a sum of powers of symbols that all have the same."""
    powers = [t.as_coeff_Mul()[1].as_base_exp() for t in sp.Add.make_args(polynomial)]
    degrees = {power if base.is_Symbol else None for base, power in powers}
    return degrees.pop() if len(degrees) == 1 else None


class MultivariateTaylor:
    """Taylor series about the origin of several symbols, ordered by total degree.

    `regular` removes the singularities that a series has in other quantities.
    """

    def __init__(
        self,
        symbols: Symbols,
        selections: Selections,
        budget: Budget,
        regular: Callable[[sp.Expr], sp.Expr],
    ) -> None:
        self._symbols, self._selections, self._regular = symbols, selections, regular
        self._origin = dict.fromkeys(symbols, sp.S.Zero)
        self._scaled = {symbol: _SCALE * symbol for symbol in self._symbols}
        # e only counts orders, so its value is 1.
        self._expansion = Expansion(Point(_SCALE, sp.S.One), budget, {})
        self._ring = self._expansion.ring
        self._done: dict[sp.Expr, sp.Expr | None] = {}

    def regular(self, node: sp.Expr) -> sp.Expr | None:
        """None if a pole is left."""
        if node.is_Atom or node in self._selections.originals:
            return node
        if node not in self._done:
            parts = [self.regular(part) for part in branches(node)]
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
        return is_reciprocal(node) and node.base.xreplace(self._origin) == 0

    def _in_scale(self, node: sp.Expr) -> sp.Expr:
        while (original := node.xreplace(self._selections.originals)) != node:
            node = original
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
                    near = self._regular(found[0])
                    return self._selections.select((near, found[1]), node)
        except EXPANSION_ERRORS:
            pass
        return None

    def _taylor(self, series: Series) -> Series | None:
        terms = {}
        for order, coefficient in series.terms.items():
            if (polynomial := self._polynomial(coefficient)) is None:
                return None
            if polynomial:
                terms[order] = polynomial
        # The terms are multiplied out, so a step (k + w) dt is k dt and w dt.
        domain = replace(series.domain, rates={})
        for (order, step), rate in series.domain.rates.items():
            if (parts := self._polynomial({step: rate})) is None:
                return None
            domain &= Domain({(order, part): abs(c) for part, c in parts.items()})
        return replace(series, terms=terms, domain=domain)

    def _polynomial(self, value: Polynomial) -> Polynomial | None:
        """The same value multiplied out, if its common denominator divides it."""
        factors = {i: self._ring.monomial(((i, 1),)) for m in value for i, _ in m}
        factors = {i: f for i, f in factors.items() if f.has(_SCALE, *self._symbols)}
        divisors = []
        # Symbols come first, since multiplying out a sum brings more of them.
        for index in sorted(factors, key=lambda i: (factors[i].is_Add, i)):
            factor = factors[index]
            if factor.has(_SCALE) or not factor.is_polynomial(*self._symbols):
                return None
            spelt = total(map(self._ring.constant, sp.Add.make_args(factor)))
            below = -min([0, *(dict(monomial).get(index, 0) for monomial in value)])
            value = total(
                self._spelt_out({monomial: c}, index, spelt, below)
                for monomial, c in value.items()
            )
            divisors += [(spelt, factor)] * below
        for spelt, factor in divisors:
            if (quotient := self._quotient(value, spelt, factor)) is None:
                return None
            value = quotient
        return value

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

    def _quotient(
        self, above: Polynomial, below: Polynomial, written: sp.Expr
    ) -> Polynomial | None:
        """Long division in the first of the symbols. None if something is left over."""
        (first,) = self._ring.generator(
            min(self._symbols & written.free_symbols, key=str)
        )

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
