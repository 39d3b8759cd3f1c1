"""Kernels: a covariance pass that many series share, and their passes of means alone.

The first records each update. For a group's innovation e, the independent innovations
are `e @ mixing`, and the mean moves by those times `gains`. A smoother's `links` are U.
With a diffuse start, `opening` holds a row's further deviance, and whether it was open.
"""

import operator
from collections.abc import Sequence
from typing import cast

import numpy as np

from kfgen.algorithms.diffuse.augmented import Diffuse
from kfgen.algorithms.factors import decorrelate, solve_transposed
from kfgen.algorithms.smoothing import ForwardPass
from kfgen.machines.contract import machine
from kfgen.machines.functions import present
from kfgen.machines.ops import identity, only_if, span, where, zeros
from kfgen.machines.protocols import Array, Condition, Index, Scalar, Stored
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


def record_shapes(
    spec: Spec, linked: bool = False, diffuse: bool = False
) -> dict[str, tuple[int, ...]]:
    n, m = spec.space.errors, len(spec.measurements)
    widest = max(group.stop - group.first for group in spec.groups)
    link = n * linked * (1 + diffuse)
    shapes: dict[str, tuple[int, ...]] = {"mixing": (m, widest), "gains": (m, n + link)}
    shapes |= {"precisions": (m,), "normalisers": (m,)}
    shapes |= {"opening": (2,)} if diffuse else {}
    return shapes | ({"links": (link, n + link)} if linked else {})


class RecordedTrack(Track):
    """A track with one row of the record at hand."""

    record: dict[str, Array]

    def turn_to(self, data: dict[str, Array], k: Index) -> None:
        self.record = {n: data[n][k] for n in (*UPDATE_RECORD, "opening") if n in data}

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

    def settle(self, is_regular: Condition) -> "Scalar | None":
        if isinstance(self.state, Diffuse):
            self.record["opening"][1] = where(self.state.is_open(), 1.0, 0.0)
            self.record["opening"][0] = self.state.settle(is_regular)
        return 0.0  # the series count it


class MeanTrack(RecordedTrack):
    def __init__(self, spec: Spec, scheme: Scheme) -> None:
        super().__init__(spec, scheme)
        # Those of the decorrelated errors, and of a diffuse start's unknowns.
        self.drifts = [new_vector(spec.space.errors, scheme.blocks) for _ in range(2)]
        self.joined = within_blocks(spec.space.errors, scheme.blocks)

    def begin_row(self) -> None:
        for drift in self.drifts:
            assign(drift, Entries(drift.shape, {}))

    def settle(self, is_regular: Condition) -> "Scalar | None":
        return self.record["opening"][0] if "opening" in self.record else None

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
        self.add_drifts(own, gains, moved)
        self.innovations = own
        nis = each(lambda e, precision: e * precision * e, own, precisions)
        return nis, each(lambda _, normaliser: normaliser, own, normalisers)

    def add_drifts(self, row: Stored, links: Array, pattern: np.ndarray) -> None:
        """Add row @ links, of which the first n columns are the state's."""
        n = self.space.errors
        for drift, at in zip(self.drifts, range(n, links.shape[1], n), strict=False):
            for _ in only_if(at == n or self.record["opening"][1] > 0.0):
                change = row_times(row, links[:, at : at + n], pattern)
                assign(drift, combined(operator.add, drift, change))


def row_times(row: Stored, matrix: Array, pattern: np.ndarray) -> Stored:
    """row @ matrix. A row that lists its entries meets only those in the pattern."""
    if not isinstance(row, Entries):
        return times(matrix.T, row)
    entries = {(j, i): matrix[i, j] for i, j in np.argwhere(pattern).tolist()}
    return times(Entries(matrix.shape[::-1], entries), row)


class RecordedSeries(Series):
    def forward(self, track: Track, k: Index) -> None:
        cast("RecordedTrack", track).turn_to(self.data, k)
        super().forward(track, k)


class CovariancePass(RecordedSeries):
    def new_track(self, scheme: Scheme) -> Track:
        return CovarianceTrack(self.spec, scheme, covariance_only=True)

    def forward(self, track: Track, k: Index) -> None:
        super().forward(track, k)
        if isinstance(track.state, ForwardPass):
            self.data["links"][k] = track.state.factor()


class MeanPass(RecordedSeries):
    def new_track(self, scheme: Scheme) -> Track:
        return MeanTrack(self.spec, scheme)


def smooth_means(series: Series, number: Index) -> None:
    """The means of `BackwardPass`. The tape holds each row's x, and then its drifts."""
    track, data = cast("MeanTrack", series.begun()), series.data
    x, space, n = track.state.x, track.space, track.space.errors
    drifts = track.drifts[: 1 + ("opening" in data)]
    taped, means = [x, *drifts], [new_vector(n, series.scheme.blocks) for _ in drifts]
    for k in span(series.rows):
        series.forward(track, k)
        for i, array in enumerate(taped):
            pack([array], series.tape[len(taped) * k + i])
    for k in span(series.rows - 1, -1, -1):
        machine().checkpoint()
        track.turn_to(data, k)
        for i, array in enumerate(taped):
            unpack([array], series.tape[len(taped) * k + i])
        for i, mean in enumerate(means):
            for _ in only_if(i == 0 or track.record["opening"][1] > 0.0):
                links = data["links"][k, i * n : (i + 1) * n]
                loaded = track.joined if i else np.triu(track.joined)
                assign(x, space.retract(x, row_times(mean, links[:, :n], loaded)))
                track.add_drifts(mean, links, track.joined)
        space.normalise(x)
        put(data["x"][k], x)
        for mean, drift in zip(means, drifts, strict=True):
            assign(mean, drift)
