"""Finds the smallest parts of an expression whose pole at one point cancels."""

from enum import IntEnum
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from kfgen.symbolic.singular.expansion import UNSETTLED, WIDTHS, Expansion
from kfgen.symbolic.singular.laurent import Series
from kfgen.symbolic.singular.points import (
    HAVE_POLE_AT_ZERO,
    branches,
    is_reciprocal,
    is_root,
    rebuilt,
    root_point,
)

if TYPE_CHECKING:
    from kfgen.symbolic.singular.mending import Mender

DEEP_CANCELLATION = 2
"""A sum that loses this many orders is worth a series even if it has no pole."""
MAX_SUM_SIZE = 250


class Trouble(IntEnum):
    NONE = 0
    ROOT = 1
    """An infinite slope, which cos(sqrt(x)) hands to forward-mode derivatives."""
    POLE = 2


class Part(NamedTuple):
    node: sp.Expr
    trouble: Trouble = Trouble.NONE


class Walk:
    """One pass, from the leaves up.

    Given the `origin` of a norm, it also counts on the components being no larger
    than the norm, so that x**2/sqrt(x**2 + y**2) is 0 there.
    """

    def __init__(
        self,
        mender: "Mender",
        expansion: Expansion,
        nesting: int,
        origin: dict[sp.Expr, sp.Expr],
    ) -> None:
        self._origin = origin
        self._mender = mender
        self._expansion = expansion
        self._nesting = nesting
        self._parts: dict[sp.Expr, Part] = {}

    def part(self, node: sp.Expr) -> Part:
        if not self._expansion.varies(node):
            return Part(node)
        if node not in self._parts:
            try:
                self._parts[node] = self._visited(node)
            except UNSETTLED:
                parts = (self.part(part).node for part in branches(node))
                is_ours = node in self._mender.originals
                self._parts[node] = Part(node if is_ours else rebuilt(node, parts))
        return self._parts[node]

    def _visited(self, node: sp.Expr) -> Part:
        point = self._expansion.point
        if node == point.target:
            return Part(node, Trouble.POLE if point.is_infinite else Trouble.NONE)
        if node in self._mender.originals:
            return self._selection(node)
        parts = [self.part(part) for part in branches(node)]
        trouble = max(part.trouble for part in parts)
        result = rebuilt(node, (part.node for part in parts))
        if node.is_Add and self._cancels_deeply(node, result, trouble):
            return self._replaced(node, result, Trouble.POLE)
        if trouble and (node.is_Add or node.is_Mul):
            return self._combination(node, parts, trouble)
        if is_reciprocal(node) or isinstance(node, HAVE_POLE_AT_ZERO):
            order = self._expansion.leading(node).order
            if order < 0:
                return Part(result, Trouble.POLE)
            return Part(
                result, Trouble.ROOT if trouble is Trouble.ROOT else Trouble.NONE
            )
        if is_root(node) and root_point(node.base) == point:
            return Part(result, Trouble.ROOT)
        if node.is_Pow and node.exp.is_Number:
            return Part(result, trouble)
        if trouble is Trouble.ROOT and not isinstance(node, sp.Piecewise):
            return self._replaced(node, result, trouble)
        return Part(result)

    def _cancels_deeply(self, node: sp.Expr, result: sp.Expr, trouble: Trouble) -> bool:
        """As dt - sin(w dt)/w does, though its first term has no part in the pole."""
        point = self._expansion.point
        is_suspect = point.is_infinite or point.value == self._mender.step
        if not (is_suspect or trouble is Trouble.POLE or result != node):
            return False
        if not any(
            term.has(sp.Function) and self._expansion.varies(term) for term in node.args
        ):
            return False
        if any(True for _ in islice(sp.preorder_traversal(node), MAX_SUM_SIZE, None)):
            return False
        series = self._expansion.leading(node)
        return series.order > 0 and series.lost >= DEEP_CANCELLATION

    def _selection(self, node: sp.Expr) -> Part:
        """A part mended for another point, whose formula may need this one too."""
        switch = self._mender.switches[node]
        far = self._mender.originals[node]
        part = self.part(far)
        quantities = (quantity for quantity, _ in switch.limits)
        if part.node == far or all(map(self._expansion.vanishes, quantities)):
            return Part(node, part.trouble)
        near = node.args[0].expr
        return Part(self._mender.selection(near, switch, part.node), part.trouble)

    def _combination(self, node: sp.Expr, parts: list[Part], trouble: Trouble) -> Part:
        """Replaces only the terms or factors that take part in the cancellation."""
        pairs = list(zip(node.args, parts, strict=True))
        inside = [part.trouble is trouble for part in parts]
        if node.is_Mul:
            inside = [bool(p.trouble) or self._counts_in_product(a) for a, p in pairs]
        else:
            group = sp.Add(*(a for a, p in pairs if p.trouble is trouble))
            # One series for all the terms with the same steps is the cheaper code.
            steps = self._expansion.leading(group).domain.rates.keys()
            for i, (term, part) in enumerate(pairs):
                if trouble is Trouble.POLE and part.node != term and not inside[i]:
                    inside[i] = (
                        self._expansion.leading(term).domain.rates.keys() <= steps
                    )
        chosen = [pair for pair, keep in zip(pairs, inside, strict=True) if keep]
        rest = [part for part, keep in zip(parts, inside, strict=True) if not keep]
        far = node.func(*(part.node for _, part in chosen))
        new = self._replaced(node.func(*(a for a, _ in chosen)), far, trouble)
        trouble = max(part.trouble for part in (new, *rest))
        if node.is_Add and new.trouble is Trouble.POLE and not self._origin:
            # Beside a true pole, a series is of use only where digits would be lost.
            terms = (
                p.node if p.node == a or self._expansion.leading(a).lost else a
                for a, p in pairs
            )
            return Part(rebuilt(node, terms), trouble)
        if new.node == far:
            return Part(rebuilt(node, (part.node for part in parts)), trouble)
        return Part(node.func(new.node, *(part.node for part in rest)), trouble)

    def _counts_in_product(self, factor: sp.Expr) -> bool:
        if not self._expansion.varies(factor):
            return bool(self._origin) and self._degree(factor) != 0
        return factor.func is sp.sign or self._expansion.leading(factor).order != 0

    def _replaced(self, node: sp.Expr, far: sp.Expr, trouble: Trouble) -> Part:
        series = self._expansion.leading(node)
        if series.order < 0:
            return (
                self._at_origin(node, far) if self._origin else Part(far, Trouble.POLE)
            )
        if trouble is Trouble.ROOT:
            if series.is_exact or not _is_even(series):
                return Part(far, trouble)
            if not _is_even(self._expansion.series(node, WIDTHS[0])):
                return Part(far, trouble)
        elif not self._needs_series(series):
            return Part(far)
        found = self._mender.near(node, self._expansion, self._nesting)
        return Part(self._mender.selection(*found, far) if found else far)

    def _at_origin(self, node: sp.Expr, far: sp.Expr) -> Part:
        ring = self._expansion.ring
        series = self._expansion.series(node, WIDTHS[0])
        is_continuous = series.horizon > 0 and all(
            2 * order // self._expansion.point.degree
            + self._degree(ring.monomial(monomial))
            > 0
            for order, coefficient in series.terms.items()
            if order < 0
            for monomial in coefficient
        )
        if not is_continuous:
            return Part(far, Trouble.POLE)
        if series.lost and (
            found := self._mender.near(node, self._expansion, self._nesting)
        ):
            return Part(self._mender.selection(*found, far))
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
        if series.lost or not series.terms:
            return True
        if self._expansion.point.is_infinite:
            return False
        return series.is_exact or series.domain.transcendental


def _is_even(series: Series) -> bool:
    return all(order % 2 == 0 for order in series.terms)
