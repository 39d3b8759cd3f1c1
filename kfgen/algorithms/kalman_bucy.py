"""Algorithms: the Kalman-Bucy filter and the Luenberger observer, with z held.

K = (P H' + S) R^-1
dx/dt = f(x) + K (z - h(x))
dP/dt = A P + P A' + Q - K R K'

Under any other gain, dP/dt = (A - K H) P + P (A - K H)' + Q + K R K' - K S' - S K'.
"""

import math
from collections.abc import Callable

import numpy as np

from kfgen.algorithms.discretise import growth_rate, short_step
from kfgen.algorithms.factors import add_information, rows_seen, square_root, weigh
from kfgen.algorithms.forms.base import Form
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, power, smaller, sqrt
from kfgen.machines.ops import (
    copied,
    identity,
    only_if,
    repeat_while,
    sandwich,
    span,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array, Index, Number, Scalar

Terms = tuple[Array, Array, Array]


def optimal_terms(F: Array, Q: Array, H: Array, R: Array, S: Array, z: Array) -> Terms:
    """A, W and Y of dP/dt = A P + P A' + W - P Y P, under the optimal gain."""
    pull, explained = weigh(R, z, S.T, H, S.T)
    return F - pull, Q - explained, weigh(R, z, H, H)[0]


def covariance_rate(P: Array, A: Array, W: Array, Y: Array) -> Array:
    spread = A @ P
    return spread + spread.T + W - sandwich(P, Y)


def riccati_terms(
    f: Array, F: Array, Q: Array, reading: tuple[Array, ...], gain: Array | None
) -> Terms:
    """The terms for the optimal gain or this one, with the mean's flow among them.

    The states are the departure from the estimate and then a constant 1, whose column
    carries the slope f and the innovation e.
    """
    e, H, R, S, z = reading
    n = len(f)
    A, W, measured = zeros(n + 1, n + 1), zeros(n + 1, n + 1), zeros(len(z), n + 1)
    A[:n, :n], A[:n, n] = F, f
    measured[:, :n], measured[:, n] = H, -e
    measured = rows_seen(measured, z)
    if gain is None:
        cross = zeros(n + 1, len(z))
        W[:n, :n], cross[:n] = Q, S
        return optimal_terms(A, W, measured, R, cross, z)
    shared = gain @ rows_seen(S.T, z)
    A[:n] -= gain @ measured
    W[:n, :n] = sandwich(gain, rows_seen(rows_seen(R, z).T, z), Q) - shared - shared.T
    return A, W, zeros(n + 1, n + 1)


def hamiltonian_step(
    terms: Terms, dt: Scalar, order: int
) -> tuple[Array, Array, Array, Number]:
    """F, C, J and a count: P -> F inv(inv(P) + J) F' + C, that often, spans dt.

    A short step comes from the Hamiltonian's exponential. It is then doubled in this
    form, which stays bounded where the exponential would overflow.
    """
    A, W, Y = terms
    n = len(A)
    M = zeros(2 * n, 2 * n)
    M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:] = -A.T, Y, W, A
    h = short_step(M, dt)
    E, term = copied(identity(2 * n)), copied(identity(2 * n))
    for k in span(1, order + 1):
        term[:] = (M @ term) * (h.value / machine().number(k))
        E += term
    corner, inverse = copied(E[:n, :n]), copied(identity(n))
    for _ in span(6 + n.bit_length()):  # Newton's iteration; the corner is near I
        inverse += inverse @ (identity(n) - corner @ inverse)
    F, C, J = copied(inverse.T), E[n:, :n] @ inverse, inverse @ E[:n, n:]
    # An unstable mode that no noise drives does grow, so it is repeated instead.
    for _ in repeat_while(
        lambda: (h.value < dt) & (growth_rate(F[: n - 1, : n - 1]) < 30)
    ):
        fused = add_information(C, J)[0]
        through = F - fused @ (J @ F)
        J += F.T @ (J @ through)
        C[:] = sandwich(F, fused, C)
        F[:] = F @ through
        h.value = h.value * 2.0
    return F, C, J, where(dt > 0.0, dt / h.value, 0.0)


def flow_exactly(state: Form, terms: Terms, dt: Scalar, order: int) -> None:
    """Move a state under constant terms, by ordinary updates and predicts."""
    n = state.errors
    F, C, J, count = hamiltonian_step(terms, dt, order)
    root, origin, done = square_root(J), copied(state.x), variable(0.0, wide=True)
    H, F_states, ones = copied(root[:n, :n]), copied(F[:n, :n]), zeros(n) + 1.0
    for _ in repeat_while(lambda: done.value < count):
        state.update(-(H @ (state.x - origin) + root[:n, n]), H, ones, ones)
        state.x[:] = origin + F_states @ (state.x - origin) + F[:n, n]
        state.predict(F_states, copied(C[:n, :n]))
        done.value = done.value + 1.0
    state.x += 0.0 * count  # terms that are not finite must not pass unnoticed


# Dormand and Prince's pair of orders 5 and 4. The last row is their difference.
DORMAND_PRINCE = (
    (0, 0, 0, 0, 0, 0, 0),
    (1 / 5, 0, 0, 0, 0, 0, 0),
    (3 / 40, 9 / 40, 0, 0, 0, 0, 0),
    (44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0),
    (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)
MOST_TRIES = 5e6


def flow_by_steps(
    state: Form,
    terms_at: Callable[[Array, Scalar], Terms],
    t: Scalar,
    dt: Scalar,
    steps: int,
) -> None:
    """Move a state under changing terms, by Runge-Kutta steps of checked length."""
    n = state.errors
    weights = machine().table(np.array(DORMAND_PRINCE))
    times = machine().table(np.sum(DORMAND_PRINCE, axis=1))
    now, slopes = zeros(n + 1, n), zeros(7, n + 1, n)  # P, with x as its last row
    now[:n], now[n] = state.covariance(), state.x
    done, h = variable(0.0, wide=True), variable(dt / steps, wide=True)
    tries = variable(0.0)

    def increment(stage: Index) -> Array:
        total = zeros(n + 1, n)
        for earlier in span(stage):
            total += weights[stage, earlier] * slopes[earlier]
        return total * h.value

    for _ in repeat_while(lambda: (done.value < dt) & (tries.value < MOST_TRIES)):
        h.value = smaller(smaller(h.value, dt / steps), dt - done.value)
        trial = zeros(n + 1, n)
        for stage in span(7):
            trial[:] = now + increment(stage)
            A, W, Y = terms_at(trial[n], t + done.value + times[stage] * h.value)
            P = trial[:n]
            slopes[stage, :n] = covariance_rate(P, A[:n, :n], W[:n, :n], Y[:n, :n])
            slopes[stage, n] = A[:n, n] - Y[n, :n] @ P
        error = relative_error(increment(7), now, trial) / machine().eps ** 0.65
        shortest = 1e-30 * dt + 1e-14 * done.value  # steps over a jump in the terms
        for _ in only_if((error <= 1.0) | (h.value <= shortest)):
            now[:] = trial
            last = (h.value >= dt - done.value) | ~(error < math.inf)
            done.value = where(last, dt, done.value + h.value)
        growth = smaller(4.0, larger(0.9 * power(error, -0.2), 0.1))
        h.value = larger(h.value * growth, 0.5 * shortest)
        tries.value = tries.value + 1.0
    now += where(done.value < dt, math.nan, 0.0)
    state.x[:] = now[n]
    state.load(now[:n])


def relative_error(error: Array, before: Array, after: Array) -> Scalar:
    """The largest error in P or x, in standard deviations."""
    n = error.shape[1]
    deviations, worst = zeros(n + 1), variable(0.0)
    for i in span(n):
        deviations[i] = sqrt(larger(before[i, i], abs(after[i, i])))
    for j in span(n):
        for i in span(n + 1):
            of_mean = deviations[j] + 1e-3 * (abs(before[n, j]) + abs(after[n, j]))
            scale = where(i < n, deviations[i] * deviations[j], of_mean)
            ratio = where(error[i, j] == 0.0, 0.0, abs(error[i, j]) / scale)
            worst.value = larger(worst.value, where(ratio < math.inf, ratio, math.inf))
    return worst.value
