"""Kernels: drawing true states and readings from standard normal numbers."""

import itertools
import math
from collections.abc import Iterator
from typing import cast

from kfgen.algorithms.bounds import clip
from kfgen.algorithms.factors import factorise, square_root
from kfgen.machines.contract import machine
from kfgen.machines.functions import erfc, sqrt, summed
from kfgen.machines.ops import entrywise, only_if, span, variable, where, zeros
from kfgen.machines.protocols import Array, Index, Number, Scalar, Stored
from kfgen.machines.storage import dense, total_of
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.spec import MEAN_ALONE, Group, Row
from kfgen.runtime.step.modes import Interacting
from kfgen.runtime.step.switching import are_chances, modes_of, switching_at
from kfgen.runtime.step.track import Track


def simulate_task(series: Series, number: Index) -> None:
    """Row k of `normals` drives row k, and one more row draws the start."""
    data, track = series.data, Track(series.spec, series.scheme)
    draw_start(track, data["x0"][0], data["P0"][0], data["normals"][series.rows])
    for k in span(series.rows):
        draw_row(series, track, k)
        data["x"][k] = track.state.x


def draw_start(track: Track, x: Stored, P: Stored, normals: Array) -> None:
    error = normals[: len(P)] @ square_root(dense(P))
    track.state.x[:] = track.space.retract(dense(x), error)


def draw_row(series: Series, track: Track, k: Index) -> None:
    machine().checkpoint()
    spec, x, space = track.spec, track.state.x, track.space
    (row, moves), normals = series.row(k), series.data["normals"][k]
    n, m = space.errors, len(spec.measurements)
    z = zeros(m) + math.nan
    track.health.begin()
    for _ in only_if(moves):
        if spec.varying_Q:
            track.health.check_process_noise(row)
        if spec.flow:
            both = spec.flow(spec).draw(x, row, normals)
            x[:], z[:] = both[: space.size], both[space.size :]
        else:
            f, _, Q = map(dense, track.decorrelated(track.motion.step(x, row)))
            x[:] = space.retract(f, normals[:n] @ square_root(Q))
            series.note_rough(track, k)
    space.normalise(x)
    if spec.bounds:
        clip(x, spec.bounds)
    for group in (g for g in spec.groups if not g.continuous):
        own = normals[n + m + group.rows.start : n + m + group.rows.stop]
        z[group.first : group.stop] = drawn_reading(track, group, row, own)
    spec.reading_space.normalise(z)
    series.data["expected"][k] = z
    for lanes in track.health.faults():
        series.fail(k, lanes)


def simulate_modes(series: Series, number: Index) -> None:
    """A row's last normal picks its mode. A state holds while the mode lacks it."""
    spec, data, start = series.spec, series.data, cast("Interacting", series.begun())
    tracks = [Track(mode, MEAN_ALONE) for mode in modes_of(spec).specs]
    places = [list(enumerate(map(spec.states.index, t.spec.states))) for t in tracks]
    whole, normals = Track(spec, MEAN_ALONE), data["normals"][series.rows]
    draw_start(whole, start.state.x, start.covariance(), normals)
    x, count, mode = whole.state.x, len(tracks), variable(0.0)

    def choose(chances: list[Scalar], normals: Array) -> Number:
        uniform = 0.5 * erfc(normals[len(normals) - 1] * math.sqrt(0.5))
        ends = itertools.accumulate(chances[:-1])
        return machine().number(summed(where(uniform > e, 1.0, 0.0) for e in ends))

    def in_its_mode() -> Iterator[int]:
        for j, track in enumerate(tracks):
            for _ in only_if(mode.value == float(j)):
                for own, place in places[j]:
                    track.state.x[own] = x[place]
                yield j
                for own, place in places[j]:
                    x[place] = track.state.x[own]

    mode.value = choose([start.modes.probabilities[j] for j in range(count)], normals)
    for j in in_its_mode():
        own = start.modes.tracks[j]
        draw_start(
            tracks[j], own.state.x, own.covariance(), normals[whole.space.errors :]
        )
    for k in span(series.rows):
        row, moves = series.row(k)
        for _ in only_if(moves):
            switching = switching_at(spec, row.dt, row.params)
            chances = [
                summed(
                    where(mode.value == float(i), switching[i, j], 0.0)
                    for i in range(count)
                )
                for j in range(count)
            ]
            series.fail(k, ~are_chances([machine().number(c) for c in chances]))
            mode.value = choose(chances, data["normals"][k])
        for j in in_its_mode():
            draw_row(series, tracks[j], k)
        data["x"][k] = x


def drawn_reading(track: Track, group: Group, row: Row, normals: Array) -> Stored:
    measured = group.at(track.state.x, row)
    h, R = dense(measured.mean), dense(measured.noise)
    if len(R.shape) == 1:
        noise = entrywise(sqrt, R) * normals
    else:
        U, d = factorise(R, strict=True)
        noise = (entrywise(sqrt, d) * normals) @ U
    if track.spec.correlated and track.coupling and measured.cross is not None:
        H, S = dense(measured.jacobian), dense(measured.cross)
        track.coupling.observe(noise, H, R, S, zeros(len(R)))
    reading = group.space.retract(h, noise)
    track.health.total.value = track.health.total.value + total_of(reading)
    return reading
