"""A model's functions as plain Python, as quick as sympy's `lambdify` makes them."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.spaces import Space
from kfgen.model.dag import joined, symbols_in
from kfgen.symbolic import tangents
from kfgen.symbolic.curvature import jumps_with
from kfgen.symbolic.system import DT, TIME, Matrix, System, at_origin

Array = np.ndarray


def _stumpff(k: int, s: float) -> float:
    """For one float. On the numpy machine it would slow the yardstick down."""
    if s < 1e-3:
        tail = 1 - s / ((k + 3) * (k + 4)) * (1 - s / ((k + 5) * (k + 6)))
        return (1 - s / ((k + 1) * (k + 2)) * tail) / math.factorial(k)
    if k > 1:
        return (1 / math.factorial(k - 2) - _stumpff(k - 2, s)) / s
    root = math.sqrt(s)
    return math.sin(root) / root if k else math.cos(root)


def together(
    arguments: Sequence, matrices: Sequence[Matrix]
) -> Callable[..., list[Array]]:
    """One function for all the matrices, which computes each shared part once."""
    entries = [joined(matrix).todok() for matrix in matrices]
    changing = [{p: v for p, v in own.items() if v.free_symbols} for own in entries]
    values = [value for own in changing for value in own.values()]
    quick, careful = (
        sp.lambdify(arguments, values, modules, cse=True, use_imps=True)
        for modules in (["math", "numpy"], ["numpy", "scipy"])
    )
    quick.__globals__["stumpff"] = _stumpff
    parts, first = [], 0
    for matrix, own, varying in zip(matrices, entries, changing, strict=True):
        fixed = np.zeros(matrix.shape)
        for place in own.keys() - varying.keys():
            fixed[place] = own[place]
        places = np.array([i * matrix.cols + j for i, j in varying], int)
        parts.append((fixed, places, slice(first, first + len(places))))
        first += len(places)

    def evaluated(*given: object) -> list[Array]:
        try:
            found = quick(*given)
        except (ArithmeticError, ValueError, TypeError):  # in a branch not taken
            found = careful(*(np.array(part, float) for part in given))
        results = []
        for fixed, places, part in parts:
            if len(places):
                (fixed := fixed.copy()).put(places, found[part])
            results.append(fixed)
        return results

    return evaluated


def functions_of(
    system: System, dt: float, mean: Matrix, jacobian: Matrix, *others: Matrix
) -> Callable[[Array, Array, float], list[Array]]:
    """Of x, u and t, at the default params. What never changes is computed once."""
    states, fixed = system.x, [*system.model.params.values(), dt]
    is_linear = jacobian.shape == (mean.rows, len(states)) and not (
        symbols_in(jacobian).intersection(states) or jumps_with(mean, states)
    )
    matrices = [at_origin(mean, states) if is_linear else mean, jacobian, *others]
    arguments = [states, system.u, TIME, [*system.params, DT]]
    moving = [i for i, m in enumerate(matrices) if symbols_in(m) - {*arguments[3]}]
    steady = [Matrix([]) if i in moving else m for i, m in enumerate(matrices)]
    with np.errstate(all="ignore"):
        constants = together(arguments[3:], steady)(fixed)
    function = moving and together(arguments, [matrices[i] for i in moving])

    def at(x: Array, u: Array, t: float) -> list[Array]:
        found = constants.copy()
        if function:
            own = function(x.tolist(), u.tolist(), t, fixed)
            for i, matrix in zip(moving, own, strict=True):
                found[i] = matrix
        found[0] = found[0].ravel()
        if is_linear:
            found[0] = found[1].dot(x) + found[0] if has_offset else found[1].dot(x)
        return found

    has_offset = bool(matrices[0].todok())
    return at


def wrap(values: Array, angles: Array) -> Array:
    if len(angles):
        values[angles] = (values[angles] + math.pi) % math.tau - math.pi
    return values


class Arithmetic(NamedTuple):
    """That of a space. Only one with rotations has a `reset`."""

    retract: Callable[[Array, Array], Array]
    reset: Callable[[Array], Array] | None
    local: Callable[[Array, Array], Array]


def arithmetic_of(space: Space) -> Arithmetic:
    angles = np.array(list(map(space.row_of, space.angles)), int)
    if not isinstance(space, WithRotations):
        apart = (lambda x, y: wrap(x - y, angles)) if len(angles) else operator.sub
        return Arithmetic(operator.add, None, apart)
    x, y = sp.symbols(f"x:{space.size}"), sp.symbols(f"y:{space.size}")
    e = sp.symbols(f"e:{space.errors}")
    retract = together([x, e], [tangents.retracted(space, x, e)])
    reset = together([e], [tangents.reset(space, e)])
    local = together([x, y], [tangents.difference(space, x, y)])
    return Arithmetic(
        lambda x, e: retract(x.tolist(), e.tolist())[0].ravel(),
        lambda e: reset(e.tolist())[0],
        lambda x, y: wrap(local(x.tolist(), y.tolist())[0].ravel(), angles),
    )
