"""The results that take all components at once, as the textbook has them."""

from typing import Any

from kfgen.runtime.slots import MODEL
from kfgen.runtime.track import stacked_sensors, wrap_components
from kfgen.symbolic.algorithms.factors import rows_seen
from kfgen.symbolic.algorithms.functions import smaller
from kfgen.symbolic.algorithms.joint import gain_for, innovation_covariance
from kfgen.symbolic.algorithms.ops import Array, copied, identity, only_if, span, zeros
from kfgen.symbolic.algorithms.storage import assign, dense

JOINT_RESULTS = frozenset(
    ["innovation", "innovation_cov", "gain", "predictor_gain", "expected", "z_cov"]
)


class JointResults:
    """Made at a row's prediction, and written after its update."""

    def __init__(self, series: Any, track: Any, k: Any) -> None:
        self.series, self.track, self.k = series, track, k
        self.row, averaged = series.row(k)[0], "z_cov" in series.data
        self.h, self.H, self.R, self.S = stacked_sensors(
            track.belief.x, self.row, averaged
        )
        if track.belief.diffuse:
            self.prior, belief = track.saved(), track.belief
            loads = belief.product(belief.U[:, : belief.size], self.H.T)
            self.spread = belief.covariance_of(loads, self.R)
        elif set(series.data) & JOINT_RESULTS - {"innovation"}:
            self.P = copied(dense(track.run("covariance")))
            self.spread = innovation_covariance(self.P, self.H, self.R)

    def write(self, used: Array, fixed_gain: Array) -> None:
        """`used` holds the readings that no gate rejected."""
        data, k = self.series.data, self.k
        if "innovation" in data:
            data["innovation"][k] = wrap_components(data["z"][k] - self.h)
        if "expected" in data:
            data["expected"][k] = wrap_components(copied(self.h))
        for name in ("innovation_cov", "z_cov"):
            if name in data:
                data[name][k] = self.spread
        if "gain" in data or "predictor_gain" in data:
            K = (
                self.gain(used)
                if fixed_gain is None
                else rows_seen(fixed_gain.T, used).T
            )
            if "gain" in data:
                data["gain"][k] = K
            if "predictor_gain" in data:
                data["predictor_gain"][k] = self.predictor_gain(K, used)

    def gain(self, used: Array) -> Array:
        if self.track.belief.diffuse:
            return self.diffuse_gain(used)
        cross = self.P @ self.H.T
        if MODEL.groups[0].continuous:
            return gain_for(cross + self.S, self.R, used)
        return gain_for(cross, self.spread, used)

    def diffuse_gain(self, used: Array) -> Array:
        """Column j is the update's answer to an innovation of 1 in component j."""
        size, count = len(MODEL.states), len(used)
        K, probe = zeros(size, count), type(self.track.belief)(size)
        for j in span(count):
            for name, array in self.prior.items():
                assign(getattr(probe, name), array)
            probe.x[:] = zeros(size)
            probe.update(identity(count)[j], self.H, self.R, used)
            K[:, j] = probe.x
        return K

    def predictor_gain(self, K: Array, used: Array) -> Array:
        """F K + G S inv(R) (I - H K), for the step that leads out of this row."""
        result, rows = copied(K), self.series.rows
        if MODEL.groups[0].continuous:
            return result
        row, moves = self.series.row(smaller(self.k + 1, rows - 1))
        for _ in only_if(moves | (self.k + 1 == rows)):  # the last row repeats its own
            _, F, _, *G = map(dense, self.track.motion.step(self.track.belief.x, row))
            result[:] = F @ K
            if G:
                pull = G[0] @ gain_for(self.S, self.R, used)
                result += pull - pull @ rows_seen(self.H, used) @ K
        return result
