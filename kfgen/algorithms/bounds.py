"""Algorithms: the nearest point within bounds, in the metric of a covariance.

With the set A of states held at a bound, it is x + P[:, A] inv(P[A, A]) (bound - x)[A].
Murty's rule finds A: hold the first state that is outside, or free the first whose
bound pulls it outwards, until there is neither. A state whose variance is zero or
infinite is never held.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from kfgen.algorithms.factors import weigh
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.spaces import Space
from kfgen.machines.functions import is_finite, summed
from kfgen.machines.ops import (
    entrywise,
    identity,
    only_if,
    repeat_while,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Stored
from kfgen.machines.storage import assign, dense


class Bound(NamedTuple):
    place: int  # in x
    row: int  # of P
    low: float
    high: float


def clip(x: Stored, bounds: Sequence[Bound]) -> None:
    for i, _, low, high in bounds:
        x[i] = where(x[i] < low, low, where(x[i] > high, high, x[i]))


def if_outside(x: Stored, bounds: Sequence[Bound]) -> Iterator[None]:
    """Not if a state has broken down, for a clip would hide that."""
    outside = ((x[i] < low) | (x[i] > high) for i, _, low, high in bounds)
    for _ in only_if(functools.reduce(operator.or_, outside), rare=True):
        yield from only_if(is_finite(summed(x[bound.place] for bound in bounds)))


def project(
    space: Space, x: Stored, covariance: Callable[[], Stored], bounds: Sequence[Bound]
) -> None:
    for _ in if_outside(x, bounds):
        P = entrywise(lambda v: where(is_finite(v), v, 0.0), dense(covariance()))
        assign(x, space.retract(dense(x), shortest_shift(x, P, bounds)))
        clip(x, bounds)  # for rounding, and for a state that P does not let move
        space.normalise(x)


def project_with_link(
    state: SquareRoot, bounds: Sequence[Bound], is_update: bool
) -> None:
    """For a smoother's pass, or a diffuse start.

    An update's move corrects the last row too, as a reading would. States of infinite
    variance move along what is wholly unknown, which changes nothing that is known.
    """
    for _ in if_outside(state.x, bounds):
        finite, *flat = state.joint_covariances()
        shift = shortest_shift(state.x, finite, bounds)
        if not is_update and state.linked:
            shift[state.errors :] = zeros(state.width - state.errors)
        state.correct(shift)
        for metric in flat:
            state.correct(shortest_shift(state.x, metric, bounds))


def shortest_shift(x: Stored, P: Array, bounds: Sequence[Bound]) -> Array:
    count = len(bounds)
    rows, block, shift = zeros(count, len(P)), zeros(count, count), zeros(len(P))
    for j, bound in enumerate(bounds):
        rows[j] = P[bound.row]
        for i, other in enumerate(bounds):
            block[j, i] = P[bound.row, other.row]
    # For each: how far its bound is, or NaN if it is free; and +1 if that is the low.
    targets, sides, pulls = zeros(count) + math.nan, zeros(count), zeros(count)
    changed, turns = variable(1.0), variable(0.0)
    for _ in repeat_while(
        lambda: (changed.value > 0.0) & (turns.value < 20 * count**2)
    ):
        changed.value, turns.value = 0.0, turns.value + 1.0
        for j, (i, row, low, high) in enumerate(bounds):
            y = x[i] + shift[row]
            side = where(y < low, 1.0, where(y > high, -1.0, 0.0))
            side = where(block[j, j] > 0.0, side, 0.0)
            side = where(
                sides[j] == 0.0, side, where(sides[j] * pulls[j] < 0.0, 0.0, sides[j])
            )
            for _ in only_if((side != sides[j]) & (changed.value == 0.0)):
                sides[j], changed.value = side, 1.0
                targets[j] = where(
                    side == 0.0, math.nan, where(side > 0.0, low, high) - x[i]
                )
        for _ in only_if(changed.value > 0.0):
            pulls[:] = weigh(block, targets, identity(count), targets)[0]
            shift[:] = pulls @ rows
    return shift
