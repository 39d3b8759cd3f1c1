"""The kernels that write down a covariance's updates, and that follow them.

For a group's innovation e, the independent innovations are `e @ mixing`, and the mean
moves by those times `shifts`. A smoother's `links` are its U.
"""

import operator
from typing import Any

import numpy as np

from kfgen.runtime.lookback import write_smoothed
from kfgen.runtime.packing import pack, unpack
from kfgen.runtime.series import Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.runtime.track import Track
from kfgen.symbolic.algorithms.factors import decorrelate, solve_transposed
from kfgen.symbolic.algorithms.functions import present
from kfgen.symbolic.algorithms.ops import Array, identity, machine, span, where, zeros
from kfgen.symbolic.algorithms.storage import (
    Entries,
    assign,
    dense,
    each,
    new_vector,
    times,
    within_blocks,
)

UPDATE_RECORD = ("mixing", "shifts", "weights", "spreads")


class Recording(Track):
    """A track with one row of the record at hand."""

    record: dict[str, Array]

    def noted(self, index: int) -> list[Array]:
        """The mixing, shifts, weights and spreads of one group."""
        first, stop = MODEL.groups[index].first, MODEL.groups[index].stop
        mixing, *others = (self.record[name][first:stop] for name in UPDATE_RECORD)
        return [mixing[:, : stop - first], *others]


class Leader(Recording):
    def condition(self, index: int, e: Array, H: Array, R: Array, z: Array) -> Any:
        belief, count = self.belief, len(z)
        mixing, shifts, weights, spreads = self.noted(index)
        r, H, rows = decorrelate(dense(R), z, dense(H), identity(count))
        gains = zeros(count, belief.width)
        for j in span(count):
            gains[j], weights[j], spread = belief.absorb(H[j], r[j], present(z[j]))
            spreads[j] = where(present(z[j]), spread, 1.0)
        belief.even_out()
        shifts[:] = gains
        mixing[:] = solve_transposed(gains[:, : belief.size] @ H.T, rows).T
        return zeros(count), dense(spreads)


class Follower(Recording):
    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        size = self.belief.size
        self.drift = new_vector(size, scheme.blocks)
        self.joined = within_blocks(size, scheme.blocks)

    def begin_row(self) -> None:
        assign(self.drift, Entries(self.drift.shape, {}))

    def condition(self, index: int, e: Array, H: Array, R: Array, z: Array) -> Any:
        mixing, shifts, weights, spreads = self.noted(index)
        size, seen = self.belief.size, np.zeros(H.shape, bool)
        for place in H.entries:
            seen[place] = True
        correlated = len(R.shape) > 1
        moved = (seen | (correlated & seen.any(axis=0))) @ self.joined
        mixed = np.triu(moved @ moved.T | correlated) | np.eye(len(z), dtype=bool)
        e = each(lambda e, z: where(present(z), e, 0.0), e, z)
        own = row_times(e, mixing, mixed)
        for first in range(0, shifts.shape[1], size):
            mean = self.drift if first else self.belief.x
            add_to(mean, row_times(own, shifts[:, first : first + size], moved))
        surprises = each(lambda v, weight: v * weight * v, own, weights)
        return surprises, each(lambda _, spread: spread, own, spreads)


def row_times(row: Array, matrix: Array, pattern: np.ndarray) -> Array:
    """row @ matrix. A row that lists its entries meets only those in the pattern."""
    if not isinstance(row, Entries):
        return times(matrix.T, row)
    entries = {(j, i): matrix[i, j] for i, j in np.argwhere(pattern).tolist()}
    return times(Entries(matrix.shape[::-1], entries), row)


def add_to(target: Array, values: Array) -> None:
    assign(target, each(operator.add, target, values))


class WithRecord(Series):
    def forward(self, track: Any, k: Any) -> None:
        track.record = {name: self.data[name][k] for name in UPDATE_RECORD}
        super().forward(track, k)


class Leading(WithRecord):
    def new_track(self, scheme: Scheme) -> Track:
        return Leader(scheme, blind=True)

    def forward(self, track: Any, k: Any) -> None:
        super().forward(track, k)
        if track.belief.linked:
            self.data["links"][k] = track.belief.U


class Following(WithRecord):
    def new_track(self, scheme: Scheme) -> Track:
        return Follower(scheme)


def follow_back(series: Series, _: Any) -> None:
    """The means of `Hindsight`. The tape holds each row's mean, and then its drift."""
    track: Any = series.begun()
    x, drift, size = track.belief.x, track.drift, track.belief.size
    for k in span(series.rows):
        series.forward(track, k)
        pack([x], series.tape[2 * k])
        pack([drift], series.tape[2 * k + 1])
    sources = new_vector(size, series.scheme.blocks)
    for k in span(series.rows - 1, -1, -1):
        machine().checkpoint()
        unpack([x], series.tape[2 * k])
        unpack([drift], series.tape[2 * k + 1])
        links = series.data["links"][k]
        add_to(x, row_times(sources, links[:, :size], np.triu(track.joined)))
        write_smoothed(series.data, k, x, None)
        add_to(drift, row_times(sources, links[:, size:], track.joined))
        assign(sources, drift)
