"""Kernels: the smoothers, which go back over states that the filter left on a tape."""

import functools
from collections.abc import Iterator
from typing import cast

from kfgen.algorithms.anchoring import AnchoredBackwardPass, about_own_mean
from kfgen.algorithms.bounds import project
from kfgen.algorithms.diffuse.passes import (
    DiffuseBackwardPass,
    DiffuseFixedPoint,
    DiffuseForwardPass,
)
from kfgen.algorithms.smoothing import BackwardPass, FixedPoint, ForwardPass
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, smaller
from kfgen.machines.ops import copied, only_if, span, variable, where
from kfgen.machines.protocols import Array, Condition, Index, Number, Scalar, Stored
from kfgen.machines.storage import Place, dense, indexes
from kfgen.runtime.kernels.mode_smoother import ModeSweep
from kfgen.runtime.kernels.posterior import Links
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.packing import (
    pack,
    packed_size,
    put,
    put_variances,
    state_size,
    unpack,
)
from kfgen.runtime.step.stages import new_owner, run_stage
from kfgen.runtime.step.track import Track


def write_smoothed(
    spec: Spec, data: dict[str, Array], k: Index, x: Stored, P: Stored
) -> None:
    spec.space.normalise(x)
    if spec.bounds:
        project(spec.space, x, lambda: P, spec.bounds)
    put(data["x"][k], x)
    if "P" in data:
        for i in indexes(P):
            P[i, i] = where(P[i, i] < 0.0, 0.0, P[i, i])  # a rounded zero
        put(data["P"][k], P)
    if "variances" in data:
        put_variances(spec, data["variances"][k], P)


class BackwardSweep:
    """Goes back from the last row that is known, one packed state at a time."""

    def __init__(self, spec: Spec, scheme: Scheme, data: dict[str, Array]) -> None:
        self.spec, self.space, self.data = spec, spec.space, data
        self.row = new_owner(spec, scheme, scheme.form)
        backward: type[BackwardPass]
        backward = DiffuseBackwardPass if scheme.form.diffuse else BackwardPass
        if spec.anchored and not scheme.form.diffuse:
            backward = AnchoredBackwardPass
        self.backward = new_owner(spec, scheme, backward)
        self.run = functools.partial(run_stage, spec, scheme)
        self.links = Links(spec, data, self.backward) if "carried" in data else None

    def begin(self, packed: Stored, is_last: Condition = True) -> None:
        unpack([self.row], packed)
        self.run(self.backward.begin, self.row)
        if self.links:
            self.links.noise[:] = self.backward.C
        if self.spec.by_adjoint and "future" in self.data:
            future, n = dense(self.data["future"][0]), self.space.errors
            for _ in only_if(is_last):
                self.backward.inform(
                    cast("ForwardPass", self.row), future[n], future[:n]
                )

    def pass_over(self, packed: Stored, k: Index, wanted: Condition = True) -> None:
        machine().checkpoint()
        unpack([self.row], packed)
        for _ in only_if(wanted):
            x, P = self.run(self.backward.estimate, self.row)
            if self.spec.rotations:
                P = about_own_mean(self.space, x, P, self.row.x)
            write_smoothed(self.spec, self.data, k, x, P)
            if self.links:
                self.links.pass_over(cast("ForwardPass", self.row), k, x)
        self.run(self.backward.step_back, self.row)


def begun(series: Series) -> tuple[Track, BackwardSweep]:
    return series.begun(), BackwardSweep(series.spec, series.scheme, series.data)


def turns(
    series: Series, carried: list, begin: Index, length: Number
) -> Iterator[tuple[Index, Index, Condition, Condition]]:
    """A loop over pieces: first row, stop, whether it is last, and whether to go back.

    The tape holds `length` rows, and then the state at each such piece's start. On the
    way back each piece but the last is filtered again.
    """
    tape, likelihood = machine().in_one_row(series.tape), series.likelihood
    size, end = packed_size(carried), length * series.tape.shape[1]
    last_piece = larger(series.rows - begin - 1, 0) // length
    deviance, product = variable(0.0, wide=True), variable(1.0, wide=True)
    for turn in span(2 * last_piece + 1):
        piece = smaller(turn, 2 * last_piece - turn)
        first = begin + piece * length
        for _ in only_if(turn < last_piece):
            pack(carried, machine().window(tape, end + piece * size, size))
        for _ in only_if(turn > last_piece):
            unpack(carried, machine().window(tape, end + piece * size, size))
        stop = smaller(first + length, series.rows)
        yield first, stop, turn == last_piece, turn >= last_piece
        for _ in only_if(turn == last_piece):
            deviance.value = likelihood.deviance.value
            product.value = likelihood.product.value
    likelihood.deviance.value, likelihood.product.value = deviance.value, product.value


def interval_task(series: Series, length: Number) -> None:
    (track, opening), tape = series.tracks(), series.tape
    sweep = BackwardSweep(series.spec, series.scheme, series.data)
    carried = [track.state, *track.carried, opening and opening.state]
    early = opening and OpeningSweep(series.spec, opening.scheme, series.data)
    for first, stop, is_last, goes_back in turns(series, carried, 0, length):
        begin = series.open_diffusely(opening, track, first, stop) if opening else first
        for k in span(begin, stop):
            series.forward(track, k)
            pack([track.state], tape[k - first])
        for _ in only_if(is_last):
            sweep.begin(tape[stop - 1 - first])
        for _ in only_if(goes_back & series.is_sound()):
            for k in span(stop - 1, begin - 1, -1):
                sweep.pass_over(tape[k - first], k)
            if early:
                for k in span(begin - 1, first - 1, -1):
                    early.follow(sweep, tape[k - first], k, k + 1 == series.rows)


class OpeningSweep(BackwardSweep):
    """Over the rows of a diffuse start, up to the one at which it collapsed."""

    def follow(
        self, later: BackwardSweep, packed: Stored, k: Index, is_last: Condition
    ) -> None:
        unpack([row := cast("DiffuseForwardPass", self.row)], packed)
        for _ in only_if(is_last | ~row.is_open()):
            self.begin(packed, is_last)
            for _ in only_if(~is_last):
                cast("DiffuseBackwardPass", self.backward).take_over(later.backward)
                if self.links and later.links:
                    n = self.space.errors
                    self.links.noise[:n, :n] = later.links.noise
        self.pass_over(packed, k)


class RowInResults:
    """Room for a row's state: its results x and P, and then its row of the tape."""

    def __init__(self, series: Series, k: Index) -> None:
        self.x, self.P = series.data["x"][k], series.data["P"][k]
        self.rest = series.tape[k]
        self.shape = (state_size(series.spec, series.scheme),)

    def __len__(self) -> int:
        return self.shape[0]

    def place(self, offset: int) -> tuple[Array, Place]:
        size, errors = len(self.x), len(self.P)
        if offset < size:
            return self.x, offset
        if offset < size + errors * errors:
            return self.P, divmod(offset - size, errors)
        return self.rest, offset - size - errors * errors

    def __getitem__(self, offset: int) -> Number:
        array, key = self.place(offset)
        return array[key]

    def __setitem__(self, offset: int, value: Scalar) -> None:
        array, key = self.place(offset)
        array[key] = value


def in_place_task(series: Series, number: Index) -> None:
    """One piece, with the states waiting where their rows' results will be."""
    track, sweep = begun(series)
    for k in span(series.rows):
        series.forward(track, k)
        pack([track.state], RowInResults(series, k))
    for _ in only_if(series.is_sound()):
        sweep.begin(RowInResults(series, series.rows - 1))
        for k in span(series.rows - 1, -1, -1):
            sweep.pass_over(RowInResults(series, k), k)


def lag_task(series: Series, lag: Number) -> None:
    """The tape is a ring. A sweep gives its earliest row, and the last all its rows."""
    sweep: BackwardSweep | ModeSweep
    (track, sweep), tape = begun(series), series.tape
    taped: object = track.state
    if series.spec.modes:
        taped = track.carried[0]
        sweep = ModeSweep(series.spec, series.params, series.data)
    for last in span(series.rows):
        series.forward(track, last)
        newest = cast("Number", last) % (lag + 1)
        pack([taped], tape[newest])
        for _ in only_if((last >= lag) & series.is_sound()):
            sweep.begin(tape[newest])
            for back in span(lag + 1):
                place = where(back > newest, newest + lag + 1, newest) - back
                wanted = (back == lag) | (last + 1 == series.rows)
                sweep.pass_over(tape[place], last - back, wanted)


def point_task(series: Series, first: Index) -> None:
    track, space = series.begun(), series.spec.space
    state = cast("ForwardPass", track.state)
    point = (DiffuseFixedPoint if state.diffuse else FixedPoint)(space)
    origin = copied(state.x)
    for k in span(series.rows):
        series.forward(track, k)
        for _ in only_if(k == first):
            point.begin(state)
            origin[:] = state.x
        for _ in only_if(k > first):
            point.step_forward(state)
        for _ in only_if(k >= first):
            x, P = point.estimate(state)
            if series.spec.rotations:
                P = about_own_mean(space, x, P, origin)
            write_smoothed(series.spec, series.data, k, copied(x), P)
