"""Algorithms: de Jong's filter in the covariance form, whose gradient has an adjoint.

A flat prior on top of a finite one is still flat. So the unknowns b may sit on top of
any variances, and with ones of the model's own size no reading is exact given b. This
is quick, but unlike `Diffuse` it can lose digits, and so it says when it is in doubt.
"""

from collections.abc import Callable
from typing import Any

from kfgen.algorithms.adjoint import Steps
from kfgen.algorithms.diffuse.rounding import magnitudes
from kfgen.algorithms.diffuse.unknowns import Unknowns
from kfgen.algorithms.factors import expand, solve_transposed
from kfgen.algorithms.forms.covariance import Joseph
from kfgen.algorithms.score import JACOBIAN, Point, Score
from kfgen.algorithms.spaces import Space
from kfgen.machines.functions import is_finite, larger, reciprocal
from kfgen.machines.ops import (
    copied,
    diagonal_of,
    entrywise,
    identity,
    only_if,
    sandwich,
    span,
    subtract_outer,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Index, Scalar
from kfgen.machines.storage import Blocks, dense

MOST_COLLINEAR = 1e6  # a variance times its information; the digits lost go with it
MOST_LEVERAGE = 1e3  # of a reading's variance over that given b, once b is known


class Opening(Joseph, Unknowns):
    """The state is x + A' b + an error of covariance P."""

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        super().__init__(space, blocks)
        Unknowns.__init__(self, n := self.errors)
        self.A, self.Sigma, self.b = zeros(n, n), zeros(n, n), zeros(n)
        self.calm = variable(0.0)  # readings since the last of much leverage

    def open(self, F: Array, Q: Array) -> None:
        """Give each infinite variance to b, and put the noise of three steps there."""
        noise = sandwich(F, sandwich(F, Q, Q), Q)
        for i in span(self.errors):
            for _ in only_if(~is_finite(self.P[i, i])):
                self.P[i] = self.P[:, i] = zeros(self.errors)
                self.P[i, i], self.A[i, i], self.unknown[i] = noise[i, i], 1.0, 1.0

    def predict(self, F: Array, Q: Array) -> None:
        super().predict(F, Q)
        self.A[:] = self.A @ F.T

    def recorded_update(
        self, e: Array, H: Array, R: Array, z: Array
    ) -> tuple[Array, ...]:
        """And last, each component's loads A h'."""
        nis, normalisers, *recorded = super().recorded_update(e, H, R, z)
        steps, loads = Steps(*recorded), zeros(*H.shape)
        for j in span(len(z)):
            for _ in only_if(steps.precisions[j] > 0.0):
                h, turned, precision = steps.H[j], copied(self.A.T), steps.precisions[j]
                loads[j], terms = h @ turned, magnitudes(h) @ magnitudes(turned)
                subtract_outer(self.A, loads[j], steps.gains[j])
                given = steps.innovations[j], 1.0 / precision
                innovation, own = self.gather(loads[j], terms, *given, 0.0)
                nis[j], normalisers[j] = (
                    innovation * own.precision * innovation,
                    own.normaliser,
                )
                is_calm = own.precision * MOST_LEVERAGE > precision
                self.calm.value = where(is_calm, self.calm.value + 1.0, 0.0)
        return nis, normalisers, *steps, loads

    def is_filled(self) -> Condition:
        return self.unknown @ self.unknown == 0.0

    def estimate(self) -> Condition:
        """Find b and its covariance Sigma. Returns whether they keep their digits."""
        inverse = solve_transposed(self.V, identity(self.errors))
        self.b[:], self.Sigma[:] = self.theta @ inverse, expand(inverse, self.sigma)
        information = entrywise(reciprocal, self.sigma) @ (self.V * self.V)
        excess = diagonal_of(self.Sigma) * information - MOST_COLLINEAR
        excess = entrywise(larger, excess, zeros(self.errors))
        return excess @ excess == 0.0

    def collapsed(self) -> tuple[Array, Array]:
        return self.x + self.b @ self.A, sandwich(self.A.T, self.Sigma, self.P)


class OpeningScore(Score):
    """The mean at the posterior's b, and A as further means with the adjoint `rho`.

    Their innovations are the loads, weighed by the posterior covariance W of b.
    """

    loads: Array

    def take_over(self, later: Score, opening: Opening) -> None:
        self.r[:], self.N[:] = dense(later.r), dense(later.N)
        self.slopes[:], self.P[:] = dense(later.slopes), opening.P
        self.A, pull = copied(opening.A), opening.Sigma @ opening.A
        self.b, self.rho = opening.b + pull @ self.r, -(pull @ self.N)
        self.W = opening.Sigma + self.rho @ pull.T
        self.shift[:] = self.smoothing_shift()

    def smoothing_shift(self) -> Array:
        return self.r @ self.P + self.b @ self.A

    def undo_means(self, steps: Steps) -> Array:
        innovations = steps.innovations - self.loads @ self.b
        return super().undo_means(steps._replace(innovations=innovations))

    def undo_variance(self, steps: Steps, j: Index) -> tuple[Scalar, Array]:
        h = steps.H[j]
        gain = steps.gains[j]
        precision = steps.precisions[j]
        a = self.loads[j]
        weighed, turned = precision * (a @ self.W), precision * (a @ self.rho)
        Ng, u = gain @ self.N - turned, -(self.rho @ gain) - weighed
        kept = 1.0 - a @ weighed - (turned @ gain) * reciprocal(precision)
        D, C = precision * kept + Ng @ gain, kept * gain - Ng @ self.P
        self.undo_component(h, Ng, D)
        subtract_outer(self.P, gain, gain * -reciprocal(precision))
        subtract_outer(self.A, a, -gain)
        subtract_outer(self.rho, u, -h)
        return D, C - u @ self.A

    def spread(self, NF: Array, i: int, j: int) -> Scalar:
        return super().spread(NF, i, j) - self.turns[i, j]

    def undo_opening(self, dynamics: Callable, point: Point, P: Any, A: Array) -> None:
        self.A[:] = A
        self.turns = self.rho.T @ A if self.uses_P else A
        self.undo_predict(dynamics, point, P, 1.0)
        self.rho[:] = self.rho @ dense(dynamics(*point)[JACOBIAN])
