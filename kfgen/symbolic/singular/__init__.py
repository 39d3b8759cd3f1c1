"""Removable singularities, such as that of sin(w dt)/w at w = 0.

Where the Laurent series of a part has no negative orders, the part becomes a choice
between that series and the formula. Each module imports only those above it:

    sampling      a numerical test for zero
    coefficients  sparse polynomials, the coefficients of a series
    laurent       arithmetic on truncated Laurent series
    points        where a denominator may vanish
    expansion     the series of an expression about such a point
    horner        a series truncated to a polynomial, and its region of use
    selections    the Piecewise that chooses between polynomial and formula
    poles         finds the smallest parts whose pole cancels
    multivariate  the same where several symbols vanish at once
    regulariser   tries each point in turn
    guards        drops a user's own guard against 0/0
"""

from collections.abc import Sequence

import sympy as sp

from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.singular.guards import unguarded
from kfgen.symbolic.singular.regulariser import Regulariser

__all__ = ["regular", "regular_with_jacobian"]


def regular(expression: sp.Expr, step: sp.Symbol | None = None) -> sp.Expr:
    """The same function, accurate at and near its removable singularities.

    With a number for its time constant, a noise formula has no denominator left to
    notice. Given the `step`, sums that cancel as that goes to zero get a series too.
    """
    regulariser = Regulariser([expression], step)
    return regulariser.regular(unguarded(expression, regulariser))


def regular_with_jacobian(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]
) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
    """The expressions as a column, and their Jacobian, each entry made `regular`."""
    regulariser = Regulariser(expressions)
    plain = [unguarded(expression, regulariser) for expression in expressions]
    # Derivatives cancel more deeply than values, so they need series of their own.
    slopes = jacobian(plain, variables)
    values = sp.ImmutableMatrix(len(plain), 1, [regulariser.regular(f) for f in plain])
    entries = slopes.flat()
    regularised = [regulariser.regular(entry) for entry in entries]
    if regularised != entries:
        slopes = sp.ImmutableMatrix(*slopes.shape, regularised)
    return values, slopes
