"""Algorithms: the square-root form, which carries factors and never forms P."""

import math

from kfgen.algorithms.factors import expand, factorise
from kfgen.algorithms.forms.base import Form, ScalarUpdate
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import reciprocal
from kfgen.machines.ops import (
    copied,
    named,
    span,
    subtract_outer,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Index, Scalar
from kfgen.machines.storage import Blocks, new_factor, new_vector


class SquareRoot(Form):
    """The square-root form, which keeps P as U' diag(d) U, U unit upper triangular.

    P_prior = U_prior' diag(d_prior) U_prior
    a = diag(d_prior) U_prior H'
    K = U_prior' a Re^-1
    V' diag(d) V = diag(d_prior) - a Re^-1 a'
    U = V U_prior

    So the error is U' s, for decorrelated errors s of variances d. Columns of U past
    the states, if any, follow further quantities through the same transformations.
    """

    factored, unrolling_factor = True, 2.5
    link_width = 1  # of a smoother's link, in errors

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.width = self.errors * (1 + self.linked * self.link_width)
        self.U = new_factor(self.errors, self.width, blocks)
        self.d = new_vector(self.errors, blocks)

    def load(self, P: Array) -> None:
        self.U[:, : self.errors], self.d[:] = factorise(P)

    def covariance(self) -> Array:
        return expand(self.U[:, : self.errors], self.d)

    def joint_covariances(self) -> list[Array]:
        """Of the errors and the further quantities."""
        return [expand(self.U, self.d)]

    def variance(self, i: Index) -> Scalar:
        return self.d[i]

    def predict(self, F: Array, Q: Array) -> None:
        self.orthogonalise(*self.propagated(F, Q))

    def propagated(self, F: Array, Q: Array) -> tuple[Array, Array]:
        """With Q = V' diag(q) V and W = [U F'; V], the new P is W' diag(d, q) W."""
        n = self.errors
        W, weights = zeros(2 * n, self.width), zeros(2 * n)
        W[:n], weights[:n] = self.U, self.d
        W[:n, :n] = named("UF", self.product(self.U[:, :n], F.T))
        W[n:, :n], weights[n:] = machine().folded(factorise, Q)
        return W, weights

    def orthogonalise(self, W: Array, weights: Array) -> None:
        """Thornton's modified weighted Gram-Schmidt on the columns gives U and d."""
        for j in span(self.errors):
            column = copied(W[:, j])
            weighted = weights * column
            self.d[j] = weighted @ column
            shares = weighted * reciprocal(self.d[j])
            self.U[j] = machine().unit_from(self.product(shares, W), j)
            self.eliminate(W, column, self.U[j])

    def product(self, left: Array, right: Array) -> Array:
        return left @ right

    def eliminate(self, W: Array, column: Array, row: Array) -> None:
        subtract_outer(W, column, row)

    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        """Bierman's update, in which variances are only ever multiplied.

        With f = U h', the innovation variance grows from r by d[j] f[j]^2 for each j
        from last to first, and d[j] shrinks by its ratio before and after.
        """
        f = named("UH", self.product(self.U[:, : self.errors], where(seen, h, 0.0)))
        Ph, variance, inverse = zeros(self.width), variable(r), variable(reciprocal(r))
        for j in span(self.errors - 1, -1, -1):
            if machine().is_zero(f[j]):
                continue
            row, weighted = copied(self.U[j]), self.d[j] * f[j]
            self.U[j] = row - (f[j] * inverse.value) * Ph
            Ph += weighted * row
            before = variance.value
            variance.value = named("innovation_variance", before + weighted * f[j])
            inverse.value = named("inverse", reciprocal(variance.value))
            shrunk = self.d[j] * (before * inverse.value)
            self.d[j] = where(inverse.value > 0.0, shrunk, self.d[j])
        precision = named("precision", where(seen, inverse.value, 0.0))
        gain = named("K", Ph * precision)
        return ScalarUpdate(gain, precision, math.tau * variance.value)
