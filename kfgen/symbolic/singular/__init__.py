"""Removable singularities, such as that of sin(w dt)/w at w = 0.

`points` lists where a denominator may vanish, `expansion` takes a Laurent series
there, `horner` turns a series without a pole into a polynomial and the condition for
using it, and `walk` finds the parts that `mending` replaces. `together` does so
where several symbols must vanish at once. `guards` drops a user's own workaround.
"""

from collections.abc import Sequence

import sympy as sp

from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.singular.guards import unguarded
from kfgen.symbolic.singular.mending import Mender

__all__ = ["regular", "regular_with_jacobian"]


def regular(expression: sp.Expr, step: sp.Symbol | None = None) -> sp.Expr:
    """The same function, accurate at and near its removable singularities.

    With a number for its time constant, a noise formula has no denominator left to
    notice. Given the `step`, sums that cancel as that goes to zero are mended too.
    """
    mender = Mender(step)
    return mender.mended(unguarded(expression, mender))


def regular_with_jacobian(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]
) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
    """The expressions as a column, and their Jacobian, each entry made `regular`."""
    mender = Mender()
    plain = [unguarded(expression, mender) for expression in expressions]
    # Derivatives cancel more deeply than values, so they need series of their own.
    slopes = jacobian(plain, variables)
    values = sp.ImmutableMatrix(len(plain), 1, [mender.mended(f) for f in plain])
    entries = slopes.flat()
    mended = [mender.mended(entry) for entry in entries]
    if mended != entries:
        slopes = sp.ImmutableMatrix(*slopes.shape, mended)
    return values, slopes
