"""Mends an expression at each of its points in turn, and builds the selections."""

import sympy as sp

from kfgen.symbolic.singular.coefficients import Budget
from kfgen.symbolic.singular.expansion import WIDTHS, Expansion
from kfgen.symbolic.singular.horner import Switch, approximation
from kfgen.symbolic.singular.points import (
    HAVE_POLE_AT_ZERO,
    Point,
    branches,
    infinities,
    is_reciprocal,
    is_root,
    origin,
    rebuilt,
    root_point,
    zeros,
)
from kfgen.symbolic.singular.together import (
    Symbols,
    Together,
    crossings,
    split,
    squared_in,
)
from kfgen.symbolic.singular.walk import Trouble, Walk

MAX_NESTING = 3
"""How many singular quantities one part may be expanded in."""


class Mender:
    """Remembers its work, which the entries of a model mostly share."""

    def __init__(self, step: sp.Symbol | None = None) -> None:
        self.step = step
        self.budget = Budget()
        self.originals: dict[sp.Expr, sp.Expr] = {}
        self.switches: dict[sp.Expr, Switch] = {}
        self._points: dict[sp.Expr, tuple[Point, ...]] = {}
        self._zeros: dict[sp.Expr, list[Point]] = {}
        self._expansions: dict[Point, Expansion] = {}
        self._together: dict[Symbols, Together] = {}
        self._near: dict[tuple[sp.Expr, Point], tuple[sp.Expr, Switch] | None] = {}

    def mended(self, expression: sp.Expr, nesting: int = 0) -> sp.Expr:
        if nesting == MAX_NESTING:
            return expression
        written = plain = expression
        if not nesting and self.points(expression):
            expression = plain = split(expression)
        points = self.points(plain)
        for symbols in crossings(plain) if points and not nesting else ():
            self.budget.refill()
            found = self.together(symbols).mended(expression)
            expression = expression if found is None else found
        if self.step is not None and not nesting and expression.has(sp.Function):
            points = (*points, Point(self.step, self.step))
        for point in dict.fromkeys(points):
            if not nesting:
                self.budget.refill()
            expression = self.mended_at(expression, point, nesting)
        return written if expression == plain else expression

    def mended_at(self, expression: sp.Expr, point: Point, nesting: int = 0) -> sp.Expr:
        expansion = self.expansion(point)
        part = Walk(self, expansion, nesting, {}).part(expression)
        if part.trouble is Trouble.POLE and (symbols := squared_in(point)):
            found = self.together(symbols).mended(part.node)
            if found is not None and found != part.node:
                return found
        # The last resort, since it gives no slope at the point itself.
        if part.trouble is Trouble.POLE and (components := origin(point)):
            part = Walk(self, expansion, nesting, components).part(part.node)
        return part.node

    def expansion(self, point: Point) -> Expansion:
        if point not in self._expansions:
            self._expansions[point] = Expansion(point, self.budget, self.originals)
        return self._expansions[point]

    def together(self, symbols: Symbols) -> Together:
        if symbols not in self._together:
            self._together[symbols] = Together(self, symbols)
        return self._together[symbols]

    def points(self, node: sp.Expr) -> tuple[Point, ...]:
        if node.is_Atom:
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
                if Expansion(point, budget, self.originals).vanishes(quantity)
            ]
        return self._zeros[quantity]

    def near(
        self, node: sp.Expr, expansion: Expansion, nesting: int
    ) -> tuple[sp.Expr, Switch] | None:
        """The node's series, itself mended, and where to use it."""
        key = node, expansion.point
        if key not in self._near:
            tries = (
                approximation(expansion.series(node, w), expansion) for w in WIDTHS
            )
            found = next(filter(None, tries), None)
            self._near[key] = found and (self.mended(found[0], nesting + 1), found[1])
        return self._near[key]

    def selection(self, near: sp.Expr, switch: Switch, far: sp.Expr) -> sp.Expr:
        far = self._outside(switch, far, {})
        result = sp.Piecewise((near, switch.condition), (far, True))
        if switch.limits and isinstance(result, sp.Piecewise) and result != far:
            self.originals[result] = far
            self.switches[result] = switch
        return result

    def _outside(
        self, switch: Switch, node: sp.Expr, done: dict[sp.Expr, sp.Expr]
    ) -> sp.Expr:
        """The node without the series that cannot be chosen while the switch is off."""
        if node not in done:
            if node not in self.switches:
                parts = (self._outside(switch, part, done) for part in branches(node))
                done[node] = rebuilt(node, parts)
            elif switch.covers(self.switches[node]):
                done[node] = self._outside(switch, self.originals[node], done)
            else:
                done[node] = node
        return done[node]
