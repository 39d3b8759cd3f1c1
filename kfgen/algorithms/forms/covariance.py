"""Algorithms: the standard and Joseph forms, which carry the covariance itself."""

import math

from kfgen.algorithms.forms.base import Components, Form, ScalarUpdate
from kfgen.algorithms.forms.innovations import Innovations
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import summed
from kfgen.machines.ops import (
    in_groups,
    named,
    only_if,
    scaled_rows,
    subtract_outer,
    where,
)
from kfgen.machines.protocols import Array, Condition, Index, Scalar
from kfgen.machines.storage import Blocks, assign, new_symmetric


class Standard(Form):
    """The standard form, as Kalman gave it.

    K = P_prior H' Re^-1
    P = (I - K H) P_prior
    """

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        self.P = new_symmetric(self.errors, blocks)

    def load(self, P: Array) -> None:
        assign(self.P, P)

    def covariance(self) -> Array:
        return self.P

    def variance(self, i: Index) -> Scalar:
        return self.P[i, i]

    def predict(self, F: Array, Q: Array) -> None:
        half = named("PF", machine().symmetric_times(self.P, F.T))
        machine().symmetric_product(F, half, Q, into=self.P)

    def reset_errors(self, J: Array) -> None:
        """J is the identity but for a block of three at each rotation."""
        for first in map(self.space.row_of, self.space.rotations):
            own = range(first, first + 3)
            rows: dict = {i: summed(J[i, k] * self.P[k] for k in own) for i in own}
            pairs = [(i, j) for i in own for j in own if i <= j]
            corner = [summed(rows[i][k] * J[j, k] for k in own) for i, j in pairs]
            for i in own:
                self.P[i] = self.P[:, i] = rows[i]
            for (i, j), value in zip(pairs, corner, strict=True):
                self.P[i, j] = self.P[j, i] = value

    def update_sequentially(self, components: Components, correction: Array) -> None:
        """Several components at once, where the machine and the numbers allow."""
        count = len(components.z)
        most = min(machine().components_at_once, max(4, self.errors // 2))
        size = math.ceil(count / math.ceil(count / most))
        if size == 1:
            super().update_sequentially(components, correction)
            self.symmetrise()
            return
        for first, taken in in_groups(count, size):
            part = components.part(first, taken)
            HP = part.H @ self.P
            S = Innovations(HP @ part.H.T, part.r, part.z)
            for _ in only_if(S.overlapping, rare=True):
                super().update_sequentially(part, correction)
                self.symmetrise()
            for _ in only_if(taken == 1 or ~S.overlapping):
                e = part.e if taken == count else part.e - correction @ part.H.T
                gains = machine().by_columns(S.solved, HP)
                self.downdate_together(part.H, part.r, HP, gains)
                correction += e @ gains
                if part.steps:
                    part.steps[2][:] = machine().by_columns(S.weighted, HP)
                own = S.independent([e[j] for j in range(taken)])
                for j, seen in enumerate(S.seen):
                    normaliser = math.tau * S.variances[j]
                    part.record(j, seen, own[j], S.precisions[j], normaliser)

    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        Ph = named("PH", h @ self.P)
        variance = named("innovation_variance", Ph @ h + r)
        precision = named("precision", where(seen, 1.0 / variance, 0.0))
        gain = named("K", Ph * precision)
        self.downdate(h, r, Ph, gain)
        named("P", self.P)
        return ScalarUpdate(gain, precision, math.tau * variance)

    def downdate(self, h: Array, r: Scalar, Ph: Array, gain: Array) -> None:
        subtract_outer(self.P, Ph, gain)
        machine().assume_symmetric(self.P)

    def symmetrise(self) -> None:
        machine().mirror(self.P)

    def downdate_together(self, H: Array, r: Array, HP: Array, gains: Array) -> None:
        """`gains` is K', with a row for each component."""
        machine().add_product(self.P, HP.T, gains, -1, upper=True)
        machine().mirror(self.P)


class Joseph(Standard):
    """The Joseph form, whose covariance is right for any gain.

    K = P_prior H' Re^-1
    P = (I - K H) P_prior (I - K H)' + K R K'

    With A = P (I - K H)', that is A - K (H A - R K'), at two multiply-adds an entry.
    The residue H A - R K' is zero in exact arithmetic, and holds the rounding of A.
    """

    def downdate(self, h: Array, r: Scalar, Ph: Array, gain: Array) -> None:
        residue = named("residue", subtract_outer(self.P, Ph, gain, h) - r * gain)
        subtract_outer(self.P, gain, residue)
        machine().assume_symmetric(self.P, h)

    def symmetrise(self) -> None:
        # The rounding in K residue' cancels between the triangles, but not within one.
        machine().symmetrise(self.P)

    def downdate_together(self, H: Array, r: Array, HP: Array, gains: Array) -> None:
        machine().add_product(self.P, HP.T, gains, -1)
        noise = scaled_rows(r, gains)
        machine().add_product(noise, H, self.P, -1)  # the residue, negated
        pattern = machine().pattern_of(H)
        no_sums = pattern is not None and pattern.sum(axis=1).max() <= 1
        machine().add_product(self.P, gains.T, noise, upper=no_sums)
        (machine().mirror if no_sums else machine().symmetrise)(self.P)
