"""Algorithms: Bierman and Thornton's UD form, as embedded filters know it."""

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


class UD(Form):
    """The UD form, which keeps P as U diag(D) U', U unit upper triangular.

    P_prior = U_prior diag(D_prior) U_prior'
    v = diag(D_prior) U_prior' H'
    K = U_prior v Re^-1
    V diag(D) V' = diag(D_prior) - v Re^-1 v'
    U = U_prior V
    """

    factored, unrolling_factor = True, 3.0

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.U = new_factor(self.errors, self.errors, blocks)
        self.D = new_vector(self.errors, blocks)

    def load(self, P: Array) -> None:
        self.triangularise(*factorise(P))

    def covariance(self) -> Array:
        return expand(copied(self.U.T), self.D)

    def variance(self, i: Index) -> Scalar:
        return self.D[i]

    def predict(self, F: Array, Q: Array) -> None:
        """With Q = G' diag(q) G and W = [(F U)'; G], the new P is W' diag(D, q) W."""
        n = self.errors
        W, weights = zeros(2 * n, n), zeros(2 * n)
        W[:n], weights[:n] = named("FU", F @ self.U).T, self.D
        W[n:], weights[n:] = machine().folded(factorise, Q)
        self.triangularise(W, weights)

    def triangularise(self, W: Array, weights: Array) -> None:
        """Thornton's weighted Gram-Schmidt on the columns of W, from the last."""
        for j in span(self.errors - 1, -1, -1):
            last = copied(W[:, j])
            weighted = weights * last
            self.D[j] = weighted @ last
            shares, column = (weighted * reciprocal(self.D[j])) @ W, zeros(self.errors)
            for i in span(j):
                column[i] = shares[i]
            subtract_outer(W, last, column)
            column[j] = machine().number(1.0)
            self.U[:, j] = column

    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        """Bierman's update. With f = U' h', alpha grows from r by each D[j] f[j]^2."""
        f = named("HU", where(seen, h, 0.0) @ self.U)
        v, b = self.D * f, zeros(self.errors)
        alpha, gamma = variable(r), variable(reciprocal(r))
        for j in span(self.errors):
            if machine().is_zero(f[j]):
                continue
            column, beta = copied(self.U[:, j]), alpha.value
            self.U[:, j] = column - (f[j] * gamma.value) * b
            b += v[j] * column
            alpha.value = named("alpha", beta + v[j] * f[j])
            gamma.value = named("gamma", reciprocal(alpha.value))
            self.D[j] = self.D[j] * where(gamma.value > 0.0, beta * gamma.value, 1.0)
        precision = where(seen, gamma.value, 0.0)
        return ScalarUpdate(
            named("K", b * precision), precision, math.tau * alpha.value
        )
