"""The machine whose arrays are sympy matrices, each with the formula that gave it.

It runs the whole-matrix algorithms of `kfgen.algorithms`, with every reading present.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from kfgen.machines.eager import NumpyMachine
from kfgen.symbolic.derive import bounded


class Formula(NamedTuple):
    """Such as "F P F' + Q", and the same for its transpose. The identity's is empty."""

    text: str
    transposed: str
    is_sum: bool = False

    @property
    def T(self) -> "Formula":
        return Formula(self.transposed, self.text, self.is_sum)

    @property
    def factor(self) -> "Formula":
        if not self.is_sum:
            return self
        return Formula(f"({self.text})", f"({self.transposed})")

    def times(self, other: "Formula") -> "Formula":
        a, b = self.factor, other.factor
        product = f"{a.text} {b.text}", f"{b.transposed} {a.transposed}"
        return Formula(product[0].strip(), product[1].strip())

    def joined(self, sign: str, other: "Formula") -> "Formula":
        right = other.factor if sign == "-" else other
        transposed = f"{self.transposed} {sign} {right.transposed}"
        return Formula(f"{self.text} {sign} {right.text}", transposed, is_sum=True)


class Term:
    """A matrix that is worked out only when its `value` is read."""

    def __init__(
        self,
        formula: Formula,
        shape: tuple[int, int],
        find: Callable[[], sp.MatrixExpr],
        is_zero: bool = False,
    ) -> None:
        self.formula, self.shape = formula, shape
        self._find, self.is_zero = find, is_zero

    @cached_property
    def value(self) -> sp.MatrixExpr:
        return self._find()

    def called(self, name: str, symmetric: bool = False) -> "Term":
        """The same matrix, which later formulas know by this name."""
        formula = Formula(name, name if symmetric else f"{name}'")
        return Term(formula, self.shape, lambda: self.value, self.is_zero)

    def mapped(self, function: Callable[[sp.MatrixExpr], sp.MatrixExpr]) -> "Term":
        return Term(
            self.formula, self.shape, lambda: function(self.value), self.is_zero
        )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Term":
        shape = self.shape[1], self.shape[0]
        return Term(
            self.formula.T, shape, lambda: bounded.transposed(self.value), self.is_zero
        )

    def __matmul__(self, other: "Term") -> "Term":
        if not other.formula.text:
            return self
        return Term(
            self.formula.times(other.formula),
            (self.shape[0], other.shape[1]),
            lambda: bounded.product(self.value, other.value),
            self.is_zero or other.is_zero,
        )

    def _combined(self, sign: str, other: "Term", operation: Callable) -> "Term":
        if other.is_zero:
            return self
        formula = self.formula.joined(sign, other.formula)
        return Term(formula, self.shape, lambda: operation(self.value, other.value))

    def __add__(self, other: "Term") -> "Term":
        return self._combined("+", other, bounded.total)

    def __sub__(self, other: "Term") -> "Term":
        return self._combined("-", other, bounded.difference)


def given(name: str, matrix: sp.MatrixExpr, symmetric: bool = False) -> Term:
    unnamed = Term(
        Formula("", ""), matrix.shape, lambda: matrix, bounded.is_zero(matrix)
    )
    return unnamed.called(name, symmetric)


class Slot:
    """Storage for a form's array. Terms never change, so it holds one at a time."""

    def __init__(self) -> None:
        self.term = given("0", bounded.zeros(1, 1))

    def __setitem__(self, whole: slice, term: Term) -> None:
        self.term = term

    def __add__(self, other: Term) -> Term:
        return self.term + other


def _term(array: "Term | Slot") -> Term:
    return array.term if isinstance(array, Slot) else array


class Algebra(NumpyMachine):
    def zeros(self, *shape: int) -> Slot:  # type: ignore[override]
        return Slot()

    def table(self, values: np.ndarray) -> Term:  # type: ignore[override]
        if not np.array_equal(values, np.eye(len(values))):
            raise NotImplementedError("the only constant is the identity")
        return given("", bounded.Matrix(sp.eye(len(values))), symmetric=True)

    def inverse(self, matrix: Term) -> Term:
        text = f"{matrix.formula.factor.text}^-1"
        return Term(
            Formula(text, text), matrix.shape, lambda: bounded.inverse(matrix.value)
        )

    def symmetric_times(self, symmetric: Term | Slot, right: Term) -> Term:
        return _term(symmetric) @ right

    def symmetric_product(
        self, left: Term, right: Term, plus: Term | None, into: Slot | None = None
    ) -> Term:
        result = left @ right if plus is None else left @ right + plus
        result = result.mapped(bounded.mirrored)
        if into is not None:
            into.term = result
        return result

    def add_product(
        self, matrix: Slot, left: Term, right: Term, sign: int = 1, upper: bool = False
    ) -> None:
        product = left @ right
        matrix.term = matrix.term + product if sign > 0 else matrix.term - product

    def mirror(self, matrix: Slot) -> None:  # type: ignore[override]
        matrix.term = matrix.term.mapped(bounded.mirrored)
