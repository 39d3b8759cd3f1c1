"""Drops a user's own guard against 0/0, so that a series takes its place.

A guard gives the right value but not the right slope: the `dt` that stands in for
(1 - exp(-k dt))/k has no derivative in k.
"""

import sympy as sp
from sympy.core.relational import Relational

from kfgen.symbolic.singular.expansion import EXPANSION_ERRORS, Expansion
from kfgen.symbolic.singular.multivariate import squared_in
from kfgen.symbolic.singular.points import branches, origin, rebuilt
from kfgen.symbolic.singular.regulariser import Regulariser

MAX_GUARD_WIDTH = 0.01
"""A wider band is taken to be a part of the model."""


def unguarded(expression: sp.Expr, regulariser: Regulariser) -> sp.Expr:
    done: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if not regulariser.points(node):
            return node
        if node not in done:
            result = rebuilt(node, map(visit, branches(node)))
            if isinstance(result, sp.Piecewise):
                result = _without_guard(result, regulariser)
            done[node] = result
        return done[node]

    return visit(expression)


def _without_guard(piecewise: sp.Piecewise, regulariser: Regulariser) -> sp.Expr:
    """Looks at each branch against the last, which takes whatever is left."""
    *pairs, (last, _) = piecewise.args
    for i in reversed(range(len(pairs))):
        value, condition = pairs[i]
        formulas = [*(pair.expr for pair in pairs[i + 1 :]), last]
        if all(
            _is_guard(condition, value, formula, regulariser) for formula in formulas
        ):
            del pairs[i]
        elif i == len(pairs) - 1 and _is_guard(~condition, last, value, regulariser):
            last = pairs.pop().expr
    if len(pairs) + 1 == len(piecewise.args):
        return piecewise
    return sp.Piecewise(*pairs, (last, True))


def _is_guard(
    condition: sp.Basic, stand_in: sp.Expr, formula: sp.Expr, regulariser: Regulariser
) -> bool:
    quantity = _pinned(condition)
    if quantity is None:
        return False
    points = regulariser.zeros(quantity)
    regulariser.budget.refill()
    # The square of a norm is zero where the norm is.
    roots = {
        point.value: point for point in regulariser.points(formula) if point.degree > 1
    }
    points = [roots.get(point.value, point) for point in points]
    try:
        return all(
            _agree(stand_in, formula, regulariser.expansion(point))
            or (
                (symbols := squared_in(point))
                and regulariser.multivariate(symbols).order(formula - stand_in)
            )
            for point in points
        ) and any(regulariser.regular_at(formula, point) != formula for point in points)
    except EXPANSION_ERRORS:
        return False


def _pinned(condition: sp.Basic) -> sp.Expr | None:
    """The quantity that a condition holds at or next to zero."""
    if isinstance(condition, sp.Eq):
        return condition.lhs - condition.rhs
    if isinstance(condition, sp.Not) and isinstance(condition.args[0], sp.Or):
        condition = sp.And(*(~part for part in condition.args[0].args))
    if not isinstance(condition, sp.And):
        bounded = _bounded_above(condition)
        return bounded if bounded is not None and bounded.is_nonnegative else None
    sides = [_bounded_above(part) for part in condition.args]
    if len(sides) == 2 and None not in sides and sp.Add(*sides) == 0:
        return sides[0]
    components = [_pinned(part) for part in condition.args]
    squares = [c**2 for c in components if c is not None]
    return sp.Add(*squares) if len(squares) == len(components) else None


def _bounded_above(condition: sp.Basic) -> sp.Expr | None:
    if not isinstance(condition, Relational) or isinstance(condition, sp.Eq | sp.Ne):
        return None
    offset, quantity = (condition.lts - condition.gts).as_coeff_Add()
    return quantity if 0 <= -float(offset) <= MAX_GUARD_WIDTH else None


def _agree(stand_in: sp.Expr, formula: sp.Expr, expansion: Expansion) -> bool:
    difference = expansion.leading(formula - stand_in)
    if difference.order != 0 or not difference.terms:
        return difference.order > 0
    gap = expansion.ring.expression(difference.terms[0])
    return gap.xreplace(origin(expansion.point)) == 0
