"""Kernels: more of the posterior than each row's mean and covariance."""

import math
from typing import cast

from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.factors import square_root, weigh
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.smoothing import BackwardPass, ForwardPass
from kfgen.machines.ops import copied, only_if, span, zeros
from kfgen.machines.protocols import Array, Index, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.sensors import sensors_at


class Links:
    """Takes errors back along the smoother's links s[k-1] = M' s[k] + noise.

    Drawn errors give whole paths. The errors U' C give the lag-one covariance
    U' C M U, of which the last U is that of the row before.
    """

    def __init__(self, spec: Spec, data: dict[str, Array], later: BackwardPass) -> None:
        self.spec, self.data, self.later = spec, data, later
        self.noise = zeros(*later.C.shape)

    def pass_over(self, row: ForwardPass, k: Index, x: Stored) -> None:
        data, n, width = self.data, self.spec.space.errors, len(self.noise)
        U, M = copied(row.factor()[:, :n]), copied(row.factor()[:, n:])
        if self.spec.rotations:
            space = cast("WithRotations", self.spec.space)
            U[:] = U @ dense(space.reset(space.local(x, row.x))).T
        if "P_lag" in data:  # which row k holds for the next
            carried = data["carried"][0][:, :width]
            data["P_lag"][k] = copied(carried) @ U
            carried[:] = U.T @ self.later.C @ M
            return
        root, self.noise[:] = square_root(self.noise), row.N
        for i in span(draws := data["carried"].shape[0]):
            carried = data["carried"][i][:width]
            normals = data["normals"][k * draws + i]
            error = copied(carried) + copied(normals[:width]) @ root
            data["paths"][i * data["x"].shape[0] + k] = dense(x) + error @ U
            carried[:] = error @ M


def disturbance_task(series: Series, number: Index) -> None:
    """Row k's measurement noise v and the next row's process noise w, smoothed.

    The smoothed states tell what G w and the readings' v came to. The rest follows by
    regression on those, and row k holds both.
    """
    spec, data, track = series.spec, series.data, series.new_track(series.scheme)
    space, n, m = spec.space, spec.space.errors, spec.reading_space.errors
    for k in span(series.rows):
        found, marks, joint = zeros(n + m), zeros(n + m), zeros(n + m, n + m)
        loads, x = zeros(n + m, spec.noises or n), dense(data["smoothed"][k])
        sensors = Moments(*sensors_at(spec, x, series.row(k)[0]))
        joint[n:, n:] = sensors.noise
        found[n:] = dense(
            spec.reading_space.local(z := dense(data["z"][k]), sensors.mean)
        )
        marks[n:], marks[:n] = dense(spec.reading_space.marks(z)), zeros(n) + math.nan
        for _ in only_if(k + 1 < series.rows):
            row, moves = series.row(k + 1)
            track.state.x[:] = before = dense(data["filtered"][k])
            if spec.unscented:
                track.load(before, dense(data["filtered_P"][k]))
            for _ in only_if(moves):
                f, F, Q = track.next_state(row)[:3]
                moved = dense(F) @ dense(space.local(x, before))
                found[:n] = (
                    dense(space.local(dense(data["smoothed"][k + 1]), f)) - moved
                )
                marks[:n], joint[:n, :n] = zeros(n), dense(Q)
                if spec.unscented:  # whose Q has the residuals of its regression too
                    Q = track.motion.step(before, row).noise
                if spec.noise_loads:
                    Q = spec.noise_loads(before, row.u, row.dt, row.start, row.params)
                loads[:n] = dense(Q)
                if spec.correlated and (G := track.next_state(row).cross) is not None:
                    S = cast("Array", sensors.cross)
                    joint[:n, n:] = cross = dense(G) @ S
                    joint[n:, :n], loads[n:] = cross.T, S.T
        w, v = weigh(joint, marks, found, loads, copied(joint[:, n:]))
        data["process_noise"][k], data["measurement_noise"][k] = w, v
