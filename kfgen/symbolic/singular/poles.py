"""Finds the smallest parts of an expression whose pole at one point cancels."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import sympy as sp

from kfgen.model.dag import Subexpression, exceeds
from kfgen.symbolic.singular.expansion import EXPANSION_ERRORS, WIDTHS, Expansion
from kfgen.symbolic.singular.horner import Approximation
from kfgen.symbolic.singular.laurent import Series
from kfgen.symbolic.singular.points import (
    HAVE_POLE_AT_ZERO,
    branches,
    is_reciprocal,
    is_root,
    rebuilt,
    root_point,
)
from kfgen.symbolic.singular.selections import Selections

DEEP_CANCELLATION = 2
"""A sum that loses this many orders is worth a series even if it has no pole."""
MAX_SUM_SIZE = 250


class Singularity(IntEnum):
    """What is left of the singularity in a part, from mild to severe."""

    NONE = 0
    BRANCH_POINT = 1
    """An infinite slope, which cos(sqrt(x)) hands to forward-mode derivatives."""
    POLE = 2


class Part(NamedTuple):
    node: sp.Expr
    kind: Singularity = Singularity.NONE


class PoleSearch:
    """One pass from the leaves up, which replaces each such part by its series.

    `near` gives the approximation of a part about the point of the `expansion`.
    Given the `origin` of a norm, it also counts on the components being no larger
    than the norm, so that x**2/sqrt(x**2 + y**2) is 0 there.
    """

    def __init__(
        self,
        expansion: Expansion,
        near: Callable[[sp.Expr], Approximation | None],
        selections: Selections,
        step: sp.Symbol | None,
        origin: dict[sp.Expr, sp.Expr],
    ) -> None:
        self._origin = origin
        self._selections = selections
        self._near = near
        self._expansion = expansion
        self._step = step
        self._parts: dict[sp.Expr, Part] = {}

    def part(self, node: sp.Expr) -> Part:
        if not self._expansion.varies(node):
            return Part(node)
        if node not in self._parts:
            try:
                self._parts[node] = self._visited(node)
            except EXPANSION_ERRORS:
                parts = (self.part(part).node for part in branches(node))
                is_ours = node in self._selections.originals
                self._parts[node] = Part(node if is_ours else rebuilt(node, parts))
        return self._parts[node]

    def _visited(self, node: sp.Expr) -> Part:
        point = self._expansion.point
        if node == point.target:
            return Part(
                node, Singularity.POLE if point.is_infinite else Singularity.NONE
            )
        if node in self._selections.originals:
            return self._selection(node)
        parts = [self.part(part) for part in branches(node)]
        kind = max(part.kind for part in parts)
        result = rebuilt(node, (part.node for part in parts))
        if node.is_Add and self._cancels_deeply(node, result, kind):
            return self._replaced(node, result, Singularity.POLE)
        if kind and (node.is_Add or node.is_Mul):
            return self._combination(node, parts, kind)
        if is_reciprocal(node) or isinstance(node, HAVE_POLE_AT_ZERO):
            if self._expansion.leading(node).order < 0:
                return Part(result, Singularity.POLE)
            return Part(result) if kind is Singularity.POLE else Part(result, kind)
        if is_root(node) and root_point(node.base) == point:
            return Part(result, Singularity.BRANCH_POINT)
        if isinstance(node, Subexpression) or (node.is_Pow and node.exp.is_Number):
            return Part(result, kind)
        if kind is Singularity.BRANCH_POINT and not isinstance(node, sp.Piecewise):
            return self._replaced(node, result, kind)
        return Part(result)

    def _cancels_deeply(
        self, node: sp.Expr, result: sp.Expr, kind: Singularity
    ) -> bool:
        """As dt - sin(w dt)/w does, though its first term has no part in the pole."""
        point = self._expansion.point
        is_suspect = point.is_infinite or point.value == self._step
        if not (is_suspect or kind is Singularity.POLE or result != node):
            return False
        if not any(
            term.has(sp.Function) and self._expansion.varies(term) for term in node.args
        ):
            return False
        if exceeds(node, MAX_SUM_SIZE):
            return False
        series = self._expansion.leading(node)
        return series.order > 0 and series.cancelled >= DEEP_CANCELLATION

    def _selection(self, node: sp.Expr) -> Part:
        """A part replaced about another point, whose formula may need this one too."""
        region = self._selections.regions[node]
        far = self._selections.originals[node]
        part = self.part(far)
        quantities = (quantity for quantity, _ in region.limits)
        if part.node == far or all(map(self._expansion.vanishes, quantities)):
            return Part(node, part.kind)
        near = node.args[0].expr
        return Part(self._selections.select((near, region), part.node), part.kind)

    def _combination(self, node: sp.Expr, parts: list[Part], kind: Singularity) -> Part:
        """Replaces only the terms or factors that take part in the cancellation."""
        pairs = list(zip(node.args, parts, strict=True))
        inside = [part.kind is kind for part in parts]
        if node.is_Mul:
            inside = [bool(p.kind) or self._counts_in_product(a) for a, p in pairs]
        else:
            group = sp.Add(*(a for a, p in pairs if p.kind is kind))
            # One series for all the terms with the same steps is the cheaper code.
            steps = self._expansion.leading(group).domain.rates.keys()
            for i, (term, part) in enumerate(pairs):
                if kind is Singularity.POLE and part.node != term and not inside[i]:
                    inside[i] = (
                        self._expansion.leading(term).domain.rates.keys() <= steps
                    )
        chosen = [pair for pair, keep in zip(pairs, inside, strict=True) if keep]
        rest = [part for part, keep in zip(parts, inside, strict=True) if not keep]
        far = node.func(*(part.node for _, part in chosen))
        new = self._replaced(node.func(*(a for a, _ in chosen)), far, kind)
        kind = max(part.kind for part in (new, *rest))
        if node.is_Add and new.kind is Singularity.POLE and not self._origin:
            # Beside a true pole, a series is of use only where digits would be lost.
            terms = (
                p.node if p.node == a or self._expansion.leading(a).cancelled else a
                for a, p in pairs
            )
            return Part(rebuilt(node, terms), kind)
        if new.node == far:
            return Part(rebuilt(node, (part.node for part in parts)), kind)
        return Part(node.func(new.node, *(part.node for part in rest)), kind)

    def _counts_in_product(self, factor: sp.Expr) -> bool:
        if not self._expansion.varies(factor):
            return bool(self._origin) and self._degree(factor) != 0
        return factor.func is sp.sign or self._expansion.leading(factor).order != 0

    def _replaced(self, node: sp.Expr, far: sp.Expr, kind: Singularity) -> Part:
        series = self._expansion.leading(node)
        if series.order < 0:
            if self._origin:
                return self._at_origin(node, far)
            return Part(far, Singularity.POLE)
        if kind is Singularity.BRANCH_POINT:
            if series.is_exact or not _is_even(series):
                return Part(far, kind)
            if not _is_even(self._expansion.series(node, WIDTHS[0])):
                return Part(far, kind)
        elif not self._needs_series(series):
            return Part(far)
        found = self._near(node)
        return Part(self._selections.select(found, far) if found else far)

    def _at_origin(self, node: sp.Expr, far: sp.Expr) -> Part:
        ring = self._expansion.ring
        series = self._expansion.series(node, WIDTHS[0])
        is_continuous = series.truncation > 0 and all(
            2 * order // self._expansion.point.degree
            + self._degree(ring.monomial(monomial))
            > 0
            for order, coefficient in series.terms.items()
            if order < 0
            for monomial in coefficient
        )
        if not is_continuous:
            return Part(far, Singularity.POLE)
        if series.cancelled and (found := self._near(node)):
            return Part(self._selections.select(found, far))
        limit = ring.expression(series.terms.get(0, {}))
        is_there = sp.Eq(self._expansion.point.value, 0)
        return Part(sp.Piecewise((limit, is_there), (far, True)))

    def _degree(self, product: sp.Expr) -> int:
        """How many of its factors vanish with the components."""
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(product))
        return sum(
            int(n)
            for base, n in powers
            if n.is_Integer
            and base.is_polynomial()
            and base.xreplace(self._origin) == 0
        )

    def _needs_series(self, series: Series) -> bool:
        """Not where nothing cancels, as in tau*sin(dt/tau) or 1/(1/a + 1/b)."""
        if series.cancelled or not series.terms:
            return True
        if self._expansion.point.is_infinite:
            return False
        return series.is_exact or series.domain.transcendental


def _is_even(series: Series) -> bool:
    return all(order % 2 == 0 for order in series.terms)
