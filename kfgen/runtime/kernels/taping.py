"""Kernels: a filter that leaves on a tape what the adjoint recursion needs.

A steady row leaves only its means, and names the `source` row that has the rest.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from kfgen.algorithms.adjoint import Steps
from kfgen.algorithms.convergence import Convergence
from kfgen.machines.contract import machine
from kfgen.machines.ops import only_if, repeat_while, span, where
from kfgen.machines.protocols import Array, Condition, Index, Scalar, Stored
from kfgen.machines.storage import Cells, Entries, dense, vector
from kfgen.runtime.kernels.converging import ConvergingSeries, SteadyTrack
from kfgen.runtime.spec import Row, Scheme, Spec
from kfgen.runtime.step.packing import pack, unpack
from kfgen.runtime.step.track import Outcome, Track


class Tape:
    """Arrays by name and row. Each gets its place in a row when it is first saved."""

    def __init__(self, memory: Array, offset: Index, width: Index) -> None:
        self.memory, self.offset = machine().in_one_row(memory), offset
        self.width, self.used = width, 0
        self.first: Index = 0  # the row that it begins with
        self.shelves: dict[object, tuple[int, Stored, list]] = {}

    def shelf(self, k: Index, name: object) -> Array:
        place, _, places = self.shelves[name]
        start = self.offset + (k - self.first) * self.width + place
        return machine().window(self.memory, start, len(places))

    def prefetch(self, k: Index) -> None:
        """The CPU does not foresee rows that are read forwards, but taken backwards."""
        start = self.offset + (k - self.first) * self.width
        machine().prefetch(self.memory, start, self.used)

    def save(self, k: Index, name: object, array: Stored) -> None:
        """Constants take no room."""
        if name not in self.shelves:
            places: list = [None] * math.prod(array.shape)
            if isinstance(array, Cells):
                places = list(array.cells)
            elif isinstance(array, Entries):
                places = [p for p, v in array.entries.items() if type(v) is not float]
            elif machine().is_constant(dense(array)):
                places = []
            self.shelves[name] = self.used, array, places
            self.used += len(places)
        (_, like, places), shelf = self.shelves[name], self.shelf(k, name)
        if isinstance(like, Entries):
            for i, place in enumerate(places):
                shelf[i] = array[place]
        elif places:
            pack([dense(array)], shelf)

    def load(self, k: Index, name: object) -> Any:
        (_, like, places), shelf = self.shelves[name], self.shelf(k, name)
        if isinstance(like, Entries):
            found = {place: shelf[i] for i, place in enumerate(places)}
            if isinstance(like, Cells) and len(like.shape) > 1:
                found |= {place[::-1]: value for place, value in found.items()}
            return Entries(like.shape, like.entries | found)
        if not places:
            return like
        unpack([array := machine().empty(*like.shape)], shelf)
        return array


def tape_width(spec: Spec) -> int:
    """Of a row with x, the variances, and every group's `Steps`."""
    n, m = spec.space.errors, len(spec.measurements)
    return spec.space.size + n + 1 + len(spec.groups) + 2 * m * (n + 1)


class TapedTrack(Track):
    tape: Tape
    k: Index
    tapes_points = False  # at which each group was linearised

    def apply(self, index: int, z: Stored, row: Row) -> Outcome:
        if self.tapes_points:
            self.tape.save(self.k, ("x", index), self.state.x)
        return super().apply(index, z, row)


class TapingTrack(TapedTrack):
    def condition(
        self, index: int, e: Stored, H: Stored, R: Stored, z: Stored
    ) -> Sequence[Stored]:
        nis, normalisers, *steps = self.run(self.state.recorded_update, e, H, R, z)
        for name, array in zip((*Steps._fields, "loads"), steps, strict=False):
            self.tape.save(self.k, (name, index), array)
        return nis, normalisers


class SteadyTapingTrack(TapedTrack, SteadyTrack):
    def condition(
        self, index: int, e: Stored, H: Stored, R: Stored, z: Stored
    ) -> Sequence[Stored]:
        terms = super().condition(index, e, H, R, z)
        self.tape.save(self.k, ("innovations", index), self.innovations)
        return terms


class TapedSeries(ConvergingSeries):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.taped = Tape(self.tape, 0, self.tape.shape[1])
        self.source = machine().counter(0)

    def new_track(self, scheme: Scheme) -> Track:
        return TapingTrack(self.spec, scheme)

    def steady_track(self, scheme: Scheme) -> SteadyTrack:
        return SteadyTapingTrack(self.spec, scheme)

    def note(self, k: Index, name: object, value: Scalar) -> None:
        self.taped.save(k, name, vector([machine().number(value)]))

    def forward(self, track: Any, k: Index) -> None:
        track.tape, track.k = self.taped, k
        if not isinstance(track, SteadyTrack):
            for index in range(len(self.spec.groups)):
                self.note(k, ("used", index), 0.0)
        if self.job.converges:
            self.note(k, "steady", float(isinstance(track, SteadyTrack)))
        self.taped.save(k, "x", track.state.x)
        super().forward(track, k)

    def write_sensors(self, k: Index, outcome: Outcome) -> None:
        super().write_sensors(k, outcome)
        index = self.spec.groups.index(outcome.group)
        self.note(k, ("used", index), where(outcome.used, 1.0, 0.0))

    def is_steady(self, k: Index) -> Condition:
        return self.taped.load(k, "steady")[0] > 0.0

    def backwards(self, first: Index, stop: Index) -> Iterator[tuple[Index, Index]]:
        """A loop that gives each row and its source."""
        self.source.value = stop
        for k in span(stop - 1, first - 1, -1):
            machine().checkpoint()
            if not self.job.converges:
                self.taped.prefetch(k - 1)
            else:
                for _ in only_if(self.source.value > k):
                    self.source.value = k
                    for _ in repeat_while(lambda: self.is_steady(self.source.value)):
                        self.source.value = self.source.value - 1
            yield k, self.source.value if self.job.converges else k

    def updates(self, k: Index, source: Index) -> Iterator[tuple[int, Steps]]:
        """The groups that row k used, from the last."""
        for index in reversed(range(len(self.spec.groups))):
            for _ in only_if(self.taped.load(k, ("used", index))[0] > 0.0):
                rows = zip((k, source, source, source), Steps._fields, strict=True)
                yield index, Steps(*(self.taped.load(r, (n, index)) for r, n in rows))

    def variants(
        self,
        convergence: Convergence,
        N: Stored,
        k: Index,
        source: Any,
        is_due: Any = False,
    ) -> Iterator[bool]:
        """One pass, which says whether row k must update N, or N has converged."""
        if not self.job.converges:
            yield True
            return
        is_steady = machine().number(source - k) < 0.0
        for _ in only_if(~(is_steady & convergence.is_reached())):
            for _ in convergence.count(~is_steady):
                convergence.compare(dense(N), k)
        is_frozen = ~(~is_steady | ~convergence.is_reached() | is_due)
        for _ in only_if(is_frozen):
            yield False
        for _ in only_if(~is_frozen):
            yield True
