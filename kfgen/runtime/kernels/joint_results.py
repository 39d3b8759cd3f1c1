"""Kernels: the results that take all components at once, as the textbook has them."""

from collections.abc import Callable
from typing import cast

from kfgen.algorithms.diffuse.augmented import Diffuse
from kfgen.algorithms.factors import rows_seen
from kfgen.algorithms.joint import gain_for, innovation_covariance
from kfgen.algorithms.spaces import Space
from kfgen.machines.ops import copied, identity, only_if, span, zeros
from kfgen.machines.protocols import Array, Condition, Index
from kfgen.machines.storage import arrays_of, assign, dense
from kfgen.runtime.spec import Row
from kfgen.runtime.step.modes import Interacting
from kfgen.runtime.step.track import Track

JOINT_RESULTS = frozenset(
    ["innovation", "innovation_cov", "gain", "predictor_gain", "expected", "z_cov"]
)


class JointResults:
    """Made at a row's prediction, and written after its update."""

    def __init__(
        self, track: Track, row: Row, data: dict[str, Array], k: Index
    ) -> None:
        self.track, self.spec, self.data, self.k = track, track.spec, data, k
        state = track.state
        if self.spec.modes:
            mixture = cast("Interacting", track)
            self.h, self.innovation_cov = mixture.expected_readings(row)
            return
        self.h, self.H, self.R, self.S = track.all_expected(state.mean(), row)
        if self.spec.flow and "z_cov" in data:  # a density, averaged over the step
            self.R = copied(self.R)
            for group in (g for g in self.spec.groups if g.continuous):
                self.R[group.first : group.stop] /= row.dt
        if isinstance(state, Diffuse):
            self.prior = track.saved()
            self.innovation_cov = state.innovation_covariance(self.H, self.R)
        elif set(data) & JOINT_RESULTS - {"innovation"}:
            self.P = copied(dense(track.covariance()))
            self.innovation_cov = innovation_covariance(self.P, self.H, self.R)

    def write(
        self,
        used: Array,
        fixed_gain: Array | None,
        following: Callable[[], tuple[Row, Condition]],
    ) -> None:
        """`used` holds the readings that no gate rejected."""
        data, k, space = self.data, self.k, self.spec.reading_space
        used = dense(space.marks(used))
        if "innovation" in data:
            data["innovation"][k] = space.local(data["z"][k], self.h)
        if "expected" in data:
            data["expected"][k] = self.h
            space.normalise(data["expected"][k])
        for name in ("innovation_cov", "z_cov"):
            if name in data:
                data[name][k] = self.innovation_cov
        if "gain" in data or "predictor_gain" in data:
            fixed = fixed_gain is not None and rows_seen(fixed_gain.T, used).T
            K = self.gain(used) if fixed is False else fixed
            if "gain" in data:
                data["gain"][k] = K
            if "predictor_gain" in data:
                data["predictor_gain"][k] = self.predictor_gain(K, used, *following())

    def gain(self, used: Array) -> Array:
        """P H' inv(H P H' + R), or (P H' + S) inv(R) for continuous sensors."""
        if self.track.state.diffuse:
            return self.diffuse_gain(used)
        cross = self.P @ self.H.T
        if self.spec.flow:
            return gain_for(cross + self.S, self.R, used)
        return gain_for(cross, self.innovation_cov, used)

    def diffuse_gain(self, used: Array) -> Array:
        """Column j is the update's answer to an innovation of 1 in component j."""
        size, count = self.spec.space.errors, len(used)
        K, probe = zeros(size, count), type(self.track.state)(Space(size))
        for j in span(count):
            for name, array in arrays_of(probe).items():
                is_mean = name in ("x", "theta")
                assign(array, zeros(size) if is_mean else self.prior[name])
            probe.update(identity(count)[j], self.H, self.R, used)
            K[:, j] = probe.mean()
        return K

    def predictor_gain(
        self, K: Array, used: Array, row: Row, moves: Condition
    ) -> Array:
        """F K + G S inv(R) (I - H K), for the step that leads out of this row."""
        if self.spec.flow:
            return K
        result = copied(K)
        for _ in only_if(moves):
            step = self.track.next_state(row)
            result[:] = dense(step.jacobian) @ K
            if self.spec.correlated and step.cross is not None:
                pull = dense(step.cross) @ gain_for(self.S, self.R, used)
                result += pull - pull @ rows_seen(self.H, used) @ K
        return result
