"""The square-root form, which carries P = U' diag(d) U and never forms P."""

import math
from typing import Any

from kfgen.symbolic.algorithms.factors import expand, factorise
from kfgen.symbolic.algorithms.forms import Belief
from kfgen.symbolic.algorithms.functions import reciprocal
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    copied,
    machine,
    named,
    span,
    subtract_outer,
    variable,
    where,
    zeros,
)
from kfgen.symbolic.algorithms.storage import Blocks, new_factor, new_vector


class SquareRoot(Belief):
    """The error is U' s, for independent sources s of variances d.

    Row j of U says what source j adds to each state. Columns past the states, if any,
    follow further quantities through the same transformations.
    """

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.width = 2 * size if self.linked else size
        self.U = new_factor(size, self.width, blocks)
        self.d = new_vector(size, blocks)

    def load(self, P: Array) -> None:
        self.U[:, : self.size], self.d[:] = factorise(P)

    def covariance(self) -> Array:
        return expand(self.U[:, : self.size], self.d)

    def variance(self, i: Any) -> Scalar:
        return self.d[i]

    def predict(self, F: Array, Q: Array) -> None:
        """Weighted Gram-Schmidt on the old sources and the noise's (Thornton)."""
        n = self.size
        sources, weights = zeros(2 * n, self.width), self.old_weights()
        sources[:n] = self.U
        sources[:n, :n] = named("UF", self.product(self.U[:, :n], F.T))
        sources[n:, :n], weights[0, n:] = machine().folded(factorise, Q)
        self.orthogonalise(sources, weights)

    def old_weights(self) -> Array:
        """Row 0 holds the sources' variances, with room for those of the noise."""
        weights = zeros(2 if self.diffuse else 1, 2 * self.size)
        weights[0, : self.size] = self.d
        return weights

    def orthogonalise(self, sources: Array, weights: Array) -> None:
        for j in span(self.size):
            column = copied(sources[:, j])
            shares = self.pivot(j, column, weights)
            self.U[j] = machine().unit_from(self.product(shares, sources), j)
            self.eliminate(sources, column, self.U[j])

    def pivot(self, j: Any, column: Array, weights: Array) -> Array:
        """Set the variance of new source j; return each old source's share in it."""
        weighted = weights[0] * column
        self.d[j] = weighted @ column
        return weighted * reciprocal(self.d[j])

    def product(self, left: Array, right: Array) -> Array:
        return left @ right

    def eliminate(self, sources: Array, column: Array, row: Array) -> None:
        subtract_outer(sources, column, row)

    def absorb(self, h: Array, r: Scalar, seen: Scalar) -> tuple[Any, Any, Any]:
        """A rank-one downdate in which variances only ever multiply (Bierman)."""
        loads = named("load", self.U[:, : self.size] @ where(seen, h, 0.0))
        cross, variance, inverse = (
            zeros(self.width),
            variable(r),
            variable(reciprocal(r)),
        )
        for j in span(self.size - 1, -1, -1):
            if machine().is_zero(loads[j]):
                continue
            row, pull = copied(self.U[j]), self.d[j] * loads[j]
            self.U[j] = row - (loads[j] * inverse.value) * cross
            cross += pull * row
            before = variance.value
            variance.value = named("variance", before + pull * loads[j])
            inverse.value = named("inverse", reciprocal(variance.value))
            shrunk = self.d[j] * (before * inverse.value)
            self.d[j] = where(inverse.value > 0.0, shrunk, self.d[j])
        weight = named("weight", where(seen, inverse.value, 0.0))
        return named("K", cross * weight), weight, math.tau * variance.value
