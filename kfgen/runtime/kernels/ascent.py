"""Kernels: damped BFGS in a box, for many problems, from the filter's own curvature.

scipy's methods take one problem, and no first Hessian beside bounds. Each step solves

    (H + diag(|g|) / radius) step = g

which is Newton's step near the top, and moves no entry much past the radius. It is
in places y with value = origin + knee sinh(y). That is linear within the knee and
logarithmic beyond, so a variance can cross orders of magnitude, and still reach 0.
"""

import math

from kfgen.algorithms.factors import weigh
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite, larger, smaller, sqrt
from kfgen.machines.ops import (
    compactly,
    copied,
    entrywise,
    identity,
    only_if,
    span,
    subtract_outer,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Condition, Index, Number, Scalar

FAR_RISE = 1.0  # after which the curvature so far is out of date
# The vectors that a problem keeps, and its scalars. The caller sets the first six.
ORIGIN, KNEES, LEAST, MOST, WIDTHS, TRIED, VALUES, GRADIENT, PLACE, AHEAD = range(10)
HEIGHT, RADIUS, LONGEST, TOLERANCE = range(4)


def in_chart(vectors: Array, value: Scalar, j: Index) -> Number:
    return machine().call("asinh", (value - vectors[ORIGIN, j]) / vectors[KNEES, j])


def information(parts: Array, rates: Array) -> Array:
    """Berndt, Hall, Hall and Hausman's, in pairs for what neighbouring blocks share."""
    size, blocks = len(rates), parts.shape[0]
    H, mean = zeros(size, size), zeros(size)
    for block in span(blocks):
        mean += copied(parts[block]) / machine().number(blocks)
    for block in span(1, blocks):
        pair = (copied(parts[block]) + copied(parts[block - 1]) - 2.0 * mean) * rates
        subtract_outer(H, pair, -0.5 * pair)
    for j in span(size):
        H[j, j] = 1.001 * H[j, j]
    return H


class Ascent:
    """One problem. Its WIDTHS are the lengths of its first steps, if it has no parts.

    Later they are how far each value can move alone for a change near 1.
    """

    def __init__(self, vectors: Array, scalars: Array, H: Array) -> None:
        self.vectors, self.scalars, self.H, self.size = vectors, scalars, H, len(H)

    def rates(self, name: int) -> Array:
        """d value / d y."""
        offset = copied(self.vectors[name]) - copied(self.vectors[ORIGIN])
        knees = copied(self.vectors[KNEES])
        for j in span(self.size):
            longer = larger(abs(offset[j]), knees[j])
            a, b = offset[j] / longer, knees[j] / longer
            knees[j] = longer * sqrt(a * a + b * b)
        return knees

    def slopes(self) -> Array:
        return copied(self.vectors[GRADIENT]) * self.rates(VALUES)

    def move(self, height: Scalar, gradient: Array) -> None:
        vectors, self.scalars[HEIGHT] = self.vectors, height
        vectors[VALUES], vectors[GRADIENT] = copied(vectors[TRIED]), gradient
        vectors[PLACE] = copied(vectors[AHEAD])

    def begin(self, height: Scalar, gradient: Array, parts: Array) -> None:
        vectors, rates, steepest = self.vectors, self.rates(TRIED), variable(1.0)
        for j in span(self.size):
            vectors[AHEAD, j] = in_chart(vectors, vectors[TRIED, j], j)
            steepest.value = larger(
                abs(gradient[j] * vectors[WIDTHS, j]), steepest.value
            )
        for j in span(self.size):
            ratio = rates[j] / vectors[WIDTHS, j]
            self.H[j, j] = steepest.value * ratio * ratio
        for _ in only_if(parts.shape[0] > 0):
            self.H[:] = information(parts, rates)
        self.move(height, gradient)
        self.scalars[RADIUS] = 1.0

    def learn(self, height: Number, gradient: Array, parts: Array) -> None:
        """From the point that was tried, by BFGS with Powell's damping."""
        scalars = self.scalars
        g = self.slopes()
        rates = self.rates(TRIED)
        H = copied(self.H)
        step = copied(self.vectors[AHEAD]) - copied(self.vectors[PLACE])
        rise, fall = height - scalars[HEIGHT], g - gradient * rates
        for _ in only_if((rise > FAR_RISE) & (parts.shape[0] > 0)):
            # Far from the top it is too large, and the last step says how much.
            H[:] = information(parts, rates)
            H *= smaller(larger(fall @ step / (step @ H @ step), 0.02), 1.0)
        expected = step @ H
        bend, found = expected @ step + 1e-300, fall @ step
        share = where(found < 0.2 * bend, 0.8 * bend / (bend - found), 1.0)
        # A fall into a chasm says nothing of the curvature up here.
        is_fair = rise > -10.0 * (entrywise(abs, g) @ entrywise(abs, step))
        for _ in only_if(is_fair & is_finite(share + found)):
            turn = expected + share * (fall - expected)
            subtract_outer(H, turn, turn / -larger(found, 0.2 * bend))
            subtract_outer(H, expected, expected / bend)
        self.H[:], radius = H, scalars[RADIUS]
        shorter = 0.3 * smaller(scalars[LONGEST], radius) + 1e-12
        scalars[RADIUS] = where(rise > 0.0, smaller(2.5 * radius, 5.0), shorter)
        for _ in only_if(rise > 0.0):
            self.move(height, gradient)

    def propose(self) -> Condition:
        """The next point to try. Returns whether it is worth trying."""
        vectors, radius, size = self.vectors, self.scalars[RADIUS], self.size
        g, damped, marks = self.slopes(), copied(self.H), zeros(size)
        rates, longest = self.rates(VALUES), variable(0.0)
        for j in span(size):
            value, bend = vectors[VALUES, j], damped[j, j]
            room = where(
                g[j] < 0.0, value - vectors[LEAST, j], vectors[MOST, j] - value
            )
            marks[j] = where(room > 0.0, 0.0, math.nan)
            vectors[WIDTHS, j] = rates[j] / sqrt(bend)
            damped[j, j] = bend + (abs(g[j]) + 1e-7) / radius
        (step,) = weigh(damped, marks, g, identity(size))
        for j in span(size):
            longest.value = larger(abs(step[j]), longest.value)
        self.scalars[LONGEST], share = (
            longest.value,
            smaller(radius / longest.value, 1.0),
        )
        for j in span(size):
            least, most = vectors[LEAST, j], vectors[MOST, j]
            low, high = in_chart(vectors, least, j), in_chart(vectors, most, j)
            y = smaller(larger(vectors[PLACE, j] + share * step[j], low), high)
            value = vectors[ORIGIN, j] + vectors[KNEES, j] * machine().call("sinh", y)
            vectors[TRIED, j] = where(y > low, where(y < high, value, most), least)
            vectors[AHEAD, j] = y
        needed = self.scalars[TOLERANCE] * smaller(radius, 1.0)
        return (g @ step > needed) & (radius > 1e-9)


@compactly()
def ascent_kernel(rows: Array, *arrays: Array) -> None:
    """For the problems in `rows`, with what was found where each last tried.

    One that is done gets the row -1.
    """
    heights, gradients, parts, vectors, scalars, H = arrays
    for i in span(rows.shape[0]):
        row, found = rows[i], (heights[i], copied(gradients[i, 0]), parts[i])
        ascent = Ascent(vectors[row, 0], scalars[row, 0], H[row, 0])
        is_new = ascent.scalars[RADIUS] == 0.0
        for _ in only_if(is_new):
            ascent.begin(*found)
        for _ in only_if(~is_new):
            ascent.learn(*found)
        rows[i] = where(ascent.propose(), row, -1)
