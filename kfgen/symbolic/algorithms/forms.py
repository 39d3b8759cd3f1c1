"""The forms that carry the covariance itself: standard, Joseph and information."""

import math
from typing import Any, NamedTuple

from kfgen.symbolic.algorithms.factors import add_information, decorrelate, rows_seen
from kfgen.symbolic.algorithms.functions import present
from kfgen.symbolic.algorithms.innovations import Innovations
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    in_groups,
    machine,
    named,
    only_if,
    scaled_rows,
    span,
    subtract_outer,
    symmetric_product,
    where,
    zeros,
)
from kfgen.symbolic.algorithms.storage import Blocks, assign, new_symmetric, new_vector


class Readings(NamedTuple):
    """Components with independent noise, and room for what their update finds."""

    e: Array
    H: Array
    r: Array
    z: Array
    surprises: Array
    spreads: Array

    def part(self, first: Any, count: int) -> "Readings":
        return Readings(*(machine().window(array, first, count) for array in self))

    def record(
        self, j: Any, seen: Scalar, innovation: Scalar, weight: Scalar, spread: Scalar
    ) -> None:
        self.surprises[j] = innovation * weight * innovation
        self.spreads[j] = where(seen, spread, 1.0)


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
        """Condition on the innovation e of the components present in z.

        The log-likelihood is -(sum(surprises) + sum(log(spreads))) / 2.
        """
        r, e, H = decorrelate(R, z, e, H)
        readings = Readings(e, H, r, z, zeros(len(z)), zeros(len(z)))
        shift = zeros(self.width)
        self.condition(readings, shift)
        self.move(shift)
        return readings.surprises, readings.spreads

    def condition(self, readings: Readings, shift: Array) -> None:
        """Shrink the covariance, and add to the shift of the mean."""
        e, H, r, z, *_ = readings
        for j in span(len(z)):
            seen = named("seen", present(z[j]))
            innovation = named("innovation", e[j] - H[j] @ shift[: self.size])
            gain, weight, spread = self.absorb(H[j], r[j], seen)
            shift += gain * innovation
            readings.record(j, seen, innovation, weight, spread)

    def absorb(self, h: Array, r: Scalar, seen: Scalar) -> tuple[Any, Any, Any]:
        """Shrink the covariance by one component of innovation variance s.

        Returns the gain, 1 / s and 2 pi s. Unless `seen`, the first two are zero.
        """
        raise NotImplementedError

    def even_out(self) -> None:
        """Mend what `absorb` has left uneven."""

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
        half = named("PF", machine().symmetric_times(self.P, F.T))
        machine().symmetric_product(F, half, Q, into=self.P)

    def condition(self, readings: Readings, shift: Array) -> None:
        """Several components at once, where the machine and the numbers allow."""
        count = len(readings.z)
        most = min(machine().components_at_once, max(4, self.size // 2))
        size = math.ceil(count / math.ceil(count / most))
        if size == 1:
            super().condition(readings, shift)
            self.even_out()
            return
        for first, taken in in_groups(count, size):
            part = readings.part(first, taken)
            cross = part.H @ self.P
            innovations = Innovations(cross @ part.H.T, part.r, part.z)
            for _ in only_if(innovations.overlapping, rare=True):
                super().condition(part, shift)
                self.even_out()
            for _ in only_if(taken == 1 or ~innovations.overlapping):
                e = part.e if taken == count else part.e - shift @ part.H.T
                gains = machine().by_columns(innovations.solved, cross)
                self.shrink_together(part, cross, gains)
                shift += e @ gains
                own = innovations.independent([e[j] for j in range(taken)])
                for j, seen in enumerate(innovations.seen):
                    spread = math.tau * innovations.variances[j]
                    part.record(j, seen, own[j], innovations.weights[j], spread)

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

    def even_out(self) -> None:
        machine().mirror(self.P)

    def shrink_together(self, readings: Readings, cross: Array, gains: Array) -> None:
        """`cross` and `gains` have a row for each component."""
        machine().add_product(self.P, cross.T, gains, -1, upper=True)
        machine().mirror(self.P)


class Joseph(Standard):
    """P = (I - K H) P (I - K H)' + K R K', at two multiply-adds an entry."""

    def shrink(self, h: Array, r: Scalar, cross: Array, gain: Array) -> None:
        # Zero in exact arithmetic; it holds the rounding of the first product.
        residue = named("residue", subtract_outer(self.P, cross, gain, h) - r * gain)
        subtract_outer(self.P, gain, residue)
        machine().assume_symmetric(self.P, h)

    def even_out(self) -> None:
        # The rounding in K residue' cancels between the triangles, but not within one.
        machine().symmetrise(self.P)

    def shrink_together(self, readings: Readings, cross: Array, gains: Array) -> None:
        machine().add_product(self.P, cross.T, gains, -1)
        noise = scaled_rows(readings.r, gains)
        machine().add_product(noise, readings.H, self.P, -1)  # the residue, negated
        pattern = machine().pattern_of(readings.H)
        no_sums = pattern is not None and pattern.sum(axis=1).max() <= 1
        machine().add_product(self.P, gains.T, noise, upper=no_sums)
        (machine().mirror if no_sums else machine().symmetrise)(self.P)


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
