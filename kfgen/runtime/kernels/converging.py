"""Kernels: a filter that leaves a converged covariance alone, until a row differs."""

from typing import cast

from kfgen.algorithms.convergence import Convergence
from kfgen.algorithms.forms.covariance import Joseph
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, present, smaller
from kfgen.machines.ops import compactly, copied, only_if, repeat_while, zeros
from kfgen.machines.protocols import Array, Condition, Index, Stored, Truth
from kfgen.machines.storage import assign, dense, total_of, vector
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.kernels.shared import CovarianceTrack, MeanTrack, record_shapes
from kfgen.runtime.spec import MEAN_ALONE, Row, Scheme, looped
from kfgen.runtime.step.track import Track


class SteadyTrack(MeanTrack):
    """The means, under the record of one more row of a converged track."""

    @compactly()
    def take_over(self, track: Track, row: Row, z: Stored) -> None:
        spec, form = self.spec, track.scheme.form
        probe = CovarianceTrack(spec, looped(form if form.sequential else Joseph), True)
        shapes = record_shapes(spec).items()
        self.record = probe.record = {name: zeros(*shape) for name, shape in shapes}
        self.motion = probe.motion = track.motion
        probe.restore(track.saved())
        probe.predict(row, z)
        self.prior = copied(probe.covariance())
        probe.update(z, row, lambda outcome: None)
        self.P = self.posterior = copied(probe.covariance())
        assign(self.state.x, track.state.x)

    def covariance(self) -> Array:
        return self.P

    def begin_row(self) -> None:
        self.P = self.prior

    def settle(self, is_regular: Condition) -> None:
        self.P = self.posterior


class ConvergingSeries(Series):
    convergence: Convergence | None = None

    def differs(self, k: Index) -> Truth:
        """Whether row k has a gap, or another step than the row before."""
        z = self.data["z"][k]
        readings = vector(z[j] for j in range(len(z))) if len(z) <= 16 else z
        differs = ~cast("Truth", present(total_of(readings)))
        if not self.job.uniform:
            (row, moves), (last, _) = self.row(k), self.row(larger(k - 1, 0))
            differs = differs | ~cast("Truth", moves)
            if "dt" in self.spec.uses.matrices:
                differs = differs | (row.dt != last.dt)
        return differs

    def predicted(self, track: Track, k: Index) -> None:
        super().predicted(track, k)
        if self.convergence:
            for _ in self.convergence.count(self.differs(k)):
                self.convergence.compare(dense(track.covariance()), self.rows - k)

    def steady_track(self, scheme: Scheme) -> SteadyTrack:
        return SteadyTrack(self.spec, scheme)

    def forward_over(self, track: Track, first: Index, stop: Index) -> None:
        if not self.job.converges:
            super().forward_over(track, first, stop)
            return
        k, convergence = machine().counter(first), Convergence(track.space.errors)

        def is_steady() -> Truth:
            return (k.value < stop) & ~self.differs(smaller(k.value, stop - 1))

        for _ in repeat_while(lambda: k.value < stop):
            convergence.restart()
            self.convergence = convergence
            for _ in repeat_while(lambda: (k.value < stop) & ~convergence.is_reached()):
                self.forward(track, k.value)
                k.value = k.value + 1
            self.convergence = None
            for _ in only_if(is_steady()):
                is_looped = track.scheme.blocks is None
                steady = self.steady_track(MEAN_ALONE if is_looped else self.spec.mean)
                steady.take_over(track, self.row(k.value)[0], self.data["z"][k.value])
                for _ in repeat_while(is_steady):
                    self.forward(steady, k.value)
                    k.value = k.value + 1
                assign(track.state.x, steady.state.x)
