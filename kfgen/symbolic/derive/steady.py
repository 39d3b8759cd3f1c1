"""Closed-form steady states of blocks of one or two states.

Each comes from factoring the spectrum of the reading, with every root taken on the
stable side, so it is the stabilising solution whatever the signs of the symbols.
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from kfgen.symbolic.derive.blocks import Block, split
from kfgen.symbolic.derive.bounded import Matrix, from_entries, mirrored, size
from kfgen.symbolic.derive.errors import Obstacle
from kfgen.symbolic.derive.problem import Problem

Solution = tuple[Matrix, list[sp.Expr]]
"""The prior covariance and the poles."""

MAX_SOLUTION_SIZE = 6_000

_DIGITS = 60
# A double pole keeps only half of the digits.
_MARGIN = 1e-25


class SteadyState(NamedTuple):
    """The limit of the filter, as sympy matrices. `poles` is a column."""

    P_prior: Matrix
    P: Matrix
    gain: Matrix
    predictor_gain: Matrix
    poles: Matrix


def steady_state(problem: Problem, F: sp.MatrixExpr, Q: sp.MatrixExpr) -> SteadyState:
    parts = split(problem, F, Q, limit=2)
    continuous = problem.sampled is None
    defaults = {new: problem.defaults[old] for old, new in parts.stand_ins.items()}
    fields: list[dict[tuple[int, int], sp.Expr]] = [{} for _ in SteadyState._fields]
    for block in parts.blocks:
        x, z = block.states, block.components
        steady = _block_steady_state(block, continuous, defaults)
        for field, matrix, columns in zip(
            fields, steady, (x, x, z, z, [0]), strict=True
        ):
            field |= {(x[i], columns[j]): e for (i, j), e in matrix.todok().items()}
    m, n = problem.readings.H.shape
    return SteadyState._make(
        parts.declared(from_entries(n, columns, field))
        for field, columns in zip(fields, (n, n, m, m, 1), strict=True)
    )


def _block_steady_state(
    block: Block, continuous: bool, defaults: Mapping[sp.Symbol, float]
) -> SteadyState:
    F, Q, r = block.F, block.Q, block.r
    if continuous and r == 0:
        raise Obstacle(f"a continuous sensor of {block.names} has no noise")
    if F.rows == 1:
        prior, poles = _one_state(F[0], Q[0], r, continuous)
    elif r is None or F[0, 1] == 0:
        raise Obstacle(f"the sensors do not observe all of {block.names}")
    else:
        prior, poles = (_two_continuous if continuous else _two_discrete)(F, Q, r)
    if size(prior) > MAX_SOLUTION_SIZE:
        raise Obstacle(f"the one for {block.names} is too large to be of use")
    # The second point tells a model with no limit from unlucky defaults.
    elsewhere = {s: 0.3 + 0.4 / (i + 1.7) for i, s in enumerate(defaults)}
    if not any(_are_stable(poles, at, continuous) for at in (defaults, elsewhere)):
        fault = "is not measured" if r is None else "gets no process noise"
        raise Obstacle(
            f"there is no steady state, since a mode of {block.names} does not decay "
            f"and {fault}"
        )

    if r is None:
        P, gain = prior, 0 * prior * block.weights
    elif continuous:
        P, gain = prior, prior[:, 0] / r * block.weights
    else:
        column = prior[:, 0] / (prior[0] + r)
        P = sp.Matrix(prior - column * prior[0, :])
        P[0, :] = r * column.T  # the same value, with nothing to cancel
        P, gain = mirrored(Matrix(P)), column * block.weights
    if continuous:
        gain += block.revealed
    predictor_gain = gain if continuous else F * gain + block.revealed
    return SteadyState(prior, P, gain, predictor_gain, Matrix(poles))


def _are_stable(
    poles: list[sp.Expr], point: Mapping[sp.Symbol, float], continuous: bool
) -> bool:
    numbers = {symbol: sp.Float(value, _DIGITS) for symbol, value in point.items()}
    for pole in poles:
        value = pole.xreplace(numbers).evalf(_DIGITS)
        if not value.is_finite:
            return False
        decay = -sp.re(value) if continuous else 1 - abs(value)
        if not decay > _MARGIN * abs(value):
            return False
    return True


def _one_state(f: sp.Expr, q: sp.Expr, r: sp.Expr | None, continuous: bool) -> Solution:
    if r is None:
        return Matrix([-q / (2 * f) if continuous else q / (1 - f**2)]), [f]
    if continuous:
        rate = sp.sqrt(f**2 + q / r)
        return Matrix([r * (f + rate)]), [-rate]
    b = q + (f**2 - 1) * r
    p = (b + sp.sqrt(b**2 + 4 * q * r)) / 2
    return Matrix([p]), [f * r / (p + r)]


def _noise_spectrum(F: Matrix, Q: Matrix, at: int) -> sp.Expr:
    """The numerator of the first state's spectrum, at a real s or z."""
    a, b = at - F[1, 1], F[0, 1]
    return a**2 * Q[0, 0] + 2 * a * b * Q[0, 1] + b**2 * Q[1, 1]


def _roots(c1: sp.Expr, c0: sp.Expr) -> list[sp.Expr]:
    """Of s^2 + c1 s + c0."""
    root = sp.sqrt(c1**2 - 4 * c0)
    return [(-c1 - root) / 2, (-c1 + root) / 2]


def _two_continuous(F: Matrix, Q: Matrix, r: sp.Expr) -> Solution:
    """Finds the filter's polynomial s^2 + c1 s + c0, then the P that gives it."""
    a, b, c, d = F
    trace, determinant = a + d, a * d - b * c
    c0 = sp.sqrt(determinant**2 + _noise_spectrum(F, Q, 0) / r)
    c1 = sp.sqrt(2 * (c0 - determinant) + trace**2 + Q[0, 0] / r)
    p11 = r * (c1 + trace)
    p12 = (r * (c0 - determinant) + d * p11) / b
    p22 = (c1 * p12 - c * p11 - Q[0, 1]) / b
    return Matrix([[p11, p12], [p12, p22]]), _roots(c1, c0)


def _two_discrete(F: Matrix, Q: Matrix, r: sp.Expr) -> Solution:
    """Finds the filter's polynomial z^2 + c1 z + c0, then the P that gives it.

    Times the innovation's deviation, that polynomial is the root of the spectrum at
    z = 1 and z = -1, and the product of its outer coefficients is r det(F).
    """
    a, b, c, d = F
    trace, determinant = a + d, a * d - b * c
    slow, fast = (
        sp.sqrt(r * (1 - z * trace + determinant) ** 2 + _noise_spectrum(F, Q, z))
        for z in (1, -1)
    )
    outer = (slow + fast) / 2
    deviation = (outer + sp.sqrt(outer**2 - 4 * r * determinant)) / 2
    variance = deviation**2
    c1, c0 = (slow - fast) / (2 * deviation), r * determinant / variance
    first_gain = c1 + trace
    p11 = variance - r
    p12 = (first_gain * variance - a * p11) / b
    p22 = (
        (1 - a**2) * p11 - 2 * a * b * p12 - Q[0, 0] + first_gain**2 * variance
    ) / b**2
    return Matrix([[p11, p12], [p12, p22]]), _roots(c1, c0)
