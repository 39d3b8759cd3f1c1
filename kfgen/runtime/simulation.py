"""The kernel that draws true states and readings from standard normal numbers."""

import math
from typing import Any

from kfgen.runtime.series import Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Group
from kfgen.runtime.track import Row, Track, total_of, wrap_angles, wrap_components
from kfgen.symbolic.algorithms.factors import factorise, square_root
from kfgen.symbolic.algorithms.functions import sqrt
from kfgen.symbolic.algorithms.ops import (
    Array,
    copied,
    entrywise,
    machine,
    only_if,
    span,
    zeros,
)
from kfgen.symbolic.algorithms.storage import dense


def simulate_task(series: Series, _: Any) -> None:
    """Row k of `normals` drives row k, and one more row draws the start."""
    data, track = series.data, Track(series.scheme)
    x, n, m = track.belief.x, len(MODEL.states), len(MODEL.measurements)
    x[:] = data["x0"][0] + data["normals"][series.rows, :n] @ square_root(data["P0"][0])
    for k in span(series.rows):
        machine().checkpoint()
        (row, moves), normals = series.row(k), data["normals"][k]
        drawn = zeros(n + m) + math.nan
        track.begin_checks()
        for _ in only_if(moves):
            track.check_process_noise(row)
            state = track.motion.draw(x, row, track.coupling, normals)
            drawn[: len(state)], x[:] = state, state[:n]
        wrap_angles(x, MODEL.angles)
        z = copied(drawn[n:])
        for group in (g for g in MODEL.groups if not g.continuous):
            own = normals[n + m + group.first : n + m + group.stop]
            z[group.first : group.stop] = drawn_reading(track, group, row, own)
        data["x"][k], data["expected"][k] = x, wrap_components(z)
        for lanes in track.faults():
            series.fail(k, lanes)


def drawn_reading(track: Track, group: Group, row: Row, normals: Array) -> Array:
    measured = group.measure(track.belief.x, row.u, row.dt, row.time, row.params)
    h, H, R, *S = map(dense, measured)
    if len(R.shape) == 1:
        noise = entrywise(sqrt, R) * normals
    else:
        U, d = factorise(R, strict=True)
        noise = (entrywise(sqrt, d) * normals) @ U
    if S:
        track.coupling.observe(noise, H, R, S[0], zeros(len(h)))
    track.total.value = track.total.value + total_of(h + noise)
    return h + noise
