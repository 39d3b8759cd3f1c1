"""Algorithms: the gradient of the log-likelihood, from the adjoint recursion.

The log-likelihood has the slope (r r' - N) / 2 in a row's P. With the smoother's shift
of the mean, that gives its slopes in all that the model gave the filter (Koopman and
Shephard, 1992), and the chain rule takes those back to the params:

    in f: r    in Q: (r r' - N) / 2    in F: r shift' - N F P
    in h: u    in R: (u u' - D) / 2    in H: u shift' - C, where C = g - P N g

Where F, Q, H or R depend on x, they add to r. N then changes so that r r' - N does not.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from kfgen.algorithms.adjoint import Adjoint, Steps
from kfgen.algorithms.discretise import runs_of, settle_block
from kfgen.algorithms.factors import decorrelate
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import reciprocal
from kfgen.machines.ops import (
    copied,
    diagonal_matrix,
    identity,
    sandwich,
    span,
    subtract_outer,
    zeros,
)
from kfgen.machines.protocols import Array, Index, Scalar, Stored
from kfgen.machines.storage import Blocks, dense, new_symmetric, new_vector
from kfgen.machines.transcripts import Pullback, Seed

Point = tuple[Any, ...]  # x, u, dt, t and the params
OF_STATE, OF_PARAMS, JACOBIAN, NOISE = (
    0,
    -1,
    1,
    2,
)  # among the arguments; among the results


def needs_covariance(function: Pullback, is_sensor: bool) -> bool:
    """Whether the slopes of this f or h involve P."""
    is_joint = is_sensor and len(function.results[NOISE].shape) > 1
    results = (JACOBIAN, NOISE) if is_joint else (JACOBIAN,)
    return function.depends(OF_STATE, JACOBIAN, NOISE) or function.depends(
        OF_PARAMS, *results
    )


class Score(Adjoint):
    """A `weight` is how many rows of one N a step stands for, or None for the means."""

    def __init__(
        self, space: Space, blocks: Blocks | None, params: int, uses_P: bool
    ) -> None:
        super().__init__(space, blocks)
        self.uses_P, self.slopes = uses_P, new_vector(params, blocks)
        self.P = new_symmetric(space.errors, blocks)
        self.shift = new_vector(space.errors, blocks)

    def pull(self, function: Pullback, seeds: Sequence[Seed]) -> Array | None:
        """Add to the slopes. Returns that in x, if the matrices depend on it."""
        bends = len(seeds) > NOISE and function.depends(OF_STATE, JACOBIAN, NOISE)
        slopes, *of_state = function.slopes(seeds, (OF_PARAMS, OF_STATE)[: 1 + bends])
        for i, slope in slopes.items():
            self.slopes[i] = self.slopes[i] + slope
        if not bends:
            return None
        total = zeros(len(self.r))
        for i, slope in of_state[0].items():
            total[i] = slope
        return total

    def bend(self, r: Array) -> None:
        self.undo_component(r - self.r, -0.5 * (r + self.r), 0.0)
        self.r[:], self.shift[:] = r, r @ self.P

    def undo_variance(self, steps: Steps, j: Index) -> tuple[Scalar, Array]:
        """D and C of one component. P becomes what it was before it."""
        gain, precision = steps.gains[j], steps.precisions[j]
        Ng = gain @ self.N
        D, C = precision + Ng @ gain, gain - Ng @ self.P if self.uses_P else gain
        self.undo_component(steps.H[j], Ng, D)
        if self.uses_P:
            subtract_outer(self.P, gain, gain * -reciprocal(precision))
        return D, C

    def undo_update(
        self, measure: Callable, point: Point, z: Array, steps: Steps, weight: Any
    ) -> None:
        function, later, count = Pullback(measure, *point), copied(self.r), len(z)
        self.shift += steps.innovations @ steps.gains
        u, D, C = self.undo_means(steps), zeros(count), zeros(*steps.H.shape)
        for j in span(count - 1, -1, -1) if weight is not None else ():
            variance, row = self.undo_variance(steps, j)
            D[j], C[j] = weight * variance, weight * row
        if len(function.results[NOISE].shape) > 1:
            R = dense(measure(*point)[NOISE])
            u, D, C = correlated(u, D, C, steps.H, *decorrelate(R, z, identity(count)))

        def of_noise(place: Any) -> Scalar:
            i, j = place if isinstance(place, tuple) else (place, place)
            return 0.5 * (u[i] * u[j] - D[place])

        seeds = u.__getitem__, lambda at: u[at[0]] * self.shift[at[1]] - C[at], of_noise
        if (total := self.pull(function, seeds)) is not None:
            self.bend(later + total)

    def spread(self, NF: Array, i: int, j: int) -> Scalar:
        return NF[i] @ self.P[j]

    def undo_predict(
        self, dynamics: Callable, point: Point, P: Any, weight: Any
    ) -> None:
        """From the x of the point, and this P."""
        F, r = dense(dynamics(*point)[JACOBIAN]), copied(self.r)
        self.r[:] = r @ F
        if self.uses_P:
            self.P[:] = self.P if P is None else P
            self.shift[:] = self.smoothing_shift()
        NF = None if weight is None else self.N @ F

        def of_jacobian(at: tuple[int, int]) -> Scalar:
            own = r[at[0]] * self.shift[at[1]]
            return own if NF is None else own - weight * self.spread(NF, *at)

        def of_noise(at: tuple[int, int]) -> Scalar:
            own = r[at[0]] * r[at[1]]
            return 0.5 * (own if NF is None else own - weight * self.N[at])

        total = self.pull(
            Pullback(dynamics, *point), (r.__getitem__, of_jacobian, of_noise)
        )
        if NF is not None:
            machine().symmetric_product(F.T, NF, None, into=self.N)
        if total is not None:
            self.bend(total)

    def smoothing_shift(self) -> Array:
        return self.r @ self.P

    def covariance_slope(self) -> Array:
        slope = self.N * -0.5
        subtract_outer(slope, self.r, self.r * -0.5)
        return slope

    def undo_start(
        self, start: Callable, params: Stored, own_x: bool, own_P: bool
    ) -> None:
        """For the parts of the start that are the model's own."""
        r, slope = self.r, self.covariance_slope()
        seeds = [r.__getitem__, slope.__getitem__]
        kept = [
            seed if own else lambda _: 0.0
            for seed, own in zip(seeds, (own_x, own_P), strict=True)
        ]
        self.pull(Pullback(start, params), kept)

    def undo_rest(
        self,
        dynamics: Callable,
        point: Point,
        P: Array,
        means: Sequence[int],
        variances: Sequence[int],
    ) -> None:
        """For the states that rest, whose x = f(x) and P = F P F' + Q.

        With l = F' l + the slope in x, that in f is l. With L = F' L F + the slope in
        P, those in Q and F are L and 2 L F P.
        """
        F, n = dense(dynamics(*point)[JACOBIAN]), len(P)
        of_mean, L, own_F, own_P = zeros(n), zeros(n, n), zeros(n, n), zeros(n, n)
        if means:
            settle_block(copied(F.T), self.r, of_mean, means)
        if variances:
            settle_block(copied(F.T), self.covariance_slope(), L, variances)
        for (_, rows), (_, columns) in itertools.product(runs_of(variances), repeat=2):
            own_F[rows, columns], own_P[rows, columns] = (
                F[rows, columns],
                P[rows, columns],
            )
        of_jacobian = 2.0 * (L @ own_F @ own_P)
        seeds = of_mean.__getitem__, of_jacobian.__getitem__, L.__getitem__
        self.pull(Pullback(dynamics, *point), seeds)


def correlated(
    u: Array, D: Array, C: Array, H: Array, r: Array, unmixing: Array
) -> tuple[Array, Array, Array]:
    """u, the whole matrix D, and C, for components that were made independent."""
    whole = diagonal_matrix(D)
    for i in span(len(u)):
        for j in span(i):
            whole[i, j] = whole[j, i] = -(C[i] @ H[j]) * reciprocal(r[j])
    return u @ unmixing, sandwich(unmixing.T, whole), unmixing.T @ C
