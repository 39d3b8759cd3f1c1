"""The smoothers' kernels, which go back over beliefs that the filter left on a tape."""

from typing import Any

from kfgen.runtime.packing import pack, put, unpack
from kfgen.runtime.series import Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.runtime.stages import new_owner, run_stage
from kfgen.runtime.track import wrap_angles
from kfgen.symbolic.algorithms.functions import smaller
from kfgen.symbolic.algorithms.ops import (
    Array,
    copied,
    machine,
    only_if,
    span,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import indexes


def write_smoothed(data: dict[str, Array], k: Any, x: Array, P: Array) -> None:
    wrap_angles(x, MODEL.angles)
    put(data["x"][k], x)
    if "P" in data:
        for i in indexes(x):
            P[i, i] = where(P[i, i] < 0.0, 0.0, P[i, i])  # a rounded zero
        put(data["P"][k], P)


class Sweep:
    """Goes back from the last row that is known, one packed belief at a time."""

    def __init__(self, scheme: Scheme, data: dict[str, Array]) -> None:
        self.scheme, self.data = scheme, data
        self.record = new_owner(scheme, scheme.belief)
        self.later = new_owner(scheme, scheme.hindsight)

    def begin(self, packed: Array) -> None:
        unpack([self.record], packed)
        run_stage(self.scheme, self.later, "begin", self.record)

    def pass_over(self, packed: Array, k: Any, wanted: Any = True) -> None:
        machine().checkpoint()
        unpack([self.record], packed)
        for _ in only_if(wanted):
            estimate = run_stage(self.scheme, self.later, "estimate", self.record)
            write_smoothed(self.data, k, *estimate)
        run_stage(self.scheme, self.later, "step_back", self.record)


def interval_task(series: Series, length: Any) -> None:
    """The tape holds `length` rows, and then the belief at each such piece's start.

    On the way back each piece but the last is filtered again.
    """
    track, sweep, tape = series.begun(), Sweep(series.scheme, series.data), series.tape
    last_piece, likelihood = (series.rows - 1) // length, series.likelihood
    deviance, product = variable(0.0, wide=True), variable(1.0, wide=True)
    for turn in span(2 * last_piece + 1):
        piece = smaller(turn, 2 * last_piece - turn)
        first, stop = piece * length, smaller((piece + 1) * length, series.rows)
        for _ in only_if(turn < last_piece):
            pack([track.belief, track.coupling], tape[length + piece])
        for _ in only_if(turn > last_piece):
            unpack([track.belief, track.coupling], tape[length + piece])
        for k in span(first, stop):
            series.forward(track, k)
            pack([track.belief], tape[k - first])
        for _ in only_if(turn == last_piece):
            deviance.value = likelihood.deviance.value
            product.value = likelihood.product.value
            sweep.begin(tape[stop - 1 - first])
        for _ in only_if((turn >= last_piece) & series.is_sound()):
            for k in span(stop - 1, first - 1, -1):
                sweep.pass_over(tape[k - first], k)
    likelihood.deviance.value, likelihood.product.value = deviance.value, product.value


class Borrowed:
    """Room for a row's belief: its results x and P, and then its row of the tape."""

    def __init__(self, series: Series, k: Any) -> None:
        self.x, self.P = series.data["x"][k], series.data["P"][k]
        self.rest = series.tape[k]

    def place(self, offset: int) -> tuple[Array, Any]:
        size = len(self.x)
        if offset < size:
            return self.x, offset
        if offset < size + size * size:
            return self.P, divmod(offset - size, size)
        return self.rest, offset - size - size * size

    def __getitem__(self, offset: int) -> Any:
        array, key = self.place(offset)
        return array[key]

    def __setitem__(self, offset: int, value: Any) -> None:
        array, key = self.place(offset)
        array[key] = value


def in_place_task(series: Series, _: Any) -> None:
    """One piece, with the beliefs waiting where their rows' results will be."""
    track, sweep = series.begun(), Sweep(series.scheme, series.data)
    for k in span(series.rows):
        series.forward(track, k)
        pack([track.belief], Borrowed(series, k))
    for _ in only_if(series.is_sound()):
        sweep.begin(Borrowed(series, series.rows - 1))
        for k in span(series.rows - 1, -1, -1):
            sweep.pass_over(Borrowed(series, k), k)


def lag_task(series: Series, lag: Any) -> None:
    """The tape is a ring. A sweep gives its earliest row, and the last all its rows."""
    track, sweep, tape = series.begun(), Sweep(series.scheme, series.data), series.tape
    for last in span(series.rows):
        series.forward(track, last)
        newest = last % (lag + 1)
        pack([track.belief], tape[newest])
        for _ in only_if((last >= lag) & series.is_sound()):
            sweep.begin(tape[newest])
            for back in span(lag + 1):
                place = where(back > newest, newest + lag + 1, newest) - back
                wanted = (back == lag) | (last + 1 == series.rows)
                sweep.pass_over(tape[place], last - back, wanted)


def point_task(series: Series, first: Any) -> None:
    track = series.begun()
    point = series.scheme.fixed_point(track.belief.size)
    for k in span(series.rows):
        series.forward(track, k)
        for _ in only_if(k == first):
            point.begin(track.belief)
        for _ in only_if(k > first):
            point.step_forward(track.belief)
        for _ in only_if(k >= first):
            x, P = point.estimate(track.belief)
            write_smoothed(series.data, k, copied(x), P)
