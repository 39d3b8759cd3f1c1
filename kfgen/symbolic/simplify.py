"""Rewriting a model's expressions. Work is bounded by size, never by the clock."""

import sympy as sp

MAX_SIMPLIFIED_OPERATIONS = 60

_REWRITES = {
    sp.re: lambda x: x,
    sp.im: lambda x: sp.S.Zero,
    sp.conjugate: lambda x: x,
    sp.sinc: lambda x: sp.sin(x) / x,
    sp.frac: lambda x: x - sp.floor(x),
}


def normalised(expression: sp.Expr) -> sp.Expr:
    """The same real function, spelt with fewer kinds of function."""
    if expression.is_Atom or not expression.has(*_REWRITES):
        return expression
    return expression.replace(
        lambda node: node.func in _REWRITES,
        lambda node: _REWRITES[node.func](*node.args),
    )


def simplified(expression: sp.Expr) -> sp.Expr:
    """The cheapest of a few spellings, none of which brings in a new cancellation."""
    if not expression.is_Add or expression.has(sp.Piecewise):
        return expression
    if sp.count_ops(expression) > MAX_SIMPLIFIED_OPERATIONS:
        return expression
    candidates = [expression]
    if all(term.as_coeff_Mul()[1].args for term in expression.args):
        candidates.append(sp.factor_terms(expression, clear=False, fraction=False))
    squares = {
        sp.cos(node.args[0]) ** 2: 1 - node**2 for node in expression.atoms(sp.sin)
    }
    if squares and expression.has(*squares):
        # Only where sin^2 + cos^2 = 1 takes the angle away altogether.
        reduced = sp.expand_mul(expression.xreplace(squares))
        if not reduced.has(sp.sin, sp.cos):
            candidates.append(reduced)
    return min(candidates, key=sp.count_ops)
