"""Kernels: the gradient of the log-likelihood, by one pass back over the filter."""

import functools
import math
from typing import Any, cast

from kfgen.algorithms.convergence import Convergence
from kfgen.algorithms.diffuse.opening import MOST_COLLINEAR, Opening, OpeningScore
from kfgen.algorithms.factors import factorise
from kfgen.algorithms.score import Point, Score, needs_covariance
from kfgen.machines.contract import machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.functions import larger, smaller
from kfgen.machines.ops import (
    compactly,
    entrywise,
    only_if,
    repeat_while,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Index, Number, Stored
from kfgen.machines.storage import Entries, assign, dense, indexes, total_of, vector
from kfgen.machines.transcripts import Pullback, written_out
from kfgen.runtime.kernels.converging import SteadyTrack
from kfgen.runtime.kernels.smoothers import turns
from kfgen.runtime.kernels.taping import Tape, TapedSeries, TapingTrack, tape_width
from kfgen.runtime.spec import ANY_GAIN, MEAN_ALONE, Row, Scheme, Spec
from kfgen.runtime.step.motions import at_rest, idle_row
from kfgen.runtime.step.packing import state_size
from kfgen.runtime.step.track import Outcome, Track


@functools.cache
def uses_covariance(spec: Spec) -> bool:
    with running_on(NumpyMachine()):
        x, u, params = (zeros(len(v)) for v in (spec.states, spec.inputs, spec.params))
        functions = [spec.dynamics, *(group.measure for group in spec.groups)]
        return any(
            needs_covariance(Pullback(function, x, u, 0.0, 0.0, params), i > 0)
            for i, function in enumerate(functions)
        )


def gradient_width(spec: Spec, is_opening: bool = False) -> int:
    """What a row of the tape has beside that of the smoother."""
    n, m = spec.space.errors, len(spec.measurements)
    width = n * len(spec.groups) + n * n * uses_covariance(spec)
    return width + (n * n + m * n) * is_opening


class ScoredTrack(TapingTrack):
    """A gate would reward rejecting everything, so it has none."""

    def __init__(self, spec: Spec, scheme: Scheme) -> None:
        super().__init__(spec, scheme, gates=False)
        if scheme.blocks is not None:
            self.run = cast("Any", self.unrolled)

    def unrolled(self, method: Any, *arguments: Any) -> Any:
        is_arithmetic = method.__name__ in ("predict", "recorded_update")
        return written_out(method, *arguments) if is_arithmetic else method(*arguments)


class ScoredSeries(TapedSeries):
    """`totals` has a row for each block of rows, which takes that block's slopes.

    Before those, its first takes the log-likelihood, a doubt of it, and a failure.
    """

    def new_track(self, scheme: Scheme) -> Track:
        return ScoredTrack(self.spec, scheme)

    def forward(self, track: Any, k: Index) -> None:
        track.tapes_points = True
        if uses_covariance(self.spec) and not isinstance(track, SteadyTrack):
            self.taped.save(k, "P", track.state.P)
        super().forward(track, k)

    def first_step(self) -> Row:
        return self.row(0)[0]._replace(dt=self.data["step"][0, 0])

    def point(self, x: Stored, row: Row, time: Any) -> Point:
        u = vector(row.u[i] for i in range(len(self.spec.inputs)))
        return x, u, row.dt, time, self.params

    @compactly()
    def start(self) -> tuple[Stored, Stored]:
        """It fails in row 0 if a covariance is not valid at these params."""
        spec = self.spec
        row = self.first_step()
        health = Track(self.spec, MEAN_ALONE).health
        x, P = spec.start(self.params)
        noises = spec.changing_noises(
            *self.point(zeros(spec.space.size), row, row.start)
        )
        fixed = [
            Q for name, Q in noises.items() if set(spec.uses.noises[name]) <= {"dt"}
        ]
        if "P0" in self.data:
            P = dense(self.data["P0"][0])
        elif any(type(value) is not float for value in P.entries.values()):
            finite = {p: v for p, v in P.entries.items() if v is not math.inf}
            fixed.append(Entries(P.shape, finite))
        for Q in fixed:
            health.check_noise(Q)
            if len(Q) > 2 and any(i != j for i, j in Q.entries):
                pivots = factorise(dense(Q), strict=True)[1]
                health.total.value = health.total.value + total_of(pivots)
        for lanes in health.faults():
            self.fail(0, lanes)
        x = self.data["x0"][0] if "x0" in self.data else x
        return at_rest(spec, row.dt, self.params, x, P)

    def prepared(self) -> tuple[Track, Score]:
        spec, scheme, self.data["loglik"] = self.spec, self.scheme, cast("Any", None)
        self.options = (len(spec.params), uses_covariance(spec))
        self.doubt = variable(0.0)
        return self.new_track(scheme), Score(spec.space, scheme.blocks, *self.options)

    def score(self, length: Number) -> None:
        spec, (track, score) = self.spec, self.prepared()
        (x, P), begin = self.start(), cast("Index", 0)
        if self.job.opening:
            main, opening = self.taped, self.new_track(self.job.opening)
            begin = self.open(opening, x, P, length)
            early, self.taped = self.taped, main
            with compactly():
                track.load(*cast("Opening", opening.state).collapsed())
        else:
            track.load(x, P)
        self.go_back(track, score, begin, length)
        whole = (OpeningScore if self.job.opening else Score)(
            spec.space, None, *self.options
        )
        with compactly():
            if isinstance(whole, OpeningScore):
                self.taped = early
                whole.take_over(score, cast("Opening", opening.state))
                self.undo_opening(whole, begin)
            else:
                for name in ("r", "N", "slopes"):
                    assign(getattr(whole, name), getattr(score, name))
            self.undo_start(whole, x, P)
        self.hand_in_all(whole)

    def hand_in_all(self, score: Score) -> None:
        self.hand_in(score, 0)
        totals = self.data["totals"][0]
        totals[0], totals[1] = self.likelihood.total(), self.doubt.value
        totals[2] = where(self.is_sound(), 0.0, 1.0)
        del self.data["loglik"]

    def hand_in(self, score: Score, block: Index) -> None:
        for i in indexes(score.slopes):
            self.data["totals"][block, 3 + i], score.slopes[i] = score.slopes[i], 0.0

    def turn_back(self, track: Track, score: Score) -> None:
        assign(score.P, track.covariance())

    def go_back(self, track: Track, score: Score, begin: Index, length: Number) -> None:
        convergence, weight = Convergence(len(score.r)), variable(1.0)
        blocks = self.data["totals"].shape[0]
        size = larger((self.rows - begin) // blocks, 1)
        block = machine().counter(smaller(blocks, self.rows - begin) - 1)
        for i in span(blocks):
            self.data["totals"][i] = 0.0
        for first, stop, is_last, goes_back in turns(
            self, [track.state], begin, length
        ):
            self.taped.first = first
            self.forward_over(track, first, stop)
            for _ in only_if(is_last):
                self.turn_back(track, score)
            for _ in only_if(goes_back & self.is_sound()):
                for k, source in self.backwards(first, stop):
                    is_due = k == begin + block.value * size
                    for changes in self.variants(
                        convergence, score.N, k, source, is_due
                    ):
                        rows = weight.value if self.job.converges else 1.0
                        self.undo(score, k, source, rows if changes else None)
                        weight.value = 1.0 if changes else weight.value + 1.0
                    for _ in only_if(is_due & (block.value > 0), rare=True):
                        self.hand_in(score, block.value)
                        block.value = block.value - 1

    def undo(self, score: Score, k: Index, source: Index, weight: Any) -> None:
        (row, moves), spec, load = self.row(k), self.spec, self.taped.load
        is_listed = isinstance(score.r, Entries)
        run = written_out if is_listed else lambda method, *given: method(*given)
        for index, steps in self.updates(k, source):
            group, z = spec.groups[index], self.data["z"][k]
            readings: Stored = vector(z[j] for j in range(group.first, group.stop))
            point = self.point(load(k, ("x", index)), row, row.time)
            if isinstance(score, OpeningScore):
                score.loads = load(k, ("loads", index))
            readings = readings if is_listed else dense(readings)
            run(score.undo_update, group.measure, point, readings, steps, weight)
        for _ in only_if(moves):
            P = load(source, "P") if score.uses_P and weight is not None else None
            point = self.point(load(k, "x"), row, row.start)
            if isinstance(score, OpeningScore):
                score.undo_opening(spec.dynamics, point, P, load(k, "A"))
            else:
                run(score.undo_predict, spec.dynamics, point, P, weight)

    def undo_start(self, score: Score, x: Stored, P: Stored) -> None:
        spec, own = self.spec, [name not in self.data for name in ("x0", "P0")]
        score.undo_start(spec.start, self.params, *own)
        if any(spec.rest):
            row = idle_row(spec, self.first_step().dt, self.params)
            point = self.point(x, row, row.start)
            score.undo_rest(spec.dynamics, point, dense(P), *spec.rest)

    @compactly()
    def open(self, track: Track, x: Stored, P: Stored, length: Index) -> Index:
        """Filter until the unknowns are well determined. Returns the next row."""
        spec = self.spec
        state = cast("Opening", track.state)
        rows, width = self.tape.shape
        starts = cast("Number", self.rows) // length * state_size(spec, ANY_GAIN)
        taken = length * width + starts
        own_width = tape_width(spec) + gradient_width(spec, True)
        self.taped = Tape(self.tape, taken, own_width)
        stop = smaller(self.rows, (rows * width - taken) // own_width)
        track.load(x, P)
        _, F, Q, _ = track.motion.step(state.x, self.first_step())
        state.open(dense(F), dense(Q))
        k, due, is_open = machine().counter(0), machine().counter(0), variable(1.0)
        self.sharpest, self.latest = (zeros(len(spec.measurements)) for _ in range(2))
        for _ in repeat_while(lambda: (k.value < stop) & (is_open.value > 0.0)):
            self.taped.save(k.value, "A", state.A)
            self.forward(track, k.value)
            k.value = k.value + 1
            is_due = (
                state.is_filled() & (state.calm.value >= 2.0) & (k.value >= due.value)
            )
            for _ in only_if(is_due | (k.value == stop)):
                is_open.value = where(state.estimate(), 0.0, 1.0)
                due.value = k.value + k.value // 4
        excess = self.sharpest - MOST_COLLINEAR * self.latest
        excess = entrywise(larger, excess, zeros(len(excess)))
        self.doubt.value = is_open.value + excess @ excess
        for _ in only_if(~state.is_filled()):
            self.doubt.value = math.inf
        return k.value

    def write_sensors(self, k: Index, outcome: Outcome) -> None:
        """In the opening, a reading that is all but exact given b costs digits."""
        super().write_sensors(k, outcome)
        index = self.spec.groups.index(group := outcome.group)
        if ("loads", index) in self.taped.shelves:
            new = self.taped.load(k, ("precisions", index))
            own = slice(group.first, group.stop)
            self.sharpest[own] = entrywise(larger, dense(self.sharpest[own]), new)
            self.latest[own] = entrywise(
                lambda a, b: where(a > 0.0, a, b), new, dense(self.latest[own])
            )

    def undo_opening(self, score: OpeningScore, stop: Index) -> None:
        for _ in only_if(self.is_sound()):
            for k in span(stop - 1, -1, -1):
                self.undo(score, k, k, 1.0)
