"""Arithmetic on truncated Laurent series in one small quantity, e."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import sympy as sp

from kfgen.symbolic.singular.coefficients import (
    ONE,
    Monomial,
    Polynomial,
    Ring,
    scaled,
    total,
)

Terms = dict[int, Polynomial]
Step = tuple[int, Monomial]
"""A dimensionless quantity, monomial * e**order, such as w*dt."""

BINOMIAL_RATE = 4
"""A binomial series has no factorials to help it, so it is used over less ground."""
WATCHED_ORDERS = 3


class PrecisionExhausted(Exception):
    """Every term computed so far has cancelled; a wider series may tell more."""


@dataclass(frozen=True)
class Domain:
    """Where a series converges fast: each step times its rate is well below 1."""

    rates: dict[Step, Fraction] = field(default_factory=dict)
    positive: tuple[sp.Expr, ...] = ()
    transcendental: bool = False

    def __and__(self, other: "Domain") -> "Domain":
        larger = {s: max(r, self.rates.get(s, r)) for s, r in other.rates.items()}
        return Domain(
            self.rates | larger,
            tuple(dict.fromkeys(self.positive + other.positive)),
            self.transcendental or other.transcendental,
        )


@dataclass(frozen=True)
class Series:
    terms: Terms
    truncation: float = math.inf
    """The n of the remainder O(e**n): the first order that is not known."""
    cancelled: float = 0
    """How many orders cancel when the original is evaluated as it is written."""
    domain: Domain = Domain()

    @property
    def order(self) -> float:
        return min(self.terms, default=self.truncation)

    @property
    def is_exact(self) -> bool:
        return self.truncation == math.inf

    @property
    def rounding_order(self) -> float:
        return self.order - self.cancelled


def constant(value: Polynomial) -> Series:
    return Series({0: value} if value else {})


class Laurent:
    """Keeps `width` orders of each series, counted from its first."""

    def __init__(self, ring: Ring, width: int) -> None:
        self.ring = ring
        self.width = width

    def sum(self, parts: Sequence[Series]) -> Series:
        truncation = min(part.truncation for part in parts)
        terms: Terms = {}
        domain = Domain()
        for part in parts:
            domain &= part.domain
        for n in sorted({n for part in parts for n in part.terms if n < truncation}):
            value = total(part.terms[n] for part in parts if n in part.terms)
            if value and (terms or not self.ring.is_zero(value)):
                terms[n] = value
        rounding = min(part.rounding_order for part in parts)
        return _with_rounding(Series(terms, truncation, 0, domain), rounding)

    def product(self, left: Series, right: Series) -> Series:
        truncation = min(left.truncation + right.order, right.truncation + left.order)
        if left.terms and right.terms:
            limit = left.order + right.order + self.width
            if max(left.terms) + max(right.terms) >= limit:
                truncation = min(truncation, limit)
        products: dict[int, list[Polynomial]] = {}
        for i, a in left.terms.items():
            for j, b in right.terms.items():
                if i + j < truncation:
                    products.setdefault(i + j, []).append(self.ring.product(a, b))
        terms = {n: c for n in sorted(products) if (c := total(products[n]))}
        cancelled = max(left.cancelled, right.cancelled)
        return Series(terms, truncation, cancelled, left.domain & right.domain)

    def power(self, base: Series, exponent: Fraction) -> Series:
        """The caller makes sure that the first order times the exponent is whole."""
        if exponent.denominator == 1 and exponent > 0:
            result = base
            for _ in range(int(exponent) - 1):
                result = self.product(result, base)
            return result
        if not base.terms:
            raise PrecisionExhausted
        first = int(base.order)
        inverse = self.ring.power(base.terms[first], Fraction(-1))
        relative = {
            n - first: self.ring.product(c, inverse)
            for n, c in base.terms.items()
            if n > first
        }
        change, count, domain = self._change(
            Series(relative, base.truncation - first), BINOMIAL_RATE
        )
        values = [self.ring.power(base.terms[first], exponent)]
        for n in range(1, count):
            weights = {k: ((exponent + 1) * k - n) / n for k in change}
            values.append(self._next(values, change, weights))
        shift = int(first * exponent)
        terms = {n + shift: c for n, c in enumerate(values) if c}
        truncation = math.inf if base.is_exact and not change else count + shift
        return Series(terms, truncation, base.cancelled, base.domain & domain)

    def exponential(
        self, argument: Series, value: Polynomial, slope: Polynomial, curvature: int
    ) -> Series:
        """f(argument), given f and f' at its constant term, where f'' = curvature f."""
        change, count, domain = self._change(argument, 1)
        values, slopes = [value], [slope]
        for n in range(1, count):
            weights = {k: Fraction(k, n) for k in change}
            following = self._next(slopes, change, weights)
            slopes.append(scaled(self._next(values, change, weights), curvature))
            values.append(following)
        terms = {n: c for n, c in enumerate(values) if c}
        return _of_function(Series(terms, count, 0, domain), argument)

    def integral(self, argument: Series, value: Polynomial, slope: Series) -> Series:
        """f(argument), given f at its constant term and the series of f'(argument)."""
        rate = {n - 1: scaled(c, n) for n, c in argument.terms.items() if n}
        inner = self.product(slope, Series(rate, argument.truncation - 1))
        terms = {n + 1: scaled(c, Fraction(1, n + 1)) for n, c in inner.terms.items()}
        terms = constant(value).terms | terms
        return _of_function(
            Series(terms, inner.truncation + 1, 0, inner.domain), argument
        )

    def _change(self, argument: Series, rate: int) -> tuple[Terms, int, Domain]:
        """The terms that vary, the orders they determine, and what must be small."""
        change = {n: c for n, c in argument.terms.items() if n > 0}
        first = min(change, default=0)
        rates: dict[Step, Fraction] = {}
        for n, coefficient in change.items():
            if argument.is_exact or n == first:
                change[n] = self.ring.single(coefficient)
            if argument.is_exact or n < first + WATCHED_ORDERS:
                factor = rate ** min(n, 2)
                rates |= {(n, m): abs(c) * factor for m, c in change[n].items()}
        return change, int(min(argument.truncation, self.width)), Domain(rates)

    def _next(
        self, known: list[Polynomial], change: Terms, weights: dict[int, Fraction]
    ) -> Polynomial:
        return total(
            self.ring.product(scaled(c, weights[k]), known[-k])
            for k, c in change.items()
            if k <= len(known)
        )


def small(degree: int, gain: Polynomial = ONE) -> Series:
    return Series({degree: gain})


def _with_rounding(series: Series, rounding: float) -> Series:
    cancelled = series.order - rounding if series.terms else 0
    return replace(series, cancelled=max(cancelled, 0))


def _of_function(series: Series, argument: Series) -> Series:
    domain = series.domain & argument.domain & Domain(transcendental=True)
    return _with_rounding(replace(series, domain=domain), argument.rounding_order)
