"""Algorithms: the smoother's passes, with the unknowns b beside the errors s.

Each row links the last row's (s, b) to its own. The parts of b that no reading ever
determines go back beside the covariance, as loads.
"""

from kfgen.algorithms.diffuse.augmented import Diffuse
from kfgen.algorithms.diffuse.rounding import (
    clean_product,
    flushed,
    magnitudes,
    peaks_of,
    rescaling,
    saturate,
    with_infinities,
)
from kfgen.algorithms.factors import expand
from kfgen.algorithms.smoothing import BackwardPass, FixedPoint, ForwardPass
from kfgen.algorithms.spaces import Space
from kfgen.machines.ops import compactly, entrywise, identity, span, zeros
from kfgen.machines.protocols import Array, Stored
from kfgen.machines.storage import Blocks, dense


class DiffuseForwardPass(Diffuse, ForwardPass):
    @compactly()
    def begin_row(self) -> None:
        n = self.errors
        self.U[:, n:], self.A[:, n:] = identity(2 * n)[:n], identity(2 * n)[n:]
        self.drift[:], self.N[:] = zeros(2 * n), zeros(2 * n, 2 * n)

    def factor(self) -> Array:
        both = zeros(2 * self.errors, self.width)
        both[: self.errors], both[self.errors :] = self.U, self.A
        return both


class DiffuseBackwardPass(BackwardPass):
    link_width = 2

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.flat, self.weights = zeros(self.errors, self.errors), zeros(self.errors)

    @compactly()
    def begin(self, last: ForwardPass) -> None:
        assert isinstance(last, DiffuseForwardPass)
        n = self.errors
        known, self.flat[:], self.weights[:], _ = last.solve(identity(n), identity(n))
        self.mean[:], self.C[:] = zeros(2 * n), zeros(2 * n, 2 * n)
        self.mean[n:], self.C[n:, n:] = last.theta @ known, expand(known, last.sigma)
        self.C[:n, :n] = expand(identity(n), last.d)

    def take_over(self, later: BackwardPass) -> None:
        """At the row of the collapse, from the pass over the rows after it."""
        n = self.errors
        self.mean[:n], self.C[:n, :n] = dense(later.mean), dense(later.C)

    @compactly()
    def step_back(self, row: ForwardPass) -> None:
        assert isinstance(row, DiffuseForwardPass)
        super().step_back(row)
        saturate(self.mean, self.C)
        for j in span(self.errors):
            loads = clean_product(self.flat[j], row.A[:, 2 * self.errors :])
            self.flat[j] = rescaling(loads) * loads

    @compactly()
    def estimate(self, row: ForwardPass) -> tuple[Stored, Stored]:
        assert isinstance(row, DiffuseForwardPass)
        x, P = super().estimate(row)
        terms = magnitudes(self.flat) @ row.peaks
        flat = entrywise(flushed, self.flat @ row.A[:, : self.errors], terms)
        return x, with_infinities(dense(P), flat, self.weights)


class DiffuseFixedPoint(FixedPoint):
    link_width = 2

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.peaks = zeros(self.errors, self.errors)

    @compactly()
    def begin(self, row: ForwardPass) -> None:
        assert isinstance(row, DiffuseForwardPass)
        super().begin(row)
        self.peaks[:] = row.peaks

    @compactly()
    def step_forward(self, row: ForwardPass) -> None:
        assert isinstance(row, DiffuseForwardPass)
        n = self.errors
        carried = magnitudes(row.A[:, 2 * n :]) @ self.peaks
        self.peaks[:] = peaks_of(row.A[:, n:], self.B, self.peaks, carried)
        super().step_forward(row)
        saturate(self.B, self.C, self.peaks)

    @compactly()
    def estimate(self, row: ForwardPass) -> tuple[Array, Array]:
        assert isinstance(row, DiffuseForwardPass)
        found = row.solve(self.B[self.errors :], self.peaks)
        x = dense(self.space.retract(self.x, row.theta @ found.known))
        P = expand(self.B[: self.errors], row.d) + self.C
        return x, row.with_unknowns(P, found)
