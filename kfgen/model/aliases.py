"""The types of what users may pass to `Model` and `Sensor`."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

Expression: TypeAlias = float | sp.Expr
MatrixLike: TypeAlias = (
    Expression | Sequence["MatrixLike"] | np.ndarray | sp.MatrixBase | sp.MatrixExpr
)
"""A scalar, a vector or a matrix: lists, numpy or sympy."""
Symbols: TypeAlias = sp.Symbol | Iterable[sp.Symbol] | sp.MatrixBase
Names: TypeAlias = str | sp.Symbol | Iterable[str | sp.Symbol]
