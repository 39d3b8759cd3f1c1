"""Algorithms: the spaces in which states and readings lie."""

import operator
from collections.abc import Sequence

from kfgen.machines.functions import wrapped
from kfgen.machines.protocols import Stored
from kfgen.machines.storage import combined


class Space:
    """Plain vectors. A point has `size` numbers, and its error has `errors`.

    A covariance is that of the error e in `truth = retract(estimate, e)`, and `local`
    undoes `retract`: local(retract(x, e), x) = e.
    """

    angles: tuple[int, ...] = ()
    rotations: tuple[int, ...] = ()

    def __init__(self, size: int) -> None:
        self.size = self.errors = size

    def retract(self, x: Stored, error: Stored) -> Stored:
        """The point that lies this far from x. It may need `normalise`."""
        return combined(operator.add, x, error)

    def local(self, x: Stored, origin: Stored) -> Stored:
        """The error that leads from the origin to x."""
        return combined(operator.sub, x, origin)

    def normalise(self, x: Stored) -> None:
        """Of the ways to write this point, choose the usual one."""

    def marks(self, z: Stored) -> Stored:
        """For each error, NaN if this reading lacks it."""
        return z

    def row_of(self, place: int) -> int:
        """In a covariance, of this entry of a point; for a rotation, its first row."""
        return place - sum(first < place for first in self.rotations)

    def error_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(names)


class WithAngles(Space):
    """Vectors of which some entries lie on a circle, and are written in [-pi, pi)."""

    def __init__(self, size: int, angles: tuple[int, ...]) -> None:
        super().__init__(size)
        self.angles = angles

    def local(self, x: Stored, origin: Stored) -> Stored:
        """The shorter way round."""
        error = super().local(x, origin)
        self.normalise(error)
        return error

    def normalise(self, x: Stored) -> None:
        for i in self.angles:
            x[i] = wrapped(x[i])
