"""Algorithms: from dx/dt = f(x) + noise of density Q to a step's f, F and noise."""

import itertools
import math
from collections.abc import Sequence

from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite, larger, sqrt
from kfgen.machines.ops import (
    copied,
    entrywise,
    identity,
    only_if,
    repeat_while,
    sandwich,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Scalar, Variable

Step = tuple[Array, Array, Array]


def series_step(A: Array, Q: Array, h: Scalar, terms: int) -> Step:
    """expm(A h), its integral over the step, and the step's noise, by Taylor series.

    The noise is the integral of expm(A s) Q expm(A s)'. Its k-th term follows from the
    last, X, as (A X + X A') h / k. The series end by themselves when A is nilpotent.
    """
    size = len(A)
    F, held, noise = copied(identity(size)), zeros(size, size), zeros(size, size)
    power, noise_term = copied(identity(size)), copied(Q)
    for k in span(1, terms + 1):
        share = h / machine().number(k)
        held += power * share
        noise += noise_term * share
        power[:] = (A @ power) * share
        F += power
        half = (A @ noise_term) * share
        noise_term[:] = half + half.T
    return F, held, noise


def growth_rate(A: Array) -> Scalar:
    """The eighth root of the norm of |A|^8, which units of the states barely sway."""
    magnitudes, probe = entrywise(abs, A.T), zeros(len(A)) + 1.0
    rate = variable(1.0)
    for _ in span(8):
        probe[:] = probe @ magnitudes
        norm = variable(0.0)
        for i in span(len(A)):
            norm.value = larger(norm.value, probe[i])
        probe *= where(norm.value > 0.0, 1.0 / norm.value, 0.0)
        rate.value = rate.value * sqrt(sqrt(sqrt(norm.value)))
    return rate.value


def short_step(A: Array, dt: Scalar) -> Variable:
    """A variable dt / 2^k, so short that a series in A converges fast."""
    rate, h = growth_rate(A), variable(dt)
    h.value = where(is_finite(rate * dt), dt, math.nan)
    for _ in repeat_while(lambda: rate * h.value > 0.25):
        h.value = h.value * 0.5
    return h


def exact_step(A: Array, Q: Array, dt: Scalar, terms: int) -> Step:
    """`series_step` for any A and dt, by scaling and squaring. Nothing in it cancels.

    Two equal steps make one with F F, held + F held and F noise F' + noise.
    """
    h = short_step(A, dt)
    F, held, noise = series_step(A, Q, h.value, terms)
    # Beside a fast mode, a slow one is 1 + tiny. F - I = A held keeps its digits.
    change = A @ held
    for _ in repeat_while(lambda: h.value < dt):
        noise[:] = sandwich(F, noise, noise)
        held += F @ held
        change += F @ change
        F[:] = F @ F
        for i in span(len(A)):
            F[i, i] = where(abs(change[i, i]) < 0.5, 1.0 + change[i, i], F[i, i])
        h.value = h.value * 2.0
    return F, held, noise


def stationary_sum(F: Array, term: Array) -> Array:
    """x = F x + term, or P = F P F' + term, for a stable F, by Smith's doubling."""
    total, power = copied(term), copied(F)
    ones, left = zeros(len(F)) + 1.0, variable(1.0)
    for _ in span(46):  # enough for a pole 1e-12 inside the circle
        for _ in only_if(left.value != 0.0):
            is_mean = len(term.shape) == 1
            total[:] = (
                total + power @ total if is_mean else sandwich(power, total, total)
            )
            power[:] = power @ power
            size = ones @ entrywise(abs, power) @ ones
            left.value = where(size < machine().eps ** 2, 0.0, 1.0)
    return total + where(left.value == 0.0, 0.0, math.nan)


def runs_of(places: Sequence[int]) -> list[tuple[slice, slice]]:
    """Each run of neighbours: where it is among the places, and where in the whole."""
    breaks = [
        i for i, place in enumerate(places) if not i or place != places[i - 1] + 1
    ]
    pairs = itertools.pairwise([*breaks, len(places)])
    return [(slice(a, b), slice(places[a], places[b - 1] + 1)) for a, b in pairs]


def settle_block(F: Array, term: Array, into: Array, rows: Sequence[int]) -> None:
    """`stationary_sum` over these rows alone. The others may hold anything."""
    runs, size = runs_of(rows), len(rows)
    pairs = [tuple(zip(a, b, strict=True)) for a in runs for b in runs]
    places: Sequence = runs if len(term.shape) == 1 else pairs
    own_F, own = zeros(size, size), zeros(*[size] * len(term.shape))
    for part, whole in pairs:
        own_F[part] = F[whole]
    for part, whole in places:
        own[part] = term[whole]
    own = stationary_sum(own_F, own)
    for part, whole in places:
        into[whole] = own[part]
