"""Derivatives of real expressions.

sympy's own `diff` assumes complex arguments where it cannot prove otherwise, leaves
impulses at jumps, and is quadratic in the length of a sum.
"""

from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from kfgen.model.dag import Subexpression, named, settled

Gradient = dict[sp.Symbol, sp.Expr]

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


def jacobian(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]
) -> sp.ImmutableMatrix:
    """The Jacobian. A jump has slope 0, and a kink that of the branch taken."""
    known: dict[sp.Expr, Gradient] = {v: {v: sp.S.One} for v in variables}
    rows = [_gradient(expression, known) for expression in expressions]
    entries = [row.get(variable, 0) for row in rows for variable in variables]
    return sp.ImmutableMatrix(len(rows), len(variables), entries)


def _gradient(expression: sp.Expr, known: dict[sp.Expr, Gradient]) -> Gradient:
    if isinstance(expression, Subexpression) and expression not in known:
        slopes = _gradient(expression.definition, known)
        known[expression] = {variable: named(s) for variable, s in slopes.items()}
    if expression.is_Atom or isinstance(expression, _STEPS):
        return known.get(expression, {})
    if expression not in known:
        if isinstance(expression, sp.Max | sp.Min):
            known[expression] = _gradient(_as_branches(expression), known)
        elif isinstance(expression, sp.Piecewise):
            known[expression] = _branchwise(expression, known)
        else:
            known[expression] = _chain_rule(expression, known)
    return known[expression]


def _as_branches(extreme: sp.Expr) -> sp.Piecewise:
    first, *others = extreme.args
    rest = extreme.func(*others)
    wins = first >= rest if isinstance(extreme, sp.Max) else first <= rest
    return sp.Piecewise((first, settled(wins)), (rest, True))


def _branchwise(piecewise: sp.Piecewise, known: dict[sp.Expr, Gradient]) -> Gradient:
    branches = [(_gradient(pair.expr, known), pair.cond) for pair in piecewise.args]
    return {
        variable: sp.Piecewise(*((g.get(variable, 0), cond) for g, cond in branches))
        for variable in {variable for gradient, _ in branches for variable in gradient}
    }


def _chain_rule(expression: sp.Expr, known: dict[sp.Expr, Gradient]) -> Gradient:
    terms = defaultdict(list)
    for position, argument in enumerate(expression.args):
        if inner := _gradient(argument, known):
            outer = _partial(expression, position)
            for variable, slope in inner.items():
                terms[variable].append(outer * slope)
    return {variable: sp.Add(*parts) for variable, parts in terms.items()}


def _partial(expression: sp.Expr, position: int) -> sp.Expr:
    arguments = expression.args
    if expression.is_Add:
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*arguments[:position], *arguments[position + 1 :])
    if expression.is_Pow:
        base, power = arguments
        return expression * sp.log(base) if position else power * base ** (power - 1)
    if isinstance(expression, sp.Abs):
        return sp.sign(arguments[0])
    if isinstance(expression, sp.Mod):
        return -sp.floor(arguments[0] / arguments[1]) if position else sp.S.One
    if isinstance(expression, sp.tanh):  # sympy's 1 - tanh**2 cancels
        return sp.cosh(arguments[0]) ** -2
    if isinstance(expression, sp.acosh):  # with one root, as people write it
        return 1 / sp.sqrt(arguments[0] ** 2 - 1)
    return expression.fdiff(position + 1)
