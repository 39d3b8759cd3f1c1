"""Smoothing in the sources of the square-root form.

It inverts no covariance and subtracts none, so neither a singular prior nor a huge one
harms it, and every backward step shrinks its errors.
"""

from kfgen.symbolic.algorithms.factors import expand
from kfgen.symbolic.algorithms.ops import (
    Array,
    copied,
    diagonal_matrix,
    identity,
    named,
    sandwich,
    zeros,
)
from kfgen.symbolic.algorithms.square_root import SquareRoot
from kfgen.symbolic.algorithms.storage import Blocks, new_symmetric, new_vector


class Linked(SquareRoot):
    """Also follows the previous row's sources: drift + M' s + noise of covariance N.

    M is the right half of U. Later readings tell nothing about that noise.
    """

    linked = True

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.drift = new_vector(size, blocks)
        self.N = new_symmetric(size, blocks)

    def begin_row(self) -> None:
        self.U[:, self.size :] = identity(self.size)
        self.drift[:] = zeros(self.size)
        self.N[:] = zeros(self.size, self.size)

    def orthogonalise(self, sources: Array, weights: Array) -> None:
        super().orthogonalise(sources, weights)
        self.N += expand(sources[:, self.size :], weights[0])

    def move(self, shift: Array) -> None:
        self.x += shift[: self.size]
        self.drift += shift[self.size :]


class Hindsight:
    """The mean and covariance of one row's sources, given the later readings."""

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        self.size = size
        self.mean = new_vector(size, blocks)
        self.C = new_symmetric(size, blocks)

    def begin(self, last: Linked) -> None:
        self.mean[:] = zeros(self.size)
        self.C[:] = diagonal_matrix(last.d)

    def step_back(self, row: Linked) -> None:
        """Go from this row to the one before."""
        M = copied(row.U[:, self.size :])
        self.mean[:] = row.drift + self.mean @ M
        self.C[:] = sandwich(M.T, self.C, row.N)

    def estimate(self, row: Linked) -> tuple[Array, Array]:
        U = copied(row.U[:, : self.size])
        return named("x", row.x + self.mean @ U), named("P", sandwich(U.T, self.C))


class FixedPoint:
    """One row's state, as x + B' s + noise of covariance C in a later row's sources."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.x, self.B, self.C = zeros(size), zeros(size, size), zeros(size, size)

    def begin(self, row: Linked) -> None:
        self.x[:], self.B[:] = row.x, row.U[:, : self.size]

    def step_forward(self, row: Linked) -> None:
        """Go from the row before to this one."""
        self.x += row.drift @ self.B
        self.C[:] = sandwich(self.B.T, row.N, self.C)
        self.B[:] = row.product(row.U[:, self.size :], self.B)

    def estimate(self, row: Linked) -> tuple[Array, Array]:
        return self.x, expand(self.B, row.d) + self.C
