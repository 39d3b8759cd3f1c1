"""Algorithms: the smoother where a mean moves by more than the sum of its corrections.

Rotations do not add, and bounds move a mean by themselves. The smoothed state is

    retract(x[k], C local(smoothed[k + 1], prior[k + 1]))

A row's link takes the error about its posterior, which by the updates alone is
J (the error about its prior) - moved. So each row keeps those three as well.
"""

from typing import Any

from kfgen.algorithms.factors import solve_transposed
from kfgen.algorithms.smoothing import BackwardPass, ForwardPass
from kfgen.algorithms.spaces import Space
from kfgen.machines.functions import is_finite
from kfgen.machines.ops import copied, entrywise, identity, sandwich, where, zeros
from kfgen.machines.protocols import Array, Stored
from kfgen.machines.storage import Blocks, dense


class AnchoredPass(ForwardPass):
    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.prior, self.moved = zeros(space.size), zeros(self.errors)
        self.J = zeros(self.errors, self.errors)

    def begin_row(self) -> None:
        super().begin_row()
        self.anchor()

    def anchor(self) -> None:
        self.prior[:], self.moved[:] = self.x, zeros(self.errors)
        self.J[:] = identity(self.errors)

    def correct(self, correction: Array) -> None:
        super().correct(correction)
        self.moved += correction[: self.errors]

    def reset_errors(self, J: Array) -> None:
        super().reset_errors(J)
        self.moved[:], self.J[:] = J @ self.moved, J @ self.J


def about_own_mean(space: Any, x: Stored, P: Stored, origin: Stored) -> Array:
    """The covariance of the errors about x, from that of those about the origin."""
    J, whole = dense(space.reset(space.local(x, origin))), dense(P)
    finite = entrywise(lambda v: where(is_finite(v), v, 0.0), whole)
    return entrywise(
        lambda new, old: where(is_finite(old), new, old), sandwich(J, finite), whole
    )


class AnchoredBackwardPass(BackwardPass):
    def step_back(self, row: ForwardPass) -> None:
        assert isinstance(row, AnchoredPass)
        U = copied(row.U[:, : self.errors])
        smoothed = self.space.retract(row.x, error := self.mean @ U)
        wanted = row.J @ dense(self.space.local(smoothed, row.prior)) - row.moved
        self.mean += solve_transposed(U, wanted - error)
        super().step_back(row)
