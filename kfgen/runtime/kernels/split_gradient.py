"""Kernels: the gradient of many series, with most of their rows in SIMD lanes.

A start needs whole matrices, which lanes do not have. So each series' head runs alone,
once to give the tail its start, and again to go back from the tail's adjoint.
"""

from kfgen.algorithms.score import Score
from kfgen.machines.protocols import Number
from kfgen.machines.storage import assign, dense
from kfgen.runtime.kernels.gradient import ScoredSeries
from kfgen.runtime.step.packing import put
from kfgen.runtime.step.track import Track


class ScoredHead(ScoredSeries):
    def turn_back(self, track: Track, score: Score) -> None:
        super().turn_back(track, score)
        put(self.data["x_end"][0], track.state.x)
        put(self.data["P_end"][0], track.covariance())
        self.fail(0, self.data["stops"][0, 0] > 0.0)  # as it need not go back yet
        assign(score.r, r := dense(self.data["r"][0]))
        assign(score.N, dense(self.data["N"][0]))
        assign(score.shift, r @ dense(track.covariance()))


class ScoredTail(ScoredSeries):
    def score(self, length: Number) -> None:
        track, score = self.prepared()
        track.load(self.data["x_end"][0], self.data["P_end"][0])
        self.go_back(track, score, 0, length)
        put(self.data["r"][0], score.r)
        put(self.data["N"][0], score.N)
        self.hand_in_all(score)
