"""Rewriting a model's expressions. Work is bounded by size, never by the clock."""

import sympy as sp

from kfgen.model.dag import Subexpression

MAX_SIMPLIFIED_OPERATIONS = 60
LARGEST_SPLIT_EXPONENT = 20  # so that even the square of a factor is a float32

_REWRITES = {
    sp.re: lambda x: x,
    sp.im: lambda x: sp.S.Zero,
    sp.conjugate: lambda x: x,
    sp.sinc: lambda x: sp.sin(x) / x,
    sp.frac: lambda x: x - sp.floor(x),
}


def normalised(node: sp.Basic) -> sp.Basic:
    """The node spelt with fewer kinds of function, and with its exponential whole."""
    if node.is_Mul and node.args[0].is_Float:
        return _with_whole_exponential(node)
    return _REWRITES[node.func](*node.args) if node.func in _REWRITES else node


def _with_whole_exponential(product: sp.Mul) -> sp.Expr:
    """sympy turns exp(750.0 - x) into 5e325 exp(-x), of which neither is a float."""
    number, *factors = product.args
    exponents = [factor.args[0] for factor in factors if isinstance(factor, sp.exp)]
    if not exponents or abs(shift := sp.log(abs(number))) < LARGEST_SPLIT_EXPONENT:
        return product
    others = (factor for factor in factors if not isinstance(factor, sp.exp))
    hidden = Subexpression(shift)  # or it would be split off again
    return sp.Mul(sp.sign(number), sp.exp(sp.Add(hidden, *exponents)), *others)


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
