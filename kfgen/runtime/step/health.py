"""Step: the checks that every row passes, gathered so that they cost one branch."""

import math
from collections.abc import Iterator

from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.validity import COVARIANCE_SLACK
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite, larger, smaller
from kfgen.machines.ops import named, only_if, variable, where
from kfgen.machines.protocols import Condition, Number, Stored
from kfgen.machines.storage import Entries, indexes
from kfgen.runtime.spec import Row, Spec


class Health:
    """A state is sound while a `total` is finite and the `lowest` variance positive."""

    def __init__(self, spec: Spec, state: Form) -> None:
        self.spec, self.state = spec, state
        self.exact = variable(float(spec.exact_readings))
        self.begin()

    def begin(self) -> None:
        # Adding -0.0 changes nothing, so LLVM drops it.
        self.total, self.lowest = variable(-0.0), variable(1.0)

    def check_readings(self, z: Stored) -> None:
        for j in range(len(z)):
            self.lowest.value = where(abs(z[j]) == math.inf, 0.0, self.lowest.value)

    def check_process_noise(self, row: Row) -> None:
        point = self.state.x, row.u, row.dt, row.start, row.params
        self.check_noise(self.spec.changing_noises(*point)["Q"])

    def check_noise(self, Q: Entries) -> None:
        """Each variance, and each pair against their covariance."""
        for i, j in Q.entries:
            room = Q[i, i] * Q[j, j] * (1 + COVARIANCE_SLACK) - Q[i, j] * Q[i, j]
            valid = machine().number(Q[i, i] if i == j else room) >= 0.0
            self.lowest.value = where(valid, self.lowest.value, 0.0)

    def check_update(self, R: Stored, normalisers: Stored) -> None:
        for j in indexes(normalisers):
            self.total.value = self.total.value + normalisers[j]
            self.lowest.value = smaller(normalisers[j], self.lowest.value)
        for j in range(len(R)):
            variance = R[j] if len(R.shape) == 1 else R[j, j]
            if type(variance) is not float:
                self.exact.value = where(variance == 0.0, 1.0, self.exact.value)

    def faults(self) -> Iterator[Condition]:
        """One pass, which gives the lanes, if any has failed since `begin`."""
        state, least = self.state, variable(self.state.variance(0))
        for i in indexes(state.x, state.errors):
            self.total.value = self.total.value + (state.x[i] + state.variance(i))
            least.value = smaller(state.variance(i), least.value)
        for i in range(state.errors, state.space.size):
            self.total.value = self.total.value + state.x[i]
        broken = ~(is_finite(self.total.value) & (self.lowest.value > 0.0))
        for _ in only_if(broken | (least.value < 0.0), rare=True):
            failed = broken | ~self.forgive(least.value)
            for _ in only_if(failed):
                yield failed

    def forgive(self, least: Number) -> Condition:
        """Whether a negative variance is only a rounded zero. It is set to zero."""
        state, most = self.state, variable(0.0)
        if isinstance(state, Standard):
            for i in indexes(state.P):
                most.value = named("most", larger(state.P[i, i], most.value))
                state.P[i, i] = where(state.P[i, i] < 0.0, 0.0, state.P[i, i])
        return (self.exact.value > 0.0) | (least >= -64 * machine().eps * most.value)
