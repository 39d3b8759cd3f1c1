"""The points where an expression may be singular, each with a local coordinate e."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import sympy as sp

from kfgen.model import dag
from kfgen.symbolic.singular.coefficients import fraction, number

HAVE_POLE_AT_ZERO = (sp.cot, sp.csc, sp.coth, sp.csch)


@dataclass(frozen=True)
class Point:
    """The substitution target**side = offset + gain * e**degree.

    `value` is e**degree in the model's symbols. `side` is 1 or -1.
    """

    target: sp.Expr
    value: sp.Expr = field(compare=False)
    side: int = 1
    offset: sp.Expr = sp.S.Zero
    gain: sp.Expr = field(default=sp.S.One, compare=False)
    degree: int = 1

    @property
    def is_infinite(self) -> bool:
        return self.side < 0 and self.offset == 0

    def power(self, order: int) -> sp.Expr:
        return self.value ** sp.Rational(order, self.degree)

    def share_in(self, node: sp.Expr) -> tuple[sp.Expr, list[sp.Expr]] | None:
        """A sum as c * target + other terms, since sympy flattens 1 + norm**2/2."""
        if not (node.is_Add and self.target.is_Add):
            return None
        terms = {rest: c for c, rest in (term.as_coeff_Mul() for term in node.args)}
        own = [term.as_coeff_Mul() for term in self.target.args]
        if any(rest not in terms for _, rest in own):
            return None
        ratios = {fraction(terms.pop(rest)) / fraction(c) for c, rest in own}
        if len(ratios) > 1:
            return None
        return number(ratios.pop()), [c * rest for rest, c in terms.items()]


def branches(node: sp.Expr) -> tuple[sp.Expr, ...]:
    """A node's arguments, without the conditions of a Piecewise."""
    if isinstance(node, sp.Piecewise):
        return tuple(pair.expr for pair in node.args)
    return dag.parts(node)


def rebuilt(node: sp.Expr, parts: Iterable[sp.Expr]) -> sp.Expr:
    """The node with other `branches`."""
    parts = tuple(parts)
    if parts == branches(node):
        return node
    if isinstance(node, sp.Piecewise):
        conditions = (pair.cond for pair in node.args)
        return sp.Piecewise(*zip(parts, conditions, strict=True))
    return dag.with_parts(node, parts)


def nodes(root: sp.Expr) -> Iterator[sp.Expr]:
    """Each distinct node of the root's own piece once, outer ones first."""
    return dag.nodes(root, below=lambda node: () if node.is_Atom else branches(node))


def is_root(node: sp.Expr) -> bool:
    return node.is_Pow and node.exp.is_Number and fraction(node.exp).denominator == 2


def is_reciprocal(node: sp.Expr) -> bool:
    return node.is_Pow and node.exp.is_Number and bool(node.exp.is_negative)


def zeros(quantity: sp.Expr) -> list[Point]:
    """Where a quantity may vanish: as a whole first, then where a part of it does."""
    points = []
    under_roots, terms = set(), set()
    for node in nodes(quantity):
        if node.is_number or node in under_roots:
            continue
        if is_root(node):
            points.append(root_point(node.base))
            under_roots.add(node.base)
        elif node.is_Symbol or node.is_Add:
            points.append(_where_zero(node, 1))
            terms.update(node.args)
        elif node.is_Function and node not in terms and node.func is not sp.Abs:
            points.append(Point(node, node))
    return list(dict.fromkeys(points))


def root_point(base: sp.Expr) -> Point:
    return _where_zero(base, 2)


def infinities(function: sp.Expr) -> list[Point]:
    """The tau of exp(-dt/tau), since its terms may cancel as 1/tau vanishes."""
    bases = [node.base for node in nodes(function) if is_reciprocal(node)]
    return [Point(base, 1 / base, side=-1) for base in bases if not base.is_number]


def origin(point: Point) -> dict[sp.Expr, sp.Expr]:
    """For a sum of squares, the substitution that makes each of them zero."""
    terms = sp.Add.make_args(point.value)
    if len(terms) < 2 or not all(term.is_nonnegative for term in terms):
        return {}
    factors = [sp.Mul.make_args(term) for term in terms]
    components = []
    for each in factors:
        own = [f for f in each if not (f.is_number or all(f in g for g in factors))]
        if len(own) != 1 or not own[0].is_Pow or not (own[0].exp - 2).is_zero:
            return {}
        components.append(_where_zero(own[0].base, 1))
    return {c.target: c.offset**c.side for c in components}


def _where_zero(quantity: sp.Expr, degree: int) -> Point:
    """Solves for a symbol if it can, so that b - a is found in exp(-b dt) too."""
    terms = sp.Add.make_args(quantity)
    for i, term in enumerate(terms):
        factors = sp.Mul.make_args(term)
        for j, factor in enumerate(factors):
            symbol, side = factor.as_base_exp()
            if not symbol.is_Symbol or side not in (1, -1):
                continue
            others = factors[:j] + factors[j + 1 :]
            # Dividing by a coefficient that can vanish would make a new pole.
            if not all(other.is_number or is_reciprocal(other) for other in others):
                continue
            gain, rest = 1 / sp.Mul(*others), terms[:i] + terms[i + 1 :]
            if not any(part.has(symbol) for part in (gain, *rest)):
                offset = sp.Add(*(-gain * part for part in rest))
                return Point(symbol, quantity, int(side), offset, gain, degree)
    return Point(quantity, quantity, degree=degree)
