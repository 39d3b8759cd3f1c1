"""The exact diffuse start: sources whose variance is kappa * flat, kappa unbounded."""

import math
from typing import Any

from kfgen.symbolic.algorithms.factors import expand
from kfgen.symbolic.algorithms.functions import is_finite, reciprocal
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    copied,
    diagonal_matrix,
    entrywise,
    machine,
    only_if,
    span,
    variable,
    where,
    zeros,
)
from kfgen.symbolic.algorithms.smoothing import FixedPoint, Hindsight, Linked
from kfgen.symbolic.algorithms.square_root import SquareRoot
from kfgen.symbolic.algorithms.storage import Blocks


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
    """Each source has either a finite variance d or an unbounded one, never both."""

    diffuse = True

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.flat = zeros(size)

    def load(self, P: Array) -> None:
        finite = copied(P)
        for i in span(self.size):
            self.flat[i] = where(is_finite(P[i, i]), 0.0, 1.0)
            for _ in only_if(self.flat[i] > 0.0):
                finite[i] = finite[:, i] = zeros(self.size)
        super().load(finite)

    def resolved(self) -> Scalar:
        return self.flat @ self.flat == 0.0

    def covariance(self) -> Array:
        return self.covariance_of(self.U[:, : self.size], zeros(self.size, self.size))

    def covariance_of(self, loads: Array, noise: Array) -> Array:
        """That of loads' s + noise, for the sources s."""
        flat = clean_sandwich(loads, diagonal_matrix(self.flat))
        return with_infinities(expand(loads, self.d) + noise, flat)

    def old_weights(self) -> Array:
        weights = super().old_weights()
        weights[1, : self.size] = self.flat
        return weights

    def pivot(self, j: Any, column: Array, weights: Array) -> Array:
        shares = super().pivot(j, column, weights)
        weighted = weights[1] * column
        self.flat[j] = flat = weighted @ column
        self.d[j] = where(flat > 0.0, 0.0, self.d[j])
        return where(flat > 0.0, weighted * reciprocal(flat), shares)

    def product(self, left: Array, right: Array) -> Array:
        return clean_product(left, right)

    def eliminate(self, sources: Array, column: Array, row: Array) -> None:
        for i in span(len(sources)):
            sources[i] = clean_difference(sources[i], column[i] * row)

    def absorb(self, h: Array, r: Scalar, seen: Scalar) -> tuple[Any, Any, Any]:
        """The limit of the downdate: the first flat source met becomes finite.

        A component that meets one adds -log(F_inf) / 2 to the likelihood, as in KFAS.
        """
        loads = clean_product(where(seen, h, 0.0), self.U[:, : self.size].T)
        cross, variance, met = zeros(self.width), variable(r), variable(0.0)
        for j in span(self.size - 1, -1, -1):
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
        spread = where(met.value > 0.0, 1.0, math.tau) * variance.value
        return cross * inverse, where(met.value > 0.0, 0.0, inverse), spread


class DiffuseLinked(Diffuse, Linked):
    """The link's noise too has a part that grows with kappa."""

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.N_flat = zeros(size, size)

    def begin_row(self) -> None:
        super().begin_row()
        self.N_flat[:] = zeros(self.size, self.size)

    def orthogonalise(self, sources: Array, weights: Array) -> None:
        super().orthogonalise(sources, weights)
        self.N_flat += expand(sources[:, self.size :], weights[1])


class DiffuseHindsight(Hindsight):
    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.C_flat = zeros(size, size)

    def begin(self, last: Any) -> None:
        super().begin(last)
        self.C_flat[:] = diagonal_matrix(last.flat)

    def step_back(self, row: Any) -> None:
        super().step_back(row)
        self.C_flat[:] = clean_sandwich(row.U[:, self.size :], self.C_flat) + row.N_flat

    def estimate(self, row: Any) -> tuple[Array, Array]:
        x, P = super().estimate(row)
        return x, with_infinities(P, clean_sandwich(row.U[:, : self.size], self.C_flat))


class DiffuseFixedPoint(FixedPoint):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.C_flat = zeros(size, size)

    def step_forward(self, row: Any) -> None:
        self.C_flat += clean_sandwich(self.B, row.N_flat)
        super().step_forward(row)

    def estimate(self, row: Any) -> tuple[Array, Array]:
        x, P = super().estimate(row)
        flat = clean_sandwich(self.B, diagonal_matrix(row.flat)) + self.C_flat
        return x, with_infinities(P, flat)
