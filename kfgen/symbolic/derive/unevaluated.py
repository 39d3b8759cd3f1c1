"""Matrix expressions that are safe to print.

sympy's printers find the sign of a matrix expression by negating it, which evaluates
it in full, symbolic inverses included.
"""

import sympy as sp
from sympy.printing.precedence import PRECEDENCE


class MatrixSum(sp.MatAdd):
    def could_extract_minus_sign(self) -> bool:
        return False


class MatrixProduct(sp.MatMul):
    def could_extract_minus_sign(self) -> bool:
        return False

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        # sympy's own rebuilds a negative product as a plain MatMul.
        level = PRECEDENCE["Mul"]
        return "*".join(printer.parenthesize(a, level, strict=True) for a in self.args)


class MatrixInverse(sp.Inverse):
    """Is worked out only once it holds nothing but numbers."""

    def doit(self, **hints: object) -> sp.MatrixExpr:
        return self if self.free_symbols else super().doit(**hints)
