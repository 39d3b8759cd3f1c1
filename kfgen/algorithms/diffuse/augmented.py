"""Algorithms: de Jong's augmented filter, for a start with infinite variances.

The state is x + U' s + A' b, for unknowns b with a flat prior. Given b this is the
square-root form, with A as further means. So x is the mean at b = 0, and each
innovation e of variance s is one more equation for b:

    (A h') b = e + noise of variance s

Nothing in the filter waits on b, so however badly the first readings determine it, no
digits are lost. Once they determine it well, b joins s, and the filter has collapsed.
"""

import math

from kfgen.algorithms.diffuse.rounding import (
    clean_product,
    clean_subtract_outer,
    flushed,
    magnitudes,
    peaks_of,
    with_infinities,
)
from kfgen.algorithms.diffuse.unknowns import Solution, Unknowns
from kfgen.algorithms.factors import expand
from kfgen.algorithms.forms.base import Components, ScalarUpdate
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite, larger, present
from kfgen.machines.ops import (
    compactly,
    copied,
    diagonal_matrix,
    entrywise,
    only_if,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Number, Scalar, Truth
from kfgen.machines.storage import Blocks, arrays_of, assign

# Whether b is still apart; the rows so far; whether any was irregular; the readings
# since one had much leverage; that of the last; the volume that has been counted.
IS_OPEN, AGE, IS_IRREGULAR, CALM, LEVERAGE, VOLUME = PROGRESS = range(6)
MOST_INFLATION = 1e3  # of a variance by b, past which a collapse would cost digits


class Diffuse(SquareRoot, Unknowns):
    diffuse, link_width = True, 2

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        Unknowns.__init__(self, n := self.errors)
        self.A = zeros(n, self.width)
        self.peaks = zeros(n, n)  # the terms whose rounding A still holds
        self.progress = zeros(len(PROGRESS))

    @compactly()
    def load(self, P: Array) -> None:
        finite = copied(P)
        for i in span(self.errors):
            for _ in only_if(~is_finite(P[i, i])):
                finite[i] = finite[:, i] = zeros(self.errors)
                self.unknown[i] = self.unseen[i] = self.progress[IS_OPEN] = 1.0
        self.A[:, : self.errors] = self.peaks[:] = diagonal_matrix(self.unknown)
        super().load(finite)

    def is_open(self) -> Truth:
        return self.progress[IS_OPEN] > 0.0

    def product(self, left: Array, right: Array) -> Array:
        return clean_product(left, right)

    def eliminate(self, W: Array, column: Array, row: Array) -> None:
        clean_subtract_outer(W, column, row)

    def solution(self) -> Solution:
        """For the state, and for any further columns of A."""
        terms = magnitudes(self.A)
        terms[:, : self.errors] = self.peaks
        return self.solve(self.A, terms)

    @compactly()
    def mean(self) -> Array:
        x = copied(self.x)
        for _ in only_if(self.is_open()):
            shift = self.theta @ self.solution().known
            x[:] = self.space.retract(x, copied(shift[: self.errors]))
            self.space.normalise(x)
        return x

    @compactly()
    def covariance(self) -> Array:
        n = self.errors
        P = expand(self.U[:, :n], self.d)
        for _ in only_if(self.is_open()):
            P[:] = self.with_unknowns(P, self.solve(self.A[:, :n], self.peaks))
        return P

    @compactly()
    def joint_covariances(self) -> list[Array]:
        """The finite part, with zero for an infinite variance; and that in kappa."""
        finite, flat = expand(self.U, self.d), zeros(self.width, self.width)
        for _ in only_if(self.is_open()):
            found = self.solution()
            finite += expand(found.known, self.sigma)
            flat[:] = expand(found.flat, found.weights)
            for i in span(self.errors):
                finite[i, i] = where(flat[i, i] > 0.0, 0.0, finite[i, i])
        return [finite, flat]

    def with_unknowns(self, P: Array, found: Solution) -> Array:
        finite = P + expand(found.known, self.sigma)
        return with_infinities(finite, found.flat, found.weights)

    @compactly()
    def innovation_covariance(self, H: Array, R: Array) -> Array:
        n = self.errors
        found = self.solve(self.A[:, :n] @ H.T, self.peaks @ magnitudes(H.T))
        return self.with_unknowns(expand(self.U[:, :n] @ H.T, self.d) + R, found)

    @compactly()
    def predict(self, F: Array, Q: Array) -> None:
        n, (W, weights) = self.errors, self.propagated(F, Q)
        for _ in only_if(self.is_open()):
            A, carried = copied(self.A[:, :n]), self.peaks @ magnitudes(F.T)
            self.peaks[:] = peaks_of(A, F.T, self.peaks, carried)
            self.A[:, :n] = clean_product(A, F.T)
            self.rebase(W)
        self.orthogonalise(W, weights)

    def rebase(self, W: Array) -> None:
        """Gauss-Jordan on the unseen rows of A, so that no gap makes them alike.

        An unknown that is then one state by itself takes in that state's noise, W.
        """
        n = self.errors
        for j in span(n):
            place, pivot = machine().counter(0), variable(0.0)
            for i in span(n):
                for _ in only_if(self.unseen[j] * abs(self.A[j, i]) > abs(pivot.value)):
                    place.value, pivot.value = i, self.A[j, i]
            self.unseen[j] = where(pivot.value == 0.0, 0.0, 1.0)
            for _ in only_if(pivot.value != 0.0):
                column = self.unseen * copied(self.A[:, place.value])
                row = self.A[j] / pivot.value
                clean_subtract_outer(self.A, column, row)
                self.A[j] = row
                self.substitute(j, column, pivot.value)
        for j in span(n):
            for _ in only_if(self.unseen[j] > 0.0):
                self.peaks[j] = sizes = magnitudes(self.A[j, :n])
                for _ in only_if(sizes @ (zeros(n) + 1.0) == 1.0):
                    self.eliminate(W, self.A[j, :n] @ W[:, :n].T, self.A[j])

    def take(self, h: Array, r: Scalar, e: Scalar) -> tuple[Number, ScalarUpdate]:
        """One component. The gain is that of x, and the rest allows for b."""
        n, progress, before = self.errors, self.progress, magnitudes(self.U)
        gain, precision, normaliser = super().update_scalar(h, r, True)
        self.U[:] = entrywise(flushed, self.U, before)
        results = [variable(value) for value in (e, precision, normaliser)]
        for _ in only_if(self.is_open()):
            a, s = clean_product(h, self.A[:, :n].T), normaliser / math.tau
            self.eliminate(self.A, a, gain)
            terms = magnitudes(h) @ self.peaks.T
            innovation, own = self.gather(a, terms, e, s, progress[AGE])
            self.peaks[:] = entrywise(larger, self.peaks, magnitudes(self.A[:, :n]))
            for result, value in zip(results, (innovation, *own[1:]), strict=True):
                result.value = value
            is_ordinary = own.precision > 0.0
            progress[LEVERAGE] = where(is_ordinary, own.normaliser / normaliser, 1.0)
            is_calm = is_ordinary & (progress[LEVERAGE] < MOST_INFLATION)
            progress[CALM] = where(is_calm, progress[CALM] + 1.0, 0.0)
        return results[0].value, ScalarUpdate(gain, results[1].value, results[2].value)

    @compactly()
    def update_sequentially(self, components: Components, correction: Array) -> None:
        e, H, r, z, *_ = components
        for j in span(len(z)):
            components.normalisers[j] = 1.0
            for _ in only_if(present(z[j])):
                at_x = e[j] - H[j] @ correction[: self.errors]
                innovation, (gain, *terms) = self.take(H[j], r[j], at_x)
                correction += gain * at_x
                components.record(j, True, innovation, *terms)
        if self.space.rotations:  # turns do not add, so the mean must move in one go
            correction += self.recentred()

    @compactly()
    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        """With the gain of the mean itself. It fails where that would lose digits."""
        gain, precision, normaliser = zeros(self.width), variable(0.0), variable(1.0)
        for _ in only_if(seen):
            gain[:], precision.value, own = self.take(h, r, 1.0)[1]
            gain += self.recentred()
            is_safe = self.progress[LEVERAGE] < machine().eps ** -0.5
            normaliser.value = where(is_safe, own, math.nan)
        return ScalarUpdate(gain, precision.value, normaliser.value)

    @compactly()
    def recentred(self) -> Array:
        """Count b from its estimate. Returns the correction that x needs for that."""
        shift = zeros(self.width)
        for _ in only_if(self.is_open()):
            shift[:] = self.theta @ self.solution().known
            self.theta[:] = zeros(self.errors)
        return shift

    @compactly()
    def settle(self, is_regular: Condition) -> Number:
        """End a row, and collapse if that is safe. Returns the row's further deviance.

        While all rows are regular, the first n have shown all that later ones can.
        Otherwise a few more must pass, in case better readings are about to come.
        """
        n, progress, change = self.errors, self.progress, variable(0.0)
        for _ in only_if(self.is_open()):
            found, ones = self.solution(), zeros(n) + 1.0
            change.value = found.volume - progress[VOLUME]
            progress[VOLUME] = found.volume
            progress[AGE] = progress[AGE] + 1.0
            progress[IS_IRREGULAR] = where(is_regular, progress[IS_IRREGULAR], 1.0)
            is_old = (progress[IS_IRREGULAR] == 0.0) & (progress[AGE] >= n)
            is_finite = ones @ magnitudes(found.flat[:, :n]) @ ones == 0.0
            for _ in only_if(is_finite & (is_old | (progress[CALM] >= n + 8))):
                self.collapse(found)
        return change.value

    def collapse(self, found: Solution) -> None:
        """Orthogonalise s and b together, unless b makes the states nearly alike."""
        n, before = self.errors, {k: copied(a) for k, a in arrays_of(self).items()}
        W, weights = zeros(2 * n, self.width), zeros(2 * n)
        W[:n], W[n:], weights[:n], weights[n:] = self.U, found.known, self.d, self.sigma
        squares = W[:, :n] * W[:, :n]
        finite, added = self.d @ squares[:n], self.sigma @ squares[n:]
        self.orthogonalise(W, weights)
        self.correct(self.theta @ found.known)
        self.A[:], self.progress[IS_OPEN] = found.flat, 0.0
        for name, array in arrays_of(Unknowns(n)).items():
            assign(getattr(self, name), before[name] if name == "unknown" else array)
        excess = entrywise(larger, added - MOST_INFLATION * (finite + self.d), zeros(n))
        for _ in only_if(excess @ (zeros(n) + 1.0) != 0.0):
            for name, array in before.items():
                assign(getattr(self, name), array)
