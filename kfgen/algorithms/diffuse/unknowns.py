"""Algorithms: what the readings tell of the unknowns b, whose prior is flat.

It is a least-squares problem, kept as the triangular factor of its information:

    V b = theta + independent noises of variances sigma

V is unit upper triangular. A row that no reading has filled is `unknown`.
"""

import math
from typing import NamedTuple, cast

from kfgen.algorithms.diffuse.rounding import (
    clean_subtract_outer,
    flushed,
    magnitudes,
    rescaling,
    rounding_share,
)
from kfgen.algorithms.factors import solve_transposed
from kfgen.algorithms.forms.base import ScalarUpdate
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, log, reciprocal, sqrt
from kfgen.machines.ops import (
    copied,
    entrywise,
    identity,
    only_if,
    scaled_rows,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Index, Number, Scalar


class Solution(NamedTuple):
    """The loads of a quantity on independent parts of b."""

    known: Array  # on those with the means theta and the variances sigma
    flat: Array  # on the others
    weights: Array  # their variances, over kappa
    volume: Scalar  # the log-determinant of the known parts' prior, over kappa


class Unknowns:
    """The start's own unknowns are origin' b, each of the unbounded variance kappa.

    That matters only to the likelihood's constant, and to states still unknown.
    """

    def __init__(self, n: int) -> None:
        self.V, self.origin = copied(identity(n)), copied(identity(n))
        self.theta, self.sigma, self.unknown = zeros(n), zeros(n), zeros(n)
        self.unseen = zeros(n)  # those in the state, on which no reading has depended
        self.terms = zeros(n, n)  # the squares of what was summed for each entry of V
        # What each row of the origin was divided by: with b, and only to stay in range.
        self.log_pivots, self.log_scales = zeros(n), zeros(n)

    def gather(
        self, a: Array, terms: Array, e: Scalar, s: Scalar, age: Scalar
    ) -> tuple[Number, ScalarUpdate]:
        """Add the equation a b = e + noise of variance s, by Gentleman's rotations.

        Returns its innovation, with its terms of the likelihood. An equation that
        fills a row of V has the normaliser of its pivot alone, as in KFAS.
        """
        row, squares, tiny = copied(a), terms * terms, machine().tiny
        residual, variance, pivot = variable(e), variable(s), variable(0.0)
        share_squared = rounding_share() ** 2 * (1.0 + 0.01 * age)
        for j in span(len(a)):
            self.unseen[j] = where(a[j] == 0.0, self.unseen[j], 0.0)
            for _ in only_if(pivot.value == 0.0):
                before, is_new = variance.value, self.unknown[j] > 0.0
                least = share_squared * squares[j] + tiny * larger(before, 1.0)
                is_zero = (is_new | (before == 0.0)) & (row[j] * row[j] <= least)
                load = where(is_zero, 0.0, row[j])
                fills, spread = is_new & ~is_zero, load * self.sigma[j]
                variance.value = after = before + load * spread
                kept = where(fills, 0.0, where(after > tiny, before / after, 1.0))
                taken = where(fills, 1.0 / load, spread * reciprocal(after))
                old, old_squares = copied(self.V[j]), copied(self.terms[j])
                old_theta = self.theta[j]
                self.V[j] = machine().unit_from(kept * old + taken * row, j)
                self.terms[j] = kept * kept * old_squares + taken * (taken * squares)
                self.theta[j] = kept * old_theta + taken * residual.value
                filled = before * taken * taken
                self.sigma[j] = where(fills, filled, kept * self.sigma[j])
                self.unknown[j] = where(fills, 0.0, self.unknown[j])
                row -= load * old
                squares += load * (load * old_squares)
                residual.value = residual.value - load * old_theta
                pivot.value = where(fills, load * load, 0.0)
        ordinary = where(pivot.value == 0.0, variance.value, 0.0)
        normaliser = pivot.value + math.tau * ordinary + 0.0 * s  # keeps a NaN of s
        return residual.value, ScalarUpdate(row, reciprocal(ordinary), normaliser)

    def substitute(self, j: Index, column: Array, pivot: Scalar) -> None:
        """From now on b[j] stands for column' b, whose entry j is the pivot."""
        row = self.origin[j] / pivot
        clean_subtract_outer(self.origin, column, row)
        factor = rescaling(row)
        self.origin[j] = factor * row
        self.log_pivots[j] = self.log_pivots[j] + log(abs(pivot))
        self.log_scales[j] = self.log_scales[j] - log(factor)

    def solve(self, loads: Array, terms: Array) -> Solution:
        """For the quantity loads' b, where `terms` bound what was summed for the loads.

        Of all b that fit the readings equally, the mean has the smallest origin' b.
        """
        n, unknown = len(self.V), self.unknown
        inverse = solve_transposed(self.V, identity(n))
        result, flat, weights = inverse @ loads, zeros(*loads.shape), zeros(n)
        counted, volume = zeros(n) + 1.0, variable(0.0)
        for _ in only_if(unknown @ unknown > 0.0):
            sizes = magnitudes(inverse)
            doubt = sizes @ entrywise(sqrt, self.terms).T @ (sizes * 0.03)
            null = scaled_rows(unknown, entrywise(flushed, inverse, doubt))
            flat[:] = entrywise(flushed, null @ loads, magnitudes(null) @ terms)
            result[:] = scaled_rows(1.0 - unknown, result) + flat
            origin = (scaled_rows(1.0 - unknown, inverse) + null) @ self.origin
            # Unseen ones that stand apart add nothing, but their rounding would.
            crossing = self.unseen @ magnitudes(self.origin) @ (1.0 - self.unseen)
            counted -= where(crossing == 0.0, self.unseen, 0.0)
            waiting = zeros(n) + 1.0
            for turn in span(2 * n):  # Gram-Schmidt, with the unseen ones first
                j = cast("Number", turn) % n
                is_next = (turn >= n) | (self.unseen[j] > 0.0)
                for _ in only_if(is_next & (unknown[j] * waiting[j] > 0.0)):
                    waiting[j], products = 0.0, origin[j] @ origin.T
                    size = larger(products[j], machine().tiny ** 0.5)
                    weights[j], shares = 1.0 / size, waiting * products / size
                    for array in (origin, result):
                        clean_subtract_outer(array, shares, copied(array[j]))
                    log_size = log(size) + 2.0 * self.log_scales[j]
                    volume.value = volume.value + counted[j] * log_size
            flat[:] = scaled_rows(unknown, result)
        total = volume.value + 2.0 * (counted @ self.log_pivots)
        return Solution(result - flat, flat, weights, total)
