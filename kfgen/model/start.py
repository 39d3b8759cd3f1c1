"""A model's default start, in which each state may have its own kind."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import sympy as sp

from kfgen.algorithms.spaces import Space
from kfgen.algorithms.validity import is_stationary
from kfgen.errors import ModelError

STATIONARY = "stationary"

Covariance: TypeAlias = sp.ImmutableMatrix | str | tuple[sp.Expr | str, ...]
"""A matrix, "stationary", or variances of which some are "stationary"."""


class Start(NamedTuple):
    """x0 and P0 are zero for what rests, which is worked out from the dynamics."""

    x0: sp.ImmutableMatrix
    P0: sp.ImmutableMatrix
    means: tuple[int, ...]
    """The states whose mean is stationary, by their places in x."""
    variances: tuple[int, ...]

    @property
    def rests(self) -> bool:
        return bool(self.means or self.variances)


def stationary_rows(P0: object) -> list[int]:
    entries: Sequence = P0 if isinstance(P0, list | tuple) else ()
    return [
        i for i, entry in enumerate(entries) if is_stationary(entry, "P0", ModelError)
    ]


def start_of(x0: sp.ImmutableMatrix | str, P0: Covariance, space: Space) -> Start:
    places = [i for i in range(space.size) if i not in space.rotations]
    P0 = (P0,) * space.errors if isinstance(P0, str) else P0
    variances = tuple(places[row] for row in stationary_rows(P0))
    if isinstance(P0, tuple):
        P0 = sp.ImmutableMatrix(sp.diag(*(0 if isinstance(v, str) else v for v in P0)))
    if not isinstance(x0, str):
        return Start(x0, P0, (), variances)
    finite = tuple(i for row, i in enumerate(places) if P0[row, row] is not sp.oo)
    identities = [int(i in space.rotations) for i in range(space.size)]
    return Start(sp.ImmutableMatrix(identities), P0, variances or finite, variances)
