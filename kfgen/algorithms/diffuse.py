"""Algorithms: the exact diffuse start, as the square-root form's limit.

P = U' diag(d + kappa flat) U, where kappa grows without bound.
"""

import math

from kfgen.algorithms.factors import expand
from kfgen.algorithms.forms.base import ScalarUpdate
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.smoothing import BackwardPass, FixedPoint, ForwardPass
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite, reciprocal
from kfgen.machines.ops import (
    copied,
    diagonal_matrix,
    entrywise,
    only_if,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Index, Scalar, Stored
from kfgen.machines.storage import Blocks, dense


def flushed(value: Scalar, magnitude: Scalar) -> Scalar:
    """Zero if it is only the rounding of its terms, which kappa would blow up."""
    return where(abs(value) <= machine().eps ** 0.7 * magnitude, 0.0, value)


def clean_product(left: Array, right: Array) -> Array:
    magnitude = entrywise(abs, left) @ entrywise(abs, right)
    return entrywise(flushed, left @ right, magnitude)


def clean_difference(left: Array, right: Array) -> Array:
    return entrywise(lambda a, b: flushed(a - b, abs(a)), left, right)


def clean_sandwich(rows: Array, inner: Array) -> Array:
    return clean_product(rows.T, clean_product(inner, rows))


def with_infinities(P: Array, flat: Array) -> Array:
    """P + kappa * flat, in the limit."""
    result = entrywise(lambda p, f: where(f == 0.0, p, f * math.inf), P, flat)
    machine().mirror(result)
    return result


class Diffuse(SquareRoot):
    """Each s has either a finite variance d or an unbounded one, never both."""

    diffuse = True

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.flat = zeros(self.errors)

    def load(self, P: Array) -> None:
        finite = copied(P)
        for i in span(self.errors):
            self.flat[i] = where(is_finite(P[i, i]), 0.0, 1.0)
            for _ in only_if(self.flat[i] > 0.0):
                finite[i] = finite[:, i] = zeros(self.errors)
        super().load(finite)

    def resolved(self) -> Condition:
        return self.flat @ self.flat == 0.0

    def covariance(self) -> Array:
        return self.covariance_of(
            self.U[:, : self.errors], zeros(self.errors, self.errors)
        )

    def covariance_of(self, loads: Array, noise: Array) -> Array:
        """That of loads' s + noise, for the decorrelated errors s."""
        flat = clean_sandwich(loads, diagonal_matrix(self.flat))
        return with_infinities(expand(loads, self.d) + noise, flat)

    def old_weights(self) -> Array:
        weights = super().old_weights()
        weights[1, : self.errors] = self.flat
        return weights

    def pivot(self, j: Index, column: Array, weights: Array) -> Array:
        shares = super().pivot(j, column, weights)
        weighted = weights[1] * column
        self.flat[j] = flat = weighted @ column
        self.d[j] = where(flat > 0.0, 0.0, self.d[j])
        return where(flat > 0.0, weighted * reciprocal(flat), shares)

    def product(self, left: Array, right: Array) -> Array:
        return clean_product(left, right)

    def eliminate(self, W: Array, column: Array, row: Array) -> None:
        for i in span(len(W)):
            W[i] = clean_difference(W[i], column[i] * row)

    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        """The limit of the downdate: the first unbounded s that is met becomes finite.

        A component that meets one adds -log(F_inf) / 2 to the likelihood, as in KFAS.
        """
        loads = clean_product(where(seen, h, 0.0), self.U[:, : self.errors].T)
        cross, variance, met = zeros(self.width), variable(r), variable(0.0)
        for j in span(self.errors - 1, -1, -1):
            row, load = copied(self.U[j]), loads[j]
            self.U[j] = clean_difference(row, load * reciprocal(variance.value) * cross)
            first = (met.value == 0.0) & (self.flat[j] * load * load > 0.0)
            pinned = variance.value / (load * load)
            met.value = where(first, 1.0, met.value)
            unbounded = met.value > 0.0
            before = where(first, 0.0, variance.value)
            weight = where(unbounded, self.flat[j], self.d[j])
            cross[:] = clean_difference(where(first, 0.0, cross), -weight * load * row)
            variance.value = before + weight * load * load
            shrunk = where(
                variance.value > 0.0, weight * before / variance.value, weight
            )
            self.flat[j] = where(unbounded, shrunk, self.flat[j])
            self.d[j] = where(first, pinned, where(unbounded, self.d[j], shrunk))
        inverse = where(seen, reciprocal(variance.value), 0.0)
        normaliser = where(met.value > 0.0, 1.0, math.tau) * variance.value
        precision = where(met.value > 0.0, 0.0, inverse)
        return ScalarUpdate(cross * inverse, precision, normaliser)


class DiffuseForwardPass(Diffuse, ForwardPass):
    """The link's noise too has a part that grows with kappa."""

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.N_flat = zeros(self.errors, self.errors)

    def begin_row(self) -> None:
        super().begin_row()
        self.N_flat[:] = zeros(self.errors, self.errors)

    def orthogonalise(self, W: Array, weights: Array) -> None:
        super().orthogonalise(W, weights)
        self.N_flat += expand(W[:, self.errors :], weights[1])


class DiffuseBackwardPass(BackwardPass):
    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.C_flat = zeros(self.errors, self.errors)

    def begin(self, last: ForwardPass) -> None:
        assert isinstance(last, DiffuseForwardPass)
        super().begin(last)
        self.C_flat[:] = diagonal_matrix(last.flat)

    def step_back(self, row: ForwardPass) -> None:
        assert isinstance(row, DiffuseForwardPass)
        super().step_back(row)
        self.C_flat[:] = (
            clean_sandwich(row.U[:, self.errors :], self.C_flat) + row.N_flat
        )

    def estimate(self, row: ForwardPass) -> tuple[Stored, Stored]:
        x, P = super().estimate(row)
        flat = clean_sandwich(row.U[:, : self.errors], self.C_flat)
        return x, with_infinities(dense(P), flat)


class DiffuseFixedPoint(FixedPoint):
    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.C_flat = zeros(self.errors, self.errors)

    def step_forward(self, row: ForwardPass) -> None:
        assert isinstance(row, DiffuseForwardPass)
        self.C_flat += clean_sandwich(self.B, row.N_flat)
        super().step_forward(row)

    def estimate(self, row: ForwardPass) -> tuple[Array, Array]:
        assert isinstance(row, DiffuseForwardPass)
        x, P = super().estimate(row)
        flat = clean_sandwich(self.B, diagonal_matrix(row.flat)) + self.C_flat
        return x, with_infinities(P, flat)
