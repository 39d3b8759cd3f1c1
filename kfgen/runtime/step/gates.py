"""Step: gates, which reject a reading whose NIS is past a chi-square quantile."""

from typing import cast

from kfgen.machines.ops import where
from kfgen.machines.protocols import Condition, Scalar, Stored, Truth
from kfgen.machines.storage import Cells, total_of
from kfgen.runtime.spec import Group, Spec
from kfgen.runtime.step.sensors import counted

LONG_LOCKOUT = 10  # readings


class Gates:
    """`counts` has, for each group, how many readings in a row were past its gate."""

    def __init__(self, spec: Spec) -> None:
        self.counts = Cells((len(spec.groups),), range(len(spec.groups)))

    def rejects(self, index: int, group: Group, z: Stored, nis: Stored) -> Truth:
        """The quantile is that for as many components as are present."""
        seen, limit = total_of(counted(z)), cast("Scalar", group.gates[0])
        for fewer, quantile in enumerate(group.gates[1:], 1):
            limit = where(seen > fewer, quantile, limit)
        is_far, count = total_of(nis) > limit, self.counts[index]
        self.counts[index] = where(is_far, count + 1.0, where(seen > 0.0, 0.0, count))
        is_shut: Condition = not group.patience or count < group.patience
        return is_far & is_shut
