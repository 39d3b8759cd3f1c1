"""Step: continuous motion with rotations, or with inputs that have noise."""

from kfgen.algorithms.embedding import embedded_step
from kfgen.algorithms.moments import Moments
from kfgen.machines.ops import zeros
from kfgen.machines.protocols import Stored
from kfgen.machines.storage import dense
from kfgen.runtime.spec import Row
from kfgen.runtime.step.motions import Exponential, Integrated, IntegratedStep, Stepped


class Embedded(Stepped):
    def step(self, x: Stored, row: Row) -> Moments:
        spec, V = self.spec, None
        padded = zeros(spec.space.size + spec.held)
        padded[: len(x)] = dense(x)
        if spec.input_noise:
            V = spec.input_noise(x, row.u, row.dt, row.start, row.params)
        return Moments(*embedded_step(spec.space, x, super().step(padded, row)[:3], V))


class EmbeddedExponential(Embedded, Exponential):
    pass


class EmbeddedIntegrated(Embedded, Integrated):
    pass


class EmbeddedIntegratedStep(Embedded, IntegratedStep):
    pass
