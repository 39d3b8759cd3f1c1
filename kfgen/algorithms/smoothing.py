"""Algorithms: the Rauch-Tung-Striebel smoother, in the square-root form's variables.

At row k the filter's error is U' s[k], for decorrelated errors s[k]. The Gram-Schmidt
steps of the predict are a regression of s[k-1] on s[k], which the updates carry along:

    s[k-1] = drift + M' s[k] + noise of covariance N

That noise is independent of all later readings. So if s[k] has the mean m and the
covariance C given all readings, which at the last row are 0 and diag(d), then

    s[k-1] has the mean drift + M' m and the covariance M' C M + N,
    and the smoothed state at row k is x + U' m, with the covariance U' C U.

This inverts no covariance and subtracts none, so neither a singular prior nor a huge
one harms it, and every backward step shrinks its errors.
"""

from kfgen.algorithms.factors import expand
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.spaces import Space
from kfgen.machines.ops import (
    compactly,
    copied,
    diagonal_matrix,
    identity,
    named,
    sandwich,
    zeros,
)
from kfgen.machines.protocols import Array, Stored
from kfgen.machines.storage import Blocks, new_symmetric, new_vector


class ForwardPass(SquareRoot):
    """The filter, with each row's link: drift, N, and M as the right half of U."""

    linked, unrolling_factor = True, 4.0

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.drift = new_vector(self.width - self.errors, blocks)
        self.N = new_symmetric(self.width - self.errors, blocks)

    def factor(self) -> Array:
        return self.U

    def begin_row(self) -> None:
        """Until the row predicts, s[k-1] = s[k]."""
        self.U[:, self.errors :] = identity(self.errors)
        self.drift[:] = zeros(self.errors)
        self.N[:] = zeros(self.errors, self.errors)

    def orthogonalise(self, W: Array, weights: Array) -> None:
        super().orthogonalise(W, weights)
        self.N += expand(W[:, self.errors :], weights)

    def correct(self, correction: Array) -> None:
        super().correct(correction[: self.errors])
        self.drift += correction[self.errors :]


class BackwardPass:
    """The mean and covariance C of one row's s, given the later readings."""

    link_width = 1

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        self.space, self.errors = space, space.errors
        self.mean = new_vector(self.link_width * self.errors, blocks)
        self.C = new_symmetric(self.link_width * self.errors, blocks)

    def begin(self, last: ForwardPass) -> None:
        """At the last row, the smoother's estimate is the filter's."""
        self.mean[:] = zeros(self.errors)
        self.C[:] = diagonal_matrix(last.d)

    @compactly()
    def inform(self, last: ForwardPass, r: Array, N: Array) -> None:
        """Add rows after the last, by their `Adjoint`."""
        loads = self.C @ copied(last.factor()[:, : self.errors])
        self.mean += loads @ r
        self.C -= sandwich(loads, N)

    def step_back(self, row: ForwardPass) -> None:
        """To the row before: mean = drift + M' mean, C = M' C M + N."""
        M = copied(row.factor()[:, self.errors :])
        self.mean[:] = row.drift + self.mean @ M
        self.C[:] = sandwich(M.T, self.C, row.N)

    def estimate(self, row: ForwardPass) -> tuple[Stored, Stored]:
        """The smoothed x + U' mean and U' C U."""
        U = copied(row.factor()[:, : self.errors])
        x = named("x", self.space.retract(row.x, self.mean @ U))
        return x, named("P", sandwich(U.T, self.C))


class FixedPoint:
    """One row's state, as x + B' s + noise of covariance C in a later row's s.

    Each later row's link gives x += B' drift, C += B' N B and B = M B.
    """

    link_width = 1

    def __init__(self, space: Space) -> None:
        self.space, self.errors = space, space.errors
        self.x, self.C = zeros(space.size), zeros(self.errors, self.errors)
        self.B = zeros(self.link_width * self.errors, self.errors)

    def begin(self, row: ForwardPass) -> None:
        self.x[:], self.B[:] = row.x, row.factor()[:, : self.errors]

    def step_forward(self, row: ForwardPass) -> None:
        self.x[:] = self.space.retract(self.x, row.drift @ self.B)
        self.C[:] = sandwich(self.B.T, row.N, self.C)
        self.B[:] = row.factor()[:, self.errors :] @ self.B

    def estimate(self, row: ForwardPass) -> tuple[Array, Array]:
        return self.x, expand(self.B, row.d) + self.C
