"""Removes the singularities of an expression, one candidate point at a time."""

from collections.abc import Sequence
from functools import partial

import sympy as sp

from kfgen.model import dag
from kfgen.symbolic.singular.coefficients import Budget
from kfgen.symbolic.singular.expansion import WIDTHS, Expansion
from kfgen.symbolic.singular.horner import Approximation, approximation
from kfgen.symbolic.singular.multivariate import (
    MultivariateTaylor,
    Symbols,
    crossings,
    split,
    squared_in,
)
from kfgen.symbolic.singular.points import (
    HAVE_POLE_AT_ZERO,
    Point,
    branches,
    infinities,
    is_reciprocal,
    is_root,
    origin,
    root_point,
    zeros,
)
from kfgen.symbolic.singular.poles import PoleSearch, Singularity
from kfgen.symbolic.singular.selections import Selections

MAX_NESTING = 3
"""How many singular quantities one part may be expanded in."""


def _under_functions(expressions: Sequence[sp.Expr]) -> set[sp.Expr]:
    every = dag.nodes(*expressions, below=branches)
    functions = [
        node
        for node in every
        if (node.is_Function and not isinstance(node, sp.Piecewise))
        or (node.is_Pow and not node.exp.is_Integer)
    ]
    inside = (part for function in functions for part in function.args)
    return {node for node in dag.nodes(*inside) if not node.is_Number}


class Regulariser:
    """Caches points and series for the `written` expressions and their derivatives."""

    def __init__(
        self, written: Sequence[sp.Expr], step: sp.Symbol | None = None
    ) -> None:
        pieces = (n for n in dag.nodes(*written) if isinstance(n, dag.Subexpression))
        is_large = any(piece.symbols for piece in pieces)
        self._watched = _under_functions(written) if is_large else None
        self.step = step
        self.budget = Budget()
        self.selections = Selections()
        self._points: dict[sp.Expr, tuple[Point, ...]] = {}
        self._zeros: dict[sp.Expr, list[Point]] = {}
        self._expansions: dict[Point, Expansion] = {}
        self._multivariate: dict[Symbols, MultivariateTaylor] = {}
        self._near: dict[tuple[sp.Expr, Point], Approximation | None] = {}

    def regular(self, expression: sp.Expr, nesting: int = 0) -> sp.Expr:
        if nesting == MAX_NESTING:
            return expression
        written = plain = expression
        if not nesting and self.points(expression):
            expression = plain = split(expression)
        points = self.points(plain)
        for symbols in crossings(plain) if points and not nesting else ():
            if not any(map(self._is_watched, symbols)):
                continue
            self.budget.refill()
            found = self.multivariate(symbols).regular(expression)
            expression = expression if found is None else found
        if self.step is not None and not nesting and expression.has(sp.Function):
            points = (*points, Point(self.step, self.step))
        for point in dict.fromkeys(points):
            if not nesting:
                self.budget.refill()
            expression = self.regular_at(expression, point, nesting)
        return written if expression == plain else expression

    def regular_at(
        self, expression: sp.Expr, point: Point, nesting: int = 0
    ) -> sp.Expr:
        expansion = self.expansion(point)
        near = partial(self._approximation, expansion=expansion, nesting=nesting)
        search = partial(PoleSearch, expansion, near, self.selections, self.step)
        part = search({}).part(expression)
        if part.kind is Singularity.POLE and (symbols := squared_in(point)):
            found = self.multivariate(symbols).regular(part.node)
            if found is not None and found != part.node:
                return found
        # The last resort, since it gives no slope at the point itself.
        if part.kind is Singularity.POLE and (components := origin(point)):
            part = search(components).part(part.node)
        return part.node

    def expansion(self, point: Point) -> Expansion:
        if point not in self._expansions:
            self._expansions[point] = Expansion(
                point, self.budget, self.selections.originals
            )
        return self._expansions[point]

    def multivariate(self, symbols: Symbols) -> MultivariateTaylor:
        if symbols not in self._multivariate:
            self._multivariate[symbols] = MultivariateTaylor(
                symbols, self.selections, self.budget, partial(self.regular, nesting=1)
            )
        return self._multivariate[symbols]

    def points(self, node: sp.Expr) -> tuple[Point, ...]:
        if not branches(node):
            return ()
        if node not in self._points:
            found = [point for part in branches(node) for point in self.points(part)]
            if found and node.is_Function and not isinstance(node, sp.Piecewise):
                found += infinities(node)
            if is_root(node) and not node.base.is_number:
                found.append(root_point(node.base))
            if is_reciprocal(node):
                found += self.zeros(node.base)
            if isinstance(node, HAVE_POLE_AT_ZERO):
                found += self.zeros(node.args[0])
            # Where a quantity has a square root, that is the smaller unit to count in.
            roots = {point.value for point in found if point.degree > 1}
            found = [p for p in found if p.degree > 1 or p.value not in roots]
            self._points[node] = tuple(dict.fromkeys(found))
        return self._points[node]

    def zeros(self, quantity: sp.Expr) -> list[Point]:
        if quantity not in self._zeros:
            budget = Budget()
            self._zeros[quantity] = [
                point
                for point in zeros(quantity)
                if self._is_watched(point.target)
                and Expansion(point, budget, self.selections.originals).vanishes(
                    quantity
                )
            ]
        return self._zeros[quantity]

    def _is_watched(self, target: sp.Expr) -> bool:
        """In a large expression, only the arguments of functions and roots are.

        Else each mass and length in the solution of a linear system would need a series
        of the whole. What cancels in those is rational, and loses no digits near zero.
        """
        watched = self._watched
        return watched is None or not watched.isdisjoint(sp.Add.make_args(target))

    def _approximation(
        self, node: sp.Expr, expansion: Expansion, nesting: int
    ) -> Approximation | None:
        """The node's series, itself made regular, and where to use it."""
        key = node, expansion.point
        if key not in self._near:
            tries = (
                approximation(expansion.series(node, w), expansion) for w in WIDTHS
            )
            found = next(filter(None, tries), None)
            self._near[key] = found and (self.regular(found[0], nesting + 1), found[1])
        return self._near[key]
