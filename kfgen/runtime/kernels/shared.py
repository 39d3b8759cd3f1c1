"""Kernels: a covariance pass that many series share, and their passes of means alone.

The first records each update. For a group's innovation e, the independent innovations
are `e @ mixing`, and the mean moves by those times `gains`. A smoother's `links` are U.
"""

import operator
from collections.abc import Sequence
from typing import cast

import numpy as np

from kfgen.algorithms.factors import decorrelate, solve_transposed
from kfgen.algorithms.smoothing import ForwardPass
from kfgen.machines.contract import machine
from kfgen.machines.functions import present
from kfgen.machines.ops import identity, span, where, zeros
from kfgen.machines.protocols import Array, Index, Stored
from kfgen.machines.storage import (
    Entries,
    assign,
    combined,
    dense,
    each,
    entries_of,
    new_vector,
    times,
    within_blocks,
)
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.packing import pack, put, unpack
from kfgen.runtime.step.sensors import zero_in_gaps
from kfgen.runtime.step.track import Track

UPDATE_RECORD = ("mixing", "gains", "precisions", "normalisers")


class RecordedTrack(Track):
    """A track with one row of the record at hand."""

    record: dict[str, Array]

    def record_of(self, index: int) -> list[Array]:
        """The arrays of `UPDATE_RECORD` for one group."""
        first, stop = self.spec.groups[index].first, self.spec.groups[index].stop
        mixing, *others = (self.record[name][first:stop] for name in UPDATE_RECORD)
        return [mixing[:, : stop - first], *others]


class CovarianceTrack(RecordedTrack):
    def condition(
        self, index: int, e: Stored, H: Stored, R: Stored, z: Stored
    ) -> Sequence[Stored]:
        state, count = self.state, len(z)
        mixing, gains, precisions, normalisers = self.record_of(index)
        r, rows, unit = decorrelate(dense(R), dense(z), dense(H), identity(count))
        K = zeros(count, state.width)
        for j in span(count):
            seen = present(z[j])
            K[j], precisions[j], normaliser = state.update_scalar(rows[j], r[j], seen)
            normalisers[j] = where(seen, normaliser, 1.0)
        state.symmetrise()
        gains[:] = K
        mixing[:] = solve_transposed(K[:, : state.errors] @ rows.T, unit).T
        return zeros(count), dense(normalisers)


class MeanTrack(RecordedTrack):
    def __init__(self, spec: Spec, scheme: Scheme) -> None:
        super().__init__(spec, scheme)
        self.drift = new_vector(spec.space.errors, scheme.blocks)
        self.joined = within_blocks(spec.space.errors, scheme.blocks)

    def begin_row(self) -> None:
        assign(self.drift, Entries(self.drift.shape, {}))

    def condition(
        self, index: int, e: Stored, H: Stored, R: Stored, z: Stored
    ) -> Sequence[Stored]:
        mixing, gains, precisions, normalisers = self.record_of(index)
        x, size, seen = self.state.x, self.space.errors, np.zeros(H.shape, bool)
        for place in entries_of(H):
            seen[place] = True
        correlated = len(R.shape) > 1
        moved = (seen | (correlated & seen.any(axis=0))) @ self.joined
        mixed = np.triu(moved @ moved.T | correlated) | np.eye(len(z), dtype=bool)
        own = row_times(zero_in_gaps(e, z), mixing, mixed)
        assign(x, self.space.retract(x, row_times(own, gains[:, :size], moved)))
        if gains.shape[1] > size:
            self.add_drift(row_times(own, gains[:, size:], moved))
        nis = each(lambda e, precision: e * precision * e, own, precisions)
        return nis, each(lambda _, normaliser: normaliser, own, normalisers)

    def add_drift(self, change: Stored) -> None:
        assign(self.drift, combined(operator.add, self.drift, change))


def row_times(row: Stored, matrix: Array, pattern: np.ndarray) -> Stored:
    """row @ matrix. A row that lists its entries meets only those in the pattern."""
    if not isinstance(row, Entries):
        return times(matrix.T, row)
    entries = {(j, i): matrix[i, j] for i, j in np.argwhere(pattern).tolist()}
    return times(Entries(matrix.shape[::-1], entries), row)


class RecordedSeries(Series):
    def forward(self, track: Track, k: Index) -> None:
        record = {name: self.data[name][k] for name in UPDATE_RECORD}
        cast("RecordedTrack", track).record = record
        super().forward(track, k)


class CovariancePass(RecordedSeries):
    def new_track(self, scheme: Scheme) -> Track:
        return CovarianceTrack(self.spec, scheme, covariance_only=True)

    def forward(self, track: Track, k: Index) -> None:
        super().forward(track, k)
        if isinstance(track.state, ForwardPass):
            self.data["links"][k] = track.state.U


class MeanPass(RecordedSeries):
    def new_track(self, scheme: Scheme) -> Track:
        return MeanTrack(self.spec, scheme)


def smooth_means(series: Series, _: Index) -> None:
    """The means of `BackwardPass`. The tape holds each row's x, and then its drift."""
    track = cast("MeanTrack", series.begun())
    x, drift, space = track.state.x, track.drift, track.space
    for k in span(series.rows):
        series.forward(track, k)
        pack([x], series.tape[2 * k])
        pack([drift], series.tape[2 * k + 1])
    mean = new_vector(space.errors, series.scheme.blocks)
    for k in span(series.rows - 1, -1, -1):
        machine().checkpoint()
        unpack([x], series.tape[2 * k])
        unpack([drift], series.tape[2 * k + 1])
        links = series.data["links"][k]
        U, M = links[:, : space.errors], links[:, space.errors :]
        assign(x, space.retract(x, row_times(mean, U, np.triu(track.joined))))
        space.normalise(x)
        put(series.data["x"][k], x)
        track.add_drift(row_times(mean, M, track.joined))
        assign(mean, drift)
