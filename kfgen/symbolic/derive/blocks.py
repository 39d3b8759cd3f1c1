"""A constant linear model, split into decoupled blocks with one measured state each."""

from dataclasses import dataclass

import sympy as sp

from kfgen.symbolic.derive import bounded
from kfgen.symbolic.derive.bounded import Matrix, product
from kfgen.symbolic.derive.errors import Obstacle
from kfgen.symbolic.derive.problem import Problem

MAX_BLOCK_SIZE = 1_000


@dataclass(frozen=True)
class Block:
    """States whose sensors amount to one reading of the first, with variance r.

    F and Q are what remains once the noise that the readings reveal is taken out.
    """

    states: list[int]
    names: str
    components: list[int]
    F: Matrix
    Q: Matrix
    r: sp.Expr | None
    """None where nothing measures the block."""
    weights: Matrix
    """Turns the components into that one reading."""
    revealed: Matrix
    """S inv(R)."""


@dataclass(frozen=True)
class Split:
    """The blocks use stand-ins that carry what is known of each symbol's sign."""

    blocks: list[Block]
    stand_ins: dict[sp.Symbol, sp.Dummy]

    def declared(self, matrix: Matrix) -> Matrix:
        return matrix.xreplace({new: old for old, new in self.stand_ins.items()})


def split(problem: Problem, F: sp.MatrixExpr, Q: sp.MatrixExpr, limit: int) -> Split:
    """Raises `Obstacle` unless each block has at most `limit` states."""
    readings, n = problem.readings, F.rows
    matrices = F, Q, readings.H, readings.R, readings.S
    if problem.sampled and problem.continuous:
        raise Obstacle("the model mixes continuous and discrete sensors")
    if problem.varies(problem.F, problem.Q, *matrices):
        raise Obstacle("the model is nonlinear or changes with time")
    if not bounded.is_explicit(*matrices):
        raise Obstacle("F or Q of one step cannot be written out")
    offsets = (0, 0), (0, 0), (n, 0), (n, n), (0, n)
    links = [
        (i + down, j + across)
        for matrix, (down, across) in zip(matrices, offsets, strict=True)
        for i, j in matrix.todok()
        if matrix[i, j] != 0.0
    ]
    stand_ins = _stand_ins(problem, matrices)
    blocks = []
    for group in bounded.groups(n + readings.H.rows, links):
        x, z = [i for i in group if i < n], [i - n for i in group if i >= n]
        if not x:
            continue
        names = _listed([problem.model.states[i].name for i in x])
        if len(x) > limit:
            raise Obstacle(f"{names} are coupled, and a block may hold only {limit}")
        x.sort(key=lambda i: bounded.is_zero(bounded.exact(readings.H[:, i])))
        picks = (x, x), (x, x), (z, x), (z, z), (x, z)
        parts = [M.extract(*pick) for M, pick in zip(matrices, picks, strict=True)]
        if bounded.size(*parts) > MAX_BLOCK_SIZE:
            raise Obstacle(f"the expressions for {names} are too large")
        parts = [bounded.exact(part).xreplace(stand_ins) for part in parts]
        blocks.append(_block(x, names, z, *parts))
    return Split(blocks, stand_ins)


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:8])
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"


def _stand_ins(
    problem: Problem, matrices: tuple[Matrix, ...]
) -> dict[sp.Symbol, sp.Dummy]:
    """Real symbols; positive ones for the step and for what must be a variance."""
    symbols = sorted({s for M in matrices for s in M.free_symbols}, key=str)
    stand_ins = {
        s: sp.Dummy(s.name, positive=True)
        if s == problem.dt or s.is_positive
        else sp.Dummy(s.name, real=True)
        for s in symbols
    }
    for covariance in problem.Q, problem.readings.R:
        for variance in covariance.diagonal():
            coefficient, rest = variance.as_independent(
                *variance.free_symbols - {problem.dt}, as_Add=False
            )
            if rest.is_Symbol and rest in stand_ins:
                factors = sp.Mul.make_args(coefficient.xreplace(stand_ins))
                if all(not f.is_Add and f.is_positive for f in factors):
                    stand_ins[rest] = sp.Dummy(rest.name, positive=True)
    return stand_ins


def _block(
    x: list[int],
    names: str,
    z: list[int],
    F: Matrix,
    Q: Matrix,
    H: Matrix,
    R: Matrix,
    S: Matrix,
) -> Block:
    h, revealed = H[:, 0], S
    if not bounded.is_zero(H[:, 1:]):
        raise Obstacle(f"the sensors see more than one of {names}")
    if len(z) > 1 or not bounded.is_zero(S):
        precision = bounded.inverse(R)
        if not bounded.is_explicit(precision):
            raise Obstacle(f"R of the sensors of {names} is singular or too large")
        revealed = product(S, precision)
        F, Q = F - revealed * H, Q - revealed * S.T
    if bounded.is_zero(h):
        r, weights = None, h.T
    elif len(z) == 1:  # needs no inverse, so that R may be 0
        r, weights = R[0] / h[0] ** 2, Matrix([1 / h[0]])
    else:
        r = 1 / (h.T * precision * h)[0]
        weights = r * h.T * precision
    return Block(x, names, z, F, Q, r, weights, revealed)
