"""The exact step of dx/dt = F x + b + w, where F's eigenvalues have closed forms.

Every entry of expm(F s) is a sum of terms c s^k exp(rate s). Such sums multiply and
integrate term by term, so no general integrator or simplifier is needed.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from math import factorial
from typing import NamedTuple

import sympy as sp

from kfgen.symbolic.derive import bounded
from kfgen.symbolic.derive.bounded import Matrix, from_entries, mirrored, product

MAX_COUPLED_STATES = 12
MAX_COEFFICIENT_SIZE = 400
MAX_TERM_PRODUCTS = 4_000


class Term(NamedTuple):
    """coefficient s^power exp(rate s)."""

    coefficient: sp.Expr
    power: int
    rate: sp.Expr


Entries = dict[tuple[int, int], list[Term]]


class Step(NamedTuple):
    """One row's prediction: the mean, its Jacobian and the noise that it gathers."""

    f: sp.MatrixExpr
    F: sp.MatrixExpr
    Q: sp.MatrixExpr


def exact_step(
    F: Matrix,
    b: Matrix,
    Q: Matrix,
    states: Matrix,
    dt: sp.Symbol,
    defaults: Mapping[sp.Symbol, float],
) -> Step | None:
    """None where there is no closed form of a bounded size."""
    n, flow = F.rows, _exponential(bounded.exact(F), defaults)
    if flow is None:
        return None
    columns: dict[int, list[tuple[int, Term]]] = defaultdict(list)
    for (i, k), terms in flow.items():
        columns[k] += [(i, term) for term in terms]
    densities = Q.todok()
    work = sum(len(columns[k]) * len(columns[m]) for k, m in densities)
    if work > MAX_TERM_PRODUCTS:
        return None

    noise: dict[tuple[int, int], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for (k, m), density in densities.items():
        integrands: Entries = defaultdict(list)
        for i, (c, power, rate) in columns[k]:
            for j, (c2, power2, rate2) in columns[m]:
                if i <= j:
                    integrands[i, j].append(Term(c * c2, power + power2, rate + rate2))
        for at, terms in integrands.items():
            noise[at] += density * _value(_integral(terms), dt)
    Phi = from_entries(n, n, {at: _value(terms, dt) for at, terms in flow.items()})
    held = {at: _value(_integral(terms), dt) for at, terms in flow.items() if b[at[1]]}
    mean = bounded.total(product(Phi, states), product(from_entries(n, n, held), b))
    if not bounded.is_explicit(mean):
        return None
    return Step(mean, Phi, mirrored(from_entries(n, n, noise)))


def _exponential(F: Matrix, defaults: Mapping[sp.Symbol, float]) -> Entries | None:
    """expm(F s) by Putzer's method, one decoupled block at a time."""
    entries: Entries = defaultdict(list)
    for group in bounded.groups(F.rows, F.todok()):
        block, identity = F.extract(group, group), Matrix(sp.eye(len(group)))
        if len(group) > MAX_COUPLED_STATES or not _are_small(block):
            return None
        rates = _eigenvalues(block, defaults)
        if rates is None:
            return None
        factor, weight = identity, [Term(sp.S.One, 0, rates[0])]
        for count, rate in enumerate(rates):
            if count:
                factor = product(factor, block - rates[count - 1] * identity)
                weight = _shifted(_integral(_shifted(weight, -rate)), rate)
            if not bounded.is_explicit(factor):
                return None
            if not _are_small([*factor, *(term.coefficient for term in weight)]):
                return None
            for (i, j), entry in factor.todok().items():
                entries[group[i], group[j]] += [Term(entry * c, *s) for c, *s in weight]
    flow = {at: _collected(terms) for at, terms in entries.items()}
    coefficients = (term.coefficient for terms in flow.values() for term in terms)
    return flow if _are_small(coefficients) else None


def _are_small(expressions: Iterable[sp.Expr]) -> bool:
    return max(bounded.sizes(expressions), default=0) <= MAX_COEFFICIENT_SIZE


def _eigenvalues(F: Matrix, defaults: Mapping[sp.Symbol, float]) -> list | None:
    """For a matrix whose feedback loops hold at most two states each."""
    graph = range(F.rows), list(F.todok())
    rates = []
    for loop in sp.utilities.iterables.strongly_connected_components(graph):
        if len(loop) > 2:
            return None
        if len(loop) == 1:
            rates.append(F[loop[0], loop[0]])
            continue
        a, b, c, d = F.extract(loop, loop)
        square = sp.factor_terms(((a - d) / 2) ** 2 + b * c)
        # Both spellings are right for either sign. Take the real one at the defaults.
        oscillates = square.xreplace(defaults).is_negative
        root = sp.sqrt(-square if oscillates else square)
        if not (unsigned := sp.powdenest(root, force=True)).has(sp.I):
            root = unsigned
        root *= sp.I if oscillates else 1
        rates += [(a + d) / 2 + root, (a + d) / 2 - root]
    return rates


def _shifted(terms: Iterable[Term], rate: sp.Expr) -> list[Term]:
    """The terms times exp(rate s)."""
    return _collected(term._replace(rate=term.rate + rate) for term in terms)


def _collected(terms: Iterable[Term]) -> list[Term]:
    alike = defaultdict(list)
    for coefficient, power, rate in terms:
        alike[power, rate].append(coefficient)
    sums = (Term(sp.Add(*parts), *shape) for shape, parts in alike.items())
    return [term for term in sums if term.coefficient != 0]


def _integral(terms: Iterable[Term]) -> Iterator[Term]:
    """From 0 to s."""
    for c, power, rate in _collected(terms):
        if rate == 0:
            yield Term(c / (power + 1), power + 1, rate)
            continue
        for k in range(power + 1):
            part = -c * (factorial(power) // factorial(k)) / (-rate) ** (power - k + 1)
            yield Term(part, k, rate)
            if k == 0:
                yield Term(-part, 0, sp.S.Zero)


def _value(terms: Iterable[Term], s: sp.Symbol) -> sp.Expr:
    """The sum, which is real, written without the imaginary unit."""
    parts = []
    for coefficient, power, rate in _collected(terms):
        a, b = _real_and_imaginary(coefficient)
        decay, turn = _real_and_imaginary(rate)
        wave = a * sp.cos(turn * s) - b * sp.sin(turn * s)
        parts.append(wave * s**power * sp.exp(decay * s))
    return sp.Add(*parts)


def _real_and_imaginary(number: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Unlike sympy's own, this takes every symbol as real and expands nothing."""
    if not number.has(sp.I):
        return number, sp.S.Zero
    if number is sp.I:
        return sp.S.Zero, sp.S.One
    if number.is_Add:
        reals, imaginaries = zip(*map(_real_and_imaginary, number.args), strict=True)
        return sp.Add(*reals), sp.Add(*imaginaries)
    if number.is_Pow:
        a, b = _real_and_imaginary(number.base)
        if number.exp < 0:
            a, b = a / (a**2 + b**2), -b / (a**2 + b**2)
        factors = [(a, b)] * abs(int(number.exp))
    else:
        factors = [_real_and_imaginary(factor) for factor in number.args]
    real, imaginary = sp.S.One, sp.S.Zero
    for a, b in factors:
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
    return real, imaginary
