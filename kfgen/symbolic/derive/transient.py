"""Closed-form solutions of the Riccati differential equation of first-order blocks."""

import sympy as sp

from kfgen.symbolic.derive.blocks import Block, split
from kfgen.symbolic.derive.bounded import Matrix, exact, from_entries
from kfgen.symbolic.derive.errors import Obstacle
from kfgen.symbolic.derive.problem import Problem
from kfgen.symbolic.system import is_diagonal


def riccati_solution(problem: Problem) -> Matrix:
    if problem.continuous is None:
        raise Obstacle("the sensors are discrete, so P follows a recursion")
    parts = split(problem, problem.F, problem.Q, limit=1)
    start = problem.model._start
    P0 = sp.Matrix(start.P0)
    for i in start.variances:
        P0[i, i] = -problem.Q[i, i] / (2 * problem.F[i, i])
        if P0[i, i].has(sp.zoo, sp.nan) or P0[i, i].is_negative:
            raise Obstacle("P0 is 'stationary', but a state does not decay")
    P0 = exact(Matrix(P0))
    if not is_diagonal(P0):
        raise Obstacle("P0 couples the states")
    variances = {}
    for block in parts.blocks:
        (i,) = block.states
        variances[i, i] = _variance(block, P0[i, i], problem.t)
    return parts.declared(from_entries(P0.rows, P0.cols, variances))


def _variance(block: Block, p0: sp.Expr, t: sp.Symbol) -> sp.Expr:
    """The solution of dp/dt = 2 f p + q - p^2 / r."""
    f, q, r = block.F[0], block.Q[0], block.r
    if r == 0:
        raise Obstacle(f"a continuous sensor of {block.names} has no noise")
    if r is None:
        if p0 is sp.oo:
            return p0
        if f == 0:
            return p0 + q * t
        growth = sp.exp(2 * f * t)
        return p0 * growth + q * (growth - 1) / (2 * f)
    rate = sp.sqrt(f**2 + q / r)
    # tanh, because sinh and cosh overflow at large t.
    span = t if rate == 0 else sp.tanh(rate * t) / rate
    if p0 is sp.oo:
        return r * (f + 1 / span)
    return (p0 + (q + f * p0) * span) / (1 + (p0 / r - f) * span)
