"""The forms that carry the covariance itself: standard, Joseph and information."""

import math
from typing import Any

from kfgen.symbolic.algorithms.factors import add_information, decorrelate, rows_seen
from kfgen.symbolic.algorithms.functions import present
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    machine,
    named,
    scaled_rows,
    span,
    subtract_outer,
    symmetric_product,
    where,
    zeros,
)
from kfgen.symbolic.algorithms.storage import Blocks, assign, new_symmetric, new_vector


class Belief:
    """A mean alone. Each form adds its way to carry the covariance."""

    linked = False
    diffuse = False

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        self.size = self.width = size
        self.x = new_vector(size, blocks)

    def load(self, P: Array) -> None:
        """Take this covariance."""

    def covariance(self) -> Array:
        raise NotImplementedError

    def variance(self, i: Any) -> Scalar:
        """Entry i of what the form must keep from going negative."""
        return 0.0

    def predict(self, F: Array, Q: Array) -> None:
        """P = F P F' + Q."""

    def update(self, e: Array, H: Array, R: Array, z: Array) -> tuple[Array, Array]:
        """Condition on the innovation e of the components present in z, one by one.

        The log-likelihood is -(sum(surprises) + sum(log(spreads))) / 2.
        """
        r, e, H = decorrelate(R, z, e, H)
        shift, surprises, spreads = zeros(self.width), zeros(len(z)), zeros(len(z))
        for j in span(len(z)):
            seen = named("seen", present(z[j]))
            innovation = named("innovation", e[j] - H[j] @ shift[: self.size])
            gain, weight, spread = self.absorb(H[j], r[j], seen)
            shift += gain * innovation
            surprises[j] = innovation * weight * innovation
            spreads[j] = where(seen, spread, 1.0)
        self.move(shift)
        return surprises, spreads

    def absorb(self, h: Array, r: Scalar, seen: Scalar) -> tuple[Any, Any, Any]:
        """Shrink the covariance by one component of innovation variance s.

        Returns the gain, 1 / s and 2 pi s. Unless `seen`, the first two are zero.
        """
        raise NotImplementedError

    def move(self, shift: Array) -> None:
        self.x += shift


class Standard(Belief):
    """P = (I - K H) P."""

    def __init__(self, size: int, blocks: Blocks | None = None) -> None:
        super().__init__(size, blocks)
        self.P = new_symmetric(size, blocks)

    def load(self, P: Array) -> None:
        assign(self.P, P)

    def covariance(self) -> Array:
        return self.P

    def variance(self, i: Any) -> Scalar:
        return self.P[i, i]

    def predict(self, F: Array, Q: Array) -> None:
        self.P[:] = symmetric_product(F, named("PF", self.P @ F.T), Q)

    def absorb(self, h: Array, r: Scalar, seen: Scalar) -> tuple[Any, Any, Any]:
        cross = named("PH", h @ self.P)
        variance = named("variance", cross @ h + r)
        weight = named("weight", where(seen, 1.0 / variance, 0.0))
        gain = named("K", cross * weight)
        self.shrink(h, r, cross, gain)
        named("P", self.P)
        return gain, weight, math.tau * variance

    def shrink(self, h: Array, r: Scalar, cross: Array, gain: Array) -> None:
        subtract_outer(self.P, cross, gain)
        machine().assume_symmetric(self.P)

    def move(self, shift: Array) -> None:
        super().move(shift)
        machine().mirror(self.P)


class Joseph(Standard):
    """P = (I - K H) P (I - K H)' + K R K', at two multiply-adds an entry."""

    def shrink(self, h: Array, r: Scalar, cross: Array, gain: Array) -> None:
        # Zero in exact arithmetic; it holds the rounding of the first product.
        residue = named("residue", subtract_outer(self.P, cross, gain, h) - r * gain)
        subtract_outer(self.P, gain, residue)
        machine().assume_symmetric(self.P, h)

    def move(self, shift: Array) -> None:
        # The rounding in K residue' cancels between the triangles, but not within one.
        self.x += shift
        machine().symmetrise(self.P)


class Information(Standard):
    """inv(P) = inv(P) + H' inv(R) H, with all components at once."""

    def update(self, e: Array, H: Array, R: Array, z: Array) -> tuple[Array, Array]:
        r, e, H = decorrelate(R, z, e, H)
        count = len(z)
        weights = rows_seen(1.0 / r, z)
        weighted = scaled_rows(weights, H)
        Y = named("Y", symmetric_product(H.T, weighted))
        P, root, unmixing, pivots = add_information(self.P, Y)
        whitened = (unmixing @ (root @ named("y", e @ weighted)) / pivots) @ unmixing
        shift = named("shift", whitened @ root)
        self.P[:] = P
        self.x += shift
        # A sum of squares, where e' inv(R) e less the part explained would cancel.
        residual = e - shift @ H.T
        surprises, spreads = residual * weights * residual, zeros(count + self.size)
        surprises[0] = surprises[0] + whitened @ whitened
        for j in span(count):
            spreads[j] = where(present(z[j]), math.tau * r[j], 1.0)
        spreads[count:] = pivots
        return surprises, spreads
