"""Kernels: the smoother by the adjoint recursion, which names the rows that it doubts.

For means alone, P is kept only at anchors. After one, the smoother's shift of the mean
goes forward as Durbin and Koopman's fast smoother has it (4.6.2):

    shift = F shift + Q r - (the row's correction)
"""

import math
from collections.abc import Iterator
from typing import Any

from kfgen.algorithms.adjoint import Adjoint
from kfgen.algorithms.convergence import Convergence
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, smaller
from kfgen.machines.ops import (
    diagonal_of,
    entrywise,
    only_if,
    sandwich,
    span,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Index, Number, Variable
from kfgen.machines.storage import dense
from kfgen.runtime.kernels.converging import SteadyTrack
from kfgen.runtime.kernels.smoothers import turns, write_smoothed
from kfgen.runtime.kernels.taping import Tape, TapedSeries, tape_width
from kfgen.runtime.step.track import Track

ANCHOR_EVERY = 16  # rows; an unstable F magnifies the rounding of a shift over so many
# As powers of 1 / eps, the most that a variance may shrink over later rows, or shrink
# by smoothing, or exceed the inverse of its state's information.
LATER, BY_SMOOTHING, COLLINEAR = 0.32, 0.2, 0.6


class AdjointSeries(TapedSeries):
    """It smooths from row `cuts[0]` on, and leaves N and r at each cut in `futures`.

    `doubted` takes the last row that may spoil later ones, and the last that is only
    spoilt itself.
    """

    def smooth(self, length: Number) -> None:
        n, data = self.spec.space.errors, self.data
        self.track, self.adjoint = self.begun(), Adjoint(self.spec.space)
        self.doubts = [machine().counter(-1) for _ in range(2)]
        self.cut = machine().counter(data["cuts"].shape[0] - 1)
        self.P = zeros(n, n)
        self.smoothed = zeros(n, n)
        self.least = zeros(n) + math.inf
        self.taped.width = width = tape_width(self.spec)
        self.anchors = Tape(self.tape, length * width, n * n)
        convergence = Convergence(n)
        for first, stop, _, goes_back in turns(
            self, [self.track.state], data["cuts"][0], length
        ):
            self.taped.first = first
            self.forward_over(self.track, first, stop)
            for _ in only_if(goes_back & self.is_sound()):
                for k, source in self.backwards(first, stop):
                    if "P" in data:
                        for changes in self.variants(
                            convergence, self.adjoint.N, k, source
                        ):
                            self.undo(k, source, changes)
                    else:
                        self.undo_means(k, source, stop)
                    self.leave_future(k)
        for i, doubt in enumerate(self.doubts):
            data["doubted"][0, i] = machine().number(doubt.value, wide=True)

    def predicted(self, track: Track, k: Index) -> None:
        super().predicted(track, k)
        if not isinstance(track, SteadyTrack):
            self.taped.save(k, "variances", diagonal_of(dense(track.covariance())))

    def write(self, track: Track, k: Index, mean: str, covariance: str) -> None:
        is_known = covariance == "P" and isinstance(track, SteadyTrack)
        super().write(track, k, mean, "" if is_known else covariance)
        for anchor in (
            self.anchor(k) if covariance == "P" and "P" not in self.data else ()
        ):
            self.anchors.save(anchor, "P", track.covariance())

    def anchor(self, k: Any) -> Iterator[Index]:
        """One pass, which gives its number, if row k is an anchor."""
        for _ in only_if((k - self.taped.first) % ANCHOR_EVERY == 0):
            yield (k - self.taped.first) // ANCHOR_EVERY

    def leave_future(self, k: Index) -> None:
        for _ in only_if(k == self.data["cuts"][self.cut.value], rare=True):
            future, n = self.data["futures"][self.cut.value], len(self.P)
            future[:n], future[n] = self.adjoint.N, self.adjoint.r
            self.cut.value = larger(self.cut.value - 1, 0)

    def motion_at(self, k: Index) -> Iterator[tuple[Array, Array]]:
        """F and Q, if row k predicts."""
        row, moves = self.row(k)
        for _ in only_if(moves):
            _, F, Q, _ = self.track.motion.step(dense(self.taped.load(k, "x")), row)
            yield dense(F), dense(Q)

    def check(self, k: Index, source: Index) -> None:
        """With r before the row's readings, whose square is a sample of N."""
        for _ in only_if(source == k):
            variances, r = self.taped.load(k, "variances"), self.adjoint.r
            self.least[:] = entrywise(smaller, self.least, variances)
            doubt(self.doubts[0], k, variances, self.least, LATER)
            doubt(self.doubts[0], k, variances * r * r, zeros(len(r)) + 1.0, COLLINEAR)

    def undo(self, k: Index, source: Index, changes: bool) -> None:
        adjoint, space = self.adjoint, self.spec.space
        if changes:
            self.P[:] = self.data["P"][source]
            self.smoothed[:] = adjoint.smoothed_covariance(self.P)
            variances = diagonal_of(self.P), diagonal_of(self.smoothed)
            doubt(self.doubts[1], k, *variances, BY_SMOOTHING)
        x = space.retract(dense(self.data["x"][k]), adjoint.r @ self.P)
        write_smoothed(self.spec, self.data, k, x, self.smoothed)
        for _, steps in self.updates(k, source):
            adjoint.undo_means(steps)
            if changes:
                adjoint.undo_covariances(steps)
        self.check(k, source)
        for F, _ in self.motion_at(k):
            adjoint.r[:] = adjoint.r @ F
            if changes:
                adjoint.N[:] = sandwich(F.T, adjoint.N)

    def undo_means(self, k: Index, source: Index, stop: Index) -> None:
        adjoint, space, n = self.adjoint, self.spec.space, len(self.P)
        shift, correction = zeros(n), zeros(n)
        for anchor in self.anchor(k):
            shift[:] = adjoint.r @ self.anchors.load(anchor, "P")
        for _, steps in self.updates(k, source):
            adjoint.undo_means(steps)
            correction += steps.innovations @ steps.gains
        self.check(k, source)
        for F, Q in self.motion_at(k):
            correction -= adjoint.r @ Q
            adjoint.r[:] = adjoint.r @ F
        self.taped.save(k, "variances", correction)  # which are not needed again
        for _ in self.anchor(k):
            for j in span(k, smaller(k + ANCHOR_EVERY, stop)):
                for _ in only_if(j > k):
                    for F, _ in self.motion_at(j):
                        shift[:] = shift @ F.T
                    shift -= self.taped.load(j, "variances")
                x = space.retract(dense(self.data["x"][j]), shift)
                write_smoothed(self.spec, self.data, j, x, self.P)


def doubt(last: Variable, k: Index, large: Array, small: Array, power: float) -> None:
    limits = small * machine().eps ** -power
    excess = entrywise(lambda a, b: where(a <= b, 0.0, 1.0), large, limits)
    for _ in only_if((excess @ excess > 0.0) & (last.value < k), rare=True):
        last.value = k
