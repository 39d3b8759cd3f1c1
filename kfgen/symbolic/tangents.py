"""Rotations in symbols: taking Jacobians into the space of the errors."""

import functools
import math
import random
from collections.abc import Sequence
from typing import TypeAlias

import sympy as sp

from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.rotations import exp_map, right_jacobian
from kfgen.algorithms.spaces import Space
from kfgen.model.dag import Subexpression, substituted
from kfgen.model.geometry import Rotation
from kfgen.model.special import stumpff

Matrix: TypeAlias = sp.ImmutableMatrix


def lift(space: Space, point: Sequence[sp.Expr], scale: sp.Expr = sp.S.Half) -> Matrix:
    """`WithRotations.lift`."""
    if not isinstance(space, WithRotations):
        return Matrix.eye(space.size)
    found = space.lift(Matrix(point), scale)
    exact = {place: 1 if type(v) is float else v for place, v in found.entries.items()}
    return Matrix(sp.SparseMatrix(*found.shape, exact))


def in_errors(
    J: Matrix,
    image: Space,
    values: Sequence[sp.Expr],
    space: Space,
    point: Sequence[sp.Symbol],
) -> Matrix:
    """From the Jacobian of values at a point, that of their errors in its errors."""
    J = J * lift(space, point) if space.rotations else J
    return lift(image, values, sp.Integer(2)).T * J if image.rotations else J


def without_idle_rotations(
    J: Matrix, rotations: Sequence[Sequence[sp.Symbol]]
) -> Matrix:
    """An entry in which a unit rotation cancels is taken at the identity."""

    def shortened(entry: sp.Expr) -> sp.Expr:
        for q in rotations:
            if entry.free_symbols.intersection(q) and _is_idle(entry, q):
                entry = substituted(
                    entry, dict(zip(q, map(sp.Integer, (1, 0, 0, 0)), strict=True))
                )
        return entry

    return J.applyfunc(shortened) if rotations else J


def _is_idle(entry: sp.Expr, q: Sequence[sp.Symbol]) -> bool:
    """A test of a polynomial identity, in which every function is one more unknown."""
    draw = random.Random(0)
    unknown = functools.cache(lambda node: draw.uniform(0.5, 1.5))

    def value(node: sp.Expr) -> tuple[float, float]:
        """And the size of its terms."""
        if node not in known:
            known[node] = computed(node)
        return known[node]

    def computed(node: sp.Expr) -> tuple[float, float]:
        if isinstance(node, Subexpression):
            return value(node.definition)
        if node.is_Add or node.is_Mul:
            combine = math.fsum if node.is_Add else math.prod
            values, sizes = zip(*map(value, node.args), strict=True)
            return combine(values), combine(sizes)
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp < 9:
            base, size = value(node.base)
            return base ** int(node.exp), size ** int(node.exp)
        if not node.free_symbols.isdisjoint(q):
            return math.nan, math.nan
        number = float(node) if node.is_Number else unknown(node)
        if node.is_Number and not 1e-4 < abs(number) < 1e4:  # or it could hide a term
            number = math.copysign(unknown(abs(node)), number) if number else 0.0
        return number, abs(number)

    found = []
    for parts in ((1, 0, 0, 0), (0.18, -0.26, 0.54, 0.78), (-0.7, 0.1, 0.5, -0.5)):
        norm = math.hypot(*parts)
        known = {s: (v / norm, abs(v / norm)) for s, v in zip(q, parts, strict=True)}
        found.append(value(entry))
    return all(abs(v - found[0][0]) <= 1e-14 * size for v, size in found[1:])


def _rotation(values: Sequence[sp.Expr], first: int) -> Rotation:
    return Rotation._of(values[first : first + 4])


def retracted(
    space: WithRotations, x: Sequence[sp.Expr], error: Sequence[sp.Expr]
) -> Matrix:
    values = {place: x[place] + error[i] for i, place in enumerate(space.places)}
    for first, row in space.pairs:
        turn = Rotation._of(exp_map(error[row : row + 3], stumpff))
        values |= enumerate((_rotation(x, first) * turn)._parts, first)
    return Matrix([values[place] for place in range(space.size)])


def difference(space: Space, x: Sequence[sp.Expr], origin: Sequence[sp.Expr]) -> Matrix:
    """`local`, but with no angle wrapped."""
    if not isinstance(space, WithRotations):
        return Matrix(x) - Matrix(origin)

    def turned(first: int) -> list[sp.Expr]:
        return list((_rotation(origin, first).inverse() * _rotation(x, first)).log())

    return Matrix(space.each_error(lambda i: x[i] - origin[i], turned))


def reset(space: WithRotations, error: Sequence[sp.Expr]) -> Matrix:
    J = sp.eye(space.errors)
    for _, row in space.pairs:
        J[row : row + 3, row : row + 3] = Matrix(
            right_jacobian(error[row : row + 3], stumpff)
        )
    return Matrix(J)
