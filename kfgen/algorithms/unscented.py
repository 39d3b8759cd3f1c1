"""Algorithms: the unscented transform, as a regression that any form can use.

With P = L L' and c = alpha^2 (n + kappa), the sigma points are x and x +- sqrt(c) L[j]
for each column j. Measured from the centre's image, theirs are E[j] +- sqrt(c) D[j].
The usual weighted sums then come to

    shift = sum(E[j]) / c
    A L = D
    residual = E E' / c + (beta - alpha^2) shift shift'

for the mean, the covariance A P A' + residual, and the cross-covariance P A'. So A
takes the Jacobian's place and the residual joins the noise. No large weights cancel.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kfgen.algorithms.factors import factorise
from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import sqrt
from kfgen.machines.ops import (
    copied,
    diagonal_matrix,
    sandwich,
    span,
    symmetric_product,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Number, Scalar, Stored
from kfgen.machines.storage import dense, total_of, vector


class Curved(NamedTuple):
    """The part of a function that is not linear. Elsewhere its Jacobian is exact."""

    rows: tuple[int, ...]
    reach: int  # they use so many leading errors, which L's later columns lack


class Transform(NamedTuple):
    """A model's scaling, and what it is needed for."""

    alpha: float
    beta: float
    c: float
    motion: Curved | None
    sensors: tuple[Curved | None, ...]  # by group
    may_break: bool = False  # whether the residual may be indefinite
    in_lanes: bool = True  # whether the model's functions are all scalar operations


class SigmaPoints:
    """`points` has those with a plus, those with a minus, and copies of the centre."""

    def __init__(
        self, transform: Transform, curved: Curved, space: Space, x: Stored, P: Stored
    ) -> None:
        self.transform, self.curved, self.errors = transform, curved, space.errors
        reach, centre = curved.reach, dense(x)
        self.U, d = factorise(copied(dense(P)[:reach, :reach]))
        self.deviations = machine().entrywise(sqrt, d)
        self.points = zeros(2 * reach + machine().spare_lanes, space.size)
        for j in span(reach):
            error = zeros(space.errors)
            error[:reach] = (math.sqrt(transform.c) * self.deviations[j]) * self.U[j]
            self.points[j] = space.retract(centre, error)
            self.points[reach + j] = space.retract(centre, -error)
        for j in span(2 * reach, len(self.points)):
            self.points[j] = centre

    def regressed(self, centre: Moments, images: Array, image: Space) -> Moments:
        """From the function's moments at the centre, and its value at each point."""
        (alpha, beta, c, *_), (rows, reach) = self.transform, self.curved
        size, origin = image.errors, dense(centre.mean)
        is_curved = machine().table(np.isin(np.arange(size), rows) * 1.0)
        E, slopes, shift = zeros(reach, size), zeros(reach, size), zeros(size)
        for j in span(reach - 1, -1, -1):
            plus, minus = (
                dense(image.local(copied(images[first + j]), origin)) * is_curved
                for first in (0, reach)
            )
            E[j] = 0.5 * (plus + minus)
            shift += E[j] * (1.0 / c)
            distance = 2.0 * math.sqrt(c) * self.deviations[j]
            slope = (plus - minus) * where(distance > 0.0, 1.0 / distance, 0.0)
            slopes[j] = slope - self.U[j] @ slopes
        A = zeros(size, self.errors)
        A[:, :reach] = slopes.T
        if len(rows) < size:
            A += dense(centre.jacobian)
        noise = dense(centre.noise)
        noise = diagonal_matrix(noise) if len(noise.shape) == 1 else noise
        noise = symmetric_product(E.T, E * (1.0 / c), noise)
        machine().subtract_outer(noise, shift, (alpha**2 - beta) * shift, None)
        return Moments(image.retract(origin, shift), A, noise, centre.cross)


def evaluated(
    function: Callable[[Stored], Sequence[Scalar]],
    points: Array,
    count: int,
    size: int,
    in_lanes: bool,
) -> Array:
    """The `size` values at each of the first points, side by side in SIMD lanes."""
    lanes = machine().spare_lanes if in_lanes else 1
    values = zeros(len(points), size)
    for first in span(0, count, lanes):
        together = vector(
            machine().joined([points[first + lane, i] for lane in range(lanes)])
            for i in range(points.shape[1])
        )
        for i, value in enumerate(function(together)):
            for lane, own in enumerate(machine().split(value, lanes)):
                values[first + lane, i] = own
    return values


def predict_indefinitely(state: Form, F: Array, Q: Array) -> Number:
    """P = F P F' + Q for a Q that has no factors. Returns NaN if that P has none."""
    P = sandwich(F, dense(state.covariance()), Q)
    if isinstance(state, SquareRoot) and state.linked:
        # Q is P less F P F', so the rows of the latter come again, negated.
        n, (rows, weights) = state.errors, state.propagated(F, P)
        W, signed = zeros(3 * n, state.width), zeros(3 * n)
        W[: 2 * n], signed[: 2 * n] = rows, weights
        W[2 * n :, :n], signed[2 * n :] = rows[:n, :n], -state.d
        state.orthogonalise(W, signed)
    else:
        state.load(P)
    return total_of(factorise(P, strict=True)[1])
