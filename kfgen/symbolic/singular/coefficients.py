"""Series coefficients: sparse polynomials in whatever is held constant.

A factor such as `t - t0` stays one generator. Multiplied out, its powers would
cancel in floating point, and sympy's own expansion is too slow besides.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

import sympy as sp

from kfgen.symbolic.singular.sampling import Sample, samples

Monomial = tuple[tuple[int, int], ...]
"""Pairs of a generator's index and its exponent, by index."""
Polynomial = dict[Monomial, Fraction]

ONE: Polynomial = {(): Fraction(1)}
SIGN = 0
"""The generator that stands for the sign of the small quantity. Its square is 1."""

ROUNDING = 1e-14
"""Numbers this close cancel: 0.1*3 is meant to be 0.3."""
SAMPLE_ROUNDING = 1e-13
MAX_PRODUCTS = 150_000
MAX_NUMBER_BITS = 20_000
MAX_EXPONENT = 64
MAX_NORMALISED_TERMS = 4


class TooLarge(Exception):
    """The work allowed for one expression has run out."""


class Budget:
    def __init__(self) -> None:
        self.refill()

    def refill(self) -> None:
        self._left = MAX_PRODUCTS

    def spend(self, products: int) -> None:
        self._left -= products
        if self._left < 0:
            raise TooLarge


def fraction(number: sp.Expr) -> Fraction:
    """A number exactly, but a float as the simple fraction it was rounded from."""
    rational = sp.Rational(number)
    exact = Fraction(int(rational.p), int(rational.q))
    if number.is_Float:
        simple = exact.limit_denominator(10**6)
        if abs(simple - exact) * 2**51 <= abs(exact):
            return simple
    return exact


def number(value: Fraction) -> sp.Expr:
    rational = sp.Rational(value.numerator, value.denominator)
    is_short = max(abs(value.numerator), value.denominator) < 2**53
    return rational if is_short else sp.Float(rational, precision=53)


def times(left: Monomial, right: Monomial, power: int = 1) -> Monomial:
    """left * right**power."""
    if not right:
        return left
    exponents = dict(left)
    for index, exponent in right:
        exponents[index] = exponents.get(index, 0) + exponent * power
    if SIGN in exponents:
        exponents[SIGN] %= 2
    return tuple(sorted(pair for pair in exponents.items() if pair[1]))


def scaled(polynomial: Polynomial, factor: Fraction | int) -> Polynomial:
    return {m: c * factor for m, c in polynomial.items()} if factor else {}


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    return _collected(term for p in polynomials for term in p.items())


def _collected(terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    like: dict[Monomial, list[Fraction]] = {}
    for monomial, coefficient in terms:
        like.setdefault(monomial, []).append(coefficient)
    result = {}
    for monomial, parts in like.items():
        value = sum(parts[1:], parts[0])
        if len(parts) == 1 or abs(value / max(map(abs, parts))) > ROUNDING:
            result[monomial] = value
    return result


def _bits(value: Fraction) -> int:
    return value.numerator.bit_length() + value.denominator.bit_length()


class Ring:
    """The generators met so far, and the arithmetic that needs them or a budget."""

    def __init__(
        self, sign: sp.Expr, budget: Budget, originals: Mapping[sp.Expr, sp.Expr]
    ) -> None:
        self.budget = budget
        self._generators = [sign]
        self._indices: dict[sp.Expr, int] = {}
        self._constants: dict[sp.Expr, Polynomial] = {}
        self._samples = samples(originals)

    def product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if not (left and right):
            return {}
        bits = max(map(_bits, left.values())) + max(map(_bits, right.values()))
        if bits > MAX_NUMBER_BITS:
            raise TooLarge
        self.budget.spend(len(left) * len(right) * (1 + bits // 500))
        return _collected(
            (times(m, n), c * d) for m, c in left.items() for n, d in right.items()
        )

    def power(self, base: Polynomial, exponent: Fraction) -> Polynomial:
        if exponent.denominator > 1:
            return self.constant(self.expression(base) ** number(exponent))
        ((monomial, coefficient),) = self.single(base).items()
        if _bits(coefficient) * abs(exponent) > MAX_NUMBER_BITS:
            raise TooLarge
        return {times((), monomial, int(exponent)): coefficient ** int(exponent)}

    def single(self, polynomial: Polynomial) -> Polynomial:
        """The same value as one term. Multiples of a sum share a generator."""
        if len(polynomial) <= 1:
            return polynomial
        lead = polynomial[min(polynomial)]
        return scaled(
            self.generator(self.expression(scaled(polynomial, 1 / lead))), lead
        )

    def generator(self, node: sp.Expr) -> Polynomial:
        if node not in self._indices:
            self._indices[node] = len(self._generators)
            self._generators.append(node)
        return {((self._indices[node], 1),): Fraction(1)}

    def constant(self, node: sp.Expr) -> Polynomial:
        if node not in self._constants:
            self._constants[node] = self._converted(node)
        return self._constants[node]

    def _converted(self, node: sp.Expr) -> Polynomial:
        if node.is_Rational or node.is_Float:
            return scaled(ONE, fraction(node))
        if node.is_Mul:
            result = ONE
            for factor in node.args:
                result = self.product(result, self.constant(factor))
            return result
        if node.is_Add and len(node.args) <= MAX_NORMALISED_TERMS:
            return self.single(total(map(self.constant, node.args)))
        if node.is_Pow and node.exp.is_Number:
            exponent = fraction(node.exp)
            is_modest = abs(exponent.numerator) <= MAX_EXPONENT
            if is_modest and exponent.denominator > 1:
                root = node.base ** sp.Rational(1, exponent.denominator)
                return self.power(self.generator(root), Fraction(exponent.numerator))
            if is_modest and (base := self.constant(node.base)):
                return self.power(base, exponent)
        return self.generator(node)

    def monomial(self, monomial: Monomial) -> sp.Expr:
        return sp.Mul(*(self._generators[i] ** n for i, n in monomial))

    def expression(self, polynomial: Polynomial) -> sp.Expr:
        self.budget.spend(10 * len(polynomial))
        return sp.Add(*(number(c) * self.monomial(m) for m, c in polynomial.items()))

    def is_zero(self, polynomial: Polynomial) -> bool:
        """Also sees through relations among generators, such as sin^2 + cos^2 = 1."""
        if len(polynomial) <= 1:
            return not polynomial
        return all(self._cancels(polynomial, sample) for sample in self._samples)

    def _cancels(self, polynomial: Polynomial, sample: Sample) -> bool:
        try:
            terms = [
                float(c)
                * math.prod(sample.value(self._generators[i]) ** n for i, n in m)
                for m, c in polynomial.items()
            ]
            return abs(sum(terms)) < SAMPLE_ROUNDING * sum(map(abs, terms))
        except (ArithmeticError, ValueError):
            return False
