"""Algorithms: from a step of what was integrated to the step of the filter's errors.

A rotation is integrated as its four numbers, and the error of an input as one more
state that stays at zero. The columns of the Jacobian for those are B, so the step has
the noise Q + B V B'.
"""

from collections.abc import Sequence
from typing import Any

from kfgen.machines.ops import copied, sandwich
from kfgen.machines.protocols import Stored
from kfgen.machines.storage import dense


def embedded_step(
    space: Any, x: Stored, step: Sequence[Stored], V: Stored | None
) -> tuple[Any, ...]:
    (f, Phi, Q), size = map(dense, step[:3]), space.size
    f, F, Q = copied(f[:size]), copied(Phi[:size, :size]), copied(Q[:size, :size])
    if V is not None:
        Q = sandwich(copied(Phi[:size, size:]), dense(V), Q)
    if not space.rotations:
        return f, F, Q
    space.normalise(f)
    down = copied(dense(space.lift(f, 2.0)).T)
    return f, down @ F @ dense(space.lift(x)), sandwich(down, Q)
