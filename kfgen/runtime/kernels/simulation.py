"""Kernels: drawing true states and readings from standard normal numbers."""

import math

from kfgen.algorithms.bounds import clip
from kfgen.algorithms.factors import factorise, square_root
from kfgen.machines.contract import machine
from kfgen.machines.functions import sqrt
from kfgen.machines.ops import entrywise, only_if, span, zeros
from kfgen.machines.protocols import Array, Index, Stored
from kfgen.machines.storage import dense, total_of
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.spec import Group, Row
from kfgen.runtime.step.track import Track


def simulate_task(series: Series, number: Index) -> None:
    """Row k of `normals` drives row k, and one more row draws the start."""
    spec, data, track = series.spec, series.data, Track(series.spec, series.scheme)
    x, space = track.state.x, spec.space
    n, m = space.errors, len(spec.measurements)
    error = data["normals"][series.rows, :n] @ square_root(data["P0"][0])
    x[:] = space.retract(data["x0"][0], error)
    for k in span(series.rows):
        machine().checkpoint()
        (row, moves), normals = series.row(k), data["normals"][k]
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
        data["x"][k], data["expected"][k] = x, z
        for lanes in track.health.faults():
            series.fail(k, lanes)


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
