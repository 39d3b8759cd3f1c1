"""Where a model is not linear in its states, and so needs sigma points."""

from collections.abc import Iterable

import sympy as sp

from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved
from kfgen.model.dag import nodes, symbols_in
from kfgen.model.special import piece_slope
from kfgen.symbolic.system import Matrix, System

JUMPS = (
    sp.sign,
    sp.Heaviside,
    sp.floor,
    sp.ceiling,
    sp.Mod,
    sp.Piecewise,
    piece_slope,
)


def jumps_with(values: Matrix, symbols: Iterable[sp.Symbol]) -> bool:
    """Whether a step in these symbols, which no Jacobian shows, is among the values."""
    jumps = [node for node in nodes(*values) if isinstance(node, JUMPS)]
    return not set(symbols).isdisjoint(nodes(*jumps))


def _rows_by_place(space: Space) -> list[range]:
    """For each entry of a point, the errors that move it."""
    firsts = {first + i: first for first in space.rotations for i in range(4)}
    starts = [space.row_of(firsts.get(i, i)) for i in range(space.size)]
    return [range(row, row + (3 if i in firsts else 1)) for i, row in enumerate(starts)]


def errors_in(system: System, values: Matrix) -> set[int]:
    """Those that the values depend on."""
    used, rows = symbols_in(values), _rows_by_place(system.model._space)
    return {i for x, own in zip(system.x, rows, strict=True) if x in used for i in own}


def curved_part(
    system: System, values: Matrix, J: Matrix, image: Space
) -> Curved | None:
    """None if the model is not unscented, or the values are linear."""
    if not system.model.method:
        return None
    states, rows, reach = set(system.x), set[int](), 0
    turning = {system.x[i + k] for i in system.model._rotations for k in range(4)}
    for place, own in enumerate(_rows_by_place(image)):
        value = values[place, :]
        used = symbols_in(value) & states
        if used and (
            len(own) > 1
            or used & turning
            or symbols_in(J[own.start, :]) & states
            or jumps_with(value, states)
        ):
            rows.update(own)
            reach = max(reach, 1 + max(errors_in(system, value)))
    return Curved(tuple(sorted(rows)), reach) if rows else None


def curved_motion(system: System) -> Curved | None:
    space = system.model._space
    if not system.continuous:
        return curved_part(system, system.f, system.F, space)
    # Over a step, a curve in one rate reaches the others.
    is_curved = system.model.method and (
        space.rotations or curved_part(system, system.f, system.F, Space(space.errors))
    )
    return Curved(tuple(range(space.errors)), space.errors) if is_curved else None
