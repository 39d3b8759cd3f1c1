"""The checks that every row passes, gathered so that they cost one branch."""

import math
from typing import Any

from kfgen.runtime.slots import MODEL
from kfgen.symbolic.algorithms.functions import is_finite, larger, smaller
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    machine,
    only_if,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import Entries, indexes
from kfgen.symbolic.algorithms.validity import COVARIANCE_SLACK


class Checked:
    """A belief is sound while a `total` is finite and the `lowest` spread positive."""

    def __init__(self, belief: Any) -> None:
        self.belief, self.exact = belief, variable(float(MODEL.exact_readings))
        self.begin_checks()

    def begin_checks(self) -> None:
        # Adding -0.0 changes nothing, so LLVM drops it.
        self.total, self.lowest = variable(-0.0), variable(1.0)

    def check_readings(self, z: Array) -> None:
        for j in range(len(z)):
            self.lowest.value = where(abs(z[j]) == math.inf, 0.0, self.lowest.value)

    def check_process_noise(self, row: Any) -> None:
        """If Q varies: each variance, and each pair against their covariance."""
        if set(MODEL.uses.get("Q", ())) <= {"dt"}:
            return
        Q = MODEL.covariances(self.belief.x, row.u, row.dt, row.start, row.params)["Q"]
        for i, j in Q.entries:
            room = Q[i, i] * Q[j, j] * (1 + COVARIANCE_SLACK) - Q[i, j] * Q[i, j]
            valid = machine().number(Q[i, i] if i == j else room) >= 0.0
            self.lowest.value = where(valid, self.lowest.value, 0.0)

    def check_update(self, R: Entries, spreads: Array) -> None:
        for j in indexes(spreads):
            self.total.value = self.total.value + spreads[j]
            self.lowest.value = smaller(spreads[j], self.lowest.value)
        for j in range(len(R)):
            variance = R[j] if len(R.shape) == 1 else R[j, j]
            if type(variance) is not float:
                self.exact.value = where(variance == 0.0, 1.0, self.exact.value)

    def faults(self) -> Any:
        """One pass, which gives the lanes, if any has failed since `begin_checks`."""
        belief, least = self.belief, variable(self.belief.variance(0))
        for i in indexes(belief.x):
            self.total.value = self.total.value + (belief.x[i] + belief.variance(i))
            least.value = smaller(belief.variance(i), least.value)
        broken = ~(is_finite(self.total.value) & (self.lowest.value > 0.0))
        for _ in only_if(broken | (least.value < 0.0), rare=True):
            failed = broken | ~self.forgive(least.value)
            for _ in only_if(failed):
                yield failed

    def forgive(self, least: Scalar) -> Scalar:
        """Whether a negative variance is only a rounded zero. It is set to zero."""
        belief, most = self.belief, variable(0.0)
        for i in indexes(belief.x) if hasattr(belief, "P") else ():
            most.value = larger(belief.P[i, i], most.value)
            belief.P[i, i] = where(belief.P[i, i] < 0.0, 0.0, belief.P[i, i])
        return (self.exact.value > 0.0) | (least >= -64 * machine().eps * most.value)
