"""Algorithms: Runge-Kutta steps of dx/dt = f(x, t) + noise, with their error in check.

A step's own stages tell how long it is: z = h times the fastest rate in the motion. Its
relative error is about z^5 / 120, and it blows up past z = 2.8.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from kfgen.algorithms.discretise import Step
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, smaller, summed
from kfgen.machines.ops import (
    copied,
    identity,
    named,
    only_if,
    repeat_while,
    sandwich,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Scalar, Stored
from kfgen.machines.storage import Cells, Entries, assign, dense

# The z of a row that takes one step; of the steps of any other; of too few substeps.
SHORT, FINE, TOO_LONG = 0.25, 0.1, 0.6


class Attempt(NamedTuple):
    x: Stored
    F: Stored
    noise: Stored
    bends: Stored  # (z^2 / 4)^2 as the mean shows z, and (z^3 / 4)^2 as F does

    def is_within(self, z: float, waived: Condition = False) -> Condition:
        of_mean = (self.bends[0] <= (z**2 / 4) ** 2) | waived
        return of_mean & (self.bends[1] <= (z**3 / 4) ** 2)


def runge_kutta(
    slope: Callable[[Array, Scalar], Step],
    x: Stored,
    t: Scalar,
    dt: Scalar,
    steps: int = 1,
    timed: bool = False,
    judged: bool = True,
) -> Attempt:
    """The classical Runge-Kutta step of the mean, and the exact Jacobian of that step.

    The noise is Simpson's rule over its integral, so it is always a covariance. If f is
    `timed`, it is also tried off the beat, where a forcing cannot hide. A step that is
    known to be short need not be `judged`.
    """
    size, h = len(x), named("h", dt * (1.0 / steps))
    x, F, noise = copied(dense(x)), copied(identity(size)), zeros(size, size)
    unit, half, sixth, bends = identity(size), 0.5 * h, h * (1.0 / 6.0), zeros(2)
    for k in span(steps):
        start = t + h * machine().number(k)
        k1, A1, Q1 = slope(x, start)
        k2, A2, Q2 = slope(x + half * k1, start + half)
        k3, A3, Q3 = slope(x + half * k2, start + half)
        k4, A4, Q4 = slope(x + h * k3, start + h)
        J2 = A2 @ (unit + half * A1)
        J3 = A3 @ (unit + half * J2)
        J4 = A4 @ (unit + h * J3)
        whole = named("Phi", unit + sixth * (A1 + 2.0 * (J2 + J3) + J4))
        # Over the second half, by Kutta's third-order rule, with A a parabola in time.
        middle = 0.5 * (A2 + A3)
        L2 = (0.75 * middle + 0.375 * A4 - 0.125 * A1) @ (unit + 0.5 * half * middle)
        L3 = A4 @ (unit + half * (2.0 * L2 - middle))
        late = unit + 0.5 * sixth * (middle + 4.0 * L2 + L3)
        recent = sandwich(late, 2.0 * sixth * (Q2 + Q3), sixth * Q4)
        noise[:] = sandwich(whole, noise + sixth * Q1, recent)
        F[:] = whole @ F
        if judged:
            turns = [k3 - k2, k1 + k4 - 2.0 * k3]
            if timed:
                early = slope(x + (0.382 * h) * k2, start + 0.382 * h)[0]
                turns.append(early - 0.236 * k1 - 0.764 * k2)
            rounding, own = machine().eps ** 0.75 * x, zeros(2)
            for i in span(size):
                moved = 0.5 * h * h * (k1[i] * k1[i] + k4[i] * k4[i])
                scale = moved + noise[i, i] + rounding[i] * rounding[i] + machine().tiny
                own[0] = own[0] + summed(turn[i] * turn[i] for turn in turns) / scale
                third = J3[i, i] - J2[i, i]
                fourth = A1[i, i] + J4[i, i] - 2.0 * J3[i, i]
                own[1] = own[1] + third * third + 16.0 * fourth * fourth
            bends += own * (h * h / steps)
        x += sixth * (k1 + 2.0 * (k2 + k3) + k4)
    return Attempt(x, F, noise, bends)


def changeable(array: Stored) -> Stored:
    if not isinstance(array, Entries):
        return copied(array)
    assign(cells := Cells(array.shape, array.entries), array)
    return cells


def listed_product(step: Stored, matrix: Stored, transposed: bool = False) -> Stored:
    """step @ matrix, or step @ matrix', where both list their entries."""
    assert isinstance(step, Entries)
    assert isinstance(matrix, Entries)
    terms: dict[tuple[int, int], list[Scalar]] = {}
    for i, k in step.entries:
        for j in range(len(matrix)):
            if (place := (j, k) if transposed else (k, j)) in matrix.entries:
                terms.setdefault((i, j), []).append(step[i, k] * matrix[place])
    return Entries(step.shape, {place: summed(own) for place, own in terms.items()})


def followed_by(F: Stored, noise: Stored, step: Attempt) -> tuple[Stored, Stored]:
    """The Jacobian and the noise of two steps together."""
    if not isinstance(noise, Entries):
        Phi = dense(step.F)
        return Phi @ dense(F), sandwich(Phi, dense(noise), dense(step.noise))
    spread = listed_product(step.F, listed_product(step.F, noise), transposed=True)
    both = {
        (i, j): spread[min(i, j), max(i, j)] + step.noise[i, j]
        for i, j in noise.entries
    }
    return listed_product(step.F, F), Entries(noise.shape, both)


def integrated(
    attempt: Callable[[Stored, Scalar, Scalar], Attempt],
    x: Stored,
    t: Scalar,
    dt: Scalar,
    most: float = 1e6,
) -> tuple[Stored, Stored, Stored]:
    """One step of `attempt(x, t, h)` if that is short, and else as many as it takes.

    Past the `most` steps the result is NaN. No step is short across a jump in f, so
    the mean's test is waived for tiny ones.
    """
    first = attempt(x, t, dt)
    is_long, size = ~first.is_within(SHORT), len(first.F)
    end, F, noise = map(changeable, first[:3])
    left, h = variable(where(is_long, dt, 0.0), wide=True), variable(0.37 * dt)
    tiny, steps = variable(1e-6 * dt), variable(0.0)
    for _ in only_if(is_long, rare=True):
        unit = Entries(F.shape, {(i, i): 1.0 for i in range(size)})
        for array, start in ((end, x), (F, unit), (noise, Entries(F.shape, {}))):
            assign(array, start, is_long)
        for _ in repeat_while(lambda: (left.value > 0.0) & (steps.value < most)):
            is_last = h.value >= left.value
            length = machine().number(smaller(h.value, left.value))
            step = attempt(end, t + (dt - left.value), length)
            is_taken = step.is_within(FINE, length <= tiny.value) & (left.value > 0.0)
            news = step.x, *followed_by(F, noise, step)
            for array, new in zip((end, F, noise), news, strict=True):
                assign(array, new, is_taken)
            rest = where(is_last, 0.0, left.value - length)
            left.value = where(is_taken, rest, left.value)
            is_waived = is_taken & ~step.is_within(FINE)
            tiny.value = where(
                is_waived, smaller(2 * tiny.value, 1e-3 * dt), tiny.value
            )
            growth = where(step.is_within(FINE / 1.5) | is_waived, 1.5, 1.0)
            h.value = length * where(is_taken, growth, 0.37)
            steps.value = steps.value + where(length > 1e-30 * dt, 1.0, most)
        end[0] = where(left.value > 0.0, math.nan, end[0])
    return end, F, noise


def carried_along(
    rates: Callable[[Array, Scalar], Array],
    points: Array,
    count: int,
    t: Scalar,
    dt: Scalar,
    substeps: int,
    timed: bool,
    most: float = 1e6,
) -> Array:
    """The points in the first `count` rows, with no Jacobian or noise.

    They all take the steps that the worst of them needs, so that their errors are
    alike and do not pass for curvature.
    """

    def step(X: Stored, t: Scalar, h: Scalar) -> Attempt:
        X, bends = dense(X), zeros(2)
        k1 = rates(X, t)
        k2 = rates(X + (0.5 * h) * k1, t + 0.5 * h)
        k3 = rates(X + (0.5 * h) * k2, t + 0.5 * h)
        k4 = rates(X + h * k3, t + h)
        turns = [k3 - k2, k1 + k4 - 2.0 * k3]
        if timed and not substeps:
            early = rates(X + (0.382 * h) * k2, t + 0.382 * h)
            turns.append(early - 0.236 * k1 - 0.764 * k2)
        # A state that is still at one point is judged by how it moves at the others.
        scale = zeros(X.shape[1]) + machine().tiny
        for j in span(0 if substeps else count):
            moved = (0.5 * h * h) * (k1[j] * k1[j] + k4[j] * k4[j])
            scale += (moved + machine().eps ** 1.5 * (X[j] * X[j])) * (1.0 / count)
        for j in span(0 if substeps else count):
            own = h * h * summed((turn[j] / scale) @ turn[j] for turn in turns)
            bends[0] = larger(bends[0], own) + 0.0 * bends[0]  # which keeps a NaN
        end = X + (h * (1.0 / 6.0)) * (k1 + 2.0 * (k2 + k3) + k4)
        return Attempt(end, zeros(1, 1), zeros(1, 1), bends)

    if not substeps:
        return dense(integrated(step, points, t, dt, most)[0])
    ends, h = copied(points), dt * (1.0 / substeps)
    for k in span(substeps):
        ends[:] = step(ends, t + h * machine().number(k), h).x
    return ends
